"""A ThingMagic module on a serial port. It powers up in its boot loader, as an M6e may."""

import itertools
import struct
import time
from random import Random
from typing import NamedTuple

from reader_ctl.gen2.inventory import Target
from reader_ctl_drivers.emulators.air import Air, Carrier, Interrogation, Reply
from reader_ctl_drivers.emulators.faults import Faults
from reader_ctl_drivers.emulators.serial_port import TICK_S, SerialPort
from reader_ctl_drivers.mercury.protocol import COMMANDS, Op, frame
from reader_ctl_drivers.serial_line import Deframer
from reader_ctl_drivers.tag_reply import tag_reply

FAULTS = (
    *("silent", "unplug", "streaming", "wrong-clock"),
    *("split", "corrupt", "overheat", "no-antenna"),
    *("asleep", "full-buffer", "odd-tag", "wrong-antenna", "nano", "m7e", "one-power"),
    *("latency", "bursts", "raw-phase", "ignores-select"),
)
MAX_PORTS = 64

_HOP_TABLES_KHZ = {
    0x01: range(902_750, 927_251, 500),
    0x0D: range(917_400, 927_201, 200),
    0x08: range(865_700, 867_501, 600),
}
_NA, _M6E, _NANO, _M7E = 0x01, 0x18, 0x30, 0x38
_WITH_METADATA = 0x10
_SELECT_ON_EPC = 0x04
_TARGETS: dict[bytes, Target] = {b"\x01\x00": "A", b"\x01\x01": "B", b"\x00\x00": "dual"}
# By key: Miller-4, 250 kHz and a Tari of 25 µs, or an M7e's RF mode.
_LINK = {0x02: b"\x02", 0x10: b"\x00", 0x11: b"\x00"}
_M7E_LINK = {0x18: (244).to_bytes(2)}
# Asleep, it takes this many bytes to wake, and dozes off again after so long.
_WAKING_BYTES, _DOZES_AFTER_S = 100, 0.3
# A PC that announces an extended word, and then only the CRC.
_ODD_TAG = bytes.fromhex("0200 8492")
_BUFFER_TAGS, _REPLY_BYTES = 1024, 248


class _Status(Exception):
    """A command fails with this status."""


class _Entry(NamedTuple):
    """A tag in the buffer. `sent` is its PC, EPC and CRC."""

    reply: Reply
    sent: bytes
    reads: int = 1
    after_ms: int = 0
    antenna: int = 0x11
    raw_phase: bool = False

    def record(self, flags: int) -> bytes:
        phase = round(self.reply.phase_deg) % 180
        if self.raw_phase:
            phase = round(self.reply.phase_deg / 360 * 65536) % 65536
        fields = (
            bytes([self.reads]),
            struct.pack("b", round(min(max(self.reply.rssi_dbm, -128), 127))),
            bytes([self.antenna]),
            self.reply.channel_khz.to_bytes(3),
            self.after_ms.to_bytes(4),
            phase.to_bytes(2),
        )
        chosen = b"".join(field for bit, field in enumerate(fields) if flags >> bit & 1)
        return chosen + (8 * len(self.sent)).to_bytes(2) + self.sent


class VirtualMercury:
    def __init__(self, port: SerialPort, air: Air, faults: Faults) -> None:
        self._port = port
        self._air = air
        self._faults = faults
        self._commands = Deframer(COMMANDS)
        self._booted = self._gen2 = False
        self._target: Target = "A"
        self._keeps_highest_rssi = True  # As another program may have left it.
        self._region: range | None = None
        self._set_hop_table([915_000])
        self._model = _NANO if faults.holds("nano") else _M7E if faults.holds("m7e") else _M6E
        self._is_m7e = self._model == _M7E
        self._centi_dbm_range = (0, 2700) if self._model == _NANO else (500, 3150)
        if only := round(100 * faults.figure("one-power")):
            self._centi_dbm_range = only, only
        self._centi_dbm = min(3000, self._centi_dbm_range[1])
        self._session = self._antenna = self._listed_antenna = 0
        self._buffer: list[_Entry] = []
        # 0 leaves it to the module's power.
        self._port_centi_dbm = dict.fromkeys(air.ports or (1, 2), 0)
        self._may_sleep = faults.holds("asleep")
        self._idle_since_s = 0.0
        self._lost_bytes = 0
        self._merges_reads = True
        self._stream: Carrier | None = None
        self._test_carrier: Carrier | None = None
        if faults.holds("streaming"):
            self._booted = True
            self._stream = air.switch_on(self._interrogation(1))

    def run(self) -> None:
        while True:
            for command in self._port.frames(self._commands, TICK_S, self._heard):
                self._answer(command[2], command[3:-2])
            if self._stream:
                for reply in self._stream.take():
                    record = b"\x10\x00\x1b\x00\x3f\x01" + _Entry(
                        reply, tag_reply(reply.epc)
                    ).record(0x3F)
                    self._port.write(frame(Op.READ_TAGS, record, 0))
                self._port.write(frame(Op.READ_TAGS, status=0x0400))

    def _heard(self, data: bytes) -> bytes:
        if not (data and self._may_sleep):
            return data
        if time.monotonic() - self._idle_since_s > _DOZES_AFTER_S:
            self._lost_bytes = _WAKING_BYTES
        lost = self._lost_bytes
        self._idle_since_s = time.monotonic()
        self._lost_bytes = max(lost - len(data), 0)
        return data[lost:]

    def _set_hop_table(self, channels_khz: list[int]) -> None:
        self._hop_table = channels_khz
        self._channels_khz = itertools.cycle(channels_khz)

    def _answer(self, op: int, data: bytes) -> None:
        if self._stream and op != Op.STOP_STREAMING:
            return
        time.sleep(self._faults.figure("latency") / 1e3)
        try:
            reply = frame(op, self._obey(op, data), 0)
        except _Status as status:
            reply = frame(op, status=status.args[0])
        except struct.error:
            reply = frame(op, status=0x0100)
        self._port.write(reply)

    def _obey(self, op: int, data: bytes) -> bytes:
        if op in (Op.GET_VERSION, Op.START_FIRMWARE):
            self._booted |= op == Op.START_FIRMWARE
            return struct.pack(">5I", 0, self._model << 24, 0, 0, 0x10 if self._booted else 0)
        _require(self._booted, 0x0101)
        if op == Op.READ_TAGS:
            return self._read(data)
        if op == Op.FETCH_TAGS:
            return self._fetch(*struct.unpack(">HB", data))
        if op == Op.GET_POWER:
            _require(data == b"\x01")
            return struct.pack(">BHHH", 1, self._centi_dbm, *self._centi_dbm_range[::-1])
        if op == Op.GET_CHANNELS:
            return b"".join(khz.to_bytes(4) for khz in self._hop_table)
        if op == Op.GET_GEN2:
            protocol, key = struct.unpack("BB", data)
            link = _M7E_LINK if self._is_m7e else _LINK
            _require(protocol == 5 and key in link)
            return data + link[key]
        if op == Op.GET_ANTENNA:
            _require(data == b"\x04\x01")
            return data + b"".join(struct.pack(">Bh", *row) for row in self._port_centi_dbm.items())
        if op == Op.STOP_STREAMING:
            _require(data == b"\x00\x00\x02" and self._stream is not None)
            assert self._stream is not None
            self._stream.stop()
            self._stream = None
            return b"\x02"
        self._set(op, data)
        return b""

    def _set(self, op: int, data: bytes) -> None:
        if op == Op.CLEAR_TAGS:
            self._buffer.clear()
        elif op == Op.SET_PROTOCOL:
            _require(data == b"\x00\x05", 0x0402)
            self._gen2 = True
        elif op == Op.SET_REGION:
            _require(len(data) == 1 and data[0] in _HOP_TABLES_KHZ, 0x010B)
            _require((self._model, data[0]) != (_NANO, _NA), 0x010B)
            table = self._region = _HOP_TABLES_KHZ[data[0]]
            self._set_hop_table(Random(1).sample(table, len(table)))
        elif op == Op.SET_CHANNELS:
            channels_khz = [khz for (khz,) in struct.iter_unpack(">I", data)]
            low, high = (self._region[0], self._region[-1]) if self._region else (0, 0)
            _require(bool(data) and all(low <= khz <= high for khz in channels_khz), 0x0104)
            self._set_hop_table(channels_khz)
        elif op == Op.SET_POWER_MODE:
            _require(len(data) == 1 and data[0] <= 4)
            self._may_sleep = data[0] == 4
        elif op == Op.SET_CARRIER:
            _require(data in (b"\x00", b"\x01"))
            if self._test_carrier:
                self._test_carrier.stop()
            self._test_carrier = self._air.switch_on(self._interrogation(1)) if data[0] else None
        elif op == Op.SET_OPTION and data in (b"\x01\x06\x00", b"\x01\x06\x01"):
            self._keeps_highest_rssi = bool(data[2])
        elif op == Op.SET_OPTION:
            _require(data in (b"\x01\x0c\x00", b"\x01\x0c\x01"))
            self._merges_reads = bool(data[2])
        elif op == Op.SET_ANTENNA:
            self._set_antenna(data)
        elif op == Op.SET_POWER:
            (centi_dbm,) = struct.unpack(">h", data)
            (least, most) = self._centi_dbm_range
            _require(centi_dbm <= most, 0x0103)
            _require(centi_dbm >= least, 0x0106)
            self._centi_dbm = min(max(50 * round(centi_dbm / 50), least), most)
        elif op != Op.SET_GEN2:
            raise _Status(0x0101)
        elif data[:2] == b"\x05\x00" and len(data) == 3 and data[2] < 4:
            self._session = data[2]
        elif data[:2] == b"\x05\x01" and data[2:] in _TARGETS:
            self._target = _TARGETS[data[2:]]
        else:
            _require(data == b"\x05\x12\x00")

    def _set_antenna(self, data: bytes) -> None:
        width = 1 if self._is_m7e else 2
        if data.startswith(b"\x04\x01") and len(data) > 2:
            powers = dict(struct.iter_unpack(">Bh", data[2:]))
            _require(powers.keys() <= self._port_centi_dbm.keys(), 0x0507)
            self._port_centi_dbm |= powers
            return
        is_list = len(data) == 1 + width and data[0] == (0x82 if self._is_m7e else 0x02)
        _require(is_list or len(data) == width, 0x0100)
        port = data[-1]
        _require(data[-width] == port and port in self._port_centi_dbm, 0x0507)
        if is_list:
            self._listed_antenna = port
        else:
            self._antenna = port

    def _interrogation(self, port: int, prefix: str = "") -> Interrogation:
        centi_dbm = self._port_centi_dbm.get(port) or self._centi_dbm
        return Interrogation(
            power_dbm=centi_dbm / 100,
            channels_khz=self._channels_khz,
            session=self._session,
            target=self._target,
            antenna=port,
            prefix="" if self._faults.holds("ignores-select") else prefix,
            burst_period_s=self._faults.figure("bursts") / 1e3,
        )

    def _read(self, request: bytes) -> bytes:
        faults = self._faults
        option, flags, duration_ms = struct.unpack_from(">BHH", request)
        metadata = option & ~_SELECT_ON_EPC
        _require(metadata == _WITH_METADATA or (metadata == 0 and not self._is_m7e))
        fixed_bytes = 7 if metadata else 5
        if option & _SELECT_ON_EPC:
            prefix = _selected_prefix(request[fixed_bytes:])
        else:
            prefix = ""
            _require(len(request) == fixed_bytes, 0x0100)
        faults.inventory_starts()
        port = self._listed_antenna if flags & 3 == 3 else self._antenna
        _require(self._gen2, 0x0401)
        _require(self._test_carrier is None, 0x0502)
        _require(self._region is not None, 0x010B)
        _require(self._air.has_antenna(port) and not faults.holds("no-antenna"), 0x0503)
        _require(not faults.holds("overheat"), 0x0504)
        carrier = self._air.switch_on(self._interrogation(port, prefix), duration_ms / 1e3)
        replies = carrier.take()
        while not carrier.is_over:  # It is deaf meanwhile, but what arrives is kept.
            self._commands.feed(self._port.read(carrier.end_s - time.monotonic()))
            replies += carrier.take()
        self._idle_since_s = time.monotonic()
        named_port = port + 1 if faults.holds("wrong-antenna") else port
        found = self._store(replies, named_port, carrier.start_s)
        _require(found > 0, 0x0400)
        count = found.to_bytes(4) if flags & 0x0010 else bytes([min(found, 255)])
        return struct.pack(">BH", option, flags) + count

    def _store(self, replies: list[Reply], port: int, start_s: float) -> int:
        """Returns how many records it added to the buffer."""
        faults = self._faults
        before = len(self._buffer)
        wrong_ms = 14_000 if faults.holds("wrong-clock") else 0
        antenna = port if self._is_m7e else 0x11 * (port % 16)
        tags: dict[bytes | Reply, list[Reply]] = {}
        for reply in replies:
            tags.setdefault(reply.epc if self._merges_reads else reply, []).append(reply)
        for own in tags.values():
            _require(len(self._buffer) < (faults.figure("full-buffer") or _BUFFER_TAGS), 0x0601)
            kept = max(own, key=lambda r: r.rssi_dbm) if self._keeps_highest_rssi else own[-1]
            entry = _Entry(
                reply=kept,
                sent=tag_reply(kept.epc),
                reads=min(len(own), 255),
                after_ms=int(1e3 * (own[0].at_s - start_s)) + wrong_ms,
                antenna=antenna,
                raw_phase=faults.holds("raw-phase"),
            )
            if faults.holds("odd-tag") and len(self._buffer) == before:
                self._buffer.append(entry._replace(sent=_ODD_TAG))
            self._buffer.append(entry)
        return len(self._buffer) - before

    def _fetch(self, flags: int, option: int) -> bytes:
        _require(flags <= 0x3F and option == 0)
        _require(bool(self._buffer), 0x0600)
        records: list[bytes] = []
        while self._buffer:
            record = self._buffer[0].record(flags)
            if 4 + sum(map(len, records)) + len(record) > _REPLY_BYTES:
                break
            records.append(record)
            del self._buffer[0]
        return struct.pack(">HBB", flags, option, len(records)) + b"".join(records)


def _selected_prefix(select: bytes) -> str:
    """Of all masks it knows those of whole digits from the EPC's start."""
    _, pointer, bits = struct.unpack_from(">IIB", select)
    mask = select[9:]
    _require(len(mask) == (bits + 7) // 8, 0x0100)
    _require(pointer == 32 and bits % 4 == 0)
    return mask.hex().upper()[: bits // 4]


def _require(holds: bool, status: int = 0x0105) -> None:
    if not holds:
        raise _Status(status)
