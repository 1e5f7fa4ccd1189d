"""An inventory's policy: which codeword to read on next, for how long, and when to stop.

A tag that is read in session 2 turns its flag from A to B and falls silent, so the air goes to the
tags that are still unread. An earlier inventory leaves flags at B, so those are turned back first.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Generator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from reader_ctl.control.devices import Singulation
from reader_ctl.runs.records import DwellLog

_FIRST_QUIET_S = 0.013
"""The silence that ends a first visit. A dense-reader link gives a read about every 6 ms."""
_CROWD_QUIET_S = 0.04
"""Among many tags a run of collisions can last this long, so a long stay ends more warily."""
_QUIET_SHARE = 0.15
"""Of a stay, what may go on making sure that it is over."""
_CLEARING_QUIET_S = 0.05
"""Time for Q to rise to a crowd of thousands, and so to show whether any flag is at B."""
CHECK_QUIET_S = 0.15
"""Silence is believed only after this long, as a reader may pause for 100 ms between bursts."""
_UNSILENCED_DWELL_S = 0.15
"""Where tags don't fall silent, no reader ends a dwell early."""
_REFRESH_DWELL_S = 0.003
"""Tags power up within 1.5 ms, which renews their flags."""
_LONGEST_PASS_S = 1.9
"""Gen2 promises that session 2 outlasts 2 s without power."""
_LEAST_READING_SHARE = 12
"""A pass reads this many times as long as it renews flags, even if a few then lapse."""
_HASTY = 1.5
"""A stay goes on if it called for this many times the silence that ended it."""
_PATIENCE = 2
"""By this factor the silence grows from one visit of every codeword to the next."""
_ROUNDING_S = 1e-5
_REPEATS_PER_TAG = 5
"""Where tags don't fall silent, so many repeats of each leave one unread with a chance of e⁻⁵."""
_NEGLIGIBLE_SHARE = 0.001
"""A check that adds no more than this share of the tags counts as fruitless."""
_MOST_CHECKS = 20
"""Tags that keep arriving would never let it end."""


class Request(NamedTuple):
    """The next dwell. `pass_number` counts the passes through the codebook."""

    pass_number: int
    codeword: int
    dwell_s: float
    singulation: Singulation


Outcome = tuple[DwellLog, float]
"""A dwell's log, and the length that the limits on air time left it."""
Requests = Generator[Request, Outcome, None]


@dataclass
class _Search:
    """The reading of all tags whose flag is the target of `singulation`.

    Attributes:
        busy: The codewords on which tags were still answering when their last dwell ended.
        heard: By codeword, the tags read there.
        repeats: By codeword, the reads since it last gave a new tag.
        stayed_s: By codeword, how long it has been busy.
    """

    singulation: Singulation
    epcs: set[str] = field(default_factory=set)
    busy: set[int] = field(default_factory=set)
    heard: defaultdict[int, set[str]] = field(default_factory=lambda: defaultdict(set))
    repeats: Counter[int] = field(default_factory=Counter)
    stayed_s: defaultdict[int, float] = field(default_factory=lambda: defaultdict(float))

    def note(self, log: DwellLog, dwell_s: float, quiet_s: float) -> None:
        codeword = log.codeword
        epcs = {read.epc for read in log.reads}
        is_fruitful = not epcs <= self.epcs
        self.epcs |= epcs
        self.heard[codeword] |= epcs
        self.repeats[codeword] = 0 if is_fruitful else self.repeats[codeword] + len(log.reads)
        only_repeats = self.repeats[codeword] > _REPEATS_PER_TAG * len(self.heard[codeword])
        lasted_s = log.end_s - log.start_s
        self.stayed_s[codeword] += lasted_s
        was_cut_off = lasted_s >= dwell_s - _ROUNDING_S
        left_hastily = self.quiet_s(codeword) > _HASTY * quiet_s
        if epcs and (was_cut_off or left_hastily) and not only_repeats:
            self.busy.add(codeword)
        else:
            self.busy.discard(codeword)
            self.stayed_s[codeword] = 0

    def quiet_s(self, codeword: int) -> float:
        """The silence that would show this stay to be over."""
        return min(_QUIET_SHARE * self.stayed_s[codeword], _CROWD_QUIET_S)


class Inventory:
    """Send `requests()` the outcome of each dwell that it asks for.

    Attributes:
        found: The EPCs so far, with those of an attempt that was interrupted.
        is_settled: It ended because further passes were unlikely to find more.
    """

    def __init__(
        self, codewords: int, singulation: Singulation, longest_s: float, found: Collection[str]
    ) -> None:
        self.found = set(found)
        self.is_settled = True
        self.codewords = codewords
        self._singulation = singulation
        self._longest_s = longest_s
        self._passes = 0
        self._overhead_s = 0.0

    def requests(self) -> Requests:
        """Every dwell of the inventory, in order."""
        singulation = self._singulation
        if singulation.target != "A" or singulation.session == 0:  # No flag can hide a tag.
            self._longest_s = min(self._longest_s, _UNSILENCED_DWELL_S)
            yield from self._read_all(_Search(singulation))
            return
        # A reader that can't reset flags with a Select turns them back by reading the tags.
        clearing = _Search(replace(singulation, target="B", reset=True))
        yield from self._drain(clearing, _CLEARING_QUIET_S)
        if clearing.epcs:
            yield from self._read_all(clearing, CHECK_QUIET_S)
        search = _Search(singulation)
        yield from self._read_all(search)
        if not search.epcs:  # The short pass may have fallen into the reader's pauses.
            yield from self._read_all(_Search(replace(singulation, target="B")), CHECK_QUIET_S)

    def summary(self) -> dict[str, Any]:
        """What the run keeps of it."""
        stopped = "further passes were unlikely to find more"
        if not self.is_settled:
            stopped = f"new tags were still turning up after {_MOST_CHECKS} checks of every beam"
        return {
            "tags": len(self.found),
            "passes": self._passes,
            "session": self._singulation.session,
            "settled": self.is_settled,
            "stopped": stopped,
        }

    def _read_all(self, search: _Search, quiet_s: float = _FIRST_QUIET_S) -> Requests:
        """Ever more patient passes, then checks. Each check that finds tags calls for one more."""
        quiet_s = max(quiet_s, self._overhead_s / 2)  # Leaving too soon costs a second visit.
        while quiet_s < CHECK_QUIET_S / 2:
            yield from self._drain(search, quiet_s)
            quiet_s *= _PATIENCE
        fruitful = fruitless_in_a_row = 0
        for _ in range(_MOST_CHECKS):
            before = len(search.epcs)
            yield from self._drain(search, CHECK_QUIET_S)
            if len(search.epcs) - before > _NEGLIGIBLE_SHARE * before:
                fruitful += 1
                fruitless_in_a_row = 0
            else:
                fruitless_in_a_row += 1
            if fruitless_in_a_row > min(fruitful, _MOST_CHECKS // 4):
                return
        self.is_settled = False

    def _drain(self, search: _Search, quiet_s: float) -> Requests:
        """Visit every codeword, and go on until none is busy."""
        unvisited = set(range(self.codewords))
        while unvisited or search.busy:
            yield from self._pass(search, quiet_s, unvisited)

    def _pass(self, search: _Search, quiet_s: float, unvisited: set[int]) -> Requests:
        """Once through the codebook, quickly enough that no tag's flag lapses.

        A codeword that has to wait, or is done, is only switched on for the tags read there.
        """
        refreshed = [codeword for codeword in range(self.codewords) if search.heard[codeword]]
        refresh_s = len(refreshed) * (_REFRESH_DWELL_S + self._overhead_s)
        left_s = max(_LONGEST_PASS_S - refresh_s, _LEAST_READING_SHARE * refresh_s)
        for codeword in range(self.codewords):
            is_visited = False
            while left_s > 0 and (codeword in unvisited or codeword in search.busy):
                unvisited.discard(codeword)
                is_visited = True
                own_quiet_s = max(quiet_s, search.quiet_s(codeword))
                most_s = min(max(left_s, 2 * own_quiet_s), self._longest_s)
                log, most_s = yield from self._dwell(search, codeword, most_s, own_quiet_s)
                search.note(log, most_s, own_quiet_s)
                left_s -= log.end_s - log.start_s
            if codeword in refreshed and not is_visited:
                yield from self._dwell(search, codeword, _REFRESH_DWELL_S, None)
        self._passes += 1

    def _dwell(
        self, search: _Search, codeword: int, most_s: float, quiet_s: float | None
    ) -> Generator[Request, Outcome, Outcome]:
        singulation = replace(search.singulation, quiet_s=quiet_s)
        log, most_s = yield Request(self._passes, codeword, most_s, singulation)
        self.found.update(read.epc for read in log.reads)
        if not log.reads:
            overhead_s = max(log.end_s - log.start_s - min(most_s, quiet_s or math.inf), 0)
            self._overhead_s += (overhead_s - self._overhead_s) / 2
        return log, most_s
