"""The physics: array models, solver files and simulators. Internal to halo."""
