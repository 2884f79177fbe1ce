"""The errors halo raises on purpose. Each message names the cause and the fix."""

from collections.abc import Iterable
from difflib import get_close_matches


class HaloError(Exception):
    """A job failed for a reason that the message explains (exit status 1)."""


class InputError(HaloError):
    """A file, key or argument is wrong (exit status 2)."""


class InstrumentError(HaloError):
    """An instrument or solver did not answer, or answered wrongly."""


class Stopped(HaloError):
    """The operator stopped the job. What was measured is kept."""


class HaloWarning(UserWarning):
    """A job's warning, where its `Control` has no listener to hear it."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The likely fix for a name that is not among the choices."""
    names = list(choices)
    close = get_close_matches(word.casefold(), names, n=1)
    return f'did you mean "{close[0]}"?' if close else f"choose from {', '.join(names)}"
