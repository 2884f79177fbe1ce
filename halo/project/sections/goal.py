"""The tables that say what is wanted: [[beam]] and [goal]."""

from typing import Annotated, Any, Literal, TypeVar

from pydantic import BeforeValidator, Field

from halo.goals.goal import CostName, Shape
from halo.project.sections.array import Index
from halo.project.units import Dbi, Decibels, Degrees, OneOrMore, Section

_T = TypeVar("_T")


def _none(value: Any) -> Any:
    return None if str(value).casefold() == "none" else value


PerFrequency = OneOrMore[Annotated[_T | None, BeforeValidator(_none)]] | None
"""One value for all frequencies, or a list with one each, where "none" sets no limit."""
Width = Annotated[Degrees, Field(gt=0, le=360)]
Theta = Annotated[Degrees, Field(ge=-180, le=180)]
Phi = Annotated[Degrees, Field(ge=-360, le=360)]


class MaskSection(Section):
    span: tuple[Degrees, Degrees]
    max: Annotated[OneOrMore[Decibels], Field(min_length=1, max_length=2)] | None = None
    min: Annotated[OneOrMore[Decibels], Field(min_length=1, max_length=2)] | None = None


class NullSection(Section):
    theta: Theta | None = None
    phi: Phi | None = None
    depth: Annotated[Decibels, Field(lt=0)]
    width: Annotated[Degrees, Field(ge=0, le=90)] = 0.0


class GoalSpec(Section):
    """Keys of [goal] that one [[beam]] may override."""

    main_lobe_half_width: Width | None = None
    max_sll: PerFrequency[Decibels] = None
    max_hpbw: PerFrequency[Width] = None
    max_fnbw: PerFrequency[Width] = None
    max_pointing_error: PerFrequency[Width] = None
    max_ripple: PerFrequency[Annotated[Decibels, Field(gt=0)]] = None
    max_level_loss: PerFrequency[Decibels] = None
    min_directivity: PerFrequency[Dbi] = None
    min_gain: PerFrequency[Dbi] = None
    mask: tuple[MaskSection, ...] | None = None
    null: tuple[NullSection, ...] | None = None


class BeamSection(GoalSpec):
    theta: Theta | None = None
    phi: Phi | None = None
    shape: Shape = "pencil"
    flat_half_width: Width | None = None
    sum_beam: Index | None = None
    channels: Annotated[tuple[Index, ...], Field(min_length=1)] | None = None


class GoalSection(GoalSpec):
    cut_phi: Phi | None = None
    cut_theta: Annotated[Degrees, Field(gt=0, lt=180)] | None = None
    region: Literal["hemisphere", "sphere"] | None = None
    span: tuple[Phi, Phi] | None = None
    step: Annotated[Degrees, Field(ge=0.001, le=30)] | None = None
    sum_beams: bool = False
    level_reference: Literal["beam", "boresight"] = "beam"
    frequency_weights: tuple[Annotated[float, Field(gt=0)], ...] | None = None
    cost: CostName = "margin"
