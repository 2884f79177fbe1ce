"""The [unit] table: which specimen of the array this is, and how it is being run."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from halo.project.units import Section, quantity

_celsius = quantity({"°C": 1.0, "C": 1.0, "degC": 1.0}, "25 °C", bare=True)


def _serial(value: object) -> str:
    text = str(value).strip()
    if not isinstance(value, str | int) or not text or not text.isprintable():
        raise ValueError("must be text on one line")
    return text


class UnitSection(Section):
    serial: Annotated[str, BeforeValidator(_serial)] | None = None
    mode: Literal["transmit", "receive"] | None = None
    temperature: Annotated[float, BeforeValidator(_celsius), Field(ge=-273, le=200)] | None = None
