"""The robust method: the most `served` for a size, or the least size for a `served`."""

import logging
from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

from reader_ctl.codebooks.codebook import Codebook, Progress
from reader_ctl.design.free_space import in_free_space
from reader_ctl.design.paper.single_tag.infeasibility import why_unreadable
from reader_ctl.design.paper.single_tag.joint import joint
from reader_ctl.design.robust.infeasibility import what_binds
from reader_ctl.design.robust.search import Design, search
from reader_ctl.design.scoring import DEFAULT_CODEWORDS, DEFAULT_MAX_OUTAGE, default_max_outage
from reader_ctl.design.users import check_users
from reader_ctl.errors import DesignError, InputError
from reader_ctl.model.beams import Beams
from reader_ctl.model.bound.coverage import bound, single_path
from reader_ctl.model.geometry import polar_points, sample_region
from reader_ctl.model.propagation import channels
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import power

MAX_SIZE = 2_000_000
"""Of codewords × (1 + users) × elements², which time and memory follow."""

_LEAST_SERVED = 0.002  # Less is within sampling error of nothing, and the design fails.
_POOR_SERVED = 0.1  # Below this the user is told which requirement binds.
_FIRST_SIZE = 8  # Where the search for the fewest codewords starts, and
_LARGEST_SIZE = 128  # where it ends unless told otherwise.
_BOUND_SLACK = 0.01  # Gain errors can carry a read a little past the bound.
_BOUND_POSITIONS = 20_000
_RETRY_SHARE = 0.8
"""Of what is in reach. If a sounding's default outage limit serves less, the usual one is tried."""
_RELAX_SHARE = 0.85
"""Of what the usual limit serves. If the sounding's serves less, the usual one is taken."""

log = logging.getLogger(__name__)


def most_codewords(scenario: Scenario) -> int:
    return MAX_SIZE // ((1 + len(scenario.users)) * scenario.array.elements**2)


def design_robust(
    scenario: Scenario,
    *,
    codewords: int | None = None,
    max_outage: float | None = None,
    target_served: float | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Codebook:
    """`codewords` codewords, or with `target_served` the fewest up to that many which serve it."""
    size = codewords or (DEFAULT_CODEWORDS if target_served is None else _LARGEST_SIZE)
    limit = max_outage or default_max_outage(scenario)
    most = most_codewords(scenario)
    if size > most and target_served is None:
        raise InputError(
            f"--codewords is at most {most} for the robust method with "
            f"{scenario.array.elements} elements and {len(scenario.users)} users"
        )
    size = min(size, most)
    # The searches that a target takes are not known ahead: each gets a quarter of what is left.
    part = 1.0 if target_served is None else 0.25
    left = 1.0

    def design(size: int, limit: float) -> Design:
        nonlocal left

        def report(share: float) -> None:
            if progress:
                progress(min(int(100 * (1 - left + left * part * share)), 99), 100)

        found = search(scenario, size, limit, seed, on_progress=report)
        left *= 1 - part
        return found

    def best_within(limit: float) -> Design:
        if target_served is None:
            return design(size, limit)
        return fewest(lambda count: design(count, limit), size, target_served, limit)

    def infeasibility() -> str:
        log.info("Looking for the requirement that binds.")
        return what_binds(scenario, size, limit, seed)

    # One thread is fastest for matrices this small, and its sums do not depend on the core count.
    with threadpool_limits(1):
        check_users(scenario)
        in_reach = _share_in_reach(scenario)
        if target_served is not None:
            reachable = bound(scenario, positions=_BOUND_POSITIONS)
            if target_served > reachable + _BOUND_SLACK:
                raise DesignError(
                    f"no codebook can serve {target_served:g}: even a beam for each position reads "
                    f"only {reachable:.3f} of the region. {infeasibility()}"
                )
        found = best_within(limit)
        served = 0 if _shortfall(found, limit, target_served) else found.score.served
        enough = target_served or _RETRY_SHARE * in_reach
        if max_outage is None and limit < DEFAULT_MAX_OUTAGE and served < enough:
            looser = best_within(DEFAULT_MAX_OUTAGE)
            if served <= _RELAX_SHARE * looser.score.served:
                log.warning(
                    "an outage of %g costs too much here, so the limit is %g; --max-outage sets it",
                    *(limit, DEFAULT_MAX_OUTAGE),
                )
                found = looser
                limit = DEFAULT_MAX_OUTAGE
        if shortfall := _shortfall(found, limit, target_served):
            raise DesignError(f"{shortfall}. {infeasibility()}")
        if found.score.served < _POOR_SERVED and target_served is None:
            log.warning("this codebook serves only %.3f. %s", found.score.served, infeasibility())
    if progress:
        progress(100, 100)
    diagnostics = {
        "max_outage": limit,
        "seed": seed,
        "served": found.score.served,
        "outage": found.score.outage,
    }
    return Codebook(scenario, _by_angle(scenario, found.beams), "robust", diagnostics)


def _share_in_reach(scenario: Scenario) -> float:
    """Roughly what a beam for each position would serve. Raises DesignError if that is nothing."""
    points = sample_region(scenario, 1000, np.random.default_rng(0))
    scenario = single_path(scenario)
    if not (feasible := joint(scenario, points).feasible).any():
        raise DesignError(
            f"no part of the region can be served: {why_unreadable(scenario, points)}"
        )
    return float(feasible.mean())


def _shortfall(found: Design, max_outage: float, target_served: float | None) -> str | None:
    result = found.score
    size = len(found.beams)
    if result.outage_at_most > max_outage:
        return (
            f"no codebook was found that safely keeps outage within {max_outage:g}: the best "
            f"serves {result.served:.3f} at {result.outage:.4f}"
        )
    if target_served is not None and result.served_at_least < target_served:
        return (
            f"--target-served {target_served:g} is not safely reached with up to {size} "
            f"codewords, which serve {result.served:.3f}"
        )
    if result.served < _LEAST_SERVED:
        return "no codebook was found that serves any real part of the region"
    return None


def fewest(design: Callable[[int], Design], most: int, target: float, max_outage: float) -> Design:
    """Double the size until it is enough, then bisect. If none is, the largest comes back."""
    too_few = 0
    size = min(_FIRST_SIZE, most)
    while _shortfall(enough := design(size), max_outage, target):
        if size == most:
            return enough
        too_few = size
        size = min(2 * size, most)
    while len(enough.beams) - too_few > 1:
        size = (too_few + len(enough.beams)) // 2
        if _shortfall(found := design(size), max_outage, target):
            too_few = size
        else:
            enough = found
    return enough


def _by_angle(scenario: Scenario, beams: Beams) -> Beams:
    """In the order of their strongest directions, so that a sweep crosses the region once."""
    region = scenario.region
    angles_deg = np.linspace(region.min_angle_deg, region.max_angle_deg, 721)
    edge = channels(
        in_free_space(scenario), polar_points(region.max_range_m, angles_deg, region.height_m)
    )
    return beams.take(np.argsort(power(edge @ beams.sensing.T).argmax(axis=0), kind="stable"))
