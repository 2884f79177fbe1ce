"""Measurements made without halo, brought into a run file. docs/import.md gives the forms."""

from halo.imports.job import import_measurements

__all__ = ["import_measurements"]
