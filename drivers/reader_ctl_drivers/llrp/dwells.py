"""Running dwells as ROSpecs, with as few requests as a slow reader calls for.

A new ROSpec for each dwell places every report beyond doubt, and takes five requests. Where those
are slow, a ROSpec is started again while nothing in it changes, and holds a whole sweep of ports.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from threading import Event

from reader_ctl.control.devices import Clock, Dwell, Read
from reader_ctl_drivers.llrp.connection import Connection
from reader_ctl_drivers.llrp.events import Events, Progress
from reader_ctl_drivers.llrp.inventory import AiSpec
from reader_ctl_drivers.llrp.reports import Reports
from reader_ctl_drivers.llrp.rospecs import RoSpecs
from reader_ctl_drivers.llrp.timing import OVERRUN_S, DwellTimer

_LIMIT_STEP_S = 1.0
"""A slow reader's stop trigger is rounded up to this, so that dwells can share a ROSpec."""


class UntimedPorts(Exception):
    """The reader did not end a ROSpec whose stays on its ports were over."""


class Dwells:
    """Those of one connection."""

    def __init__(
        self,
        link: Connection,
        events: Events,
        reports: Reports,
        rospecs: RoSpecs,
        timer: DwellTimer,
        clock: Clock,
        carrier_on: Event,
    ) -> None:
        self._link = link
        self._events = events
        self._reports = reports
        self._rospecs = rospecs
        self._timer = timer
        self._clock = clock
        self._carrier_on = carrier_on
        self._span_s = (0.0, 0.0)

    def run(self, dwell: Dwell, stays: Sequence[AiSpec], selected_s: float) -> list[Read]:
        """One ROSpec. `selected_s` is the monotonic time by which the beam was selected."""
        rospecs, reports, timer = self._rospecs, self._reports, self._timer
        numbers = [part.number for part in dwell.parts or [dwell]]
        self._events.progress = Progress(rospec=0)
        # The host ends a quiet dwell, and no ROSpec resets a flag.
        on_air = replace(dwell.singulation, reset=False, quiet_s=None)
        rospecs.load(stays, on_air, self._limit_s(dwell.duration_s))
        progress = self._events.progress = Progress(rospecs.number)
        window = reports.placement.begin(
            rospecs.number,
            {stay.port: number for stay, number in zip(stays, numbers, strict=True)},
            time.monotonic(),
            self._clock.now_s(),
            selected_s,
        )
        try:
            timer.start()
            self._carrier_on.set()
            if not dwell.parts:
                timer.hold(dwell.duration_s, dwell.singulation.quiet_s)
            elif not timer.await_own_end(dwell.duration_s):
                raise UntimedPorts
            self._carrier_on.clear()
            timer.stop(dwell.duration_s)
            if self._link.is_slow and self._can_tell_runs_apart():
                rospecs.keep()
            else:
                rospecs.delete()
            spare_s = (dwell.latest_end_s or math.inf) - self._clock.now_s()
            # An inventory's empty dwells are many, and later ones collect their reports.
            if reports.count or not dwell.singulation.quiet_s:
                timer.await_late_reports(window, spare_s / 2)
            timer.raise_trouble()
        except BaseException:
            window.dwells = {}  # They will be tried again under the same numbers.
            reports.reads = [read for read in reports.reads if read.dwell not in numbers]
            raise
        finally:
            self._carrier_on.clear()
            window.close(time.monotonic(), progress.ended, ran=bool(progress.running_s))
        self._span_s = window.on_air_s()
        reads = reports.reads
        reports.reads = []
        return reads

    def _can_tell_runs_apart(self) -> bool:
        reports = self._reports
        is_dated = self._events.progress.is_dated and reports.are_dated_and_prompt
        return is_dated and not reports.placement.clock_stepped_back

    def _limit_s(self, duration_s: float) -> float:
        if self._link.is_slow:
            duration_s = _LIMIT_STEP_S * math.ceil(duration_s / _LIMIT_STEP_S)
        return duration_s + OVERRUN_S

    def spans_s(self, parts: Sequence[Dwell], reads: Sequence[Read]) -> list[tuple[float, float]]:
        """The last ROSpec's time in equal shares, moved where a port's reads show otherwise."""
        start_s, end_s = self._span_s
        times_s = [[read.time_s for read in reads if read.dwell == part.number] for part in parts]
        edges_s = [min([start_s, *times_s[0]])]
        for count, own_s in enumerate(times_s, 1):
            even_s = start_s + (end_s - start_s) * count / len(parts)
            later_s = [time_s for other_s in times_s[count:] for time_s in other_s]
            edges_s.append(max([min([even_s, *later_s]), *own_s, edges_s[-1]]))
        return list(pairwise(edges_s))
