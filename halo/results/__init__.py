"""What jobs return: typed records and arrays, with their words, plots and exports."""
