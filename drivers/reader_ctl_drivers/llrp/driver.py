"""An LLRP reader as a tag reader: one ROSpec added, started, stopped and deleted per dwell.

Tested against our emulator, llrpkit's, and messages recorded from an Impinj reader. It has not
met hardware.
"""

import secrets
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from threading import Event
from typing import Any

from reader_ctl.control.devices import (
    Context,
    Device,
    DeviceError,
    Dwell,
    InputError,
    Read,
    TagReader,
)
from reader_ctl_drivers.heartbeat import Heartbeat
from reader_ctl_drivers.llrp import messages, transport
from reader_ctl_drivers.llrp.connection import (
    ROSPEC_STATES,
    Connection,
    Fields,
    Refused,
    message_class,
)
from reader_ctl_drivers.llrp.events import Events, Progress
from reader_ctl_drivers.llrp.placement import Placement
from reader_ctl_drivers.llrp.settings import LlrpSettings
from reader_ctl_drivers.llrp.timing import OVERRUN_S, DwellTimer
from reader_ctl_drivers.reader_tables import (
    allowed_channels,
    channel_near,
    level_at_most,
    warn_of_single_level,
    warn_of_single_target,
)
from reader_ctl_drivers.warn_once import WarnOnce

__all__ = ["LlrpReader", "LlrpSettings"]

_ALL, _POPULATION = 0, 32


class LlrpReader(Device[LlrpSettings], TagReader):
    settings_type = LlrpSettings
    switches_antennas = True
    carrier_on: Event

    def __init__(self, settings: LlrpSettings, folder: Path) -> None:
        super().__init__(settings, folder)
        self.carrier_on = Event()
        self._name, self._warn_once = transport.name_of(settings), WarnOnce()
        self._link: Connection | None = None
        self._heartbeat: Heartbeat | None = None
        # Reports that the reader kept from an earlier process must not carry an ID of ours.
        self._rospec = secrets.randbelow(1 << 30)
        self._loaded = False
        self._has_stop_trigger = True

    def open(self) -> None:
        self.close()
        settings = self.settings
        self._placement, self._reads = Placement(), list[Read]()
        self._events = Events(settings.check_antenna, self._warn)
        self._table_khz: tuple[int, ...] = ()
        self._accepted_ports: set[int] = set()
        link = self._connect()
        self._timer = DwellTimer(link, self._events, self._warn)
        # Some readers refuse these when there is nothing to delete. A leftover AccessSpec would
        # write to the tags that we read.
        with suppress(Refused):
            link.request("DELETE_ROSPEC", ROSpecID=_ALL)
        with suppress(Refused):
            link.request("DELETE_ACCESSSPEC", AccessSpecID=_ALL)
        self._identify(link)
        self._check_settings(link)
        self._inventory = messages.Inventory(
            settings.session, settings.mode, _POPULATION, self._capabilities.hop_table, self._impinj
        )
        # What a ROSpec leaves out comes from the reader's configuration, where another program
        # may have left a tag filter, a limit on RSSI or a list of channels.
        try:
            link.request("SET_READER_CONFIG", ResetToFactoryDefaults=True)
        except Refused:
            self._warn("keeps its configuration, so a filter that was left there would hide tags")
        link.request("SET_READER_CONFIG", **messages.configuration(settings.timeout_s / 3))
        self._heartbeat = Heartbeat(settings.timeout_s / 3, lambda: self._idle(link))

    def _connect(self) -> Connection:
        settings, events = self.settings, self._events
        message_class()  # A missing library is told before the reader is touched.
        self._connecting_s = time.monotonic()
        socket = transport.connect(settings, self.folder)
        link = self._link = Connection(socket, self._name, settings.timeout_s, self._on_unasked)
        try:
            link.await_(lambda: bool(events.greeting), "the connection")
        except DeviceError as error:
            # A TLS server waits for the client to speak first, and an LLRP client for the reader.
            may_be_tls = not settings.tls and link.may_be_tls
            if may_be_tls and (offered := transport.offered_fingerprint(settings)):
                raise DeviceError(
                    f"{self._name} expects TLS, and the rig file asks for plain LLRP. Name its "
                    f"authority in reader.ca_file, or {transport.how_to_pin(offered)}"
                ) from error
            raise
        if events.greeting != "Success":
            link.close()
            if "already exists)" in events.greeting and "other than" not in events.greeting:
                raise DeviceError(
                    f"another client holds {self._name}; close that program, or restart the reader"
                )
            raise DeviceError(f"{self._name} turned the connection down; restart it")
        return link

    def _identify(self, link: Connection) -> None:
        fields = link.request("GET_READER_CAPABILITIES", RequestedData=_ALL)
        try:
            capabilities = self._capabilities = messages.capabilities(fields)
        except LookupError as error:
            raise DeviceError(
                f"{self._name} leaves {error} out of its capabilities; is its region set?"
            ) from error
        self._table_khz, self.hops = capabilities.channels_khz, capabilities.hop_table is not None
        self.channels_hz = (
            tuple(1e3 * khz for khz in capabilities.channels_khz) if self.hops else ()
        )
        self._impinj = False
        if capabilities.manufacturer == messages.IMPINJ:
            with suppress(Refused):
                link.request("IMPINJ_ENABLE_EXTENSIONS")
                self._impinj = True

    def _check_settings(self, link: Connection) -> None:
        settings, capabilities = self.settings, self._capabilities
        if settings.antenna > capabilities.antennas:
            raise InputError(f"antenna: {self._name} has ports 1 to {capabilities.antennas}")
        if settings.mode is not None and settings.mode not in capabilities.modes:
            raise InputError(f"mode: {self._name} has {', '.join(map(str, capabilities.modes))}")
        if (
            self._read_state(link)
            .get("EventsAndReports", {})
            .get("HoldEventsAndReportsUponReconnect")
        ):
            link.send("ENABLE_EVENTS_AND_REPORTS")
            self._read_state(link)  # What it held comes first.

    def _read_state(self, link: Connection) -> Fields:
        state = link.request("GET_READER_CONFIG", RequestedData=_ALL)
        self._unconnected = messages.unconnected_ports(state)
        return state

    def snapshot(self) -> Mapping[str, Any]:
        capabilities = self._capabilities
        return {
            "manufacturer": capabilities.manufacturer,
            "model": capabilities.model,
            "firmware": capabilities.firmware,
            "antennas": capabilities.antennas,
            "unconnected_ports": self._unconnected,
            "power_dbm": [min(capabilities.power_indices), max(capabilities.power_indices)],
            "band_mhz": [
                min(capabilities.channels_khz) / 1e3,
                max(capabilities.channels_khz) / 1e3,
            ],
            "hops": self.hops,
            "modes": list(capabilities.modes),
            "impinj_extensions": self._impinj,
        }

    def prepare(self, context: Context) -> None:
        settings, (_, heartbeat) = self.settings, self._opened()
        # A hop table is the reader's own, and cannot be narrowed.
        self._channels_khz = allowed_channels(
            self._table_khz, None if self.hops else context.limits
        )
        self.tunable_hz = tuple(1e3 * khz for khz in self._channels_khz)
        self._channel(context.scenario.array.frequency_mhz * 1e6)
        warn_of_single_level(self._name, self._capabilities.power_indices)
        if not self._impinj:
            warn_of_single_target(settings.session)
        # One beam sees few, and the reader adapts.
        population = min(len(context.tags), _POPULATION) or _POPULATION
        self._inventory = replace(self._inventory, population=population)
        with heartbeat.lock:
            self._placement.disown()
            self._reads.clear()
        self.check_antennas(context.antennas)

    def check_antennas(self, antennas: Sequence[int]) -> None:
        events, (link, heartbeat) = self._events, self._opened()
        with heartbeat.lock:
            self._check_ports(link, [port for port in antennas if port not in self._accepted_ports])
            self._read_state(link)
            events.ports, events.trouble = frozenset(antennas or [self.settings.antenna]), ""
            for port in sorted(events.ports.intersection(self._unconnected), reverse=True):
                events.no_antenna(port)
            self._timer.raise_trouble()

    def _check_ports(self, link: Connection, ports: Sequence[int]) -> None:
        """Against the reader's capabilities, and by offering it a ROSpec that is never enabled."""
        capabilities, key = self._capabilities, f"front_end.antennas: {self._name}"
        for port in ports:
            if port > capabilities.antennas:
                raise InputError(f"{key} has ports 1 to {capabilities.antennas}, and no {port}")
            if capabilities.is_atr7000 and not any(port in ids for ids in messages.ATR7000_BEAMS):
                beams = ", ".join(f"{ids[0]} to {ids[-1]}" for ids in messages.ATR7000_BEAMS)
                raise InputError(f"{key} is an ATR7000, which reads on {beams}, and not on {port}")
        least_index = capabilities.power_indices[min(capabilities.power_indices)]
        for port in ports:
            self._rospec += 1
            rospec = self._inventory.rospec(self._rospec, port, least_index, 1, None)
            try:
                link.request("ADD_ROSPEC", ROSpec=rospec)
            except Refused as refusal:
                if refusal.is_busy:
                    raise
                raise InputError(f"front_end.antennas: port {port}: {refusal}") from refusal
            link.request("DELETE_ROSPEC", ROSpecID=self._rospec)
            self._accepted_ports.add(port)

    def nearest_power_dbm(self, wanted_dbm: float) -> float:
        return level_at_most(self._capabilities.power_indices, wanted_dbm)

    def read(self, dwell: Dwell) -> Sequence[Read]:
        link, heartbeat = self._opened()
        port = dwell.antenna or self.settings.antenna
        with heartbeat.lock:
            heartbeat.check()
            self._load(link, dwell, port)
            window = self._placement.begin(
                self._rospec, dwell.number, time.monotonic(), self.clock.now_s(), port
            )
            try:
                self._timer.start()
                self.carrier_on.set()
                self._timer.hold(dwell.duration_s)
                self.carrier_on.clear()
                self._timer.stop(dwell.duration_s)
                link.request("DELETE_ROSPEC", ROSpecID=self._rospec)
                self._loaded = False
                self._timer.raise_trouble()
            except BaseException:
                window.dwell = None  # The dwell will be tried again under the same number.
                self._reads = [read for read in self._reads if read.dwell != dwell.number]
                raise
            finally:
                self.carrier_on.clear()
                window.end_s = min(window.end_s, time.monotonic())
                window.takes_reports = self._events.progress.ended
            reads, self._reads = self._reads, []
            return reads

    def _load(self, link: Connection, dwell: Dwell, port: int) -> None:
        power_index = self._capabilities.power_indices[self.nearest_power_dbm(dwell.power_dbm)]
        channel, limit_s = self._channel(dwell.frequency_hz), dwell.duration_s + OVERRUN_S

        def add(limit_s: float | None) -> None:
            rospec = self._inventory.rospec(self._rospec, port, power_index, channel, limit_s)
            link.request("ADD_ROSPEC", ROSpec=rospec)

        def takes_trigger() -> bool:
            try:
                add(limit_s)
            except Refused as refusal:
                if refusal.is_busy:
                    raise
                add(None)
                return False
            return True

        self.mute()
        self._rospec, self._loaded = self._rospec + 1, True
        self._events.progress = Progress(self._rospec)
        # Every dwell asks for the stop trigger. A first refusal may have had another cause that
        # has passed, so it is believed only when it repeats.
        has_trigger = takes_trigger()
        if not has_trigger and self._has_stop_trigger:
            link.request("DELETE_ROSPEC", ROSpecID=self._rospec)
            has_trigger = takes_trigger()
        self._has_stop_trigger = has_trigger
        if not has_trigger:
            self._warn("takes no stop trigger, so it would go on transmitting if the link broke")
        link.request("ENABLE_ROSPEC", ROSpecID=self._rospec)

    def mute(self) -> None:
        if not (self._loaded and self._link and self._heartbeat):
            return
        with self._heartbeat.lock:
            try:
                try:
                    self._link.request("DELETE_ROSPEC", ROSpecID=_ALL)
                except Refused:
                    with suppress(Refused):  # Interrupted before it was added.
                        self._link.request("DELETE_ROSPEC", ROSpecID=self._rospec)
                if self._events.progress.running_s:
                    self._timer.await_end()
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
        return 1 if self.hops else self._table_khz.index(nearest) + 1

    def _on_unasked(self, name: str, fields: Fields) -> None:
        progress = self._events.progress
        if name == ROSPEC_STATES:
            progress.is_listed_active = progress.rospec in fields["Active"]
        elif name == "RO_ACCESS_REPORT":
            for sighting in messages.sightings(fields):
                self._on_sighting(sighting, progress)
        else:
            self._on_event(fields["ReaderEventNotificationData"], progress)

    def _on_event(self, event: Fields, progress: Progress) -> None:
        greeted, announced, ended = self._events.greeting, progress.announced, progress.ended
        self._events.take(event)
        reader_s, now_s = messages.event_time_s(event), time.monotonic()
        if self._events.greeting != greeted and reader_s is not None:
            self._placement.synchronise(self._connecting_s, reader_s)
        if progress.announced != announced and reader_s is not None:
            self._placement.started(progress.rospec, reader_s, now_s)
        if progress.ended != ended:
            self._placement.ended(progress.rospec, reader_s, now_s)

    def _on_sighting(self, tag: messages.Sighting, progress: Progress) -> None:
        if tag.rospec == progress.rospec:
            progress.is_running()
        told = self._placement.port_of(tag.rospec)
        if told and tag.antenna not in (None, told):
            self._events.trouble = (
                f"was told to read on port {told}, and reports a tag from port {tag.antenna}"
            )
        if not tag.epc:  # A blank tag names nobody.
            return
        placed = self._placement.place(tag.rospec, tag.reader_s, time.monotonic(), tag.antenna)
        dwell, time_s = placed or (None, self.clock.now_s())
        if tag.rospec is None and not self._events.has_rospec_events:
            progress.has_stray_reports |= placed is None
            if placed:
                progress.is_running()
        hz = None
        if tag.channel and tag.channel <= len(self._table_khz):
            hz = self._table_khz[tag.channel - 1] * 1e3
        self._reads.append(
            Read(tag.epc, time_s, dwell, tag.rssi_dbm, tag.phase_deg, hz, tag.antenna)
        )

    def _warn(self, what: str) -> None:
        self._warn_once(f"{self._name} {what}")
