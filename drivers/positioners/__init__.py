"""Turntables and the geometry between their axes and far-field directions."""
