"""Bounded retries. A driver that fails only marks itself; it recovers on its next call."""

from collections.abc import Callable
from typing import TypeVar

from drivers.errors import InstrumentError

BACK_OFF_S = 0.2

_T = TypeVar("_T")


class Unrecoverable(InstrumentError):
    """A fault that trying again cannot cure, or could make worse."""


class Unreachable(InstrumentError):
    """No connection could be made. A USB port that dropped out takes a moment to come back."""


def retry(
    attempt: Callable[[], _T],
    retries: int,
    log: Callable[[str], None],
    sleep: Callable[[float], None],
) -> _T:
    """The result of `attempt`, tried again up to `retries` times after an InstrumentError.

    `sleep` is called before every retry, so it can also end them by raising.
    """
    for number in range(1, retries + 1):
        try:
            return attempt()
        except Unrecoverable:
            raise
        except InstrumentError as error:
            log(f"{error} (retry {number} of {retries})")
            sleep(BACK_OFF_S * (number - 1) if isinstance(error, Unreachable) else 0.0)
    return attempt()
