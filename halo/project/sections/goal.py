"""The tables that say what is wanted: [[beam]] and [goal]."""

from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeVar

from pydantic import BeforeValidator, Field, create_model

from halo.goals.goal import CostName
from halo.goals.limits import FIGURES, Shape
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


def _limit_type(figure: str) -> Any:
    unit: Any = {"deg": Width, "db": Decibels, "dbi": Dbi}[figure.rpartition("_")[2]]
    above_zero = FIGURES[figure].written == "above zero"
    return PerFrequency[Annotated[unit, Field(gt=0)] if above_zero else unit]  # type: ignore[misc]


if TYPE_CHECKING:
    _LimitKeys = Section
else:
    _LimitKeys = create_model(
        "_LimitKeys",
        __base__=Section,
        **{spec.key: (_limit_type(name), None) for name, spec in FIGURES.items() if spec.key},
    )


class GoalSpec(_LimitKeys):
    """Keys of [goal] that one [[beam]] may override: one for each limit, and these."""

    main_lobe_half_width: Width | None = None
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
