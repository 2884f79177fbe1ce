"""The virtual bench: a hidden array, and emulated instruments in front of it."""
