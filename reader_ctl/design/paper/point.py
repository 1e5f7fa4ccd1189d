"""The paper's baseline: at each angle, the joint design for the farthest tag that can be read."""

import numpy as np

from reader_ctl.codebooks.codebook import Codebook, Progress
from reader_ctl.design.paper.polar_grid import (
    SectorResult,
    assemble,
    out_of_reach,
    ray_points,
    readable_stretches,
    sector_edges_deg,
)
from reader_ctl.design.paper.power_allocation import failed_vectors, uploadable
from reader_ctl.design.paper.single_tag.joint import joint
from reader_ctl.model.bound.constraints import SinrConstraints, as_beams
from reader_ctl.model.front_end import as_uploaded
from reader_ctl.model.geometry import range_and_angle
from reader_ctl.model.link import Links
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Floats


def design_point(
    scenario: Scenario, *, sector_deg: float = 1.0, progress: Progress | None = None
) -> Codebook:
    """One codeword every `sector_deg` across the region, at both its edges too.

    Users are protected against the targeted tag only.
    """
    angles_deg = sector_edges_deg(scenario, sector_deg)
    results = []
    for angle, stretch in zip(angles_deg, readable_stretches(scenario, angles_deg), strict=True):
        results.append(_aim(scenario, float(angle), stretch))
        if progress:
            progress(len(results), len(angles_deg))
    return assemble(scenario, "point", results, {"sector_deg": sector_deg})


def _aim(scenario: Scenario, angle_deg: float, stretch: Floats) -> SectorResult:
    span_deg = angle_deg, angle_deg
    targets = np.vstack([ray_points(scenario, stretch), stretch[-1:]])
    designs = joint(scenario, targets)
    if not designs.feasible.any():
        return out_of_reach(scenario, span_deg)
    farthest = np.flatnonzero(designs.feasible)[-1]
    target = targets[[farthest]]
    beams = designs.beams
    weights = np.vstack([beams.sensing[farthest], beams.comm[farthest]])
    final = uploadable(scenario, SinrConstraints.of(scenario, target), target, weights)
    # A board's rounding may cost the target itself, which lies at the very limit.
    if final is not None:
        sent = as_uploaded(scenario.array, as_beams(final.factors.swapaxes(0, 1)))
        if Links(scenario, sent, targets).read.any():
            diagnostics = {
                "target_range_m": float(range_and_angle(target)[0][0]),
                "target_read": bool(final.covered[0]),
            }
            return SectorResult(span_deg, final.factors[:, 0], diagnostics)
    return SectorResult(span_deg, reason=failed_vectors(scenario))
