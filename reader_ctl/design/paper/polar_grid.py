"""The reference tags that the paper's codebooks are designed for, and what they make of them."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from reader_ctl.codebooks.codebook import Codebook
from reader_ctl.design.paper.single_tag.infeasibility import why_unreadable
from reader_ctl.design.paper.single_tag.joint import joint
from reader_ctl.design.paper.single_tag.reach import reach_m
from reader_ctl.design.users import check_users
from reader_ctl.errors import DesignError
from reader_ctl.model.bound.constraints import as_beams
from reader_ctl.model.geometry import in_region, polar_points
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Complexes, Floats, Ints

POINTS_PER_RAY = 10
# At the reach itself only the one beam made for that point reads it, which no sector's beam is.
_OUTERMOST = 0.96
_SAMPLES_PER_RAY = 1001
_MAX_WARNINGS = 5


@dataclass(frozen=True, eq=False)
class Grid:
    """Points (G, 3) ray by ray, each ray from near to far; `ray` (G,) counts from 0."""

    points: Floats
    ray: Ints

    @classmethod
    def of(cls, rays: Sequence[Floats]) -> "Grid":
        lengths = [len(ray) for ray in rays if len(ray)]
        return cls(np.concatenate(rays), np.repeat(np.arange(len(lengths)), lengths))

    def __len__(self) -> int:
        return len(self.points)


@dataclass(frozen=True, eq=False)
class SectorResult:
    """A sector's weights (1 + U, M), sensing first, and their diagnostics; or why it has none."""

    span_deg: tuple[float, float]
    weights: Complexes | None = None
    diagnostics: Mapping[str, Any] | None = None
    reason: str = ""


def sector_edges_deg(scenario: Scenario, sector_deg: float) -> Floats:
    """Across the region's angles. The last sector may be narrower."""
    first, last = scenario.region.min_angle_deg, scenario.region.max_angle_deg
    sectors = (last - first) / sector_deg - 1e-9
    return np.append(first + sector_deg * np.arange(max(math.ceil(sectors), 1)), last)


def readable_stretches(scenario: Scenario, angles_deg: Floats) -> list[Floats]:
    """For each angle, close-set points from near to far that are in the region and in reach."""
    region = scenario.region
    stretches = []
    for angle, reach in zip(angles_deg, reach_m(scenario, angles_deg), strict=True):
        far_m = min(reach, region.max_range_m)
        samples = _SAMPLES_PER_RAY if far_m > region.min_range_m else 0
        points = polar_points(
            np.linspace(region.min_range_m, far_m, samples), angle, region.height_m
        )
        stretches.append(points[in_region(scenario, points)])
    return stretches


def ray_points(scenario: Scenario, stretch: Floats, count: int = POINTS_PER_RAY) -> Floats:
    """`count` points in equal steps along a stretch, without those that no beam could serve."""
    if not len(stretch):
        return stretch
    shares = np.arange(1, count + 1) / count * _OUTERMOST
    points = stretch[np.unique((shares * (len(stretch) - 1)).round().astype(int))]
    return np.asarray(points[joint(scenario, points).feasible])


def out_of_reach(scenario: Scenario, span_deg: tuple[float, float]) -> SectorResult:
    """The result for a sector that has no grid point."""
    region = scenario.region
    ranges_m = np.linspace(region.min_range_m, region.max_range_m, 101)[1:, None]
    points = polar_points(ranges_m, np.unique(np.linspace(*span_deg, 5)), region.height_m).reshape(
        -1, 3
    )
    return SectorResult(
        span_deg, reason=why_unreadable(scenario, points[in_region(scenario, points)])
    )


def assemble(
    scenario: Scenario, method: str, results: Sequence[SectorResult], diagnostics: Mapping[str, Any]
) -> Codebook:
    """The sectors' codewords as one codebook. Warns of the sectors that have none."""
    made = [result for result in results if result.weights is not None]
    skipped = [result for result in results if result.weights is None]
    if not made:
        check_users(scenario)
        reasons = [result.reason for result in skipped]
        raise DesignError(f"no sector has a valid codeword: {max(reasons, key=reasons.count)}")
    log = logging.getLogger(__name__)
    for result in skipped[:_MAX_WARNINGS]:
        span = " to ".join(f"{angle:g}°" for angle in sorted(set(result.span_deg)))
        log.warning("no codeword for %s: %s", span, result.reason)
    if more := len(skipped[_MAX_WARNINGS:]):
        log.warning("no codeword for %d more sectors; see the codebook's skipped_sectors", more)
    listed = [{"sector_deg": list(r.span_deg), "reason": r.reason} for r in skipped]
    return Codebook(
        scenario,
        as_beams(np.array([result.weights for result in made])),
        method,
        {**diagnostics, "skipped_sectors": listed},
        tuple({"sector_deg": list(r.span_deg), **(r.diagnostics or {})} for r in made),
    )
