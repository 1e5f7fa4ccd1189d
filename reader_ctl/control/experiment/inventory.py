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

FIRST_DWELL_S = 0.02
"""Time for a few reads, so that a codeword with few tags is soon left."""
CHECK_DWELL_S = 0.15
"""Silence is believed only after this long: Q takes 50 ms to rise to a crowd of thousands, and a
reader may pause for 100 ms between bursts."""
_CLEARING_DWELL_S = 0.05
"""Long enough for Q to rise, and so to show whether any flag is at B."""
_REFRESH_DWELL_S = 0.003
"""Tags power up within 1.5 ms, which renews their flags."""
_LONGEST_PASS_S = 1.9
"""Gen2 promises that session 2 outlasts 2 s without power."""
_LEAST_READING_S = 1.0
"""Of each pass, however long its other dwells take."""
_RESTART_S = 0.015
"""What a new dwell costs on the air: the tags' power-up, Q's rise, and a reply cut short."""
_QUIET_S = 0.012
"""With tags still waiting, a read comes about every 6 ms on a dense-reader link."""
_QUIET_READS = 4
"""On a slower link, the silence that ends a stay is worth this many reads."""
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

    def note(self, log: DwellLog, dwell_s: float) -> None:
        codeword = log.codeword
        epcs = {read.epc for read in log.reads}
        is_fruitful = not epcs <= self.epcs
        self.epcs |= epcs
        self.heard[codeword] |= epcs
        self.repeats[codeword] = 0 if is_fruitful else self.repeats[codeword] + len(log.reads)
        only_repeats = self.repeats[codeword] > _REPEATS_PER_TAG * len(self.heard[codeword])
        if _ends_with_reads(log, dwell_s) and not only_repeats:
            self.busy.add(codeword)
            self.stayed_s[codeword] += dwell_s
        else:
            self.busy.discard(codeword)
            self.stayed_s[codeword] = 0


def _ends_with_reads(log: DwellLog, dwell_s: float) -> bool:
    """The log spans the reader's latencies too, so the first read marks the latest start."""
    times_s = [read.time_s for read in log.reads]
    if not times_s:
        return False
    span_s = max(times_s) - min(times_s)
    end_s = min(log.end_s, min(times_s) + dwell_s)
    return end_s - max(times_s) < max(_QUIET_S, _QUIET_READS * span_s / len(times_s))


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
            yield from self._read_all(_Search(singulation))
            return
        # A reader that can't reset flags with a Select turns them back by reading the tags.
        clearing = _Search(replace(singulation, target="B", reset=True))
        yield from self._pass(clearing, _CLEARING_DWELL_S)
        if clearing.epcs:
            yield from self._read_all(clearing)
        search = _Search(singulation)
        yield from self._read_all(search)
        if not search.epcs:  # The short pass may have fallen into the reader's pauses.
            yield from self._read_all(_Search(replace(singulation, target="B")), CHECK_DWELL_S)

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

    def _read_all(self, search: _Search, dwell_s: float = FIRST_DWELL_S) -> Requests:
        """Ever longer dwells, then checks. Each check that finds tags calls for one more."""
        while dwell_s < CHECK_DWELL_S:
            yield from self._drain(search, dwell_s)
            dwell_s *= 3
        fruitful = fruitless_in_a_row = 0
        for _ in range(_MOST_CHECKS):
            before = len(search.epcs)
            yield from self._drain(search, CHECK_DWELL_S)
            if len(search.epcs) - before > _NEGLIGIBLE_SHARE * before:
                fruitful += 1
                fruitless_in_a_row = 0
            else:
                fruitless_in_a_row += 1
            if fruitless_in_a_row > min(fruitful, _MOST_CHECKS // 4):
                return
        self.is_settled = False

    def _drain(self, search: _Search, dwell_s: float) -> Requests:
        """Try every codeword for `dwell_s`, and go on until none is busy."""
        untried = set(range(self.codewords))
        while untried or search.busy:
            yield from self._pass(search, dwell_s, untried)

    def _pass(self, search: _Search, dwell_s: float, untried: set[int] | None = None) -> Requests:
        """Once through the codebook, quickly enough that no tag's flag lapses.

        A codeword that has to wait, or is done, is only switched on for the tags read there.
        """
        untried = set(range(self.codewords)) if untried is None else untried
        refreshed = [codeword for codeword in range(self.codewords) if search.heard[codeword]]
        refresh_s = len(refreshed) * (_REFRESH_DWELL_S + self._overhead_s)
        left_s = max(_LONGEST_PASS_S - refresh_s, _LEAST_READING_S, 4 * refresh_s)
        if not search.epcs and search.singulation.reset:
            left_s = math.inf
        for codeword in range(self.codewords):
            is_visited = False
            while left_s > 0 and (codeword in untried or codeword in search.busy):
                untried.discard(codeword)
                length_s = max(min(self._stay_s(search.stayed_s[codeword]), left_s), dwell_s)
                log = yield from self._dwell(search, codeword, length_s)
                left_s -= log.end_s - log.start_s
                is_visited = True
            if codeword in refreshed and not is_visited:
                was_busy = codeword in search.busy
                yield from self._dwell(search, codeword, _REFRESH_DWELL_S)
                if was_busy:  # Too short to tell.
                    search.busy.add(codeword)
        self._passes += 1

    def _stay_s(self, stayed_s: float) -> float:
        """Balances a new dwell's cost against the silence at the end of the last one.

        A codeword is expected to stay busy for as long again as it has been.
        """
        return min(math.sqrt(2 * (_RESTART_S + self._overhead_s) * stayed_s), stayed_s)

    def _dwell(
        self, search: _Search, codeword: int, dwell_s: float
    ) -> Generator[Request, Outcome, DwellLog]:
        wanted_s = min(dwell_s, self._longest_s)
        log, dwell_s = yield Request(self._passes, codeword, wanted_s, search.singulation)
        self._overhead_s += (max(log.end_s - log.start_s - dwell_s, 0) - self._overhead_s) / 4
        search.note(log, dwell_s)
        self.found.update(read.epc for read in log.reads)
        return log
