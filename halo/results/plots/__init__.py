"""Results drawn on matplotlib axes, for `plot()` and for the report."""
