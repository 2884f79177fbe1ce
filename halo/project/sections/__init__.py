"""One module for each table of a project file."""
