"""Which dwell a tag report belongs to, however late it comes and whatever the reader's clock says.

Each dwell has a ROSpec ID of its own, which the reader repeats in the report. Only where it
doesn't is the clock consulted, and then it can only confirm the order of arrival, never overrule
it. A report that comes after its dwell counts only if the reader has said that the radio stopped in
time. All host times here are monotonic.
"""

import math
from dataclasses import dataclass

_REMEMBERED = 4096
_CLOCK_SLACK_S = 1e-3


@dataclass
class Window:
    """From before a ROSpec was started until after its radio stopped.

    Attributes:
        wall_s: The host's date and time at `start_s`.
        after_s: From when on its beam is known to have been selected.
        offset_s: Host time less reader time, if the ROSpec's start event told.
        clock_jumped: A timestamp in it lay in the future.
        reader_end_s: The time of its end event, on the reader's clock.
        takes_reports: False once the beam may have changed with the radio still running.
        presumed_empty: It ended with no event or report to show that the radio had run.
        shows_lateness: False if waiting for its late reports brought none. Any that come after
            that were held back until the next ROSpec, and a longer wait would not have helped.
    """

    dwell: int | None
    start_s: float
    wall_s: float
    after_s: float
    port: int | None
    end_s: float = math.inf
    offset_s: float | None = None
    clock_jumped: bool = False
    reader_end_s: float | None = None
    takes_reports: bool = True
    presumed_empty: bool = False
    shows_lateness: bool = True

    def close(self, now_s: float, has_end_event: bool, ran: bool) -> None:
        self.end_s = min(self.end_s, now_s)
        self.takes_reports, self.presumed_empty = has_end_event, not ran


class Placement:
    def __init__(self) -> None:
        self._windows: dict[int, Window] = {}
        self._latest: Window | None = None
        # Never too great, so a read is never taken to be later than it was.
        self._offset_s: float | None = None

    def begin(
        self,
        rospec: int,
        dwell: int,
        now_s: float,
        wall_s: float,
        port: int | None = None,
        selected_s: float = -math.inf,
    ) -> Window:
        after_s = max(min(self._latest.end_s, now_s), selected_s) if self._latest else -math.inf
        self._latest = self._windows[rospec] = Window(dwell, now_s, wall_s, after_s, port)
        if len(self._windows) > _REMEMBERED:
            del self._windows[next(iter(self._windows))]
        return self._latest

    def disown(self) -> None:
        """The dwells so far are of another run, whose numbers mean nothing now."""
        for window in self._windows.values():
            window.dwell = None

    def synchronise(self, asked_s: float, reader_s: float) -> None:
        """The reader's clock showed `reader_s` in answer to what the host did at `asked_s`."""
        self._offset_s = asked_s - reader_s

    def started(self, rospec: int, reader_s: float, now_s: float) -> None:
        if window := self._windows.get(rospec):
            self.synchronise(window.start_s, reader_s)
            window.offset_s = now_s - reader_s

    def ended(self, rospec: int, reader_s: float | None, now_s: float) -> None:
        if window := self._windows.get(rospec):
            window.end_s, window.reader_end_s = min(window.end_s, now_s), reader_s

    def window_of(self, rospec: int | None) -> Window | None:
        return None if rospec is None else self._windows.get(rospec)

    def place(
        self, rospec: int | None, reader_s: float | None, now_s: float, port: int | None = None
    ) -> tuple[int, float] | None:
        """The dwell and the host's date and time of a report that arrives at `now_s`."""
        window = self._by_order(reader_s, now_s) if rospec is None else self._windows.get(rospec)
        if window is None or window.dwell is None or not window.takes_reports:
            return None
        if port not in (None, window.port):
            return None
        if reader_s and window.reader_end_s and reader_s > window.reader_end_s + _CLOCK_SLACK_S:
            return None
        offset_s = self._offset_s if window.offset_s is None else window.offset_s
        at_s = now_s if reader_s is None or offset_s is None else reader_s + offset_s
        within_s = max(min(at_s, now_s, window.end_s) - window.start_s, 0)
        return window.dwell, window.wall_s + within_s

    def _by_order(self, reader_s: float | None, now_s: float) -> Window | None:
        window = self._latest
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
