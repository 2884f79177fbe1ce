"""A run file as one self-contained HTML page, and its plots as files."""

from halo.report.output import save_plots, write_report
from halo.report.patterns import plot_pattern

__all__ = ["plot_pattern", "save_plots", "write_report"]
