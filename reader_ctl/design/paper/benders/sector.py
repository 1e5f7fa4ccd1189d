"""One sector's codeword, by generalized Benders decomposition."""

import time

import numpy as np

from reader_ctl.design.paper.benders.extraction import rank_one, ranks
from reader_ctl.design.paper.benders.master import Master
from reader_ctl.design.paper.benders.relaxation import Relaxation
from reader_ctl.design.paper.benders.search import Search
from reader_ctl.design.paper.polar_grid import Grid, SectorResult
from reader_ctl.design.paper.power_allocation import (
    Candidate,
    allocate,
    best_of,
    failed_vectors,
    uploadable,
)
from reader_ctl.design.paper.single_tag.joint import joint
from reader_ctl.model.beams import by_codeword
from reader_ctl.model.bound.constraints import SinrConstraints, hears_through_beam, total_limit_w
from reader_ctl.model.geometry import range_and_angle
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Floats

_SEARCH_SHARE = 0.75  # Of the time limit; the rest is for the last solve and the vectors.


def design_sector(
    scenario: Scenario, span_deg: tuple[float, float], grid: Grid, time_limit_s: float
) -> SectorResult:
    """The codeword that covers most of `grid`, or the best found in time."""
    start = time.monotonic()
    deadline = start + time_limit_s
    constraints = SinrConstraints.of(scenario, grid.points)
    # Only there is a nearer point's channel a larger multiple of a farther one's.
    ordered = scenario.channel.model == "plane" and scenario.region.height_m == 0
    chain = grid.ray if ordered else np.arange(len(grid))
    relaxation = Relaxation(scenario, constraints, grid.ray, chain)
    seed = _seed(scenario, constraints, grid)
    search = Search(relaxation, seed, start + _SEARCH_SHARE * time_limit_s)

    min_power_w = _likely_min_powers_w(scenario, constraints)
    search.warm_start(grid.ray, min_power_w)
    if not ordered or hears_through_beam(scenario):
        # A pass on likely assumptions finds good codewords sooner. Its cuts hold without them,
        # but its bound does not, so that comes from a master which assumes nothing.
        search.run(Master(grid.ray, chain, min_power_w))
    upper_bound = search.run(Master(chain, chain, constraints.min_power_w))
    timed_out = search.late
    search.polish(min_power_w, deadline)

    relaxed = search.best
    vectors = [seed]
    if relaxed is not None:
        vectors.append(rank_one(relaxation, relaxed, min_power_w, deadline))
    final = best_of(
        *(uploadable(scenario, constraints, grid.points, v.factors[:, 0]) for v in vectors if v)
    )
    if relaxed is None or final is None or not final.covered.any():
        return SectorResult(span_deg, reason=_failure(scenario, search, upper_bound, timed_out))

    lower_bound = max(search.lower_bound, final.score[0])
    if upper_bound < lower_bound:  # The master has missed a codeword that exists: trust none of it.
        upper_bound = len(grid)
    gap = upper_bound - lower_bound
    places = np.column_stack(range_and_angle(grid.points)).round(9)
    diagnostics = {
        "status": "optimal" if gap == 0 else "time limit" if timed_out else "open",
        "lower_bound": lower_bound,
        "upper_bound": upper_bound,
        "gap": gap,
        "iterations": search.iterations,
        "rank": ranks(relaxed.factors),
        "grid": places.tolist(),
        "covered": np.flatnonzero(final.covered).tolist(),
    }
    return SectorResult(span_deg, final.factors[:, 0], diagnostics)


def _seed(scenario: Scenario, constraints: SinrConstraints, grid: Grid) -> Candidate | None:
    """The best of the single-tag designs for the rays' ends, to have a codeword from the start."""
    beams = joint(scenario, grid.points[np.diff(grid.ray, append=-1) != 0]).beams
    weights = by_codeword(beams)
    return best_of(*(allocate(scenario, constraints, each[:, None]) for each in weights))


def _likely_min_powers_w(scenario: Scenario, constraints: SinrConstraints) -> Floats:
    """If the sensing beam, through which replies come, takes all the power."""
    if not hears_through_beam(scenario):
        return constraints.min_power_w
    efficiency = np.sqrt(constraints.to_hear_w / total_limit_w(scenario.array))
    return constraints.with_combiner(efficiency.clip(max=1)).min_power_w


def _failure(scenario: Scenario, search: Search, upper_bound: int, timed_out: bool) -> str:
    if upper_bound == 0:
        return (
            "the users' SINR binds: no beam reads one grid point and keeps them against all; "
            "use narrower sectors, or raise region.user_keepout_m"
        )
    if timed_out and not search.lower_bound:
        return "the time limit ran out before a codeword was found; raise it"
    return failed_vectors(scenario)
