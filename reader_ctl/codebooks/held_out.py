"""Points of a channel file that a design doesn't see, so that it can be scored on them.

A codebook fits the fading at the points that it was designed on, and does less well between them.
"""

import numpy as np

from reader_ctl.codebooks.codebook import Codebook
from reader_ctl.model.channel_table import ChannelTable, Tabulated
from reader_ctl.model.geometry import tabulated_region, uniform_by_place
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Bools, Floats

HELD_OUT = "held_out"
"""The diagnostic that is true of a codebook designed on `for_design`'s points."""

_SHARE = 0.25
_LEAST_POINTS = 64  # A shorter file most likely lists the very tags to read, and needs all.
_LEAST_UNSEEN = 8


def for_design(scenario: Scenario) -> Scenario:
    """Without a quarter of its channel file's points. With few or none, the scenario itself."""
    table = scenario.channel.file
    if table is None or len(tabulated_region(scenario)) < _LEAST_POINTS:
        return scenario
    return _with_points(scenario, ~_is_held_out(table.tags.points))


def for_scoring(codebook: Codebook, scenario: Scenario) -> tuple[Scenario, str | None]:
    """The scenario with those points that the design didn't see, and a sentence that says so."""
    table = scenario.channel.file
    designed_on = codebook.scenario.channel.file
    if table is None:
        return scenario, None
    in_region = tabulated_region(scenario)
    seen = np.zeros((0, 3))
    if designed_on and codebook.method in ("robust", "zero-forcing", "time-sharing"):
        seen = tabulated_region(codebook.scenario)
        if codebook.diagnostics.get(HELD_OUT):
            seen = seen[~_is_held_out(seen)]
    unseen = int((~_is_among(in_region, seen)).sum())
    if unseen == len(in_region):
        return scenario, f"These are shares of the channel file's {unseen:,} points in the region."
    if unseen < _LEAST_UNSEEN:
        return scenario, (
            f"The codebook was designed on the {len(in_region):,} points that it is scored on, and "
            "does less well between them. Score it on a file of other points with --scenario."
        )
    return _with_points(scenario, ~_is_among(table.tags.points, seen)), (
        f"These are shares of the {unseen:,} points that the design did not see, of the channel "
        f"file's {len(in_region):,} in the region."
    )


def _is_held_out(points: Floats) -> Bools:
    # The first two numbers of a place give a sampled tag's axis. Saved codebooks rely on this rule.
    return np.asarray(uniform_by_place(points, 3)[:, 2] < _SHARE)


def _is_among(points: Floats, others: Floats) -> Bools:
    known = set(map(tuple, others.round(3).tolist()))
    return np.array([tuple(point) in known for point in points.round(3).tolist()], bool)


def _with_points(scenario: Scenario, kept: Bools) -> Scenario:
    table = scenario.channel.file
    assert table
    tags = Tabulated(table.tags.points[kept], table.tags.channels[kept])
    file = ChannelTable.of(table.frequency_mhz, tags, table.users)
    channel = scenario.channel.model_copy(update={"file": file})
    return scenario.model_copy(update={"channel": channel})
