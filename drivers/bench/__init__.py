"""An ABFM, a receiver and a positioner together as a backend."""
