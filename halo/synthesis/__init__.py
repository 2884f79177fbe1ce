"""Finding settings that meet a goal on a model."""

from halo.synthesis.problem import ErrorPower, Found, Plan
from halo.synthesis.search import search
from halo.synthesis.variables import steer

__all__ = ["ErrorPower", "Found", "Plan", "search", "steer"]
