"""One module for each command, found automatically through its `register(app)`."""
