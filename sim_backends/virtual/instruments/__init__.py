"""Emulated instruments. Each turns the bytes it is sent into replies."""
