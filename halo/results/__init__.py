"""The outcome of an optimisation: its figures, its curves and its exports."""

from halo.results.result import Result, load_result

__all__ = ["Result", "load_result"]
