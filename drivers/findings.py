"""What `halo doctor` reports."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    """One check of one instrument or tool. Anything but "ok" comes with its fix."""

    subject: str
    status: Literal["ok", "warning", "failed"]
    text: str
    fix: str = ""
