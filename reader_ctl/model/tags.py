"""A tag that an experiment expects."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from reader_ctl.errors import InputError
from reader_ctl.model.geometry import sample_region
from reader_ctl.model.scenario import Scenario, TagModel
from reader_ctl.model.tag_axis import Axis, as_axis
from reader_ctl.model.units import Floats

FIGURES = ("sensitivity_dbm", "min_sir_db", "backscatter_efficiency")
"""The keys of a scenario's `[tag]` that a tag may have values of its own for."""


@dataclass(frozen=True)
class Tag:
    """A tag. Where one of its figures or its axis is None, the scenario's `[tag]` holds.

    Attributes:
        epc: In upper-case hex.
        position_m: Its x, y and z, or None where the place is unknown.
        label: A name to show beside the EPC.
        sensitivity_dbm: The least sensing power that turns it on.
        min_sir_db: The least ratio of sensing to communication power at which it decodes.
        backscatter_efficiency: The share of the incident power that carries its reply.
        axis: The direction of its dipole, of any length.
    """

    epc: str
    position_m: tuple[float, float, float] | None = None
    label: str = ""
    sensitivity_dbm: float | None = None
    min_sir_db: float | None = None
    backscatter_efficiency: float | None = None
    axis: Axis | None = None

    def __post_init__(self) -> None:
        if self.axis is not None:
            try:
                object.__setattr__(self, "axis", as_axis(self.axis))
            except ValueError as error:
                raise InputError(f"tag {self.epc}: {error}") from error


def own_values(tag: Tag) -> dict[str, Any]:
    """Those of its figures and its axis that the tag states, by their field's name."""
    values = {name: getattr(tag, name) for name in (*FIGURES, "axis")}
    return {name: value for name, value in values.items() if value is not None}


def tag_model(scenario: Scenario, tag: Tag) -> TagModel:
    """The scenario's `[tag]`, with what this tag states in its place."""
    own = own_values(tag)
    own["orientation"] = own.pop("axis", scenario.tag.orientation)
    return scenario.tag.model_copy(update=own)


def with_random_axes(
    scenario: Scenario, tags: Iterable[Tag], rng: np.random.Generator
) -> tuple[Tag, ...]:
    """If the scenario's tags lie at random, each that states no axis is given one."""
    if scenario.tag.orientation != "random":
        return tuple(tags)
    return tuple(replace(tag, axis=tag.axis or tuple(rng.normal(size=3).tolist())) for tag in tags)


def tag_points(tags: Iterable[Tag]) -> Floats:
    """(T, 3) for the tags that have a place."""
    return np.array([t.position_m for t in tags if t.position_m], float).reshape(-1, 3)


def tag_axes(tags: Iterable[Tag]) -> Floats:
    """(T, 3) for all the tags, with NaN for one that states no axis."""
    return np.array([tag.axis or [np.nan] * 3 for tag in tags], float).reshape(-1, 3)


def scatter_tags(scenario: Scenario, count: int, seed: int) -> tuple[Tag, ...]:
    """Tags with random 96-bit EPCs at random places in the region, to the millimetre."""
    rng = np.random.default_rng([seed, count])
    points = sample_region(scenario, count, rng, even=False).round(3).tolist()
    return tuple(Tag("E280" + rng.bytes(10).hex().upper(), (x, y, z)) for x, y, z in points)
