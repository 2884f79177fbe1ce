"""The one place that reads and writes people's text files and tables."""
