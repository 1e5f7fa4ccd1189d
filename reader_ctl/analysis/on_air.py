"""The prediction for an upload's codewords as they were swept, in blocks that fit in memory."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from reader_ctl.model.beams import Beams
from reader_ctl.model.element_errors import draw_errors
from reader_ctl.model.link import Budget, Links
from reader_ctl.model.propagation import channels
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.tags import Tag, own_values, tag_axes
from reader_ctl.model.units import Bools, Complexes, Floats, Ints, from_db

_BLOCK_PAIRS = 200_000
_CACHED_CHANNELS = 10_000_000
_CODEWORDS_AT_ONCE = 64


def blocks(rows: int, columns: int) -> Iterator[slice]:
    """Slices of the rows, each small enough to be worked on with so many columns."""
    size = max(_BLOCK_PAIRS // max(columns, 1), 1)
    return (slice(start, start + size) for start in range(0, rows, size))


def evenly(count: int, most: int) -> Ints:
    """At most so many of the indices below `count`, evenly spread."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.intp)


class Points:
    """Points (P, 3) that keep their channels, which are slow to work out in a room.

    `tags`, one for each point, gives each its own figures and axis.
    """

    def __init__(self, xyz_m: Floats, tags: Sequence[Tag] = ()) -> None:
        self.xyz_m = xyz_m
        self._tags = np.array(tags, object) if any(map(own_values, tags)) else None
        self._by_frequency: dict[float, Complexes] = {}

    def tags(self, rows: Ints | slice) -> list[Tag] | None:
        """None if the scenario's figures hold for all, which is quicker to work with."""
        return None if self._tags is None else list(self._tags[rows])

    def __len__(self) -> int:
        return len(self.xyz_m)

    def channels(self, scenario: Scenario) -> Complexes:
        """(P, M). Scenarios may differ only in frequency and sounding."""
        kept = self._by_frequency
        mhz = scenario.array.frequency_mhz
        if mhz not in kept:
            if sum(found.size for found in kept.values()) > _CACHED_CHANNELS:
                kept.clear()
            axes = None if self._tags is None else tag_axes(self._tags)
            kept[mhz] = channels(scenario, self.xyz_m, axes)
        return kept[mhz]


@dataclass(frozen=True, eq=False)
class OnAir:
    """Those K beams of one upload that had a dwell.

    Attributes:
        scenario: At the upload's frequency, and with its sounding.
        numbers: (K,) the beams' numbers in `Transmitted`, rising.
        codewords: (K,) the codeword of each.
        dwells: (S + 1, K) how many each had in each sweep of a survey, and last in all.
        desense_db: (K,) by how much the reader's measured sensitivity is worse than the scenario's.
    """

    upload: int
    scenario: Scenario
    beams: Beams
    numbers: Ints
    codewords: Ints
    dwells: Ints
    desense_db: Floats

    def __len__(self) -> int:
        return len(self.codewords)

    def take(self, columns: Ints | slice) -> "OnAir":
        return replace(
            self,
            beams=self.beams.take(columns),
            numbers=self.numbers[columns],
            codewords=self.codewords[columns],
            dwells=self.dwells[:, columns],
            desense_db=self.desense_db[columns],
        )

    def links(self, points: Points, rows: Ints | slice, gains: Complexes | float = 1.0) -> Links:
        """To these of the points, with each element's channel times `gains`."""
        tag_channels = points.channels(self.scenario)[rows] * gains
        return Links(
            self.scenario,
            self.beams,
            points.xyz_m[rows],
            tag_channels=tag_channels,
            tags=points.tags(rows),
        )

    def margin(self, links: Links) -> Floats:
        """(P, K) the weaker link's margin as a ratio, with the sensitivity that the reader had."""
        reverse = links.reverse_link_margin
        if self.desense_db.any():
            # A noisy receiver raises the least RSSI, and leaves the users' beams' clutter as it is.
            least_w = from_db(self.scenario.reader.sensitivity_dbm + self.desense_db - 30)
            clutter = Budget.of(self.scenario).reader_sinr * links.comm_w
            needed = least_w / links.rssi_w.clip(1e-200) + clutter / links.sensing_w.clip(1e-200)
            reverse = np.where(self.desense_db != 0, 1 / needed, reverse)
        return np.minimum(links.forward_link_margin, reverse)


def error_draws(scenario: Scenario, count: int) -> Complexes:
    """(count, M) seeded draws of the scenario's errors, or a single one if it has none."""
    errors = scenario.errors
    rng = np.random.default_rng(0)
    return draw_errors(errors, scenario.array.elements, count if errors.present else 1, rng)


def read_chance(
    aired: Sequence[OnAir], points: Points, errors: Complexes, sweeps: Ints | None = None
) -> Floats:
    """(P,) the share of the draws (D, M) in which some codeword reads a tag at each point.

    `sweeps` (P,) names the only sweep in which a survey's tag stood there, or −1.
    """
    unread: Bools = np.ones((len(errors), len(points)), bool)
    for whole in aired:
        parts = -(-len(whole) // _CODEWORDS_AT_ONCE)
        # Each part spans the codebook, so the first leaves few points for the others.
        for air in (whole.take(slice(part, None, parts)) for part in range(parts)):
            draws, left = np.nonzero(unread)
            for block in blocks(len(left), len(air)):
                draw, point = draws[block], left[block]
                links = air.links(points, point, errors[draw])
                read = air.margin(links) >= 1
                if sweeps is not None:
                    read &= air.dwells[sweeps[point]] > 0
                unread[draw, point] = ~read.any(axis=1)
    return np.asarray(1 - unread.mean(axis=0))
