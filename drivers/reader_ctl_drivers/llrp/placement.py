"""Which dwell a tag report belongs to, however late it comes and whatever the reader's clock says.

A report names its ROSpec and its port. If that ROSpec has run more than once, the report's time
must lie between the start and end events of exactly one run. Without the ROSpec's ID the clock can
only confirm the order of arrival, never overrule it. A report that comes after its dwell counts
only if the reader has said that the radio stopped in time. All host times here are monotonic.
"""

import math
from collections import deque
from dataclasses import dataclass

_REMEMBERED = 4096
_REMEMBERED_RUNS = 32
_CLOCK_SLACK_S = 1e-3


@dataclass
class Window:
    """From before a ROSpec was started until after its radio stopped.

    Attributes:
        dwells: The dwell's number for each port. Empty once those numbers mean nothing.
        wall_s: The host's date and time at `start_s`.
        after_s: From when on its beam is known to have been selected.
        offset_s: Host time less reader time, if the ROSpec's start event told.
        clock_jumped: A timestamp in it lay in the future.
        reader_start_s: The time of its start event, on the reader's clock.
        reader_end_s: Likewise of its end event.
        takes_reports: False once the beam may have changed with the radio still running.
        presumed_empty: It ended with no event or report to show that the radio had run.
        shows_lateness: False if waiting for its late reports brought none. Any that come after
            that were held back until the next ROSpec, and a longer wait would not have helped.
    """

    dwells: dict[int, int]
    start_s: float
    wall_s: float
    after_s: float
    end_s: float = math.inf
    offset_s: float | None = None
    clock_jumped: bool = False
    reader_start_s: float | None = None
    reader_end_s: float | None = None
    takes_reports: bool = True
    presumed_empty: bool = False
    shows_lateness: bool = True

    def close(self, now_s: float, has_end_event: bool, ran: bool) -> None:
        self.end_s = min(self.end_s, now_s)
        self.takes_reports = has_end_event
        self.presumed_empty = not ran

    def dwell_on(self, port: int | None) -> int | None:
        """A report needn't name the port if there was only one."""
        if port is None and len(self.dwells) == 1:
            (port,) = self.dwells
        return None if port is None else self.dwells.get(port)

    def date_s(self, host_s: float) -> float:
        return self.wall_s + max(min(host_s, self.end_s) - self.start_s, 0)

    def on_air_s(self) -> tuple[float, float]:
        """The dates of the radio's start and end, by the events if they came."""
        if self.offset_s is None or self.reader_start_s is None or self.reader_end_s is None:
            return self.wall_s, self.date_s(self.end_s)
        start_s = self.date_s(self.reader_start_s + self.offset_s)
        return start_s, max(self.date_s(self.reader_end_s + self.offset_s), start_s)


class Placement:
    """`clock_stepped_back` says that the runs of one ROSpec may overlap on the reader's clock."""

    def __init__(self) -> None:
        self._runs: dict[int, deque[Window]] = {}
        self.latest: Window | None = None
        self.clock_stepped_back = False
        # Never too great, so a read is never taken to be later than it was.
        self._offset_s: float | None = None

    def begin(
        self,
        rospec: int,
        dwells: dict[int, int],
        now_s: float,
        wall_s: float,
        selected_s: float = -math.inf,
    ) -> Window:
        after_s = max(min(self.latest.end_s, now_s), selected_s) if self.latest else -math.inf
        self.latest = Window(dwells, now_s, wall_s, after_s)
        self._runs.setdefault(rospec, deque(maxlen=_REMEMBERED_RUNS)).append(self.latest)
        if len(self._runs) > _REMEMBERED:
            del self._runs[next(iter(self._runs))]
        return self.latest

    def disown(self) -> None:
        """The dwells so far are of another run, whose numbers mean nothing now."""
        for runs in self._runs.values():
            for window in runs:
                window.dwells = {}

    def synchronise(self, asked_s: float, reader_s: float) -> None:
        """The reader's clock showed `reader_s` in answer to what the host did at `asked_s`."""
        self._offset_s = asked_s - reader_s

    def started(self, rospec: int, reader_s: float, now_s: float) -> None:
        if runs := self._runs.get(rospec):
            window = runs[-1]
            self.synchronise(window.start_s, reader_s)
            if any(reader_s < (run.reader_end_s or -math.inf) for run in runs):
                self.clock_stepped_back = True
            window.reader_start_s = reader_s
            window.offset_s = now_s - reader_s

    def ended(self, rospec: int, reader_s: float | None, now_s: float) -> None:
        if runs := self._runs.get(rospec):
            window = runs[-1]
            window.end_s = min(window.end_s, now_s)
            window.reader_end_s = reader_s

    def window_of(self, rospec: int | None, reader_s: float | None, now_s: float) -> Window | None:
        """The run of a ROSpec from which a report comes that arrives at `now_s`."""
        if rospec is None:
            return self._by_order(reader_s, now_s)
        runs = self._runs.get(rospec)
        if not runs:
            return None
        if len(runs) == 1:
            return runs[0]
        if reader_s is None:
            return None
        fitting = []
        previous_end_s = None
        for window in runs:
            start_s = window.reader_start_s or previous_end_s or math.inf
            end_s = previous_end_s = window.reader_end_s
            if end_s is None:
                end_s = start_s + now_s - window.start_s if window.reader_start_s else math.inf
            if start_s - _CLOCK_SLACK_S <= reader_s <= end_s + _CLOCK_SLACK_S:
                fitting.append(window)
        return fitting[0] if len(fitting) == 1 else None

    def place(
        self, rospec: int | None, reader_s: float | None, now_s: float, port: int | None = None
    ) -> tuple[int, float] | None:
        """The dwell and the host's date and time of a report that arrives at `now_s`."""
        window = self.window_of(rospec, reader_s, now_s)
        if window is None or not window.takes_reports:
            return None
        if (dwell := window.dwell_on(port)) is None:
            return None
        if reader_s and window.reader_end_s and reader_s > window.reader_end_s + _CLOCK_SLACK_S:
            return None
        offset_s = self._offset_s if window.offset_s is None else window.offset_s
        at_s = now_s if reader_s is None or offset_s is None else reader_s + offset_s
        return dwell, window.date_s(min(at_s, now_s))

    def _by_order(self, reader_s: float | None, now_s: float) -> Window | None:
        window = self.latest
        if window is None or reader_s is None or self._offset_s is None:
            return None
        earliest_s = reader_s + self._offset_s
        if earliest_s > now_s:
            self._offset_s = now_s - reader_s
            window.clock_jumped |= earliest_s > now_s + _CLOCK_SLACK_S
        if window.clock_jumped or earliest_s <= window.after_s:
            return None
        # It can't precede the start, which keeps up with a reader's clock that runs slow.
        self._offset_s = max(self._offset_s, window.start_s - reader_s)
        return window
