"""A tag that an experiment expects."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from reader_ctl.model.geometry import sample_region
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Floats


@dataclass(frozen=True)
class Tag:
    """`epc` is upper-case hex; `position_m` is (x, y, z), or None where the place is unknown."""

    epc: str
    position_m: tuple[float, float, float] | None = None
    label: str = ""


def tag_points(tags: Iterable[Tag]) -> Floats:
    """(T, 3) for the tags that have a place."""
    return np.array([t.position_m for t in tags if t.position_m], float).reshape(-1, 3)


def scatter_tags(scenario: Scenario, count: int, seed: int) -> tuple[Tag, ...]:
    """Tags with random 96-bit EPCs at random places in the region, to the millimetre."""
    rng = np.random.default_rng([seed, count])
    points = sample_region(scenario, count, rng, even=False).round(3).tolist()
    return tuple(Tag("E280" + rng.bytes(10).hex().upper(), (x, y, z)) for x, y, z in points)
