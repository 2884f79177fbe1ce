"""Wire arrays solved by the method of moments, with nec2c as a subprocess."""
