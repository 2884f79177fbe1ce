"""A message that stays until it is answered, and leaves the rest of the screen usable."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from textual.app import ComposeResult
from textual.containers import Horizontal, Vertical
from textual.widget import Widget
from textual.widgets import Button, Static

from halo.tui.look import plain

DEAF_S = 0.4
"""No one turns a positioner this fast. A repeated Enter must not vouch for the next angle."""
LINGER_S = 3.0


@dataclass(frozen=True)
class Offer:
    text: str
    kind: Literal["prompt", "fault", "stopped", "mistake"]
    label: str = ""
    action: Callable[[], object] | None = None


class Banner(Vertical):
    def __init__(self) -> None:
        super().__init__()
        self.offer: Offer | None = None
        self._text = Static()
        self._accept = Button(variant="primary", id="accept", compact=True)
        self._dismiss = Button("Dismiss", id="dismiss", compact=True)
        self._came_from: Widget | None = None
        self._shown_s = 0.0

    @property
    def is_listening(self) -> bool:
        is_prompt = self.offer is not None and self.offer.kind == "prompt"
        return not is_prompt or time.monotonic() - self._shown_s > DEAF_S

    def compose(self) -> ComposeResult:
        yield self._text
        yield Horizontal(self._accept, self._dismiss, classes="buttons")

    def show(self, offer: Offer) -> None:
        self.offer, self._shown_s = offer, time.monotonic()
        self._text.update(plain(offer.text))
        self._accept.label = f"{offer.label} ({'Enter' if offer.kind == 'prompt' else 'Ctrl+R'})"
        self._accept.display = offer.action is not None
        self._dismiss.display = offer.kind != "prompt"
        self.set_classes(offer.kind)
        # Only a prompt takes the keyboard: after a stop or a fault, a stray Enter must not
        # bring RF back.
        if offer.kind == "prompt" and self.screen.focused is not self._accept:
            self._came_from = self.screen.focused
            self._accept.active_effect_duration = 0
            self.screen.set_focus(self._accept)

    def _linger(self) -> None:
        """Between two prompts, keep the place and the focus."""
        held = self.offer = Offer("Reading: stay clear of the array.", "prompt")
        self._text.update(plain(held.text))
        self.set_timer(LINGER_S, lambda: self.clear() if self.offer is held else None)

    def clear(self) -> None:
        if self.screen.focused in (self._accept, self._dismiss):
            self.screen.set_focus(self._came_from)
        self.offer = self._came_from = None
        self.set_classes("")

    def accept(self) -> None:
        offer = self.offer
        if offer is not None and offer.action is not None and self.is_listening:
            if offer.kind == "prompt":
                self._linger()
            offer.action()

    def on_button_pressed(self, event: Button.Pressed) -> None:
        event.stop()
        if event.button is self._accept:
            self.accept()
        else:
            self.clear()
