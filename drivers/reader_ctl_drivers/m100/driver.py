"""An M100 or R200 module as a tag reader: start its rounds, listen, and stop them.

Tested against our emulator and published frames. It has not met hardware.
"""

import math
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from threading import Event
from typing import Any, Literal, Self

from pydantic import Field, model_validator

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
from reader_ctl_drivers.m100 import protocol
from reader_ctl_drivers.m100.commands import Module, Refused
from reader_ctl_drivers.m100.protocol import Op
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
from reader_ctl_drivers.serial_line import TRIES, NoAnswer, SerialSettings

_US, _EU = 2, 3
_ALWAYS_SELECT, _NEVER_SELECT = b"\x00", b"\x01"
_ALL_CHANNELS = b"\x00"
_CHANNELS_KHZ = {_US: range(902_250, 927_751, 500), _EU: range(865_100, 867_901, 200)}
# No round is shorter, as tags need longer than this to power up. Asking for few more rounds than
# can fit the dwell makes the module stop by itself if the host is gone.
_SHORTEST_ROUND_S, _SPARE_ROUNDS = 1e-3, 20
_EMPTY_SLOT_S = 3e-4
# Answers must span the dwell, but for this much at either end: a time, or a share if that is less.
_SLACK_S, _SLACK_SHARE = 0.05, 0.25


class M100Settings(SerialSettings):
    """The module can't be asked for its range of power, and it doesn't adapt `q`.

    `extra_gain_db` is how much more it delivers than it reports.
    """

    variant: Literal["m100", "r200"] = "m100"
    hop: bool = False
    session: int = Field(0, ge=0, le=3)
    shortest_dwell_ms: float = Field(0, ge=0, le=1000)
    q: int = Field(4, ge=0, le=15)
    min_power_dbm: int = Field(15, ge=0, le=40)
    max_power_dbm: int = Field(26, ge=0, le=40)
    extra_gain_db: float = Field(0, ge=0, le=30)

    @model_validator(mode="after")
    def _has_a_level(self) -> Self:
        if self.min_power_dbm > self.max_power_dbm:
            raise ValueError("min_power_dbm must not be above max_power_dbm")
        return self


class M100Reader(Device[M100Settings], TagReader, ReaderBenchTest):
    """Its notices carry neither time nor ID, so only their place in the stream assigns them.

    A notice counts for a dwell from the start command until the answer to a query that follows
    the stop. One outside that span is kept unplaced.
    """

    settings_type = M100Settings
    carrier_on: Event

    def __init__(self, settings: M100Settings, folder: Path) -> None:
        super().__init__(settings, folder)
        self.carrier_on = Event()
        self._warn = WarnOnce()
        self._tag_heard_s = 0.0
        self._start_latency_s = self._stop_latency_s = 0.0
        self._channels_khz: tuple[int, ...] = ()
        self._singulation: Singulation | None = None
        self._connected: Module | None = None
        self._reading = False
        self._dwell: int | None = None
        self._frequency_hz: float | None = None
        self._reads: list[Read] = []

    def traits(self) -> ReaderTraits:
        channels_hz = tuple(1e3 * khz for khz in self._channels_khz)
        return ReaderTraits(
            shortest_dwell_s=self.settings.shortest_dwell_ms / 1e3,
            hops=self.settings.hop,
            channels_hz=channels_hz if self.settings.hop else (),
            tunable_hz=channels_hz,
            singulates=True,
        )

    @property
    def _module(self) -> Module:
        if self._connected is None:
            raise DeviceError("the M100 module is not open")
        return self._connected

    def open(self) -> None:
        self.close()
        module = self._connected = Module(self.settings, self.settings.variant, self._on_tag)
        self._stop()
        module.set(Op.SET_CARRIER, b"\x00")  # Another program's test carrier has no end.
        self._versions = [module.version(part) for part in (0, 1)]
        module.line.expect_clean()
        self._find_levels()

    def _find_levels(self) -> None:
        """Some modules refuse or ignore all but one or two, so each is set and read back."""
        low, high = self.settings.min_power_dbm, self.settings.max_power_dbm
        found = {self._module.set_power(level) for level in range(high, low - 1, -1)}
        self._levels_dbm = sorted({level for level in found if low <= level <= high} or found)

    def snapshot(self) -> Mapping[str, Any]:
        singulation = self._singulation or Singulation()
        session = self._session(singulation)
        return {
            "hardware": self._versions[0],
            "firmware": self._versions[1],
            "power_levels_dbm": self._levels_dbm,
            "hops": self.settings.hop,
            "rf_mode": f"FM0, Q {self.settings.q}",
            "session": session,
            "target": singulation.target or ("dual" if session == 0 else "A"),
        }

    def prepare(self, context: Context) -> None:
        frequency_hz = context.scenario.array.frequency_mhz * 1e6
        region = _EU if frequency_hz < 890e6 else _US
        band = self._band_khz = _CHANNELS_KHZ[region]
        self._channels_khz = allowed_channels(band, context.limits)
        channel_near(self._channels_khz, frequency_hz)
        if self.settings.hop and region == _EU:
            raise InputError(
                "reader.hop: in the European band the module hops over 15 channels, of which "
                "only four are for readers; leave hop out"
            )
        if context.singulation.target is None:
            warn_of_single_target(self._session(context.singulation))
        warn_of_single_level(self._module.name, self._levels_dbm)
        self._module.set(Op.SET_REGION, bytes([region]))
        self._module.set(Op.SET_HOPPING, b"\xff" if self.settings.hop else b"\x00")
        if self.settings.hop:
            self._set_hop_list()
        self._singulation = None
        self._use(context.singulation)
        self._tuned_khz: int | None = None
        self._level_dbm: float | None = None
        self._reads = []

    def _session(self, singulation: Singulation) -> int:
        return self.settings.session if singulation.session is None else singulation.session

    def _use(self, singulation: Singulation) -> None:
        """It has one target. Session 0 falls back to A between rounds, which serves as dual."""
        singulation = replace(singulation, reset=False, quiet_s=None)
        if singulation == self._singulation:
            return
        module, prefix = self._module, singulation.epc_prefix
        session = self._session(singulation)
        if singulation.target == "dual" and session:
            raise InputError(
                f"{module.name} can't be set to target dual in session {session}. {WITHOUT_FLAGS}"
            )
        self._singulation = None
        if prefix:
            try:
                module.set(Op.SET_SELECT, protocol.select(prefix))
            except Refused as refusal:
                raise InputError(f"epc_prefix: {refusal}; try a shorter one") from refusal
        module.set(Op.SET_SELECT_MODE, _ALWAYS_SELECT if prefix else _NEVER_SELECT)
        query = protocol.query(session, singulation.target == "B", self.settings.q, bool(prefix))
        module.set(Op.SET_QUERY, query)
        self._singulation = singulation

    def _set_hop_list(self) -> None:
        channels = self._channels_khz
        if len(channels) < len(self._band_khz):
            self._module.set(
                Op.SET_HOP_LIST, bytes([len(channels), *map(self._band_khz.index, channels)])
            )
        else:
            with suppress(DeviceError):  # Firmware from before 2016 has no list to clear.
                self._module.set(Op.SET_HOP_LIST, _ALL_CHANNELS)

    def nearest_power_dbm(self, wanted_dbm: float) -> float:
        gain_db = self.settings.extra_gain_db
        return level_at_most([level + gain_db for level in self._levels_dbm], wanted_dbm)

    def read(self, dwell: Dwell) -> Sequence[Read]:
        module = self._module
        self.mute()
        self._use(dwell.singulation)
        channel_khz = channel_near(self._channels_khz, dwell.frequency_hz)
        if not self.settings.hop and channel_khz != self._tuned_khz:
            self._tuned_khz = None
            module.set(Op.SET_CHANNEL, bytes([self._band_khz.index(channel_khz)]))
            self._tuned_khz = channel_khz
        level_dbm = round(self.nearest_power_dbm(dwell.power_dbm) - self.settings.extra_gain_db, 2)
        if level_dbm != self._level_dbm:
            self._level_dbm = module.set_power(level_dbm)
        self._check_power(level_dbm)
        try:
            self._dwell = dwell.number
            self._frequency_hz = None if self.settings.hop else channel_khz * 1e3
            for _ in range(TRIES):
                answered = self._run_rounds(dwell.duration_s, dwell.singulation.quiet_s)
                self._stop()
                self._check_power(level_dbm)
                if answered:
                    prefix = dwell.singulation.epc_prefix
                    return with_prefix(self._reads, prefix, module.name, self._warn)
            raise NoAnswer(
                f"{self._module.name} is silent during an inventory, where each round should give "
                "a tag or say that there is none; check its power supply and the cable"
            )
        finally:
            self.carrier_on.clear()
            self._reads = []
            self._dwell = None
            self._frequency_hz = None

    def _run_rounds(self, duration_s: float, quiet_s: float | None) -> bool:
        """Returns whether it answered from the dwell's start to its end."""
        module, settings = self._module, self.settings
        rounds = min(int(duration_s / _SHORTEST_ROUND_S) + _SPARE_ROUNDS, 0xFFFF)
        slack_s = min(_SLACK_S, _SLACK_SHARE * duration_s)
        patience_s = _EMPTY_SLOT_S * (1 << settings.q) + settings.timeout_s / TRIES
        self._reading = True
        module.start_rounds(rounds)
        sent_s = heard_s = time.monotonic()
        end_s = math.inf
        while heard_s < end_s:
            ends_well = heard_s + slack_s >= end_s
            if not module.answers(end_s if ends_well else heard_s + patience_s):
                return ends_well
            heard_s = time.monotonic()
            if end_s == math.inf:
                end_s = max(sent_s, heard_s - slack_s) + duration_s
                self._start_latency_s = heard_s - sent_s
                self.carrier_on.set()
            if quiet_s and heard_s - max(sent_s, self._tag_heard_s) > quiet_s:
                break
        return True

    def _check_power(self, level_dbm: float) -> None:
        actual_dbm = self._level_dbm = self._module.power_dbm()
        if actual_dbm != level_dbm:
            self._tuned_khz = None
            raise DeviceError(
                f"{self._module.name} is at {actual_dbm:g} dBm, not the {level_dbm:g} it was set "
                "to, so it must have restarted; check its power supply"
            )

    def _stop(self) -> None:
        self.carrier_on.clear()
        asked_s = time.monotonic()
        self._module.stop_rounds(ours=self._dwell is not None)
        self._stop_latency_s = time.monotonic() - asked_s
        self._reading = False

    def ping(self) -> None:
        self._module.power_dbm()

    def latencies_s(self) -> tuple[float, float]:
        return self._start_latency_s, self._stop_latency_s

    def mute(self) -> None:
        if self._reading and self._connected:
            try:
                self._stop()
            except DeviceError as error:
                self._reading = False
                raise DeviceError(f"{error}. It stops by itself after its last round") from error

    def close(self) -> None:
        with suppress(DeviceError):
            self.mute()
        if self._connected:
            self._connected.line.close()
        self._connected = None

    def _on_tag(self, epc: str, rssi_dbm: float) -> None:
        self._tag_heard_s = time.monotonic()
        now_s = self.clock.now_s()
        self._reads.append(Read(epc, now_s, self._dwell, rssi_dbm, None, self._frequency_hz))
