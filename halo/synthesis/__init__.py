"""Finding settings that meet a goal on a model."""

from halo.synthesis.problem import ErrorPower, SearchPlan, SearchResult
from halo.synthesis.search import search
from halo.synthesis.variables import steer

__all__ = ["ErrorPower", "SearchPlan", "SearchResult", "search", "steer"]
