"""The `hfss` backend: a live design in AEDT."""

from halo.backends.hfss.backend import open_backend
from halo.backends.hfss.doctor import diagnose

__all__ = ["diagnose", "open_backend"]
