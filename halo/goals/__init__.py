"""What a pattern should look like, and how far a given one is from it."""
