"""The primal problem: can relaxed beams cover the chosen points, and if not, what proves it?"""

import time
from dataclasses import dataclass

import numpy as np

from reader_ctl.design.paper.benders.master import Cut
from reader_ctl.design.paper.benders.program import Program, RankPenalty, Solution
from reader_ctl.design.paper.power_allocation import Candidate, allocate, best_of, received
from reader_ctl.model.bound.constraints import SinrConstraints, total_limit_w, unit_length
from reader_ctl.model.front_end import cap_channels
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Bools, Complexes, Floats, Ints, power

_MAX_ROUNDS = 12
_MAX_BASIS = 16
_LEAST_BASIS_WITH_CAPS = 8
_NEW_EIRP_ROWS = 12
_TOLERANCE = 1e-3
# An interior-point solver weights every row. The fewer a cut rests on, the more it forbids.
_MULTIPLIER_CUTOFFS = (1e-2, 1e-4, 1e-6, 0.0)


@dataclass(frozen=True, eq=False)
class PrimalResult:
    """The best relaxed beams seen, and the cuts that forbid the choice. Both may be missing."""

    candidate: Candidate | None
    cuts: list[Cut]


class Relaxation:
    """The semidefinite relaxation of one sector.

    Points of one `chain` (G,) share a channel but for its scale. The program starts small: in the
    span of the channels, with each user's worst point per `ray` and no EIRP rows. It grows by the
    rows that an answer breaks and the directions that its certificate asks for.
    """

    def __init__(
        self, scenario: Scenario, constraints: SinrConstraints, ray: Ints, chain: Ints
    ) -> None:
        self.scenario = scenario
        self.constraints = constraints
        self._chain = chain
        array = scenario.array
        self._limit_w = total_limit_w(array)
        self._chains = constraints.tag[np.diff(chain, prepend=-1) != 0]

        _, scales, axes = np.linalg.svd(np.vstack([self._chains, constraints.users]))
        # The deeper the nulls that a tag asks for, the fainter the directions that matter.
        size = int((scales > 0.01 * scales[0] / np.sqrt(1 + constraints.slopes.max())).sum())
        if array.element_power_dbm is not None or array.max_eirp_dbm is not None:
            size = max(size, _LEAST_BASIS_WITH_CAPS)
        self._basis: Complexes = axes[: min(size, _MAX_BASIS)].conj()

        self._active_users = np.zeros(constraints.backscatter_coupling.shape, bool)
        for points in (np.flatnonzero(ray == index) for index in np.unique(ray)):
            self._active_users[
                points[constraints.backscatter_coupling[points].argmax(axis=0)],
                range(len(constraints.users)),
            ] = 1

        elements, eirp = cap_channels(array)
        self._caps: Complexes = np.vstack([elements, eirp]) * np.sqrt(self._limit_w)
        self._capped = np.arange(len(self._caps)) < len(elements)
        if len(eirp):
            self._capped[power(self._caps @ self._chains.conj().T).argmax(axis=0)] = True

    def examine(self, chosen: Bools, min_power_w: Floats, deadline: float) -> PrimalResult:
        """Maximise the margin by which the `chosen` points (G,) get their minimum powers (G, K)."""
        reach_w = self._reach_w(chosen, min_power_w)
        best = None
        for _ in range(_MAX_ROUNDS):
            program = self._program(reach_w)
            solution = program.solve(self._basis, deadline - time.monotonic())
            if solution is None:
                break
            best = best_of(best, allocate(self.scenario, self.constraints, solution.factors))
            cuts = self._cuts(program, solution.multipliers, reach_w)
            if cuts := [cut for cut in cuts if cut.forbids(chosen, self._chain, min_power_w)]:
                return PrimalResult(best, cuts)
            grew = [self._add_rows(solution), self._add_directions(program, solution)]
            if not any(grew) or time.monotonic() > deadline:
                break
        return PrimalResult(best, [])

    def penalised(
        self, chosen: Bools, min_power_w: Floats, penalty: RankPenalty, deadline: float
    ) -> Complexes | None:
        """Factors for the `chosen` points, with the sensing beam drawn towards one vector."""
        program = self._program(self._reach_w(chosen, min_power_w))
        cost = penalty.cost * self._limit_w / power(penalty.beam).sum()
        solution = program.solve(
            self._basis, deadline - time.monotonic(), RankPenalty(penalty.beam, cost)
        )
        if solution is None:
            return None
        self._add_rows(solution)
        return solution.factors

    def _reach_w(self, chosen: Bools, min_power_w: Floats) -> Floats:
        """(chains, K) minimum powers of each chain's outermost chosen point, or zero."""
        reach_w = np.zeros((len(self._chains), min_power_w.shape[1]))
        np.maximum.at(reach_w, self._chain[chosen], min_power_w[chosen])
        return reach_w

    def _lines(self, reach_w: Floats) -> tuple[Ints, Ints]:
        """Each tag row's chain and line. The reader's is left out where waking implies it."""
        slopes = self.constraints.slopes
        wake_w = reach_w[:, :-1].max(axis=1)
        rows = np.repeat(wake_w[:, None] > 0, len(slopes), axis=1)
        rows[:, -1] &= reach_w[:, -1] > wake_w * (1 - slopes[-1] / slopes[:-1].max())
        chain, line = np.nonzero(rows)
        return chain, line

    def _program(self, reach_w: Floats) -> Program:
        """Rows of order one, in shares of the power limit: tags', then users', then the caps'."""
        constraints = self.constraints
        caps, cap_gain = unit_length(self._caps[self._capped])
        channels = np.vstack([self._chains, constraints.users, caps])
        chains = len(self._chains)
        users = len(constraints.users)
        shape = (1 + users, len(channels))

        chain, line = self._lines(reach_w)
        level = reach_w.max(axis=1)[chain] / self._limit_w
        tags = np.zeros((len(chain), *shape))
        rows = np.arange(len(chain))
        tags[rows, 0, chain] = 1 / level
        tags[rows, 1:, chain] = -(constraints.slopes[line] / level)[:, None]
        # A line with no minimum power would be met exactly, and so be lost to rounding. The cuts
        # use the true minimum powers, and are none the less valid for this margin.
        tag_need = np.maximum(reach_w[chain, line] / self._limit_w / level, _TOLERANCE)

        point, user = np.nonzero(self._active_users)
        links = np.zeros((len(point), *shape))
        rows = np.arange(len(point))
        links[rows, :, chains + user] = -1
        links[rows, 1 + user, chains + user] = 1 / constraints.user_sinr[user]
        links[rows, :, self._chain[point]] = -constraints.backscatter_coupling[point, user, None]
        level = self._clutter_level(tags, channels)[user]
        links /= level[:, None, None]
        link_need = constraints.noise_w[point, user] / self._limit_w / level

        limits = np.zeros((len(caps), *shape))
        rows = np.arange(len(caps))
        limits[rows, :, chains + users + rows] = -cap_gain[:, None]
        need = np.concatenate([tag_need, link_need, np.zeros(len(caps))])
        spare = (np.arange(len(need)) >= len(need) - len(caps)).astype(float)
        return Program(channels, np.concatenate([tags, links, limits]), need, spare)

    def _clutter_level(self, tags: Floats, channels: Complexes) -> Floats:
        """(U,) a guess for scaling: between a user's noise and the most its beam could overcome."""
        constraints = self.constraints
        nulls = (channels.conj().T * -tags[:, -1].min(axis=0).clip(max=0)) @ channels
        values, vectors = np.linalg.eigh(nulls)
        most = (
            power(constraints.users @ vectors) @ (1 / (1 + values.clip(0))) / constraints.user_sinr
        )
        least = (constraints.noise_w / self._limit_w + constraints.backscatter_coupling).max(axis=0)
        return np.asarray(np.sqrt(least * most))

    def _cuts(self, program: Program, multipliers: Floats, reach_w: Floats) -> list[Cut]:
        chain, line = self._lines(reach_w)
        tags = len(chain)
        cuts = []
        supports = set()
        for cutoff in _MULTIPLIER_CUTOFFS:
            kept = multipliers.copy()
            kept[:tags] *= multipliers[:tags] >= cutoff * multipliers[:tags].max()
            if (support := np.count_nonzero(kept)) not in supports:
                supports.add(support)
                per_watt = np.zeros(reach_w.shape)
                per_watt[chain, line] = kept[:tags] / reach_w.max(axis=1)[chain]
                leaks = (per_watt * self.constraints.slopes).any(axis=1) & bool(
                    self._active_users.size
                )
                budget = program.dual_bound(kept)[0] - kept[tags:] @ program.need[tags:]
                cuts.append(Cut(per_watt, np.asarray(leaks), float(budget + 1e-9 * kept.sum())))
        return cuts

    def _add_rows(self, solution: Solution) -> bool:
        constraints = self.constraints
        before = self._active_users.sum() + self._capped.sum()
        at_tag = received(constraints.tag, solution.factors).sum(axis=1, keepdims=True)
        backscatter = (
            constraints.backscatter_coupling * at_tag + constraints.noise_w / self._limit_w
        )
        worse = backscatter.max(axis=0) > (backscatter * self._active_users).max(axis=0) * (
            1 + _TOLERANCE
        )
        self._active_users[backscatter.argmax(axis=0)[worse], worse] = True

        used = received(self._caps, solution.factors).sum(axis=1)
        over = np.flatnonzero(used > 1 + _TOLERANCE / 10)
        if len(over):
            for part in np.array_split(over, min(len(over), _NEW_EIRP_ROWS)):
                self._capped[part[used[part].argmax()]] = True
        return bool(self._active_users.sum() + self._capped.sum() > before)

    def _add_directions(self, program: Program, solution: Solution) -> bool:
        dual_bound, wanted = program.dual_bound(solution.multipliers)
        if dual_bound <= solution.margin * (1 + _TOLERANCE):
            return False
        before = len(self._basis)
        for direction in wanted:
            new = direction - (self._basis.conj() @ direction) @ self._basis
            if len(self._basis) < _MAX_BASIS and np.linalg.norm(new) > _TOLERANCE:
                self._basis = np.vstack([self._basis, new / np.linalg.norm(new)])
        return len(self._basis) > before
