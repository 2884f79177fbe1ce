"""Backends: `registry` declares those with a name, and `choice` takes whatever a user gives."""
