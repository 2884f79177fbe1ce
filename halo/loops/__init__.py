"""How a search meets a backend: on its model, directly, or through a fitted twin."""
