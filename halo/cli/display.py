"""Progress bars and notices on standard error, results on standard output."""

from __future__ import annotations

import json
import logging
import signal
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from types import FrameType
from typing import Any

from rich import progress as bars
from rich.console import Console
from rich.text import Text

from drivers.control import Control, Event, Notice, Progress
from drivers.errors import InputError
from drivers.files.text import printable


def console(stderr: bool = False) -> Console:
    """Markup is off, so that users' text stays text."""
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def print_json(summary: Mapping[str, Any]) -> None:
    print(json.dumps(summary, allow_nan=False))


class _Display:
    def __init__(self) -> None:
        self.screen = console(stderr=True)
        self.bars = bars.Progress(
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            bars.MofNCompleteColumn(),
            bars.TimeRemainingColumn(),
            bars.TextColumn("{task.fields[best]}", markup=False),
            console=self.screen,
            transient=True,
            redirect_stdout=False,
            disable=not self.screen.is_terminal,
        )
        self.tasks: dict[str, bars.TaskID] = {}

    def show(self, event: Event) -> None:
        if isinstance(event, Notice):
            warning = event.level == "warning"
            lines = "\n".join(map(printable, event.text.split("\n")))
            text = Text("warning: " * warning + lines, "yellow" if warning else "dim")
            self.screen.print(text, soft_wrap=True)
        elif isinstance(event, Progress):
            best = "" if event.best is None else f"best {event.best:.2f}"
            if event.stage not in self.tasks:
                self.tasks[event.stage] = self.bars.add_task(event.stage, best=best)
            task = self.tasks[event.stage]
            self.bars.update(task, completed=event.done, total=event.total, best=best)
            if event.done >= event.total:
                self.bars.remove_task(self.tasks.pop(event.stage))

    def ask(self, text: str) -> None:
        self.bars.stop()
        self.screen.print(f"{text}, then press Enter", soft_wrap=True)
        if not sys.stdin.readline():
            raise InputError(f"standard input ended while waiting for the operator ({text})")
        self.bars.start()


@contextmanager
def watched() -> Iterator[Control]:
    """A `Control` that draws progress and prompts. Ctrl-C and SIGTERM stop the job cleanly."""
    display = _Display()
    waiting = threading.Event()

    def ask(text: str) -> None:
        waiting.set()
        try:
            display.ask(text)
        finally:
            waiting.clear()

    control = Control(display.show, ask)

    def stop(number: int, frame: FrameType | None) -> None:
        # A prompt has no checkpoint to notice the flag, and a second Ctrl-C means now.
        urgent = control.stopping or waiting.is_set()
        control.stop()
        if urgent:
            control.checkpoint()

    with ExitStack() as stack:
        # Safety warnings are logged as well, for scripts with no listener. Here once is enough.
        logger, silence = logging.getLogger("halo"), logging.NullHandler()
        logger.addHandler(silence)
        stack.callback(logger.removeHandler, silence)
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                stack.callback(signal.signal, number, signal.signal(number, stop))
        if display.screen.is_terminal:
            stack.enter_context(display.bars)
        yield control
