"""The [bench] table. docs/bench.md describes each key."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    StrictBool,
    StrictInt,
    ValidationInfo,
    field_validator,
)

from drivers.files.columns import METRES
from drivers.positioners.config import Kind, PositionerConfig
from drivers.positioners.mount import Axes
from drivers.positioners.profile import Device
from drivers.receivers.config import ReceiverConfig
from drivers.receivers.dialects import DIALECTS
from halo.project.units import (
    Dbi,
    Dbm,
    Decibels,
    Degrees,
    Hertz,
    Length,
    OneOrMore,
    ProjectPath,
    Seconds,
    Section,
    quantity,
)

if TYPE_CHECKING:
    DialectName = str
else:
    DialectName = Literal[("auto", *DIALECTS)]


def _address(text: str) -> str:
    if not text.strip() or not text.isprintable():
        raise ValueError("must be an address on one line")
    return text.strip()


def _parameter(text: str) -> str:
    # It goes into an instrument command, so nothing else may pass.
    if text.upper() not in [f"S{to}{source}" for to in "1234" for source in "1234"]:
        raise ValueError('must be an S-parameter, like "S21"')
    return text.upper()


def _pairs(value: Any) -> Any:
    """One axis may leave out the outer brackets."""
    return (
        [value] if isinstance(value, list) and value and not isinstance(value[0], list) else value
    )


_MILLIMETRES = {unit: 1000 * metres for unit, metres in METRES.items()}
_level = quantity({"dB": 1.0, "dBm": 1.0}, "-42.3 dB", bare=True)
_length_mm = quantity(_MILLIMETRES, "110 mm")
_speed_mm_s = quantity({"mm/s": 1.0, "cm/s": 10.0, "m/s": 1e3, "mm/min": 1 / 60}, "20 mm/s")


def _lengths_mm(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_lengths_mm(each) for each in value]
    return 0.0 if value == 0 else _length_mm(value)


def _rising(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError("write the lower limit first, as in [-90, 90]")
    return pair


Address = Annotated[str, AfterValidator(_address)]
Baud = Annotated[StrictInt, Field(gt=0, le=10**8)]
Bits = Annotated[StrictInt, Field(ge=0, le=16)]
Wait = Annotated[Seconds, Field(ge=0, le=3600)]
Timeout = Annotated[Seconds, Field(ge=0.001, le=3600)]
Slope = Literal["rising", "falling"]
Speed = Annotated[
    float,
    BeforeValidator(quantity({"deg/s": 1.0, "°/s": 1.0, "rpm": 6.0}, "6 deg/s", bare=True)),
    Field(ge=0.001),
]
Travel = Annotated[tuple[Degrees, Degrees], AfterValidator(_rising)]


class AbfmSection(Section):
    port: Address | None = None
    protocol: Literal["reference", "binary"] = "reference"
    profile: ProjectPath | None = None
    driver: str | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    chips: OneOrMore[Address] | None = None
    phase_bits: Annotated[Bits, Field(ge=1)] | None = None
    atten_bits: Bits | None = None
    atten_step: Annotated[Decibels, Field(gt=0)] | None = None
    can_switch_off: StrictBool | None = None
    # These replace the profile's keys of the same names.
    baud: Baud | None = None
    channels_per_module: Annotated[StrictInt, Field(ge=1, le=4096)] | None = None
    channel_map: tuple[Annotated[StrictInt, Field(ge=0, lt=65536)], ...] | None = None
    phase_direction: Slope | None = None
    atten_direction: Slope | None = None
    settle: Wait | None = None


class ReceiverSection(Section):
    address: Address | None = None
    dialect: DialectName = "auto"
    profile: ProjectPath | None = None
    driver: str | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    parameter: Annotated[str, AfterValidator(_parameter)] = ReceiverConfig.parameter
    bandwidth: Hertz = ReceiverConfig.bandwidth_hz
    averages: Annotated[StrictInt, Field(ge=1, le=999)] = ReceiverConfig.averages
    discard: Annotated[StrictInt, Field(ge=0, le=16)] = 0
    gain: Annotated[Decibels, Field(ge=-3, le=71)] = ReceiverConfig.gain_db
    power: Dbm = ReceiverConfig.power_dbm
    max_power: Dbm = ReceiverConfig.max_power_dbm
    source: Address | None = None
    visa: Literal["auto", "system", "pyvisa-py"] = "auto"

    @property
    def visa_library(self) -> str:
        return {"auto": "", "system": "@ivi", "pyvisa-py": "@py"}[self.visa]


class ConverterSection(Section):
    lo: Hertz | None = None
    converts: Literal["both", "receiver", "source"] = "both"


class HornSection(Section):
    gain: OneOrMore[Dbi] = ()
    reading: OneOrMore[Annotated[float, BeforeValidator(_level)]] = ()


class PositionerSection(Section):
    type: Kind | None = None
    address: Address | None = None
    second_address: Address | None = None
    devices: OneOrMore[Device] | None = None
    profile: ProjectPath | None = None
    driver: str | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    axes: Axes | None = None
    distance: Length | None = None
    probe_q: Annotated[float, Field(ge=0, le=20, strict=True)] = 1.0
    step: Annotated[Degrees, Field(ge=0)] = 0.0
    plane: Degrees | None = None
    limits: Annotated[tuple[Travel, ...], BeforeValidator(_pairs)] | None = None
    zero: OneOrMore[Degrees] | None = None
    reverse: OneOrMore[StrictBool] | None = None
    speed: Speed = PositionerConfig.speed_deg_s
    settle: Wait = PositionerConfig.settle_s
    tolerance: Annotated[Degrees, Field(ge=0.01)] = PositionerConfig.tolerance_deg
    backlash: Annotated[Degrees, Field(ge=0, le=10)] = 0.5
    baud: Baud = PositionerConfig.baud
    home: StrictBool = False
    probe: tuple[Degrees, Degrees] | None = None

    @field_validator("step", "limits", "zero", "speed", "tolerance", "backlash", mode="before")
    @classmethod
    def _in_lengths(cls, value: Any, info: ValidationInfo) -> Any:
        """A scanner's keys become millimetres."""
        if info.data.get("axes") != "x-y":
            return value
        return _speed_mm_s(value) if info.field_name == "speed" else _lengths_mm(value)


class BenchSection(Section):
    range: Length | None = None
    timeout: Timeout | None = None
    retries: Annotated[StrictInt, Field(ge=0, le=100)] = 5
    abfm: AbfmSection = AbfmSection()
    receiver: ReceiverSection = ReceiverSection()
    converter: ConverterSection = ConverterSection()
    horn: HornSection = HornSection()
    positioner: PositionerSection = PositionerSection()

    def range_m(self, wavelength_m: float) -> float | None:
        """From the array's origin to the probe; None is the far field."""
        return None if self.range is None else self.range.metres(wavelength_m)

    def scan_distance_m(self, wavelength_m: float) -> float | None:
        """From the array's plane to that of a scanner's probe; None without a scanner."""
        distance = self.positioner.distance
        if self.positioner.axes != "x-y" or distance is None:
            return None
        return distance.metres(wavelength_m)
