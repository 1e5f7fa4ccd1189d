"""An LLRP reader as a tag reader: one ROSpec added, started, stopped and deleted per dwell.

Tested against our emulator, llrpkit's, and messages recorded from an Impinj reader. It has not
met hardware.
"""

import logging
import secrets
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import Field

from reader_ctl.control.devices import (
    Context,
    Device,
    DeviceError,
    Dwell,
    InputError,
    Read,
    Section,
    TagReader,
)
from reader_ctl_drivers.heartbeat import Heartbeat
from reader_ctl_drivers.llrp import messages
from reader_ctl_drivers.llrp.connection import Connection, Fields, Refused, text
from reader_ctl_drivers.llrp.placement import Placement
from reader_ctl_drivers.reader_tables import channel_near, level_at_most, warn_of_single_target

# A ROSpec ends by itself this long after its dwell, should the host be gone.
OVERRUN_S = 1.0
_END_EVENT_S = 0.05
_ALL = 0

log = logging.getLogger(__name__)


class LlrpSettings(Section):
    host: str = Field(min_length=1)
    port: int = Field(5084, ge=1, le=65535)
    antenna: int = Field(1, ge=1, le=65535)
    session: int = Field(0, ge=0, le=3)
    mode: int | None = Field(None, ge=0, le=65535)
    timeout_s: float = Field(3, ge=0.1, le=60)


class LlrpReader(Device[LlrpSettings], TagReader):
    settings_type = LlrpSettings

    def __init__(self, settings: LlrpSettings, folder: Path) -> None:
        super().__init__(settings, folder)
        self._link: Connection | None = None
        self._heartbeat: Heartbeat | None = None
        # Reports that the reader kept from an earlier process must not carry an ID of ours.
        self._rospec = secrets.randbelow(1 << 30)
        self._loaded = False
        self._has_stop_trigger = True
        self._warned: set[str] = set()

    def open(self) -> None:
        self.close()
        settings = self.settings
        self._placement, self._reads = Placement(), list[Read]()
        self._greeting, self._trouble, self._rospec_event = "", "", ""
        self._channels_khz: tuple[int, ...] = ()
        self._connecting_s = time.monotonic()
        link = self._link = Connection(
            settings.host.strip(), settings.port, settings.timeout_s, self._on_unasked
        )
        link.await_(lambda: bool(self._greeting), "the connection")
        if self._greeting != "Success":
            link.close()
            if "already exists)" in self._greeting and "other than" not in self._greeting:
                raise DeviceError(
                    f"another client holds {link.name}; close that program, or restart the reader"
                )
            raise DeviceError(f"{link.name} turned the connection down; restart it")
        # Some readers refuse these when there is nothing to delete. A leftover AccessSpec would
        # write to the tags that we read.
        with suppress(Refused):
            link.request("DELETE_ROSPEC", ROSpecID=_ALL)
        with suppress(Refused):
            link.request("DELETE_ACCESSSPEC", AccessSpecID=_ALL)
        self._identify(link)
        self._check_settings(link)
        # What a ROSpec leaves out comes from the reader's configuration, where another program
        # may have left a tag filter, a limit on RSSI or a list of channels.
        try:
            link.request("SET_READER_CONFIG", ResetToFactoryDefaults=True)
        except Refused:
            self._warn("keeps its configuration, so a filter that was left there would hide tags")
        link.request("SET_READER_CONFIG", **messages.configuration(settings.timeout_s / 3))
        self._heartbeat = Heartbeat(settings.timeout_s / 3, lambda: self._idle(link))

    def _identify(self, link: Connection) -> None:
        fields = link.request("GET_READER_CAPABILITIES", RequestedData=_ALL)
        try:
            able = self._able = messages.capabilities(fields)
        except LookupError as error:
            raise DeviceError(
                f"{link.name} leaves {error} out of its capabilities; is its region set?"
            ) from error
        self._channels_khz, self.hops = able.channels_khz, able.hop_table is not None
        self._impinj = False
        if able.manufacturer == messages.IMPINJ:
            with suppress(Refused):
                link.request("IMPINJ_ENABLE_EXTENSIONS")
                self._impinj = True

    def _check_settings(self, link: Connection) -> None:
        settings, able = self.settings, self._able
        if settings.antenna > able.antennas:
            raise InputError(f"antenna: {link.name} has ports 1 to {able.antennas}")
        if settings.mode is not None and settings.mode not in able.modes:
            raise InputError(f"mode: {link.name} has {', '.join(map(str, able.modes))}")
        state = link.request("GET_READER_CONFIG", RequestedData=_ALL)
        for port in state.get("AntennaProperties", ()):
            if port["AntennaID"] == settings.antenna and not port["AntennaConnected"]:
                raise DeviceError(f"{link.name} {self._no_antenna()}")
        if state.get("EventsAndReports", {}).get("HoldEventsAndReportsUponReconnect"):
            link.send("ENABLE_EVENTS_AND_REPORTS")
            link.request("GET_READER_CONFIG", RequestedData=_ALL)  # What it held comes first.
        self._trouble = ""

    def snapshot(self) -> Mapping[str, Any]:
        able = self._able
        return {
            "manufacturer": able.manufacturer,
            "model": able.model,
            "firmware": able.firmware,
            "antennas": able.antennas,
            "power_dbm": [min(able.power_indices), max(able.power_indices)],
            "band_mhz": [min(able.channels_khz) / 1e3, max(able.channels_khz) / 1e3],
            "hops": self.hops,
            "modes": list(able.modes),
            "impinj_extensions": self._impinj,
        }

    def prepare(self, context: Context) -> None:
        settings, (_, heartbeat) = self.settings, self._opened()
        self._channel(context.scenario.array.frequency_mhz * 1e6)
        if not self._impinj:
            warn_of_single_target(settings.session)
        self._inventory = messages.Inventory(
            settings.antenna,
            settings.session,
            settings.mode,
            min(len(context.tags), 32) or 32,  # One beam sees few, and the reader adapts.
            self._able.hop_table,
            self._impinj,
        )
        with heartbeat.lock:
            self._placement.disown()
            self._reads.clear()

    def nearest_power_dbm(self, wanted_dbm: float) -> float:
        return level_at_most(self._able.power_indices, wanted_dbm)

    def read(self, dwell: Dwell) -> Sequence[Read]:
        link, heartbeat = self._opened()
        with heartbeat.lock:
            heartbeat.check()
            self._load(link, dwell)
            window = self._placement.begin(
                self._rospec, dwell.number, time.monotonic(), self.clock.now_s()
            )
            try:
                self._run(link, dwell.duration_s)
            except BaseException:
                window.dwell = None  # The dwell will be tried again under the same number.
                self._reads = [read for read in self._reads if read.dwell != dwell.number]
                raise
            finally:
                window.end_s = time.monotonic()
            if self._rospec_event == "Start_of_ROSpec":  # Its last reports precede its end event.
                link.listen(_END_EVENT_S, lambda: self._rospec_event != "Start_of_ROSpec")
            link.request("DELETE_ROSPEC", ROSpecID=self._rospec)
            self._loaded = False
            reads, self._reads = self._reads, []
            return reads

    def _load(self, link: Connection, dwell: Dwell) -> None:
        power_index = self._able.power_indices[self.nearest_power_dbm(dwell.power_dbm)]
        channel = self._channel(dwell.frequency_hz)

        def add(limit_s: float | None) -> None:
            rospec = self._inventory.rospec(self._rospec, power_index, channel, limit_s)
            link.request("ADD_ROSPEC", ROSpec=rospec)

        self.mute()
        self._rospec, self._rospec_event, self._loaded = self._rospec + 1, "", True
        try:
            add(dwell.duration_s + OVERRUN_S if self._has_stop_trigger else None)
        except Refused:
            add(None)
            self._has_stop_trigger = False
            self._warn("takes no stop trigger, so it would go on transmitting if the link broke")
        link.request("ENABLE_ROSPEC", ROSpecID=self._rospec)

    def _run(self, link: Connection, duration_s: float) -> None:
        self._raise_trouble(link)
        early_s = time.monotonic() + duration_s
        link.request("START_ROSPEC", ROSpecID=self._rospec)

        def ended() -> bool:
            return self._rospec_event not in ("", "Start_of_ROSpec")

        link.listen(duration_s, lambda: bool(self._trouble) or ended())
        self._raise_trouble(link)
        if ended() and time.monotonic() < early_s:
            raise DeviceError(f"{link.name} ended the inventory before its time")
        try:
            link.request("STOP_ROSPEC", ROSpecID=self._rospec)
        except Refused:
            if not ended():  # Else the host stalled, and the stop trigger came first.
                raise
        self._raise_trouble(link)

    def mute(self) -> None:
        if not (self._loaded and self._link and self._heartbeat):
            return
        with self._heartbeat.lock:
            try:
                self._link.request("DELETE_ROSPEC", ROSpecID=_ALL)
            except Refused:
                with suppress(Refused):  # Interrupted before it was added.
                    self._link.request("DELETE_ROSPEC", ROSpecID=self._rospec)
            except DeviceError as error:
                if not self._has_stop_trigger:
                    raise DeviceError(f"{error}, and it takes no stop trigger") from error
            self._loaded = False

    def close(self) -> None:
        with suppress(DeviceError):
            self.mute()
        if self._heartbeat:
            self._heartbeat.stop()
        if self._link:
            with suppress(DeviceError):
                self._link.request("CLOSE_CONNECTION")
            self._link.close()
        self._link, self._heartbeat, self._loaded = None, None, False

    def _opened(self) -> tuple[Connection, Heartbeat]:
        if not (self._link and self._heartbeat):
            raise DeviceError("the LLRP reader is not open")
        return self._link, self._heartbeat

    def _idle(self, link: Connection) -> None:
        """Between dwells keepalives must still be acknowledged, or some readers hang up."""
        if link.is_open:
            link.listen(0)

    def _channel(self, frequency_hz: float) -> int:
        nearest = channel_near(self._channels_khz, frequency_hz, self.hops)
        return 1 if self.hops else self._channels_khz.index(nearest) + 1

    def _on_unasked(self, name: str, fields: Fields) -> None:
        if name != "RO_ACCESS_REPORT":
            self._on_event(fields["ReaderEventNotificationData"])
            return
        channels = self._channels_khz
        for tag in messages.sightings(fields):
            if not tag.epc:  # A blank tag names nobody.
                continue
            placed = self._placement.place(tag.rospec, tag.reader_s, time.monotonic())
            dwell, time_s = placed or (None, self.clock.now_s())
            hz = None
            if tag.channel and tag.channel <= len(channels):
                hz = channels[tag.channel - 1] * 1e3
            self._reads.append(Read(tag.epc, time_s, dwell, tag.rssi_dbm, tag.phase_deg, hz))

    def _on_event(self, event: Fields) -> None:
        reader_s = messages.event_time_s(event)
        if attempt := event.get("ConnectionAttemptEvent"):
            if self._greeting:
                self._warn("turned another client away")
            else:
                self._greeting = attempt["Status"]
                if reader_s is not None:
                    self._placement.synchronise(self._connecting_s, reader_s)
        if (rospec := event.get("ROSpecEvent")) and rospec["ROSpecID"] == self._rospec:
            self._rospec_event = rospec["EventType"]
            if self._rospec_event == "Start_of_ROSpec" and reader_s is not None:
                self._placement.started(self._rospec, reader_s)
        if event.get("AntennaEvent") == {
            "AntennaID": self.settings.antenna,
            "EventType": "Disconnected",
        }:
            self._trouble = self._no_antenna()
        if exception := event.get("ReaderExceptionEvent"):
            self._trouble = f"reports: {text(exception['Message'])}"
        if "ReportBufferOverflowErrorEvent" in event:
            self._trouble = "lost reads, as its report buffer overflowed; choose a slower mode"

    def _no_antenna(self) -> str:
        return f"finds no antenna on port {self.settings.antenna}; check the cable to the board"

    def _raise_trouble(self, link: Connection) -> None:
        trouble, self._trouble = self._trouble, ""
        if trouble:
            raise DeviceError(f"{link.name} {trouble}")

    def _warn(self, what: str) -> None:
        if what not in self._warned and self._link:
            self._warned.add(what)
            log.warning("%s %s", self._link.name, what)
