"""The order of a run's dwells."""

from bisect import bisect_right
from collections.abc import Collection, Sequence
from itertools import accumulate
from typing import Any, NamedTuple, Protocol

from reader_ctl.control.devices import Singulation
from reader_ctl.control.experiment.hopping import Hopper
from reader_ctl.control.experiment.inventory import Inventory, Request
from reader_ctl.control.experiment.plan import Plan
from reader_ctl.control.rig.interface import RigInfo
from reader_ctl.errors import InputError
from reader_ctl.runs.records import DwellLog, Sweep

_LONGEST_DWELL_S = 1.0
"""Of an inventory. It is well within ETSI's 4 s, and Ctrl-C loses little."""
_LONGEST_TRACKED_DWELL_S = 0.1
"""A walking user's channel can't be predicted for longer."""


class Visit(NamedTuple):
    """One dwell to come.

    Attributes:
        sweep: In the run's sweeps.
        singulation: None for the plan's own.
        following: How many more like it follow at once, on the next codewords.
        wait_s: How long to stay mute first.
    """

    sweep: int
    codeword: int
    dwell_s: float
    singulation: Singulation | None = None
    following: int = 0
    wait_s: float = 0.0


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
        following = self._first_dwells[index + 1] - self._number - 1
        return Visit(index, codeword, self._dwell_s, following=following)

    def observe(self, log: DwellLog) -> None:
        self._number = log.number + 1

    def progress(self) -> tuple[int, int]:
        return self._number, self._first_dwells[-1]

    def closing_events(self) -> dict[str, dict[str, Any]]:
        return {}


class InventoryOrder:
    """The dwells that an `Inventory` asks for. Each planned sweep is a frequency to use.

    It starts over after an interruption, as the tags' flags may have lapsed meanwhile.
    """

    replays = False

    def __init__(
        self, plan: Plan, sweeps: Sequence[Sweep], info: RigInfo, found: Collection[str]
    ) -> None:
        if plan.singulation.target == "B":
            raise InputError(
                f"{plan.source}: an inventory can't use target B, as the flags of unread tags "
                "fall back to A. Leave target out"
            )
        longest_s = _LONGEST_TRACKED_DWELL_S if plan.schedule.track_users else _LONGEST_DWELL_S
        self._inventory = Inventory(len(plan.codebooks[0][1]), plan.singulation, longest_s, found)
        self._hopper = Hopper([sweep.frequency_mhz for sweep in sweeps], info)
        self.begin(0)

    def begin(self, number: int) -> None:
        self._number = number
        self._requests = self._inventory.requests()
        self._request: Request | None = next(self._requests)

    def next_visit(self) -> Visit | None:
        if (request := self._request) is None:
            return None
        slot = self._hopper.slot(request.pass_number, request.dwell_s)
        return Visit(
            slot.channel, request.codeword, slot.dwell_s, request.singulation, wait_s=slot.wait_s
        )

    def observe(self, log: DwellLog) -> None:
        assert self._request
        slot = self._hopper.slot(self._request.pass_number, self._request.dwell_s)
        self._hopper.spent(slot, log)
        self._number = log.number + 1
        try:
            self._request = self._requests.send((log, slot.dwell_s))
        except StopIteration:
            self._request = None

    def progress(self) -> tuple[int, int]:
        """At least one check of every codeword is always still to come."""
        return self._number, self._number + (self._inventory.codewords if self._request else 0)

    def closing_events(self) -> dict[str, dict[str, Any]]:
        return {"inventory": {**self._inventory.summary(), "dwells": self._number}}


def dwell_order(
    plan: Plan, sweeps: Sequence[Sweep], info: RigInfo, found: Collection[str] = ()
) -> DwellOrder:
    """This may refuse the plan. `found` are the EPCs that a resumed run holds already."""
    if plan.schedule.inventory:
        return InventoryOrder(plan, sweeps, info, found)
    return PlannedOrder(plan, sweeps)
