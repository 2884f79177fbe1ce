"""The Bayesian fit of channel tables and embedded patterns, behind the twin and the tables."""
