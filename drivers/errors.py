"""The errors halo raises on purpose. Each message names the cause and the fix."""


class HaloError(Exception):
    """A job failed for a reason that the message explains (exit status 1)."""


class InputError(HaloError):
    """A file, key or argument is wrong (exit status 2)."""


class InstrumentError(HaloError):
    """An instrument or solver did not answer, or answered wrongly."""


class Stopped(HaloError):
    """The operator stopped the job. What was measured is kept."""
