"""The paper's codebook: one codeword for each sector of the region."""

import logging
import math
from itertools import pairwise

import numpy as np
from joblib import Parallel, delayed
from joblib.parallel import get_active_backend
from threadpoolctl import threadpool_limits

from reader_ctl.codebooks.codebook import Codebook, Progress
from reader_ctl.design.paper.benders.sector import design_sector
from reader_ctl.design.paper.polar_grid import (
    Grid,
    SectorResult,
    assemble,
    out_of_reach,
    ray_points,
    readable_stretches,
    sector_edges_deg,
)
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Floats

_RAY_STEP_DEG = 1.0
_RAY_STEPS = 2, 20  # The fewest and the most in a sector.


def design_benders(
    scenario: Scenario,
    *,
    sector_deg: float = 5.0,
    time_limit_s: float = 30.0,
    jobs: int = -1,
    progress: Progress | None = None,
) -> Codebook:
    """Design the sectors on `jobs` processes, or on the active joblib backend.

    The result does not depend on either, unless a sector runs into `time_limit_s`.

    Raises:
        DesignError: No sector has a valid codeword; the message says which requirement binds.
    """
    spans = list(pairwise(sector_edges_deg(scenario, sector_deg).tolist()))
    tasks = (
        delayed(_design)(scenario, span, grid, time_limit_s)
        for span, grid in zip(spans, sector_grids(scenario, spans), strict=True)
    )
    streams = getattr(get_active_backend()[0], "supports_return_generator", False)
    workers = Parallel(min(jobs, len(spans)), return_as="generator" if streams else "list")
    results: list[SectorResult] = []
    for result in workers(tasks):
        results.append(result)
        if progress:
            progress(len(results), len(spans))

    notes = [result.diagnostics for result in results if result.diagnostics]
    if late := sum(note["status"] == "time limit" for note in notes):
        logging.getLogger(__name__).warning(
            "%d sector(s) ran into the time limit of %g s, and keep their best codeword so far",
            *(late, time_limit_s),
        )
    diagnostics = {
        "sector_deg": sector_deg,
        "sectors": len(spans),
        "closed_sectors": sum(note["gap"] == 0 for note in notes),
    }
    return assemble(scenario, "benders", results, diagnostics)


def sector_grids(scenario: Scenario, spans_deg: list[tuple[float, float]]) -> list[Grid]:
    """Each sector's polar grid: rays from edge to edge, each as long as one tag can be read."""
    rays = [_ray_angles_deg(*span) for span in spans_deg]
    angles_deg = np.unique(np.concatenate(rays))
    stretches = readable_stretches(scenario, angles_deg)
    points = {a: ray_points(scenario, s) for a, s in zip(angles_deg, stretches, strict=True)}
    return [Grid.of([points[angle] for angle in angles]) for angles in rays]


def _ray_angles_deg(first: float, last: float) -> Floats:
    steps = np.clip(math.ceil((last - first) / _RAY_STEP_DEG - 1e-9), *_RAY_STEPS)
    return np.asarray(np.linspace(first, last, steps + 1))


def _design(
    scenario: Scenario, span_deg: tuple[float, float], grid: Grid, time_limit_s: float
) -> SectorResult:
    if not len(grid):
        return out_of_reach(scenario, span_deg)
    with threadpool_limits(1):  # Threads would change the order of sums, and so the result.
        return design_sector(scenario, span_deg, grid, time_limit_s)
