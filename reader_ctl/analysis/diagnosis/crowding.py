"""Crowding: a beam wakes more tags than a dwell has the air time to read.

Preflight imports this, so it stays clear of pandas.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from reader_ctl.model.beams import Beams
from reader_ctl.model.link import Links
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.tags import Tag, tag_points
from reader_ctl.model.units import Floats

READ_S = 5.75e-3
"""Air time per 96-bit tag at Tari 25 µs and Miller-4 at 250 kHz, with empty and collided slots."""
CROWDED_BELOW = 0.86
"""Dwells are crowded if they read a smaller share of the tags that their beams could read."""

_START_S = 6e-3  # Power-up, and the slots that Q takes to settle.
_NEARLY_AWAKE_DB = -1.5  # Element errors and the room wake a few more tags than predicted.
_LEAST_POLL_S = 2e-3  # No link polls a tag by its EPC in less.
_SPARE_SLOTS, _UNLUCKY_SIGMAS = 1.05, 1.5  # Q's lag behind the count, and collisions by chance.
_MOST_PAIRS = 1_000_000


@dataclass(frozen=True)
class Crowding:
    """`tags` is the most that one beam wakes, and `dwell_ms` is long enough to read them all."""

    tags: int
    read_share: float
    dwell_ms: float
    message: str


def sufficient_dwell_ms(tags: float, read_s: float = READ_S) -> float:
    """A dwell that reads so many awake tags in spite of unlucky collisions, to two digits."""
    dwell_ms = 1000 * (
        _START_S + read_s * (_SPARE_SLOTS * tags + _UNLUCKY_SIGMAS * math.sqrt(tags))
    )
    step_ms = 10 ** max(math.floor(math.log10(dwell_ms)) - 1, 1)
    return float(math.ceil(dwell_ms / step_ms) * step_ms)


def most_awake(margins_db: Floats) -> int:
    """The most tags that any codeword may wake, given their margins (T, N)."""
    return int((margins_db >= _NEARLY_AWAKE_DB).sum(axis=0).max(initial=0))


def polls_each_tag(shortest_dwell_s: float, tags: int) -> bool:
    """A reader whose shortest dwell has time for the whole list, as an SDR's, is never crowded."""
    return tags > 0 and shortest_dwell_s >= _LEAST_POLL_S * tags


def foresee_crowding(
    scenario: Scenario,
    beams: Beams,
    tags: Sequence[Tag],
    dwell_s: float,
    shortest_dwell_s: float = 0.0,
) -> Crowding | None:
    """What dwells of this length will miss of the tags that have a place, or None if little."""
    points = tag_points(tags)
    capacity = max(max(dwell_s, shortest_dwell_s) - _START_S, 0) / READ_S
    if len(points) <= capacity or polls_each_tag(shortest_dwell_s, len(tags)):
        return None
    stride = 1 + len(points) * len(beams) // _MOST_PAIRS
    placed = [tag for tag in tags if tag.position_m]
    margins_db = Links(scenario, beams, points[::stride], tags=placed[::stride]).margin_db
    awake = stride * (margins_db >= 0).sum(axis=0)
    if not awake.any():
        return None
    share = float(np.minimum(awake, capacity).sum() / awake.sum())
    if share >= CROWDED_BELOW:
        return None
    dwell_ms = sufficient_dwell_ms(stride * most_awake(margins_db))
    message = (
        f"a beam wakes up to {awake.max():,} of the listed tags, and a dwell of "
        f"{dwell_s * 1000:g} ms reads about {capacity:.0f} at {1 / READ_S:.0f} reads a second, so "
        f"{min(1 - share, 0.99):.0%} of the possible reads will be missed. To find every tag, use "
        f"--inventory; for read rates, a dwell of {dwell_ms:g} ms is long enough"
    )
    return Crowding(int(awake.max()), share, dwell_ms, message)
