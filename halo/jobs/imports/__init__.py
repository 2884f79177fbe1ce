"""Measurements made without halo, brought into a run file. docs/import.md gives the forms."""

from halo.jobs.imports.job import import_measurements

__all__ = ["import_measurements"]
