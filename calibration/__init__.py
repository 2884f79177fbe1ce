"""From measurements to a model: plans, estimators and the twin. Internal to halo."""
