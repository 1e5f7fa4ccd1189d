"""The loop of the decomposition, between the master problem and the relaxation."""

import time
from dataclasses import dataclass, field

import numpy as np

from reader_ctl.design.paper.benders.master import Cut, Master
from reader_ctl.design.paper.benders.relaxation import Relaxation
from reader_ctl.design.paper.power_allocation import Candidate, best_of
from reader_ctl.model.units import Bools, Floats, Ints

MAX_ITERATIONS = 60
_MAX_UNDECIDED = 4
_GOOD_START = 0.75
_STARTS = 8


@dataclass
class Search:
    """`best` is a relaxed codeword, verified outside the solver. `deadline` is monotonic time."""

    relaxation: Relaxation
    best: Candidate | None
    deadline: float
    iterations: int = 0
    cuts: list[Cut] = field(default_factory=list)
    _examined: set[bytes] = field(default_factory=set)

    @property
    def lower_bound(self) -> int:
        return self.best.score[0] if self.best else 0

    @property
    def late(self) -> bool:
        return time.monotonic() > self.deadline

    def warm_start(self, ray: Ints, min_power_w: Floats) -> None:
        """Try every ray at once; if that covers little, ever more of the longest rays.

        The master descends from choices that fail, so alone it finds its first codeword late.
        """
        if self.lower_bound < len(ray):
            self._examine(np.ones(len(ray), bool), min_power_w)
        if self.lower_bound >= _GOOD_START * len(ray):
            return
        longest = np.argsort(-min_power_w[np.diff(ray, append=-1) != 0].max(axis=1), kind="stable")
        for count in np.unique(np.geomspace(1, len(longest), _STARTS).round().astype(int))[:-1]:
            if not self.late:
                self._examine(np.isin(ray, longest[:count]), min_power_w)

    def run(self, master: Master) -> int:
        """Alternate the two problems; returns a count that no choice open to `master` can beat."""
        for cut in self.cuts:
            master.add(cut)
        upper_bound = len(master.chain)
        undecided: list[int] = []
        last_iteration = self.iterations + MAX_ITERATIONS
        while upper_bound > self.lower_bound and not self.late:
            if (chosen := master.solve(self.deadline - time.monotonic())) is None:
                break
            upper_bound = int(chosen.sum())
            spent = self.iterations >= last_iteration or len(undecided) >= _MAX_UNDECIDED
            if upper_bound <= self.lower_bound or spent:
                break
            cuts = self._examine(chosen, master.min_power_w)
            for cut in cuts:
                master.add(cut)
                master.exclude(_support(cut, chosen, master.chain))
            if not cuts and upper_bound > self.lower_bound:
                # Neither met nor disproved: look elsewhere, but the bound must still allow it.
                undecided.append(upper_bound)
                master.exclude(chosen)
        return max([upper_bound, *undecided])

    def polish(self, min_power_w: Floats, deadline: float) -> None:
        """Give the best codeword's points their greatest margin, if no iteration has."""
        if self.best and self.lower_bound and self.best.covered.tobytes() not in self._examined:
            answer = self.relaxation.examine(self.best.covered, min_power_w, deadline)
            self.best = best_of(self.best, answer.candidate)

    def _examine(self, chosen: Bools, min_power_w: Floats) -> list[Cut]:
        answer = self.relaxation.examine(chosen, min_power_w, self.deadline)
        self.iterations += 1
        self._examined.add(chosen.tobytes())
        self.best = best_of(self.best, answer.candidate)
        self.cuts += answer.cuts
        return answer.cuts


def _support(cut: Cut, chosen: Bools, chain: Ints) -> Bools:
    """The chosen points that a cut rests on, which its rounded form may fail to forbid."""
    outermost = chosen & ~np.append(chosen[1:] & (np.diff(chain) == 0), False)
    return np.asarray(outermost & cut.multipliers[chain].any(axis=1))
