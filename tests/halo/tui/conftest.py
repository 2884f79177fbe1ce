import asyncio
import threading
from contextlib import asynccontextmanager

import pytest

from halo.project import load
from halo.tui.app import HaloApp
from halo.tui.station import Station

QUICK = {"search.effort": 0.05, "goal.step": 2}
PATIENCE_S = 90


class Operator:
    """Works the application by keys and clicks, and reads what is on the screen."""

    def __init__(self, app, pilot):
        self.app, self.pilot, self.station = app, pilot, app.station

    @property
    def emulator(self):
        return self.station.bench.emulator

    @property
    def screen(self):
        return "\n".join(strip.text for strip in self.app.screen._compositor.render_strips())

    async def until(self, holds):
        try:
            async with asyncio.timeout(PATIENCE_S):
                while not holds():
                    await asyncio.sleep(0.05)
        except TimeoutError:
            pytest.fail(f"gave up waiting, with the screen at\n{self.screen}")

    async def sees(self, *texts):
        await self.until(lambda: all(text in self.screen for text in texts))

    async def idle(self):
        """Until no job runs and everything that the last one started is done."""
        await self.until(lambda: not (self.station.job or self.app.live or self.is_working()))

    def is_working(self):
        return bool(self.station.news or len(self.app.workers))

    async def press(self, *keys):
        for key in keys:
            await self.pilot.press(key)
            await self.until(lambda: not len(self.app.workers))

    async def run(self, *keys):
        await self.press(*keys)
        await self.idle()

    async def type(self, field, text):
        await self.pilot.click(self.app.pane.field(field))
        self.app.pane.field(field).value = text
        await self.press("enter")


class Gate:
    """Holds the emulated receiver in the middle of its nth reading from now."""

    def __init__(self, emulator, nth):
        self.reached, self.opened, self.count = threading.Event(), threading.Event(), 0
        read = emulator.chamber.transmission

        def transmission(*arguments):
            self.count += 1
            if self.count == nth:
                self.reached.set()
                self.opened.wait(PATIENCE_S)
            return read(*arguments)

        emulator.chamber.transmission = transmission


@pytest.fixture
def gate():
    made = []
    yield lambda emulator, nth: made.append(Gate(emulator, nth)) or made[-1]
    for each in made:
        each.opened.set()


@pytest.fixture
def is_safe():
    """By the emulated instruments' own state, not by what halo believes."""
    return lambda emulator: (
        not emulator.receivers["pna"].output
        and emulator.chamber.codes == emulator.config.abfm.hardware.safe_codes()
    )


@pytest.fixture
def tui(tmp_path):
    @asynccontextmanager
    async def opened(values=None, project="ka-single-0", backend="virtual-bench", size=(80, 24)):
        station = Station(load(project).with_values(QUICK | (values or {})), backend, 0)
        app = HaloApp(station, tmp_path)
        try:
            async with app.run_test(size=size) as pilot:
                operator = Operator(app, pilot)
                await operator.idle()
                yield operator
        finally:
            station.close()

    return opened
