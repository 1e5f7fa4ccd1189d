"""A ThingMagic module as a tag reader: clear its buffer, read for a set time, fetch the tags.

Tested against our emulator and published frames. It has not met hardware.
"""

import math
import struct
import time
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from reader_ctl.control.devices import Context, Device, DeviceError, Dwell, Read, TagReader
from reader_ctl_drivers.mercury import protocol
from reader_ctl_drivers.mercury.protocol import Op
from reader_ctl_drivers.reader_tables import channel_near, level_at_most
from reader_ctl_drivers.serial_line import TRIES, NoAnswer, SerialLine, SerialSettings

# A timed read can't be interrupted, so this is the longest that the carrier outlives a stop.
LONGEST_READ_S = 1.0

_REGIONS = {
    "na": (0x01, range(902_750, 927_251, 250)),
    "na2": (0x0D, range(917_400, 927_201, 200)),
    "eu3": (0x08, range(865_700, 867_501, 100)),
}
_GEN2, _SESSION, _TARGET, _Q = 0x05, 0x00, 0x01, 0x12
_WIDE_COUNT = 0x0010
_PORT_READ_POWERS, _ONE_RECORD_A_TAG = b"\x04\x01", b"\x01\x0c\x01"
_M6E_MODELS = (0x18, 0x19, 0x20, 0x30)


class MercurySettings(SerialSettings):
    """Without `region` it is "eu3" below 890 MHz, and "na" above."""

    region: Literal["na", "na2", "eu3"] | None = None
    hop: bool = False
    antenna: int = Field(1, ge=1, le=64)
    session: int = Field(0, ge=0, le=3)


class MercuryReader(Device[MercurySettings], TagReader):
    settings_type = MercurySettings
    shortest_dwell_s = 0.001

    def __init__(self, settings: MercurySettings, folder: Path) -> None:
        super().__init__(settings, folder)
        self.hops = settings.hop
        self._line: SerialLine | None = None
        self._on_until_s = 0.0

    def open(self) -> None:
        self.close()
        line = self._line = SerialLine(self.settings, protocol.REPLIES, "ThingMagic module")
        # A module that wasn't streaming refuses this, which is as good.
        stop = protocol.frame(Op.STOP_STREAMING, b"\x00\x00\x02")
        line.ask(stop, lambda reply: reply[2] == Op.STOP_STREAMING)
        self._version = self._ask(Op.GET_VERSION, size=20)
        if not any(self._version[16:20]):  # The boot loader knows no tag protocols.
            self._version = self._ask(Op.START_FIRMWARE, size=20, busy_s=1)
        # Another program's test carrier has no end. A module without one may refuse this.
        line.ask(protocol.frame(Op.SET_CARRIER, b"\x00"), lambda reply: reply[2] == Op.SET_CARRIER)
        most, least = struct.unpack_from(">3xhh", self._ask(Op.GET_POWER, b"\x01", size=7))
        # Some models round to half a decibel, which might be upwards.
        self._levels_dbm = [step / 2 for step in range(math.ceil(least / 50), most // 50 + 1)]
        if not self._levels_dbm:
            raise DeviceError(f"{line.name} offers no transmit power; is it a UHF module?")
        line.expect_clean()

    def snapshot(self) -> Mapping[str, Any]:
        return {
            "hardware": self._version[4:8].hex(".").upper(),
            "firmware": self._version[12:16].hex(".").upper(),
            "power_dbm": [self._levels_dbm[0], self._levels_dbm[-1]],
            "hops": self.hops,
        }

    def prepare(self, context: Context) -> None:
        settings, frequency_hz = self.settings, context.scenario.array.frequency_mhz * 1e6
        region = settings.region or ("eu3" if frequency_hz < 890e6 else "na")
        code, self._channels_khz = _REGIONS[region]
        channel_near(self._channels_khz, frequency_hz, self.hops)
        self._ask(Op.SET_PROTOCOL, _GEN2.to_bytes(2))
        self._ask(Op.SET_REGION, bytes([code]))  # This also restores the region's hop table.
        # An M6e is told a port to send on and one to listen on; later models take one for both.
        ports = [settings.antenna] * (2 if self._version[4] in _M6E_MODELS else 1)
        self._ask(Op.SET_ANTENNA, bytes(ports))
        self._ask(Op.SET_GEN2, bytes([_GEN2, _SESSION, settings.session]))
        self._ask(Op.SET_GEN2, bytes([_GEN2, _TARGET, 0, 0]))  # A, then B.
        self._ask(Op.SET_GEN2, bytes([_GEN2, _Q, 0]))  # Dynamic.
        # Programs that stream turn this off, and then a few tags fill the buffer.
        self._ask(Op.SET_OPTION, _ONE_RECORD_A_TAG, empty=protocol.TOO_NEW)
        self._refuse_port_power()

    def _refuse_port_power(self) -> None:
        """A port's own power overrides the module's. A port without one shows 0 or the module's."""
        least_dbm = self._levels_dbm[0]
        self._set_power(least_dbm)
        rows = self._ask(Op.GET_ANTENNA, _PORT_READ_POWERS, empty=protocol.TOO_NEW)[2:]
        for port, centi_dbm in struct.iter_unpack(">Bh", rows[: len(rows) // 3 * 3]):
            if port == self.settings.antenna and centi_dbm > max(100 * least_dbm, 0):
                raise DeviceError(
                    f"{self._open_line().name} has {centi_dbm / 100:g} dBm set for port {port}, "
                    "which would override every codeword's power. Switch it off and on; if that "
                    "was saved, clear portReadPowerList with ThingMagic's tools"
                )

    def nearest_power_dbm(self, wanted_dbm: float) -> float:
        return level_at_most(self._levels_dbm, wanted_dbm)

    def read(self, dwell: Dwell) -> Sequence[Read]:
        channel_khz = channel_near(self._channels_khz, dwell.frequency_hz, self.hops)
        # Set for each dwell, as a module may restart unnoticed into settings that were saved.
        if not self.hops:
            self._ask(Op.SET_CHANNELS, channel_khz.to_bytes(4))
        self._set_power(self.nearest_power_dbm(dwell.power_dbm))
        parts = math.ceil(dwell.duration_s / LONGEST_READ_S)
        part_ms = max(round(1e3 * dwell.duration_s / parts), 1)
        return [read for _ in range(parts) for read in self._inventory(dwell.number, part_ms)]

    def _inventory(self, dwell: int, duration_ms: int) -> list[Read]:
        """A lost fetch takes its tags with it, so the whole inventory is what is tried again."""
        for _ in range(TRIES - 1):
            with suppress(NoAnswer):
                return self._try_inventory(dwell, duration_ms)
        return self._try_inventory(dwell, duration_ms)

    def _try_inventory(self, dwell: int, duration_ms: int) -> list[Read]:
        duration_s = duration_ms / 1e3
        self._ask(Op.CLEAR_TAGS, tries=1)
        start_s = self.clock.now_s()
        self._on_until_s = time.monotonic() + duration_s
        request = struct.pack(">BHH", 0, _WIDE_COUNT, duration_ms)
        found = self._ask(
            Op.READ_TAGS, request, size=4, busy_s=duration_s, tries=1, empty=[protocol.NO_TAGS]
        )
        self._on_until_s, end_s = 0.0, self.clock.now_s()
        records: list[protocol.TagRecord] = []
        while len(records) < protocol.tag_count(found):
            data = self._ask(Op.FETCH_TAGS, protocol.METADATA.to_bytes(2) + b"\x00", tries=1)
            try:
                fetched = protocol.tag_records(data)
                if not fetched:
                    raise ValueError("its buffer holds fewer tags than it counted")
            except ValueError as error:
                raise DeviceError(f"{self._open_line().name}: {error}") from error
            records += fetched
        return [
            Read(
                tag.epc,
                min(start_s + tag.after_s, end_s),
                dwell,
                tag.rssi_dbm,
                tag.phase_deg,
                tag.frequency_hz,
            )
            for tag in records
            if tag.epc
        ]

    def mute(self) -> None:
        """The carrier is on only during a timed read, so an interrupted one is waited out."""
        time.sleep(max(self._on_until_s - time.monotonic(), 0))

    def close(self) -> None:
        self.mute()
        if self._line:
            self._line.close()
        self._line = None

    def _set_power(self, level_dbm: float) -> None:
        self._ask(Op.SET_POWER, round(100 * level_dbm).to_bytes(2, signed=True))

    def _open_line(self) -> SerialLine:
        if self._line is None:
            raise DeviceError("the ThingMagic module is not open")
        return self._line

    def _ask(
        self,
        op: Op,
        data: bytes = b"",
        *,
        size: int = 0,
        busy_s: float = 0,
        tries: int = TRIES,
        empty: Collection[int] = (),
    ) -> bytes:
        """The reply's data, of at least `size` bytes; none for a status in `empty`."""
        line, doing = self._open_line(), op.name.lower().replace("_", " ")
        reply = line.ask(protocol.frame(op, data), lambda f: f[2] == op, busy_s=busy_s, tries=tries)
        status, answer = int.from_bytes(reply[3:5]), reply[5:-2]
        if status in empty:
            return b""
        if status != protocol.OK:
            raise DeviceError(f"{line.name} could not {doing}: {protocol.explain(status)}")
        if len(answer) < size:
            raise DeviceError(f"{line.name} gave too short a reply when told to {doing}")
        return answer
