"""One sector's codeword, by generalized Benders decomposition."""

import time
from dataclasses import dataclass, field

import numpy as np

from reader_ctl.design.benders.extraction import extract, ranks
from reader_ctl.design.benders.master import Cut, Master
from reader_ctl.design.benders.relaxation import Relaxation
from reader_ctl.design.polar_grid import Grid, SectorResult
from reader_ctl.design.powering import Candidate, best_of, failed_vectors, powered, uploadable
from reader_ctl.design.single_tag.demands import Demands, hears_through_beam, total_limit_w
from reader_ctl.design.single_tag.joint import joint
from reader_ctl.model.geometry import range_and_angle
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Bools, Floats, Ints

MAX_ITERATIONS = 60
_MAX_UNDECIDED = 4
_SEARCH_SHARE = 0.85  # Of the time limit; the rest is for the last solve and the vectors.


@dataclass
class _Search:
    """The decomposition's state. `best` is a relaxed codeword, verified outside the solver."""

    relaxation: Relaxation
    best: Candidate | None
    deadline: float
    iterations: int = 0
    cuts: list[Cut] = field(default_factory=list)

    @property
    def lower_bound(self) -> int:
        return self.best.score[0] if self.best else 0

    def run(self, master: Master) -> int:
        """Alternate the two problems; returns a count that no choice open to `master` can beat."""
        for cut in self.cuts:
            master.add(cut)
        upper_bound = len(master.chain)
        undecided: list[int] = []
        while (chosen := master.solve(self.deadline - time.monotonic())) is not None:
            upper_bound = int(chosen.sum())
            spent = self.iterations >= MAX_ITERATIONS or len(undecided) >= _MAX_UNDECIDED
            if upper_bound <= self.lower_bound or spent or time.monotonic() > self.deadline:
                break
            self.iterations += 1
            answer = self.relaxation.examine(chosen, master.floor_w, self.deadline)
            self.best = best_of(self.best, answer.candidate)
            self.cuts += answer.cuts
            for cut in answer.cuts:
                master.add(cut)
                master.exclude(_support(cut, chosen, master.chain))
            if upper_bound <= self.lower_bound:
                break
            if not answer.cuts:
                # Neither met nor disproved: look elsewhere, but the bound must still allow it.
                undecided.append(upper_bound)
                master.exclude(chosen)
        return max([upper_bound, *undecided])


def _support(cut: Cut, chosen: Bools, chain: Ints) -> Bools:
    """The chosen points that the cut rests on. As a cut of its own it is safe from round-off."""
    outermost = chosen & ~np.append(chosen[1:] & (np.diff(chain) == 0), False)
    return np.asarray(outermost & cut.prices[chain].any(axis=1))


def design_sector(
    scenario: Scenario, span_deg: tuple[float, float], grid: Grid, time_limit_s: float
) -> SectorResult:
    """The codeword that covers most of `grid`, or the best found in time."""
    start = time.monotonic()
    demands = Demands.of(scenario, grid.points)
    # Only there is a nearer point's channel a larger multiple of a farther one's.
    ordered = scenario.channel.model == "plane" and scenario.region.z_m == 0
    chain = grid.ray if ordered else np.arange(len(grid))
    relaxation = Relaxation(scenario, demands, grid.ray, chain)
    seed = _seed(scenario, demands, grid)
    search = _Search(relaxation, seed, start + _SEARCH_SHARE * time_limit_s)

    # A first pass on likely assumptions finds good codewords sooner. Its cuts hold without them,
    # but its bound does not, so that comes from a master which assumes nothing.
    floor_w = _likely_floors_w(scenario, demands)
    if not ordered or hears_through_beam(scenario):
        search.run(Master(grid.ray, chain, floor_w))
    upper_bound = search.run(Master(chain, chain, demands.floor_w))
    timed_out = time.monotonic() > search.deadline

    if search.best is not None and search.lower_bound:
        answer = relaxation.examine(search.best.covered, floor_w, start + time_limit_s)
        search.best = best_of(search.best, answer.candidate)
    relaxed = search.best
    final = best_of(
        relaxed and extract(scenario, demands, grid.points, relaxed),
        seed and uploadable(scenario, demands, grid.points, seed.factors[:, 0]),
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


def _seed(scenario: Scenario, demands: Demands, grid: Grid) -> Candidate | None:
    """The best of the single-tag designs for the rays' ends, to have a codeword from the start."""
    beams = joint(scenario, grid.points[np.diff(grid.ray, append=-1) != 0]).beams
    weights = np.concatenate([beams.sensing[:, None], beams.comm], axis=1)
    return best_of(*(powered(scenario, demands, each[:, None]) for each in weights))


def _likely_floors_w(scenario: Scenario, demands: Demands) -> Floats:
    """The tag's floors if the sensing beam, through which replies come, takes all the power."""
    if not hears_through_beam(scenario):
        return demands.floor_w
    efficiency = np.sqrt(demands.floor_w[:, -1] / total_limit_w(scenario.array))
    return demands.heard_through(efficiency.clip(max=1)).floor_w


def _failure(scenario: Scenario, search: _Search, upper_bound: int, timed_out: bool) -> str:
    if upper_bound == 0:
        return (
            "the users' SINR binds: no beam reads one grid point and keeps them against all; "
            "use narrower sectors, or raise region.user_keepout_m"
        )
    if timed_out and not search.lower_bound:
        return "the time limit ran out before a codeword was found; raise it"
    return failed_vectors(scenario)
