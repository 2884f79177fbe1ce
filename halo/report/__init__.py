"""A run file as one self-contained HTML page, and its plots as files."""

from halo.report.output import plot_pattern, save_plots, write_report

__all__ = ["plot_pattern", "save_plots", "write_report"]
