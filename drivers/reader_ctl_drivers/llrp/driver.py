"""An LLRP reader as a tag reader.

Tested against our emulator, llrpkit's, and messages recorded from an Impinj reader. It has not
met hardware.
"""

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
    ReaderTraits,
    Singulation,
    TagReader,
)
from reader_ctl.warn_once import WarnOnce
from reader_ctl_drivers.heartbeat import Heartbeat
from reader_ctl_drivers.llrp import messages, transport
from reader_ctl_drivers.llrp.codec import message_class
from reader_ctl_drivers.llrp.connection import Connection, Fields, Refused
from reader_ctl_drivers.llrp.dwells import Dwells, UntimedPorts
from reader_ctl_drivers.llrp.events import Events
from reader_ctl_drivers.llrp.greeting import await_greeting
from reader_ctl_drivers.llrp.inventory import AiSpec, Inventory
from reader_ctl_drivers.llrp.reports import Reports
from reader_ctl_drivers.llrp.rospecs import ALL, RoSpecs
from reader_ctl_drivers.llrp.settings import LlrpSettings
from reader_ctl_drivers.llrp.timing import DwellTimer
from reader_ctl_drivers.reader_bench import ReaderBenchTest
from reader_ctl_drivers.reader_tables import (
    WITHOUT_FLAGS,
    allowed_channels,
    channel_near,
    level_at_most,
    warn_of_single_level,
    warn_of_single_target,
    with_prefix,
)

__all__ = ["LlrpReader", "LlrpSettings"]

_POPULATION = 32
_IDENTIFICATION = 1
_AUTOSET_DWELL_S = 0.15
"""In an autoset mode an Impinj reads in bursts about 100 ms apart."""
_MOST_CONDUCTED_DBM = 33
"""No reader's port gives more, so a table that goes higher is in EIRP."""


class LlrpReader(Device[LlrpSettings], TagReader, ReaderBenchTest):
    settings_type = LlrpSettings
    carrier_on: Event

    def __init__(self, settings: LlrpSettings, folder: Path) -> None:
        super().__init__(settings, folder)
        self.carrier_on = Event()
        self._name = transport.name_of(settings)
        self._warn_once = WarnOnce()
        self._traits = ReaderTraits(switches_antennas=True, singulates=True)
        self._singulation = Singulation()
        self._times_ports = True
        self._link: Connection | None = None
        self._heartbeat: Heartbeat | None = None

    def open(self) -> None:
        self.close()
        settings = self.settings
        self._events = Events(settings.check_antenna, self._warn)
        message_class()  # A missing library is told before the reader is touched.
        self._reports = Reports(self._events, self.clock)
        socket = transport.connect(settings, self.folder)
        link = self._link = Connection(socket, self._name, settings.timeout_s, self._reports.take)
        await_greeting(link, self._events, settings)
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
        self._rospecs = RoSpecs(link, self._capabilities, self._inventory(), self._warn)
        self._dwells = Dwells(
            link,
            self._events,
            self._reports,
            self._rospecs,
            self._timer,
            self.clock,
            self.carrier_on,
        )
        # What a ROSpec leaves out comes from the reader's configuration, where another program
        # may have left a tag filter, a limit on RSSI or a list of channels.
        try:
            link.request("SET_READER_CONFIG", ResetToFactoryDefaults=True)
        except Refused:
            self._warn("keeps its configuration, so a filter that was left there would hide tags")
        link.request("SET_READER_CONFIG", **messages.configuration(settings.timeout_s / 3))
        self._find_mode(link)
        self._declare_traits()
        self._heartbeat = Heartbeat(settings.timeout_s / 3, lambda: self._idle(link))

    def _inventory(self) -> Inventory:
        capabilities = self._capabilities
        mode = self.settings.mode
        if mode is None and capabilities.manufacturer == messages.IMPINJ:
            mode = capabilities.steady_mode  # It leaves the factory in an autoset mode.
        return Inventory(
            session=self.settings.session,
            mode=mode,
            population=_POPULATION,
            hop_table=capabilities.hop_table,
            impinj=self._impinj,
            state_aware=capabilities.state_aware,
        )

    def _find_mode(self, link: Connection) -> None:
        number = self._rospecs.inventory.mode
        if number is None:
            number = messages.configured_mode(self._read_state(link))
        self._mode = None if number is None else self._capabilities.modes.get(number)
        self._mode_name = str(self._mode or ("not reported" if number is None else number))

    def _declare_traits(self) -> None:
        settings, capabilities = self.settings, self._capabilities
        hops = capabilities.hop_table is not None
        is_eirp = capabilities.is_atr7000 and max(capabilities.power_indices) > _MOST_CONDUCTED_DBM
        shortest_s = _AUTOSET_DWELL_S if self._mode and self._mode.is_autoset else 0
        self._traits = replace(
            self._traits,
            shortest_dwell_s=settings.shortest_dwell_ms / 1e3 or shortest_s,
            hops=hops,
            channels_hz=tuple(1e3 * khz for khz in capabilities.channels_khz) if hops else (),
            phase_rises_with_range=capabilities.manufacturer == messages.IMPINJ,
            power_is_eirp=is_eirp if settings.power_is_eirp is None else settings.power_is_eirp,
        )

    def traits(self) -> ReaderTraits:
        return self._traits

    def _identify(self, link: Connection) -> None:
        fields = link.request("GET_READER_CAPABILITIES", RequestedData=ALL)
        try:
            capabilities = self._capabilities = messages.capabilities(fields)
        except LookupError as error:
            raise DeviceError(
                f"{self._name} leaves {error} out of its capabilities; is its region set?"
            ) from error
        self._reports.channels_khz = capabilities.channels_khz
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
        holding = self._read_state(link).get("EventsAndReports", {})
        if holding.get("HoldEventsAndReportsUponReconnect"):
            link.send("ENABLE_EVENTS_AND_REPORTS")
            self._read_state(link)  # What it held comes first.

    def _read_state(self, link: Connection) -> Fields:
        state = link.request("GET_READER_CONFIG", RequestedData=ALL)
        self._unconnected = messages.unconnected_ports(state)
        return state

    def snapshot(self) -> Mapping[str, Any]:
        capabilities = self._capabilities
        session = self._rospecs.inventory.session_of(self._singulation)
        own_target = "dual" if self._impinj or session == 0 else "A"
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
            "power_is_eirp": self._traits.power_is_eirp,
            "hops": self._traits.hops,
            "modes": list(capabilities.modes),
            "rf_mode": self._mode_name,
            "rf_mode_autoset": bool(self._mode and self._mode.is_autoset),
            "session": session,
            "target": self._singulation.target or own_target,
            "impinj_extensions": self._impinj,
        }

    def prepare(self, context: Context) -> None:
        _, heartbeat = self._opened()
        # A hop table is the reader's own, and cannot be narrowed.
        self._channels_khz = allowed_channels(
            self._capabilities.channels_khz, None if self._traits.hops else context.limits
        )
        self._channel(context.scenario.array.frequency_mhz * 1e6)
        if self._traits.power_is_eirp and not context.antennas:
            raise InputError(
                f'{self._name} forms its own beams, so it needs front_end.driver = "ports"'
            )
        warn_of_single_level(self._name, self._capabilities.power_indices)
        # One beam sees few, and the reader adapts.
        population = min(len(context.tags), _POPULATION) or _POPULATION
        self._rospecs.inventory = replace(self._rospecs.inventory, population=population)
        self.check_antennas(context.antennas)
        ports = context.antennas or (self.settings.antenna,)
        with heartbeat.lock:
            self._reports.placement.disown()
            self._reports.reads.clear()
            if self._capabilities.manufacturer == messages.ZEBRA:
                self._rospecs.ask_for_zebras_phase(ports[0])
            self._check_singulation(context.singulation, ports[0])
            self._singulation = context.singulation
            self._traits = replace(
                self._traits,
                tunable_hz=tuple(1e3 * khz for khz in self._channels_khz),
                ports_at_once=self._ports_at_once(ports),
            )

    def _check_singulation(self, singulation: Singulation, port: int) -> None:
        inventory = self._rospecs.inventory
        self._require_target(singulation)
        if singulation != Singulation() and (refusal := self._rospecs.offer([port], singulation)):
            raise InputError(f"the session, the target or the EPC prefix: {refusal}")
        if not (self._impinj or singulation.target):
            warn_of_single_target(inventory.session_of(singulation))

    def _require_target(self, singulation: Singulation) -> None:
        inventory = self._rospecs.inventory
        if not inventory.can_do(singulation):
            raise InputError(
                f"{self._name} can't be set to target {singulation.target} in session "
                f"{inventory.session_of(singulation)}. {WITHOUT_FLAGS}"
            )

    def _ports_at_once(self, ports: Sequence[int]) -> int:
        link, _ = self._opened()
        most = min(len(ports), self._capabilities.aispecs)
        if most < 2 or not (link.is_slow and self._times_ports):
            return 1
        return 1 if self._rospecs.offer(ports[:most], self._singulation, stay_s=0.05) else most

    def check_antennas(self, antennas: Sequence[int]) -> None:
        events = self._events
        link, heartbeat = self._opened()
        with heartbeat.lock:
            self._rospecs.check_ports(antennas)
            self._read_state(link)
            events.ports = frozenset(antennas or [self.settings.antenna])
            events.trouble = ""
            for port in sorted(events.ports.intersection(self._unconnected), reverse=True):
                events.no_antenna(port)
            self._timer.raise_trouble()

    def nearest_power_dbm(self, wanted_dbm: float) -> float:
        return level_at_most(self._capabilities.power_indices, wanted_dbm)

    def read(self, dwell: Dwell) -> Sequence[Read]:
        selected_s = time.monotonic()
        _, heartbeat = self._opened()
        self._require_target(dwell.singulation)
        with heartbeat.lock:
            heartbeat.check()
            self.mute()
            if dwell.parts:
                reads = self._read_parts(dwell, selected_s)
            else:
                reads = self._dwells.run(dwell, [self._stay(dwell)], selected_s)
        return with_prefix(reads, dwell.singulation.epc_prefix, self._name, self._warn_once)

    def _read_parts(self, dwell: Dwell, selected_s: float) -> list[Read]:
        if self._times_ports:
            stays = [self._stay(part, part.duration_s) for part in dwell.parts]
            try:
                reads = self._dwells.run(dwell, stays, selected_s)
            except UntimedPorts:
                self._times_ports = False
                self._warn("does not time a sweep of ports itself, so each dwell costs requests")
            else:
                self.spans_s = self._dwells.spans_s(dwell.parts, reads)
                return reads
        reads = []
        spans_s = []
        for part in dwell.parts:
            start_s = self.clock.now_s()
            reads += self.read(part)
            spans_s.append((start_s, self.clock.now_s()))
        self.spans_s = spans_s
        return reads

    def _stay(self, dwell: Dwell, duration_s: float | None = None) -> AiSpec:
        return AiSpec(
            dwell.antenna or self.settings.antenna,
            self._capabilities.power_indices[self.nearest_power_dbm(dwell.power_dbm)],
            self._channel(dwell.frequency_hz),
            duration_s,
        )

    def ping(self) -> None:
        link, heartbeat = self._opened()
        with heartbeat.lock:
            link.request("GET_READER_CONFIG", RequestedData=_IDENTIFICATION)

    def latencies_s(self) -> tuple[float, float]:
        return self._timer.start_latency_s, self._timer.stop_latency_s

    def mute(self) -> None:
        if not (self._heartbeat and self._rospecs.may_run):
            return
        with self._heartbeat.lock:
            try:
                self._rospecs.delete_any()
                if self._events.progress.running_s:
                    self._timer.await_end()
            except DeviceError as error:
                if not self._rospecs.has_stop_trigger:
                    raise DeviceError(f"{error}, and it takes no stop trigger") from error
            self._rospecs.may_run = False

    def close(self) -> None:
        with suppress(DeviceError):
            self.mute()
        if self._heartbeat:
            self._heartbeat.stop()
            with suppress(DeviceError):
                self._rospecs.discard()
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
        hops = self._traits.hops
        nearest = channel_near(self._channels_khz, frequency_hz, hops)
        return 1 if hops else self._capabilities.channels_khz.index(nearest) + 1

    def _warn(self, what: str) -> None:
        self._warn_once(f"{self._name} {what}")
