"""Calibrate a phased array and find the codes that give the pattern you want."""
