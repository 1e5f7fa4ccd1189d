"""What a reader sends unasked: its tag reports become reads, and its events time them."""

import time

from reader_ctl.control.devices import Clock, Read
from reader_ctl_drivers.llrp import messages
from reader_ctl_drivers.llrp.connection import ROSPEC_STATES, Fields
from reader_ctl_drivers.llrp.events import Events
from reader_ctl_drivers.llrp.placement import Placement, Window


class Reports:
    """Those of one connection. Make it just before connecting, which gives the reader's clock.

    Attributes:
        channels_khz: The reader's table, in which a report names its channel.
        count: How many tag reports have come.
        lateness_s: The longest that a report has come after its ROSpec's end event.
        are_dated_and_prompt: Each so far bore its time, and came before its end event.
    """

    def __init__(self, events: Events, clock: Clock) -> None:
        self.placement = Placement()
        self.reads: list[Read] = []
        self.channels_khz: tuple[int, ...] = ()
        self.count = 0
        self.lateness_s = 0.0
        self.are_dated_and_prompt = True
        self._events = events
        self._clock = clock
        self._connecting_s = time.monotonic()

    def take(self, name: str, fields: Fields) -> None:
        if name == ROSPEC_STATES:
            progress = self._events.progress
            progress.is_listed_active = progress.rospec in fields["Active"]
        elif name == "RO_ACCESS_REPORT":
            for sighting in messages.sightings(fields):
                self._sighting(sighting)
        else:
            self._event(fields["ReaderEventNotificationData"])

    def _event(self, event: Fields) -> None:
        events = self._events
        progress = self._events.progress
        greeted = events.greeting
        announced = progress.announced
        ended = progress.ended
        events.take(event)
        reader_s = messages.event_time_s(event)
        now_s = time.monotonic()
        if events.greeting != greeted and reader_s is not None:
            self.placement.synchronise(self._connecting_s, reader_s)
        if progress.announced != announced and reader_s is not None:
            self.placement.started(progress.rospec, reader_s, now_s)
        if progress.ended != ended:
            self.placement.ended(progress.rospec, reader_s, now_s)

    def _sighting(self, tag: messages.Sighting) -> None:
        progress = self._events.progress
        now_s = time.monotonic()
        window = self.placement.window_of(tag.rospec, tag.reader_s, now_s)
        if tag.rospec == progress.rospec and window is self.placement.latest:
            progress.is_running()
        self.count += 1
        placed = self.placement.place(tag.rospec, tag.reader_s, now_s, tag.antenna)
        if window and (tag.rospec or placed):
            self._check(tag, window, now_s)
        if tag.reader_s is None or (window and window.end_s < now_s):
            self.are_dated_and_prompt = False
        if tag.rospec is None and placed:
            progress.heard_s = now_s
        if tag.rospec is None and not self._events.has_rospec_events:
            progress.has_stray_reports |= placed is None
            if placed:
                progress.is_running()
        if not tag.epc:  # A blank tag names nobody.
            return
        dwell, time_s = placed or (None, self._clock.now_s())
        hz = None
        if tag.channel and tag.channel <= len(self.channels_khz):
            hz = self.channels_khz[tag.channel - 1] * 1e3
        self.reads.append(
            Read(tag.epc, time_s, dwell, tag.rssi_dbm, tag.phase_deg, hz, tag.antenna)
        )

    def _check(self, tag: messages.Sighting, window: Window, now_s: float) -> None:
        """What a report says of the dwell that it is from."""
        if window.dwells and tag.antenna not in (None, *window.dwells):
            ports = ", ".join(map(str, window.dwells))
            self._events.trouble = (
                f"was told to read on port {ports}, and reports a tag from port {tag.antenna}"
            )
        elif window.presumed_empty and window.dwells:
            self._events.trouble = (
                f"sends no ROSpec events, and ran dwell {window.dwell_on(tag.antenna)} only after "
                "it had been counted as empty; raise reader.timeout_s"
            )
        elif window.takes_reports and window.shows_lateness:
            self.lateness_s = max(self.lateness_s, now_s - window.end_s)
