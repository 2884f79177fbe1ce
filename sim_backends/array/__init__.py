"""The linear array model: channels, feed, coupling and radiators."""
