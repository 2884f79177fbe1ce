"""The outside world: the backend interface, instruments and files. Internal to halo."""
