"""Running nec2c and reading what it prints."""

from __future__ import annotations

import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import numpy as np

from drivers.angle_grids import AngleGrid
from drivers.arrays import Complexes
from drivers.control import Control
from drivers.directions import Directions
from drivers.errors import InstrumentError
from sim_backends.array.elements import FREE_SPACE_OHM
from sim_backends.array.radiators import position_phase
from sim_backends.nec.structure import Structure, card

POLL_S = 0.05
IDLE_VOLTS = 1e-15
"""NEC reads a source of zero as one volt, and prints the current only where there is a source."""
SOURCE_HEADER_LINES = 2
PATTERN_HEADER_LINES = 4
LAST_WORDS_BYTES = 400


@dataclass(frozen=True, eq=False)
class Solution:
    """S excitations at one frequency."""

    reflected: Complexes
    """(S, N) waves leaving the ports."""
    field: Complexes
    """(S, G, 2) on the joined grids; |E|² is realised gain for a wave of 1."""


@dataclass(frozen=True, eq=False)
class Case:
    """(S, N) incident waves at one frequency, and where to read their fields."""

    frequency_hz: float
    incident: Complexes
    grids: Sequence[AngleGrid]


@dataclass
class Nec2c:
    program: str = field(default_factory=lambda: os.environ.get("HALO_NEC2C") or "nec2c")
    """Not a project key: a file that someone sends must not choose what is run."""
    timeout_s: float = 1800.0
    control: Control = field(default_factory=Control)
    calls: int = 0
    """Runs that solved something."""

    def locate(self) -> str:
        if (path := shutil.which(self.program)) is None:
            raise InstrumentError(
                f"{self.program} was not found: install nec2c (Debian and Ubuntu: apt install "
                "nec2c), or set HALO_NEC2C to its path"
            )
        return str(Path(path).absolute())

    @contextmanager
    def listing(self, cards: Sequence[str]) -> Iterator[Iterator[str]]:
        """Run a deck and give the lines of its output."""
        program = self.locate()
        with tempfile.TemporaryDirectory(prefix="halo-nec-") as folder:
            deck, output = Path(folder, "in.nec"), Path(folder, "out.txt")
            deck.write_text("\n".join([*cards, "EN", ""]), encoding="ascii")
            output.touch()
            # Bare file names, because nec2c refuses long paths.
            if status := self._run([program, f"-i{deck.name}", f"-o{output.name}"], folder):
                raise InstrumentError(f"nec2c failed (status {status}): {_last_words(output)}")
            with output.open(encoding="ascii", errors="replace") as lines:
                yield lines

    def _run(self, command: list[str], folder: str) -> int:
        deadline = time.monotonic() + self.timeout_s
        quiet = subprocess.DEVNULL
        try:
            process = subprocess.Popen(command, cwd=folder, stdin=quiet, stdout=quiet, stderr=quiet)
        except OSError as error:
            raise InstrumentError(
                f"cannot run {command[0]}: {error.strerror}. Check HALO_NEC2C."
            ) from error
        try:
            while True:
                try:
                    return process.wait(POLL_S)
                except subprocess.TimeoutExpired:
                    if time.monotonic() > deadline:
                        raise InstrumentError(
                            f"nec2c did not finish in {self.timeout_s:g} s: "
                            "raise [nec] timeout, or use fewer segments"
                        ) from None
                    self.control.checkpoint()
        finally:
            process.kill()
            process.wait()

    def solve(self, structure: Structure, cases: Sequence[Case]) -> list[Solution]:
        """One run. Each case costs one factorisation, however many excitations it has."""
        cards = [*structure.cards(), "PT -1"]
        for case in cases:
            cards += _requests(structure, case)
        with self.listing(cards) as lines:
            solutions = [_read(lines, structure, case) for case in cases]
        self.calls += 1
        return solutions


def _requests(structure: Structure, case: Case) -> list[str]:
    patterns = [
        card(
            "RP",
            *(0, grid.theta.count, grid.phi.count, 1000),
            *(grid.theta.start_deg, grid.phi.start_deg, grid.theta.step_deg, grid.phi.step_deg),
        )
        for grid in case.grids
    ]
    cards = [card("FR", 0, 1, 0, 0, case.frequency_hz / 1e6, 0)]
    # A wave of 1 carries one watt: the open-circuit peak voltage behind the port is √(8 Z₀).
    for volts in case.incident * np.sqrt(8 * structure.impedance_ohm):
        for port, source in zip(structure.ports, volts, strict=True):
            source = source if abs(source) > IDLE_VOLTS else IDLE_VOLTS
            cards.append(card("EX", 0, 0, port, 0, source.real, source.imag))
        cards += patterns or ["XQ"]
    return cards


def _read(lines: Iterator[str], structure: Structure, case: Case) -> Solution:
    currents = np.empty(case.incident.shape, complex)
    field = np.empty((len(currents), sum(len(grid) for grid in case.grids), 2), complex)
    try:
        for row in range(len(currents)):
            table = _table(lines, "ANTENNA INPUT", SOURCE_HEADER_LINES, len(structure.ports))
            at = {int(words[1]): complex(float(words[4]), float(words[5])) for words in table}
            currents[row] = [at[port] for port in structure.ports]
            done = 0
            for grid in case.grids:
                table = _table(lines, "RADIATION PATTERNS", PATTERN_HEADER_LINES, len(grid))
                # The polarisation sense is left blank in a null, so count from the right.
                polar = np.array([words[-4:] for words in table], float).reshape(len(grid), 2, 2)
                values = polar[..., 0] * np.exp(1j * np.radians(polar[..., 1]))
                field[row, done : done + len(grid)] = values
                done += len(grid)
    except (ValueError, IndexError, KeyError) as error:
        raise InstrumentError(
            "nec2c's output is cut short or in an unknown form: check the space in the "
            "temporary folder, and that the program is nec2c 1.3"
        ) from error
    if not (np.isfinite(currents).all() and np.isfinite(field).all()):
        raise InstrumentError("nec2c found no solution: look for wires that overlap")
    if case.grids:
        directions = Directions.join([grid.directions() for grid in case.grids])
        field *= position_phase(-structure.origin_m[None], case.frequency_hz, directions)
    return Solution(
        case.incident - currents * np.sqrt(structure.impedance_ohm / 2),
        field * np.sqrt(2 * np.pi / FREE_SPACE_OHM),
    )


def _table(lines: Iterator[str], title: str, header_lines: int, rows: int) -> list[list[str]]:
    for line in lines:
        if title in line:
            break
    return [line.split() for line in islice(lines, header_lines, header_lines + rows)]


def _last_words(output: Path) -> str:
    """nec2c ends its listing with its complaint."""
    with output.open("rb") as file:
        file.seek(max(0, output.stat().st_size - LAST_WORDS_BYTES))
        lines = file.read().decode("ascii", "replace").strip().splitlines()
    return " ".join(lines[-1].split()) if lines else "it printed nothing"
