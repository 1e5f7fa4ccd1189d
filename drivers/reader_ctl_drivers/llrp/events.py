"""What a reader's events say: whether the radio runs, and whether something is wrong."""

import re
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from reader_ctl_drivers.llrp.connection import Fields, text
from reader_ctl_drivers.llrp.messages import event_time_s

# An exception event is free text with no severity. It ends a dwell if it says that the radio is
# out of action, or if the ROSpec then ends early.
_RADIO = re.compile(
    r"transmit|\b(radio|rf|tx|pa|vswr|pll)\b|amplifier|modem|inventory|antenna|reflect|temperature"
    r"|therm|heat|hardware",
    re.I,
)
_STOPPED = re.compile(r"shut|disabl|\boff\b|stopp|halt|abort|suspend|paus|inhibit", re.I)
_FAULTY = re.compile(r"fail|fault|error|cannot|unable|too high|critical|over-?(heat|temp)", re.I)
_WARNING = re.compile(r"^\W*(warning|info|notice|advisory)", re.I)
_PASSED = re.compile(r"(?<!not )\b(continu(es|ing)|recovered|cleared|resumed)\b", re.I)

ANTENNA_ADVICE = (
    "check the cable. An antenna behind a hub or a board may go undetected: then set "
    "reader.check_antenna = false"
)


@dataclass
class Progress:
    """What is known of one ROSpec. Times are monotonic, but for those on the reader's clock.

    Attributes:
        running_s: When its start event or its first report came.
        heard_s: When its latest report came.
        is_listed_active: The reader has called it active, when asked for its ROSpecs.
        has_stray_reports: Reports came that name no ROSpec, and whose time fits no dwell.
        remark: The text of the latest exception event.
    """

    rospec: int
    running_s: float | None = None
    heard_s: float = field(default_factory=time.monotonic)
    announced: bool = False
    ended: bool = False
    reader_start_s: float | None = None
    reader_end_s: float | None = None
    is_listed_active: bool = False
    has_stray_reports: bool = False
    remark: str = ""

    @property
    def is_dated(self) -> bool:
        """Both of its events came, with the reader's time."""
        return None not in (self.reader_start_s, self.reader_end_s)

    def is_running(self) -> None:
        self.heard_s = time.monotonic()
        self.running_s = self.running_s or self.heard_s


class Events:
    """The events of one connection.

    Attributes:
        greeting: The reader's answer to the connection, once it has come.
        has_rospec_events: It has announced the start or the end of one of our ROSpecs.
        ports: The antenna ports in use.
        trouble: Why the dwell must fail, if it must.
    """

    def __init__(self, check_antenna: bool, warn: Callable[[str], None]) -> None:
        self._check_antenna = check_antenna
        self._warn = warn
        self.greeting = self.trouble = ""
        self.has_rospec_events = False
        self.ports: frozenset[int] = frozenset()
        self.progress = Progress(rospec=0)

    def take(self, event: Fields) -> None:
        if attempt := event.get("ConnectionAttemptEvent"):
            if self.greeting:
                self._warn("turned another client away")
            self.greeting = self.greeting or attempt["Status"]
        if (rospec := event.get("ROSpecEvent")) and rospec["ROSpecID"] == self.progress.rospec:
            self._rospec_event(rospec["EventType"], event_time_s(event))
        antenna = event.get("AntennaEvent", {})
        if antenna.get("EventType") == "Disconnected" and antenna["AntennaID"] in self.ports:
            self.no_antenna(antenna["AntennaID"])
        if exception := event.get("ReaderExceptionEvent"):
            self._exception(text(exception["Message"]))
        if "ReportBufferOverflowErrorEvent" in event:
            self.trouble = "lost reads, as its report buffer overflowed; choose a slower mode"

    def no_antenna(self, port: int) -> None:
        if self._check_antenna:
            self.trouble = f"finds no antenna on port {port}; {ANTENNA_ADVICE}"
        else:
            self._warn(f"finds no antenna on port {port}, which is used all the same")

    def _rospec_event(self, kind: str, reader_s: float | None) -> None:
        progress = self.progress
        self.has_rospec_events = True
        if kind == "Start_of_ROSpec":
            progress.announced = True
            progress.reader_start_s = reader_s
            progress.is_running()
        else:
            progress.ended = True
            progress.reader_end_s = reader_s

    def _exception(self, message: str) -> None:
        self.progress.remark = message
        is_out = _STOPPED.search(message) or (
            _FAULTY.search(message) and not _WARNING.match(message)
        )
        if is_out and _RADIO.search(message) and not _PASSED.search(message):
            self.trouble = f"reports: {message}"
        else:
            self._warn(f"reports: {message}")
