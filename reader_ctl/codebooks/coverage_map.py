"""A codebook's link margins on a grid of places, for the page and the figures alike."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from reader_ctl.model.beams import Beams
from reader_ctl.model.geometry import in_region, sample_region, tabulated_region
from reader_ctl.model.link import Links
from reader_ctl.model.propagation import sampled_channels
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Bools, Floats, Ints

_PAIRS_PER_BLOCK = 200_000
_HEIGHTS = 3
_MOST_SHELVES = 8  # A channel file with no more heights than this has a layer for each.


@dataclass(frozen=True, eq=False)
class Layer:
    """Places (P, 3) at about one height, each standing for a square of `step_m`."""

    label: str
    points: Floats
    step_m: float


def layers(scenario: Scenario, places: int) -> list[Layer]:
    """About `places` in each layer, of which a volume has three. A channel file has its own."""
    low_m, high_m = scenario.region.z_span_m
    if scenario.channel.file:
        points = tabulated_region(scenario)
        level = np.rint(10 * points[:, 2]).astype(np.intp)  # To the decimetre.
        if len(np.unique(level)) > _MOST_SHELVES:
            level = np.digitize(points[:, 2], np.linspace(low_m, high_m, 1 + _HEIGHTS)[1:-1])
        parts = [points[level == n] for n in np.unique(level)]
        places = places * _HEIGHTS // max(len(parts), _HEIGHTS)
        return [_scattered(part[:: 1 + (len(part) - 1) // places]) for part in parts]
    sampled = sample_region(scenario, 4000, np.random.default_rng(0))
    low, high = sampled.min(axis=0)[:2], sampled.max(axis=0)[:2]
    step_m = float(np.sqrt(np.prod(high - low) / places))
    x, y = (
        np.arange(a - 2 * step_m, b + 3 * step_m, step_m) for a, b in zip(low, high, strict=True)
    )
    found = []
    for z_m in np.unique(np.linspace(low_m, high_m, _HEIGHTS)):
        grid = np.stack(np.meshgrid(x, y, [z_m]), axis=-1).reshape(-1, 3)
        if len(inside := grid[in_region(scenario, grid)]):
            found.append(Layer(f"z = {z_m:g} m", inside, step_m))
    return found or [_scattered(sampled[:places])]  # The region is too thin for a grid.


def _scattered(points: Floats) -> Layer:
    low, high = points.min(axis=0), points.max(axis=0)
    heights = " to ".join(dict.fromkeys(f"{z_m:.2f}" for z_m in (low[2], high[2])))
    side_m = max(float((high - low)[:2].max()), 1)
    return Layer(f"z = {heights} m", points, side_m / max(2 * len(points) ** 0.5, 30))


@dataclass(frozen=True, eq=False)
class CoverageMap:
    """For a lone tag at each place, without element errors.

    Tags that lie at random have a different axis at each place.

    Attributes:
        margin_db: (places, codewords).
        users_ok: (places, codewords).
        limits_passed: (places,) how many of `LIMITS` the codeword that gets furthest passes.
    """

    margin_db: Floats
    users_ok: Bools
    limits_passed: Ints

    @classmethod
    def of(cls, scenario: Scenario, beams: Beams, points: Floats) -> Self:
        blocks = 1 + len(points) * beams.comm[..., 0].size // _PAIRS_PER_BLOCK
        parts = []
        for some in np.array_split(points, blocks):
            links = Links(scenario, beams, some, tag_channels=sampled_channels(scenario, some))
            parts.append((links.margin_db, links.users_ok, links.limits_passed.max(axis=1)))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def best(self) -> Ints:
        """(P,) the codeword that serves each place with most margin, or else has most margin."""
        serves = self.users_ok & (self.margin_db >= 0)
        return np.asarray((self.margin_db + 1e4 * serves).argmax(axis=1))


def pattern_angles_deg(scenario: Scenario) -> Floats:
    """Ahead of the array, or all round if its elements face several ways."""
    first = 0 if scenario.array.orientations_deg is None else -180
    return np.linspace(first, 180, 721)
