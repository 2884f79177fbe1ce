"""Population optimisers: ask/tell over arrays, seeded, and knowing nothing of antennas."""

from halo.optimisers.base import Optimiser
from halo.optimisers.methods import METHODS, make_optimiser, method_settings
from halo.optimisers.space import Space

__all__ = ["METHODS", "Optimiser", "Space", "make_optimiser", "method_settings"]
