"""An M100 or R200 module as a tag reader: start its rounds, listen, and stop them.

Tested against our emulator and published frames. It has not met hardware.
"""

import math
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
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
    TagReader,
)
from reader_ctl_drivers.m100 import protocol
from reader_ctl_drivers.m100.protocol import Op
from reader_ctl_drivers.reader_tables import (
    allowed_channels,
    channel_near,
    level_at_most,
    warn_of_single_level,
    warn_of_single_target,
)
from reader_ctl_drivers.serial_line import TRIES, NoAnswer, SerialLine, SerialSettings
from reader_ctl_drivers.warn_once import WarnOnce

_US, _EU = 2, 3
_NEVER_SELECT, _ALL_CHANNELS = b"\x01", b"\x00"
_CHANNELS_KHZ = {_US: range(902_250, 927_751, 500), _EU: range(865_100, 867_901, 200)}
# No round is shorter, as tags need longer than this to power up. Asking for few more rounds than
# can fit the dwell makes the module stop by itself if the host is gone.
_SHORTEST_ROUND_S, _SPARE_ROUNDS = 1e-3, 20
_EMPTY_SLOT_S = 3e-4
# Answers must span the dwell, but for this much at either end: a time, or a share if that is less.
_SLACK_S, _SLACK_SHARE = 0.05, 0.25


class Refused(DeviceError):
    """The module answered with an error."""


class M100Settings(SerialSettings):
    """The module can't be asked for its range of power, and it doesn't adapt `q`.

    `extra_gain_db` is how much more it delivers than it reports.
    """

    variant: Literal["m100", "r200"] = "m100"
    hop: bool = False
    session: int = Field(0, ge=0, le=3)
    q: int = Field(4, ge=0, le=15)
    min_power_dbm: int = Field(15, ge=0, le=40)
    max_power_dbm: int = Field(26, ge=0, le=40)
    extra_gain_db: float = Field(0, ge=0, le=30)

    @model_validator(mode="after")
    def _has_a_level(self) -> Self:
        if self.min_power_dbm > self.max_power_dbm:
            raise ValueError("min_power_dbm must not be above max_power_dbm")
        return self


class M100Reader(Device[M100Settings], TagReader):
    """Its notices carry neither time nor ID, so only their place in the stream assigns them.

    A notice counts for a dwell from the start command until the answer to a query that follows
    the stop. One outside that span is kept unplaced.
    """

    settings_type = M100Settings
    carrier_on: Event

    def __init__(self, settings: M100Settings, folder: Path) -> None:
        super().__init__(settings, folder)
        self.hops, self.carrier_on = settings.hop, Event()
        self._variant = protocol.VARIANTS[settings.variant]
        self._line: SerialLine | None = None
        self._reading, self._warn = False, WarnOnce()
        self._dwell: int | None = None
        self._frequency_hz: float | None = None
        self._reads: list[Read] = []

    def open(self) -> None:
        self.close()
        device = f"{self.settings.variant.upper()} module"
        self._line = SerialLine(self.settings, self._variant.framing, device)
        self._stop()
        self._command(Op.SET_CARRIER, b"\x00")  # Another program's test carrier has no end.
        self._versions = [self._version(part) for part in (0, 1)]
        self._line.expect_clean()
        self._find_levels()

    def _find_levels(self) -> None:
        """Some modules refuse or ignore all but one or two, so each is set and read back."""
        low, high = self.settings.min_power_dbm, self.settings.max_power_dbm
        found = {self._set_power(level) for level in range(high, low - 1, -1)}
        self._levels_dbm = sorted({level for level in found if low <= level <= high} or found)

    def _set_power(self, level_dbm: float) -> float:
        """Returns the power that it then has."""
        with suppress(Refused):
            self._command(Op.SET_POWER, round(100 * level_dbm).to_bytes(2))
        return self._power_dbm()

    def _power_dbm(self) -> float:
        return int.from_bytes(self._ask(Op.GET_POWER)[:2]) / 100

    def _version(self, part: int) -> str:
        # A module also sends its version unasked, so the reply must name the part.
        data = self._ask(Op.GET_VERSION, bytes([part]), echoes=True)
        return "".join(c for c in data[1:].decode(errors="replace") if c.isprintable())

    def snapshot(self) -> Mapping[str, Any]:
        return {
            "hardware": self._versions[0],
            "firmware": self._versions[1],
            "power_levels_dbm": self._levels_dbm,
            "hops": self.hops,
        }

    def prepare(self, context: Context) -> None:
        settings, frequency_hz = self.settings, context.scenario.array.frequency_mhz * 1e6
        region = _EU if frequency_hz < 890e6 else _US
        band = self._band_khz = _CHANNELS_KHZ[region]
        self._channels_khz = allowed_channels(band, context.limits)
        self.tunable_hz = tuple(1e3 * khz for khz in self._channels_khz)
        channel_near(self._channels_khz, frequency_hz)
        if self.hops and region == _EU:
            raise InputError(
                "reader.hop: in the European band the module hops over 15 channels, of which "
                "only four are for readers; leave hop out"
            )
        warn_of_single_target(settings.session)
        warn_of_single_level(self._line_name(), self._levels_dbm)
        self._command(Op.SET_REGION, bytes([region]))
        self._command(Op.SET_HOPPING, b"\xff" if self.hops else b"\x00")
        if self.hops:
            self._set_hop_list()
        self._command(Op.SET_SELECT_MODE, _NEVER_SELECT)
        query = 0x1000 | settings.session << 8 | settings.q << 3
        self._command(Op.SET_QUERY, query.to_bytes(2))
        self._tuned_khz: int | None = None
        self._level_dbm: float | None = None
        self._reads = []

    def _set_hop_list(self) -> None:
        channels = self._channels_khz
        self.channels_hz = tuple(1e3 * khz for khz in channels)
        if len(channels) < len(self._band_khz):
            self._command(
                Op.SET_HOP_LIST, bytes([len(channels), *map(self._band_khz.index, channels)])
            )
        else:
            with suppress(DeviceError):  # Firmware from before 2016 has no list to clear.
                self._command(Op.SET_HOP_LIST, _ALL_CHANNELS)

    def nearest_power_dbm(self, wanted_dbm: float) -> float:
        gain_db = self.settings.extra_gain_db
        return level_at_most([level + gain_db for level in self._levels_dbm], wanted_dbm)

    def read(self, dwell: Dwell) -> Sequence[Read]:
        self._open_line()
        self.mute()
        channel_khz = channel_near(self._channels_khz, dwell.frequency_hz)
        if not self.hops and channel_khz != self._tuned_khz:
            self._tuned_khz = None
            self._command(Op.SET_CHANNEL, bytes([self._band_khz.index(channel_khz)]))
            self._tuned_khz = channel_khz
        level_dbm = round(self.nearest_power_dbm(dwell.power_dbm) - self.settings.extra_gain_db, 2)
        if level_dbm != self._level_dbm:
            self._level_dbm = self._set_power(level_dbm)
        self._check_power(level_dbm)
        try:
            self._dwell = dwell.number
            self._frequency_hz = None if self.hops else channel_khz * 1e3
            for _ in range(TRIES):
                answered = self._run_rounds(dwell.duration_s)
                self._stop()
                self._check_power(level_dbm)
                if answered:
                    return self._reads
            raise NoAnswer(
                f"{self._line_name()} is silent during an inventory, where each round should give "
                "a tag or say that there is none; check its power supply and the cable"
            )
        finally:
            self.carrier_on.clear()
            self._reads, self._dwell, self._frequency_hz = [], None, None

    def _run_rounds(self, duration_s: float) -> bool:
        """Returns whether it answered from the dwell's start to its end."""
        line, settings = self._open_line(), self.settings
        rounds = min(int(duration_s / _SHORTEST_ROUND_S) + _SPARE_ROUNDS, 0xFFFF)
        slack_s = min(_SLACK_S, _SLACK_SHARE * duration_s)
        patience_s = _EMPTY_SLOT_S * (1 << settings.q) + settings.timeout_s / TRIES
        self._reading = True
        line.send(self._variant.frame(Op.READ_TAGS, bytes([Op.READ_ONCE, *rounds.to_bytes(2)])))
        sent_s = heard_s = time.monotonic()
        end_s = math.inf
        while heard_s < end_s:
            ends_well = heard_s + slack_s >= end_s
            frame = line.receive(end_s if ends_well else heard_s + patience_s)
            if frame is None:
                return ends_well
            self._take(frame, Op.READ_TAGS)
            heard_s = time.monotonic()
            if end_s == math.inf:
                end_s = max(sent_s, heard_s - slack_s) + duration_s
                self.carrier_on.set()
        return True

    def _check_power(self, level_dbm: float) -> None:
        actual_dbm = self._level_dbm = self._power_dbm()
        if actual_dbm != level_dbm:
            self._tuned_khz = None
            raise DeviceError(
                f"{self._line_name()} is at {actual_dbm:g} dBm, not the {level_dbm:g} it was set "
                "to, so it must have restarted; check its power supply"
            )

    def _stop(self) -> None:
        self.carrier_on.clear()
        self._ask(Op.STOP_READING)
        self._reading = False

    def mute(self) -> None:
        if self._reading and self._line:
            try:
                self._stop()
            except DeviceError as error:
                self._reading = False
                raise DeviceError(f"{error}. It stops by itself after its last round") from error

    def close(self) -> None:
        with suppress(DeviceError):
            self.mute()
        if self._line:
            self._line.close()
        self._line = None

    def _open_line(self) -> SerialLine:
        if self._line is None:
            raise DeviceError("the M100 module is not open")
        return self._line

    def _command(self, op: Op, value: bytes) -> None:
        if (result := self._ask(op, value)) != b"\x00":
            raise self._failure(op, protocol.explain(int.from_bytes(result[:1])))

    def _ask(self, op: Op, data: bytes = b"", echoes: bool = False) -> bytes:
        # By the manual, the Select mode is confirmed under the code of the Select itself.
        codes = (op, Op.SET_SELECT) if op == Op.SET_SELECT_MODE else (op,)

        def is_reply(frame: bytes) -> bool:
            self._take(frame, op)
            matches = frame[1] == protocol.RESPONSE and frame[2] in codes
            return matches and (not echoes or frame[5:].startswith(data))

        return self._open_line().ask(self._variant.frame(op, data), is_reply)[5:-2]

    def _take(self, frame: bytes, doing: Op) -> None:
        """Keep a tag, or raise an error."""
        data = frame[5:-2]
        if frame[2] == Op.ERROR:
            # Until the stop is answered, errors may come from rounds of an earlier program.
            ours = doing != Op.STOP_READING or self._dwell is not None
            if ours and data[:1] != bytes([protocol.NO_TAG]):
                raise self._failure(doing, protocol.explain(int.from_bytes(data[:1])))
        elif frame[1] == protocol.NOTICE and frame[2] in (Op.READ_ONCE, Op.READ_TAGS):
            if tag := protocol.tag_notice(data):
                now_s = self.clock.now_s()
                self._reads.append(
                    Read(tag[0], now_s, self._dwell, tag[1], None, self._frequency_hz)
                )
            else:
                self._warn(f"{self._line_name()} left out a tag with no EPC, or whose CRC fails")

    def _line_name(self) -> str:
        return self._open_line().name

    def _failure(self, op: Op, cause: str) -> Refused:
        doing = op.name.lower().replace("_", " ")
        return Refused(f"{self._line_name()} could not {doing}: {cause}")
