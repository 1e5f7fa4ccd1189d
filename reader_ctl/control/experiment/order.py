"""The order of a run's dwells."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple, Protocol

from reader_ctl.control.devices import Singulation
from reader_ctl.control.experiment.plan import Plan
from reader_ctl.control.rig.interface import RigInfo
from reader_ctl.runs.records import DwellLog, Sweep


class Visit(NamedTuple):
    """One dwell to come.

    Attributes:
        sweep: In the run's sweeps.
        singulation: None for the plan's own.
    """

    sweep: int
    codeword: int
    dwell_s: float
    singulation: Singulation | None = None


class DwellOrder(Protocol):
    """Chooses each dwell, perhaps from what the earlier ones read.

    Attributes:
        replays: It can begin again at 0, as a simulator that remembers needs for a resume.
    """

    replays: bool

    def begin(self, number: int) -> None:
        """At the start, and after a resume or a reconnection: the next dwell has this number."""

    def next_visit(self) -> Visit | None:
        """None ends the run. Asking changes nothing."""

    def observe(self, log: DwellLog) -> None:
        """What came of that visit."""

    def progress(self) -> tuple[int, int]:
        """The dwells done and in all. The second may be an estimate that moves."""

    def closing_events(self) -> dict[str, dict[str, Any]]:
        """What the run should keep of a finished order: each event's kind and detail."""


class PlannedOrder:
    """Each codeword of each planned sweep, once."""

    replays = True

    def __init__(self, plan: Plan, sweeps: Sequence[Sweep]) -> None:
        sizes = (len(plan.codebooks[sweep.codebook][1]) for sweep in sweeps)
        self._first_dwells = list(accumulate(sizes, initial=0))
        self._dwell_s = plan.schedule.dwell_ms / 1000
        self._number = 0

    def begin(self, number: int) -> None:
        self._number = number

    def next_visit(self) -> Visit | None:
        if self._number >= self._first_dwells[-1]:
            return None
        index = bisect_right(self._first_dwells, self._number) - 1
        codeword = self._number - self._first_dwells[index]
        return Visit(index, codeword, self._dwell_s)

    def observe(self, log: DwellLog) -> None:
        self._number = log.number + 1

    def progress(self) -> tuple[int, int]:
        return self._number, self._first_dwells[-1]

    def closing_events(self) -> dict[str, dict[str, Any]]:
        return {}


def dwell_order(plan: Plan, sweeps: Sequence[Sweep], info: RigInfo) -> DwellOrder:
    """This may refuse the plan."""
    return PlannedOrder(plan, sweeps)
