"""Touchstone 1 and 2 files.

scikit-rf does the parsing. The text is checked and tidied first, so that a fault is reported
with its line, and goes to the parser alone: `skrf.Network` would try to unpickle the file.
"""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from drivers.arrays import Complexes, Floats
from drivers.errors import InputError
from drivers.files import limits
from drivers.files.frequencies import between, bracket, show_frequency
from drivers.files.numbers import is_number, split_numbers
from drivers.files.text import quoted, read_text

TOUCHSTONE_SUFFIX = re.compile(r"\.(?:[syz](\d+)p|ts)", re.IGNORECASE)
_NOISE_WIDTH = 5


@dataclass(frozen=True, eq=False)
class Network:
    name: str
    frequencies_hz: Floats
    """(K,) ascending."""
    s: Complexes
    """(K, n, n) against `port_ohm`."""
    port_ohm: Complexes
    """(K, n)"""
    port_names: tuple[str, ...] = ()
    waves: str = "power"
    """How the waves are defined at a complex impedance; HFSS uses "traveling"."""

    @property
    def ports(self) -> int:
        return int(self.s.shape[1])

    def at(self, frequencies_hz: Sequence[float], reference_ohm: float | None = 50.0) -> Complexes:
        """(F, n, n), interpolated within the sweep and renormalised to `reference_ohm`.

        None keeps the file's own port impedances.
        """
        brackets = [bracket(self.frequencies_hz, hz, self.name) for hz in frequencies_hz]
        return np.stack(
            [
                between(self._sample(low, reference_ohm), self._sample(high, reference_ohm), part)
                for low, high, part in brackets
            ]
        )

    def _sample(self, index: int, reference_ohm: float | None) -> Complexes:
        s, port_ohm = self.s[index], self.port_ohm[index]
        if reference_ohm is None or (port_ohm == reference_ohm).all():
            return np.asarray(s)
        if (port_ohm.real <= 0).any():
            port = int(port_ohm.real.argmin())
            raise InputError(
                f"{self.name}: port {port + 1} carries no power at "
                f"{show_frequency(self.frequencies_hz[index])} (its impedance is "
                f"{port_ohm[port]:.4g} Ω); export the file renormalised to 50 Ω"
            )
        # Port voltages and currents for each incident wave. Unlike Z they exist for any network.
        ohm, one = port_ohm[:, None], np.eye(self.ports)
        if self.waves == "traveling":
            volts, amps = np.sqrt(ohm) * (one + s), (one - s) / np.sqrt(ohm)
        elif self.waves == "pseudo":
            size = np.abs(ohm) / np.sqrt(ohm.real)
            volts, amps = size * (one + s), size * (one - s) / ohm
        else:
            size = 1 / np.sqrt(ohm.real)
            volts, amps = size * (ohm.conj() * one + ohm * s), size * (one - s)
        incident, reflected = volts + reference_ohm * amps, volts - reference_ohm * amps
        try:
            return np.asarray(np.linalg.solve(incident.T, reflected.T).T)
        except np.linalg.LinAlgError:
            raise InputError(f"{self.name} is unstable between {reference_ohm:g} Ω loads") from None


def read_touchstone(path: str | Path) -> Network:
    path = Path(path)
    tidy = io.StringIO(_Checker(path).tidy(read_text(path)))
    tidy.name = path.name if TOUCHSTONE_SUFFIX.fullmatch(path.suffix) else "network.ts"

    from skrf.io.touchstone import Touchstone

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            parsed = Touchstone(tidy)
    except (ValueError, IndexError, TypeError) as error:
        raise InputError(f"{path} is not valid Touchstone: {quoted(str(error))}") from None
    port_ohm = np.asarray(parsed.z0, dtype=complex)
    if port_ohm.shape != parsed.s.shape[:2]:
        raise InputError(f"{path} lacks a Port Impedance comment for some port or frequency")
    if not np.isfinite(parsed.s).all():
        raise InputError(f"{path} holds values too large to be S-parameters")
    # Segmented sweeps repeat the frequency where they join.
    frequencies_hz, order = np.unique(parsed.f, return_index=True)
    names = tuple(name.strip() for name in parsed.port_names or ())
    return Network(
        str(path), frequencies_hz, parsed.s[order], port_ohm[order], names, parsed.s_def or "power"
    )


class _Checker:
    """Follows a file line by line, counting the numbers that each frequency needs."""

    def __init__(self, path: Path) -> None:
        self.path = path
        suffix = TOUCHSTONE_SUFFIX.fullmatch(path.suffix)
        self.ports = int(suffix[1]) if suffix and suffix[1] else 0
        self.keywords: dict[str, str] = {}
        self.options = ""
        self.line = self.data_line = 0
        self.frequencies: list[float] = []
        self.owed = 0
        """Numbers still to come for the present frequency."""
        self.references: list[float] | None = None
        self.skipping = False

    def error(self, problem: str, line: int = 0) -> InputError:
        return InputError(f"{self.path}, line {line or self.line}: {problem}")

    def tidy(self, text: str) -> str:
        body = []
        for self.line, line in enumerate(text.split("\n"), 1):
            content = line.partition("!")[0].strip()
            if not content:
                body.append(self._comment(line.strip()))
            elif content.startswith("["):
                self._keyword(content)
            elif content.startswith("#"):
                self.options = self.options or self._options(content)
            elif not self.skipping:
                body.append(self._data(content))
        self._check_end()
        # scikit-rf looks for its note on the wave definition above the option line.
        notes = re.findall(r"!.*S-parameter uses the \w+ definition", text[:10_000])
        return "\n".join([*notes, *self._header(), *filter(None, body), ""])

    def _comment(self, line: str) -> str:
        """Keep the comments that carry data, and blank any that scikit-rf would mistake for it."""
        lower = line.lower()
        early = lower.startswith("! port impedance") and not self.frequencies
        return "! -" if early or lower.startswith("! gamma") else line

    def _keyword(self, content: str) -> None:
        name, _, value = content[1:].lower().partition("]")
        name = " ".join(name.split())
        self.keywords[name] = value.strip()
        if name == "mixed-mode order":
            raise self.error("these are mixed-mode parameters: export single-ended ones")
        if name in ("number of ports", "number of frequencies") and not value.strip().isdecimal():
            raise self.error(f"{quoted(content)} needs a whole number")
        if name == "number of ports":
            self.ports = int(value)
        if name == "reference":
            self.references = self._numbers(value)
        self.skipping = name in ("begin information", "noise data", "end")

    def _options(self, content: str) -> str:
        """The option line in its usual order, which the format itself does not require."""
        unit, parameter, form, ohms = "ghz", "s", "ma", []
        for word in content[1:].lower().replace(",", ".").split():
            if word in ("hz", "khz", "mhz", "ghz"):
                unit = word
            elif word in ("s", "z"):
                parameter = word
            elif word in ("ma", "db", "ri"):
                form = word
            elif is_number(word):
                ohms.append(word)
            elif word in ("y", "g", "h"):
                raise self.error(f"these are {word.upper()}-parameters: export S-parameters")
            elif word != "r":
                raise self.error(
                    f"{quoted(word)} does not belong in an option line (# GHz S RI R 50)"
                )
        return f"# {unit} {parameter} {form} r {' '.join(ohms) or 50}"

    def _numbers(self, content: str) -> list[float]:
        try:
            values = list(map(float, content.split()))
            if np.isfinite(sum(values)):
                return values
        except ValueError:
            pass
        try:
            # Some analysers write −inf dB for a parameter that they did not measure.
            return split_numbers(re.sub(r"(?i)-inf\b", "-999", content))
        except ValueError:
            raise self.error(
                f"{quoted(content)} is not a row of numbers; the file is damaged or cut short"
            ) from None

    def _data(self, content: str) -> str:
        if not self.options and not is_number(content.split()[0]):
            return ""  # A title above the option line.
        values = self._numbers(content)
        if not values:
            return ""
        if self.references is not None and len(self.references) < self.ports:
            self.references += values
            return ""
        if self.owed == 0:
            falls = bool(self.frequencies) and values[0] <= self.frequencies[-1]
            if falls and self.ports == 2 and len(values) == _NOISE_WIDTH:
                self.skipping = True
                return ""
            self._start_frequency(values[0])
        self.owed -= len(values)
        self.data_line = self.line
        if self.owed < 0:
            raise self.error(
                f"the numbers up to here do not fit a {self.ports}-port network; "
                "a row is incomplete, or the file has the wrong ending"
            )
        return (
            content
            if content.isascii() and not re.search(r"[,;\"iIdD]", content)
            else " ".join(map(repr, values))
        )

    def _start_frequency(self, frequency: float) -> None:
        if not self.options:
            raise self.error("no option line, such as # GHz S RI R 50, says what these numbers are")
        if self.ports < 1:
            raise InputError(f"{self.path} does not say how many ports it has: end it in .sNp")
        if frequency < (self.frequencies[-1] if self.frequencies else 0):
            raise self.error("the frequency falls here; a row is incomplete or out of order")
        self.frequencies.append(frequency)
        limits.PORTS.check(self.ports, self.path)
        limits.VALUES.check(len(self.frequencies) * self.ports**2, self.path)
        full = self.keywords.get("matrix format", "full") == "full"
        self.owed = 1 + self.ports * (2 * self.ports if full else self.ports + 1)

    def _check_end(self) -> None:
        if not self.frequencies:
            raise InputError(f"{self.path} holds no network data, only comments or a header")
        announced = int(self.keywords.get("number of frequencies", 0))
        if self.owed or announced > len(self.frequencies):
            lack = (
                f"{self.owed} numbers of the last frequency are missing"
                if self.owed
                else f"it has {len(self.frequencies)} of its {announced} frequencies"
            )
            raise self.error(f"the file is cut short: {lack}", self.data_line)

    def _header(self) -> list[str]:
        if "version" not in self.keywords:
            return [self.options]
        matrix = self.keywords.get("matrix format", "full")
        if matrix not in ("full", "lower", "upper"):
            raise InputError(f"{self.path}: [Matrix Format] must be Full, Lower or Upper")
        # Half a matrix is symmetric, and scikit-rf fills it in properly only in this order.
        order = self.keywords.get("two-port data order", "21_12") if matrix == "full" else "12_21"
        lines = [
            "[Version] 2.0",
            self.options,
            f"[Number of Ports] {self.ports}",
            f"[Two-Port Data Order] {order}",
            f"[Matrix Format] {matrix}",
        ]
        if self.references:
            lines.append(f"[Reference] {' '.join(map(repr, self.references))}")
        return lines
