"""Network analysers, power sensors and spectrum analysers over VISA."""
