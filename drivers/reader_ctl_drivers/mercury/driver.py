"""A ThingMagic module as a tag reader: its region, ports and power, and one timed read a dwell.

Tested against our emulator and published frames. It has not met hardware.
"""

import math
import struct
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from random import Random
from typing import Any, Literal, NamedTuple

from pydantic import Field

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
from reader_ctl.control.regulation.limits import Limits
from reader_ctl_drivers.mercury import protocol
from reader_ctl_drivers.mercury.commands import Module, Refused
from reader_ctl_drivers.mercury.inventory import Inventory, TimedCarrier
from reader_ctl_drivers.mercury.protocol import GEN2, Op
from reader_ctl_drivers.reader_bench import ReaderBenchTest
from reader_ctl_drivers.reader_tables import (
    allowed_channels,
    channel_near,
    level_at_most,
    warn_of_single_level,
)
from reader_ctl_drivers.serial_line import SerialSettings

# A timed read can't be interrupted, so this is the longest that the carrier outlives a stop.
LONGEST_READ_S = 1.0


class _Region(NamedTuple):
    code: int
    channels_khz: range
    hop_stride: int


_REGIONS = {
    "na": _Region(0x01, range(902_750, 927_251, 250), 2),
    "na2": _Region(0x0D, range(917_400, 927_201, 200), 1),
    "eu3": _Region(0x08, range(865_700, 867_501, 100), 6),
}
_SESSION, _TARGET, _Q = 0x00, 0x01, 0x12
_TARGETS = {"A": b"\x01\x00", "B": b"\x01\x01", "dual": b"\x00\x00"}
_SHORTEST_READ_S = 0.001
_GROWTH = 1.5
"""Of the timed reads of one dwell. More would waste air at the end, and less on commands."""
_LAST_RSSI = b"\x01\x06\x00"
_PORT_READ_POWERS, _ONE_RECORD_A_TAG = b"\x04\x01", b"\x01\x0c\x01"
_MAX_PORT = 64


class MercurySettings(SerialSettings):
    """Without `region` it is "eu3" below 890 MHz. Above it is "na", or "na2" if it lacks that."""

    region: Literal["na", "na2", "eu3"] | None = None
    hop: bool = False
    antenna: int = Field(1, ge=1, le=_MAX_PORT)
    session: int = Field(0, ge=0, le=3)
    shortest_dwell_ms: float = Field(0, ge=0, le=1000)


class MercuryReader(Device[MercurySettings], TagReader, ReaderBenchTest):
    settings_type = MercurySettings
    reports_every_read = False
    carrier_on: TimedCarrier

    def __init__(self, settings: MercurySettings, folder: Path) -> None:
        super().__init__(settings, folder)
        self.carrier_on = TimedCarrier()
        self._connected: Module | None = None
        self._channels_khz: tuple[int, ...] = ()
        self._began_s = self._ended_s = 0.0
        self._prepared: dict[str, Any] = {}
        self._flags: tuple[int, str] | None = None

    def traits(self) -> ReaderTraits:
        channels_hz = tuple(1e3 * khz for khz in self._channels_khz)
        return ReaderTraits(
            shortest_dwell_s=max(self.settings.shortest_dwell_ms / 1e3, _SHORTEST_READ_S),
            hops=self.settings.hop,
            channels_hz=channels_hz if self.settings.hop else (),
            tunable_hz=channels_hz,
            switches_antennas=True,
            singulates=True,
        )

    @property
    def _module(self) -> Module:
        if self._connected is None:
            raise DeviceError("the ThingMagic module is not open")
        return self._connected

    def open(self) -> None:
        self.close()
        module = self._connected = Module(self.settings)
        module.take_over()
        self._inventory = Inventory(module, self.clock, self.carrier_on)
        most, least = struct.unpack_from(">3xhh", module.ask(Op.GET_POWER, b"\x01", size=7))
        # Some models round to half a decibel, which might be upwards.
        steps = range(math.ceil(least / 50), most // 50 + 1)
        self._levels_dbm = [step / 2 for step in steps] or [most / 100]
        if not least <= most or most <= 0:
            raise DeviceError(f"{module.name} offers no transmit power; is it a UHF module?")

    def snapshot(self) -> Mapping[str, Any]:
        version = self._module.version
        return {
            "hardware": version[4:8].hex(".").upper(),
            "firmware": version[12:16].hex(".").upper(),
            "power_dbm": [self._levels_dbm[0], self._levels_dbm[-1]],
            "hops": self.settings.hop,
            **self._prepared,
        }

    def prepare(self, context: Context) -> None:
        module = self._module
        module.ask(Op.SET_PROTOCOL, GEN2.to_bytes(2))
        self._choose_channels(context.scenario.array.frequency_mhz * 1e6, context.limits)
        self.check_antennas(context.antennas)
        self._flags = None
        session, target = self._use_flags(context.singulation)
        module.ask(Op.SET_GEN2, bytes([GEN2, _Q, 0]))  # Dynamic.
        # The highest of a tag's readings would rise with the length of the dwell.
        module.ask(Op.SET_OPTION, _LAST_RSSI, empty=protocol.TOO_NEW)
        self._prepared = {"rf_mode": module.link_profile(), "session": session, "target": target}
        # Programs that stream turn this off, and then a few tags fill the buffer.
        module.ask(Op.SET_OPTION, _ONE_RECORD_A_TAG, empty=protocol.TOO_NEW)
        self._find_levels()
        self._refuse_port_power(context.antennas or (self.settings.antenna,))

    def _use_flags(self, singulation: Singulation) -> tuple[int, str]:
        """Set the session and the target, and return them."""
        session = self.settings.session if singulation.session is None else singulation.session
        target = singulation.target or "dual"
        if (session, target) != self._flags:
            self._flags = None
            self._module.ask(Op.SET_GEN2, bytes([GEN2, _SESSION, session]))
            self._module.ask(Op.SET_GEN2, bytes([GEN2, _TARGET]) + _TARGETS[target])
            self._flags = session, target
        return session, target

    def _choose_channels(self, frequency_hz: float, limits: Limits | None) -> None:
        module = self._module
        stated = self.settings.region
        names = [stated] if stated else ["eu3"] if frequency_hz < 890e6 else ["na", "na2"]
        name = next(filter(self._takes_region, names), None)
        if name is None:
            others = " or ".join(f'"{other}"' for other in _REGIONS if self._takes_region(other))
            remedy = f"set reader.region = {others}" if others else "nor any other that we know"
            raise InputError(f"{module.name} lacks the region {names[0]}; {remedy}")
        region = _REGIONS[name]
        told = self._hop_table() if self.settings.hop else ()
        raster = region.channels_khz[:: region.hop_stride if self.settings.hop else 1]
        try:
            channels = allowed_channels(told or Random(0).sample(raster, len(raster)), limits)
            channel_near(channels, frequency_hz, self.settings.hop)
        except InputError as error:
            if name == names[0]:
                raise
            raise InputError(
                f"{module.name} has the region {name} but not na, so {error}"
            ) from None
        self._channels_khz = channels
        if self.settings.hop and channels != told:
            module.ask(Op.SET_CHANNELS, b"".join(khz.to_bytes(4) for khz in channels))

    def _takes_region(self, name: str) -> bool:
        """Setting a region also restores its hop table."""
        try:
            self._module.ask(Op.SET_REGION, bytes([_REGIONS[name].code]))
        except Refused as refusal:
            if refusal.status not in (protocol.NO_REGION, *protocol.TOO_NEW):
                raise
            return False
        return True

    def _hop_table(self) -> tuple[int, ...]:
        table = self._module.ask(Op.GET_CHANNELS, empty=protocol.TOO_NEW)
        return tuple(khz for (khz,) in struct.iter_unpack(">I", table[: len(table) // 4 * 4]))

    def check_antennas(self, antennas: Sequence[int]) -> None:
        if not antennas:
            self._use_port(self.settings.antenna)
        for port in antennas:
            lacking = InputError(f"front_end.antennas: {self._module.name} has no port {port}")
            if port > _MAX_PORT:
                raise lacking
            try:
                self._use_port(port)
            except Refused as refusal:
                if refusal.status in protocol.NO_PORT:
                    raise lacking from refusal
                raise DeviceError(f"port {port}: {refusal}") from refusal

    def _use_port(self, port: int) -> None:
        module = self._module
        ports, as_list = (bytes([port, port]), 0x02) if module.is_m6e else (bytes([port]), 0x82)
        module.ask(Op.SET_ANTENNA, ports)
        module.ask(Op.SET_ANTENNA, bytes([as_list]) + ports, empty=protocol.TOO_NEW)

    def _find_levels(self) -> None:
        """A module may state a range of power, and yet take only some of it."""
        ends = self._levels_dbm[-1], self._levels_dbm[0]
        if any(self._set_power(level) != level for level in ends):
            self._levels_dbm = sorted(set(map(self._set_power, self._levels_dbm)))
        warn_of_single_level(self._module.name, self._levels_dbm)

    def _refuse_port_power(self, ports: Sequence[int]) -> None:
        """A port's own power overrides the module's. A port without one shows 0 or the module's."""
        least_dbm = self._set_power(self._levels_dbm[0])
        rows = self._module.ask(Op.GET_ANTENNA, _PORT_READ_POWERS, empty=protocol.TOO_NEW)[2:]
        for port, centi_dbm in struct.iter_unpack(">Bh", rows[: len(rows) // 3 * 3]):
            if port in ports and centi_dbm > max(round(100 * least_dbm), 0):
                raise DeviceError(
                    f"{self._module.name} has {centi_dbm / 100:g} dBm set for port {port}, "
                    "which would override every codeword's power. Switch it off and on; if that "
                    "was saved, clear portReadPowerList with ThingMagic's tools"
                )

    def _set_power(self, level_dbm: float) -> float:
        """Returns the power that it then has."""
        centi_dbm = round(100 * level_dbm).to_bytes(2, signed=True)
        self._module.ask(Op.SET_POWER, centi_dbm, empty=protocol.BAD_POWER)
        told = self._module.ask(Op.GET_POWER, b"\x01", size=3)
        return int.from_bytes(told[1:3], signed=True) / 100

    def nearest_power_dbm(self, wanted_dbm: float) -> float:
        return level_at_most(self._levels_dbm, wanted_dbm)

    def read(self, dwell: Dwell) -> Sequence[Read]:
        self._began_s = time.monotonic()
        module = self._module
        port = dwell.antenna or self.settings.antenna
        channel_khz = channel_near(self._channels_khz, dwell.frequency_hz, self.settings.hop)
        # Set for each dwell, as a module may restart unnoticed into settings that were saved.
        if not self.settings.hop:
            module.ask(Op.SET_CHANNELS, channel_khz.to_bytes(4))
        if dwell.antenna:
            self._use_port(port)
        self._use_flags(dwell.singulation)
        level_dbm = self.nearest_power_dbm(dwell.power_dbm)
        if (actual_dbm := self._set_power(level_dbm)) != level_dbm:
            raise DeviceError(
                f"{module.name} is at {actual_dbm:g} dBm, not the {level_dbm:g} it was set to"
            )
        if quiet_s := dwell.singulation.quiet_s:
            reads = self._read_until_quiet(dwell, port, quiet_s)
        else:
            parts = math.ceil(dwell.duration_s / LONGEST_READ_S)
            part_ms = max(round(1e3 * dwell.duration_s / parts), 1)
            reads = [r for _ in range(parts) for r in self._inventory.read(dwell, port, part_ms)]
        self._ended_s = time.monotonic()
        return reads

    def _read_until_quiet(self, dwell: Dwell, port: int, quiet_s: float) -> list[Read]:
        """A timed read can't be stopped, so it takes ever longer ones until one ends in silence."""
        end_s = self._began_s + dwell.duration_s
        part_s = min(quiet_s, dwell.duration_s)
        reads: list[Read] = []
        while True:
            start_s = self.clock.now_s()
            found = self._inventory.read(dwell, port, max(round(1e3 * part_s), 1))
            reads += found
            if not found or start_s + part_s - max(read.time_s for read in found) > quiet_s:
                return reads
            left_s = end_s - time.monotonic()
            if left_s <= 0:
                return reads
            part_s = min(_GROWTH * part_s, LONGEST_READ_S, left_s)

    def ping(self) -> None:
        self._module.ask(Op.GET_VERSION)

    def latencies_s(self) -> tuple[float, float]:
        """The module times the read itself, so its set-up is the start and its fetch the stop."""
        carrier = self.carrier_on
        return carrier.since_s - self._began_s, max(self._ended_s - carrier.planned_end_s, 0)

    def mute(self) -> None:
        """The carrier is on only during a timed read, so an interrupted one is waited out."""
        time.sleep(max(self.carrier_on.until_s - time.monotonic(), 0))

    def close(self) -> None:
        self.mute()
        if self._connected:
            self._connected.line.close()
        self._connected = None
