"""An LLRP reader as a tag reader: one ROSpec added, started, stopped and deleted per dwell.

Tested against our emulator, llrpkit's, and messages recorded from an Impinj reader. It has not
met hardware.
"""

import math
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
from reader_ctl.warn_once import WarnOnce
from reader_ctl_drivers.heartbeat import Heartbeat
from reader_ctl_drivers.llrp import messages, transport
from reader_ctl_drivers.llrp.connection import (
    Connection,
    Fields,
    Refused,
    message_class,
)
from reader_ctl_drivers.llrp.events import Events, Progress
from reader_ctl_drivers.llrp.reports import Reports
from reader_ctl_drivers.llrp.rospecs import ALL, RoSpecs
from reader_ctl_drivers.llrp.settings import LlrpSettings
from reader_ctl_drivers.llrp.timing import OVERRUN_S, DwellTimer
from reader_ctl_drivers.reader_tables import (
    allowed_channels,
    channel_near,
    level_at_most,
    warn_of_single_level,
    warn_of_single_target,
)

__all__ = ["LlrpReader", "LlrpSettings"]

_POPULATION = 32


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

    def open(self) -> None:
        self.close()
        settings = self.settings
        self._events = Events(settings.check_antenna, self._warn)
        link = self._connect()
        self._timer = DwellTimer(link, self._events, self._reports, self._warn)
        # Some readers refuse these when there is nothing to delete. A leftover AccessSpec would
        # write to the tags that we read.
        for kind in ("ROSpec", "AccessSpec"):
            try:
                link.request(f"DELETE_{kind.upper()}", **{f"{kind}ID": ALL})
            except Refused as refusal:
                if refusal.is_busy:
                    raise
        self._identify(link)
        self._check_settings(link)
        inventory = messages.Inventory(
            settings.session, settings.mode, _POPULATION, self._capabilities.hop_table, self._impinj
        )
        self._rospecs = RoSpecs(link, self._capabilities, inventory, self._warn)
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
        reports = self._reports = Reports(events, self.clock)
        socket = transport.connect(settings, self.folder)
        link = self._link = Connection(socket, self._name, settings.timeout_s, reports.take)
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
        fields = link.request("GET_READER_CAPABILITIES", RequestedData=ALL)
        try:
            capabilities = self._capabilities = messages.capabilities(fields)
        except LookupError as error:
            raise DeviceError(
                f"{self._name} leaves {error} out of its capabilities; is its region set?"
            ) from error
        self._reports.channels_khz = capabilities.channels_khz
        self.hops = capabilities.hop_table is not None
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
        state = link.request("GET_READER_CONFIG", RequestedData=ALL)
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
            self._capabilities.channels_khz, None if self.hops else context.limits
        )
        self.tunable_hz = tuple(1e3 * khz for khz in self._channels_khz)
        self._channel(context.scenario.array.frequency_mhz * 1e6)
        warn_of_single_level(self._name, self._capabilities.power_indices)
        if not self._impinj:
            warn_of_single_target(settings.session)
        # One beam sees few, and the reader adapts.
        population = min(len(context.tags), _POPULATION) or _POPULATION
        self._rospecs.inventory = replace(self._rospecs.inventory, population=population)
        with heartbeat.lock:
            self._reports.placement.disown()
            self._reports.reads.clear()
        self.check_antennas(context.antennas)

    def check_antennas(self, antennas: Sequence[int]) -> None:
        events, (link, heartbeat) = self._events, self._opened()
        with heartbeat.lock:
            self._rospecs.check_ports(antennas)
            self._read_state(link)
            events.ports, events.trouble = frozenset(antennas or [self.settings.antenna]), ""
            for port in sorted(events.ports.intersection(self._unconnected), reverse=True):
                events.no_antenna(port)
            self._timer.raise_trouble()

    def nearest_power_dbm(self, wanted_dbm: float) -> float:
        return level_at_most(self._capabilities.power_indices, wanted_dbm)

    def read(self, dwell: Dwell) -> Sequence[Read]:
        (_, heartbeat), selected_s = self._opened(), time.monotonic()
        rospecs, reports, timer = self._rospecs, self._reports, self._timer
        port, power_dbm = (
            dwell.antenna or self.settings.antenna,
            self.nearest_power_dbm(dwell.power_dbm),
        )
        channel = self._channel(dwell.frequency_hz)
        with heartbeat.lock:
            heartbeat.check()
            self.mute()
            progress = self._events.progress = Progress(rospecs.number + 1)
            rospecs.load(port, power_dbm, channel, dwell.duration_s + OVERRUN_S)
            window = reports.placement.begin(
                rospecs.number, dwell.number, time.monotonic(), self.clock.now_s(), port, selected_s
            )
            try:
                timer.start()
                self.carrier_on.set()
                timer.hold(dwell.duration_s)
                self.carrier_on.clear()
                timer.stop(dwell.duration_s)
                rospecs.delete()
                spare_s = (dwell.latest_end_s or math.inf) - self.clock.now_s()
                timer.await_late_reports(window, spare_s / 2)
                timer.raise_trouble()
            except BaseException:
                window.dwell = None  # The dwell will be tried again under the same number.
                reports.reads = [read for read in reports.reads if read.dwell != dwell.number]
                raise
            finally:
                self.carrier_on.clear()
                window.close(time.monotonic(), progress.ended, ran=bool(progress.running_s))
            reads, reports.reads = reports.reads, []
            return reads

    def mute(self) -> None:
        if not (self._heartbeat and self._rospecs.is_loaded):
            return
        with self._heartbeat.lock:
            try:
                self._rospecs.delete_any()
                if self._events.progress.running_s:
                    self._timer.await_end()
            except DeviceError as error:
                if not self._rospecs.has_stop_trigger:
                    raise DeviceError(f"{error}, and it takes no stop trigger") from error
            self._rospecs.is_loaded = False

    def close(self) -> None:
        with suppress(DeviceError):
            self.mute()
        if self._heartbeat:
            self._heartbeat.stop()
        if self._link:
            with suppress(DeviceError):
                self._link.request("CLOSE_CONNECTION")
            self._link.close()
            if lost := sum(read.dwell is not None for read in self._reports.reads):
                self._warn(f"reported {lost} of its reads after the last dwell; they are left out")
        self._link = self._heartbeat = None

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
        return 1 if self.hops else self._capabilities.channels_khz.index(nearest) + 1

    def _warn(self, what: str) -> None:
        self._warn_once(f"{self._name} {what}")
