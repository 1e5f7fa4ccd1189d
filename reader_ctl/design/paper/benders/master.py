"""The master problem: choose the most grid points that no cut forbids."""

from dataclasses import dataclass

import highspy
import numpy as np

from reader_ctl.model.units import Bools, Floats, Ints

_CUT_STEPS = 10_000
_OPTIONS: dict[str, bool | int | float | str] = {
    "output_flag": False,
    "mip_rel_gap": 0.0,
    # Presolve can lose the optimum among nearly parallel cuts, and still report success.
    "presolve": "off",
    # On a problem this small, these aids take longer than plain branching does.
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pscost_minreliable": 0,
    "mip_pool_soft_limit": 1,
    "mip_lp_age_limit": 1,
}


@dataclass(frozen=True, eq=False)
class Cut:
    """A proven limit on what any codeword that keeps the users and the power limits delivers.

    With s and c the sensing and communication power along a chain's channel, the sum over chains
    and tag lines of multiplier · (s − slope · c) is at most `budget`. A chain with a chosen point
    adds at least its multipliers times that point's minimum powers. One without adds at least zero
    unless its leakage has a multiplier; then it could add anything, and the cut says nothing.

    Attributes:
        multipliers: (chains, K).
        needs: (chains,) those whose leakage has a multiplier.
    """

    multipliers: Floats
    needs: Bools
    budget: float

    def costs(self, chain: Ints, min_power_w: Floats) -> Floats:
        """(G,) of reaching out to each point along its chain."""
        return np.asarray((self.multipliers[chain] * min_power_w).sum(axis=1))

    def forbids(self, chosen: Bools, chain: Ints, min_power_w: Floats) -> bool:
        reached = np.zeros(len(self.multipliers))
        np.maximum.at(reached, chain[chosen], self.costs(chain, min_power_w)[chosen])
        active = np.bincount(chain[chosen], minlength=len(self.multipliers)) > 0
        return bool(active[self.needs].all() and reached.sum() > self.budget)


class Master:
    """A binary program in HiGHS. In each run of equal `order` (G,), a point implies those before.

    `chain` (G,) and `min_power_w` (G, K) are as in the cuts. A chain lies within one such run, and
    its minimum powers do not fall.
    """

    def __init__(self, order: Ints, chain: Ints, min_power_w: Floats) -> None:
        self.chain = chain
        self.min_power_w = min_power_w
        self._first = np.diff(chain, prepend=-1) != 0
        self._highs = highs = highspy.Highs()
        for option, value in _OPTIONS.items():
            highs.setOptionValue(option, value)
        count = len(chain)
        columns = np.arange(count, dtype=np.int32)
        highs.addVars(count, np.zeros(count), np.ones(count))
        highs.changeColsCost(count, columns, -np.ones(count))
        highs.changeColsIntegrality(count, columns, np.ones(count, np.uint8))
        for point in np.flatnonzero(np.diff(order) == 0):
            highs.addRow(-np.inf, 0, 2, columns[point : point + 2], np.array([-1.0, 1.0]))

    def add(self, cut: Cut) -> None:
        costs = cut.costs(self.chain, self.min_power_w)
        steps = np.where(self._first, costs, np.diff(costs, prepend=0))
        total = steps.sum()
        needed = self._first & cut.needs[self.chain]
        if cut.budget < 0:
            self.exclude(needed)  # Not even their nearest points go together.
        elif total > cut.budget:
            # Leaving out a needed chain buys enough to pay for every other point.
            waiver = (total - cut.budget) * needed
            # Whole numbers leave nothing to HiGHS's tolerances; rounding down only weakens a cut.
            unit = total / _CUT_STEPS
            limit = (cut.budget + waiver.sum()) / unit
            self._at_most(np.floor((steps + waiver) / unit), np.floor(limit + 1e-6))

    def exclude(self, points: Bools) -> None:
        """Forbid choosing all of these."""
        self._at_most(points.astype(float), points.sum() - 1)

    def solve(self, time_limit_s: float) -> Bools | None:
        """An optimal choice (G,), or None if none was proven in time."""
        self._highs.setOptionValue("time_limit", self._highs.getRunTime() + max(time_limit_s, 0))
        self._highs.run()
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        return np.asarray(self._highs.getSolution().col_value) > 0.5

    def _at_most(self, row: Floats, limit: float) -> None:
        columns = np.flatnonzero(row > 0).astype(np.int32)
        self._highs.addRow(-np.inf, limit, len(columns), columns, row[columns])
