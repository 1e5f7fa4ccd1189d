"""Running a ROSpec for a dwell. The radio may start and stop well after the reader's responses."""

import math
import time
from collections.abc import Callable

from reader_ctl.errors import DeviceError
from reader_ctl_drivers.llrp.connection import Connection, Refused
from reader_ctl_drivers.llrp.events import Events
from reader_ctl_drivers.llrp.placement import Window
from reader_ctl_drivers.llrp.reports import Reports

# A ROSpec ends by itself this long after its dwell, should the host be gone.
OVERRUN_S = 1.0
# For a reader without ROSpec events: when to ask it for the state, and what counts as stopped.
_ASK_AFTER_S, _QUIET_S = 0.25, 0.05
_CLOCK_SLACK_S = 0.002
# A reader whose reports trail its end event is given twice their lateness, and this much more.
_JITTER_S = 0.01
# A reader finishes its round, and switches, before it goes on to the next port.
_PORT_CHANGES_S = 0.5


class DwellTimer:
    """Times each dwell from the reader's start event, and returns at its end event.

    Attributes:
        start_latency_s: In the last dwell, from the request until the radio was known to run.
        stop_latency_s: Likewise until it was known to have stopped.
    """

    def __init__(
        self, link: Connection, events: Events, reports: Reports, warn: Callable[[str], None]
    ) -> None:
        self._link = link
        self._events = events
        self._reports = reports
        self._warn = warn
        self.start_latency_s = self.stop_latency_s = 0.0
        self._first_report_wait_s = link.timeout_s / 6  # Halved each time: a third in all.

    def start(self) -> None:
        """Returns once the radio runs."""
        link = self._link
        events = self._events
        progress = self._events.progress
        self.raise_trouble()
        self._asked_s = time.monotonic()
        link.request("START_ROSPEC", ROSpecID=progress.rospec)

        def answered() -> bool:
            return bool(progress.running_s or progress.ended or events.trouble)

        def wait_until(after_s: float) -> bool:
            after_s = min(after_s, link.timeout_s)
            return link.listen(self._asked_s + after_s - time.monotonic(), answered)

        if not wait_until(_ASK_AFTER_S) and not events.has_rospec_events:
            link.ask_for_rospec_states()
        wait_until(link.timeout_s)
        self.raise_trouble()
        self.start_latency_s = (progress.running_s or self._asked_s) - self._asked_s
        if progress.running_s:
            return
        if progress.ended:
            raise self._failure("ended the inventory, and had sent no event for its start")
        if progress.has_stray_reports:
            raise self._failure(
                "sent no start event, and neither the ID nor the time of its reports fits the dwell"
            )
        if events.has_rospec_events or not progress.is_listed_active:
            raise self._failure(
                f"sent no start event and no read within {link.timeout_s:g} s of START_ROSPEC, so "
                "its radio may never have run. If it is only slow, raise reader.timeout_s"
            )

    def hold(self, duration_s: float, quiet_s: float | None) -> None:
        """Returns when it is time to ask for the stop, which a slow reader obeys only later."""
        link = self._link
        most_s = duration_s - link.latency_s if link.is_slow else duration_s
        self._run_for(most_s, duration_s, quiet_s or math.inf)

    def await_own_end(self, duration_s: float) -> bool:
        """For a ROSpec whose stays end by themselves. Returns whether it announced its end."""
        self._run_for(duration_s + _PORT_CHANGES_S, duration_s)
        return self._events.progress.ended

    def _run_for(self, most_s: float, duration_s: float, quiet_s: float = math.inf) -> None:
        events = self._events
        progress = self._events.progress
        end_s = (progress.running_s or time.monotonic()) + most_s
        while True:
            heard_s = progress.heard_s
            left_s = min(end_s, heard_s + quiet_s) - time.monotonic()
            is_over = self._link.listen(left_s, lambda: bool(events.trouble) or progress.ended)
            if is_over or progress.heard_s == heard_s or time.monotonic() >= end_s:
                break
        self.raise_trouble()
        if progress.ended:  # Unless the host stalled, and the stop trigger came first.
            ran_s = time.monotonic() - self._asked_s
            if progress.reader_start_s is not None and progress.reader_end_s is not None:
                ran_s = min(ran_s, progress.reader_end_s - progress.reader_start_s + _CLOCK_SLACK_S)
            if ran_s < duration_s:
                raise self._failure("ended the inventory before its time")

    def stop(self, duration_s: float) -> None:
        """Returns once the radio has stopped."""
        link = self._link
        events = self._events
        progress = self._events.progress
        asked_s = time.monotonic()
        try:
            if not progress.ended:
                link.request("STOP_ROSPEC", ROSpecID=progress.rospec)
        except Refused:
            if not progress.ended and time.monotonic() < self._asked_s + duration_s + OVERRUN_S:
                raise
        if not self.await_end():
            raise self._failure(
                f"sent no end event within {link.timeout_s:g} s of STOP_ROSPEC, so its radio may "
                "still be running. If it is only slow, raise reader.timeout_s"
            )
        self.stop_latency_s = time.monotonic() - asked_s
        self.raise_trouble()
        if not events.has_rospec_events:
            self._warn(
                "sends no ROSpec events, so each dwell is timed from its first read, and counts as "
                f"empty if none comes within {link.timeout_s:g} s (reader.timeout_s)"
            )

    def await_end(self) -> bool:
        """Its last reports precede its end event. Without events, they must have ceased."""
        link = self._link
        events = self._events
        progress = self._events.progress
        progress.heard_s = time.monotonic()
        give_up_s = progress.heard_s + link.timeout_s
        while not progress.ended and (now_s := time.monotonic()) < give_up_s:
            until_s = give_up_s if events.has_rospec_events else progress.heard_s + _QUIET_S
            if now_s >= until_s:
                return True
            link.listen(until_s - now_s, lambda: progress.ended)
        return progress.ended

    def await_late_reports(self, window: Window, most_s: float) -> None:
        """Some readers report after the end event, and the last dwell has no other to collect that.

        Until a first report has shown how late they come, empty dwells wait too, each half as long
        as the one before.
        """
        link = self._link
        reports = self._reports
        progress = self._events.progress
        if not progress.ended:
            return
        give_up_s = time.monotonic() + min(most_s, link.timeout_s)
        count = reports.count
        if not count:
            link.listen(min(self._first_report_wait_s, most_s), lambda: reports.count > 0)
            self._first_report_wait_s /= 2
        if not reports.lateness_s:
            return

        def left_s() -> float:
            until_s = min(window.end_s + 2 * reports.lateness_s + _JITTER_S, give_up_s)
            return until_s - time.monotonic()

        while (wait_s := left_s()) > 0:
            link.listen(wait_s)
        window.shows_lateness = reports.count > count

    def raise_trouble(self) -> None:
        trouble = self._events.trouble
        self._events.trouble = ""
        if trouble:
            raise DeviceError(f"{self._link.name} {trouble}")

    def _failure(self, what: str) -> DeviceError:
        remark = self._events.progress.remark
        reported = f". It reports: {remark}" if remark else ""
        return DeviceError(f"{self._link.name} {what}{reported}")
