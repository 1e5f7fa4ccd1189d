"""A ThingMagic module on a serial port. It powers up in its boot loader, as an M6e may."""

import itertools
import struct
import time
from binascii import crc_hqx
from random import Random

from reader_ctl_drivers.emulators.air import Air, Carrier, Echo, Radio
from reader_ctl_drivers.emulators.faults import Faults
from reader_ctl_drivers.emulators.serial_port import TICK_S, SerialPort
from reader_ctl_drivers.mercury.protocol import COMMANDS, Op, frame
from reader_ctl_drivers.serial_line import Deframer

FAULTS = (
    *("silent", "unplug", "streaming", "wrong-clock"),
    *("split", "corrupt", "overheat", "no-antenna"),
)

_HOP_TABLES_KHZ = {
    0x01: range(902_750, 927_251, 500),
    0x0D: range(917_400, 927_201, 200),
    0x08: range(865_700, 867_501, 600),
}
_LEAST_CENTI_DBM, _MOST_CENTI_DBM = 500, 3150
_BUFFER_TAGS, _REPLY_BYTES = 1024, 248


def tag_reply(epc: bytes) -> bytes:
    """PC, EPC and CRC, as a tag sends them."""
    body = (len(epc) // 2 << 11).to_bytes(2) + epc
    return body + (crc_hqx(body, 0xFFFF) ^ 0xFFFF).to_bytes(2)


class _Status(Exception):
    """A command fails with this status."""


class VirtualMercury:
    def __init__(self, port: SerialPort, air: Air, faults: Faults) -> None:
        self._port, self._air, self._faults = port, air, faults
        self._commands = Deframer(COMMANDS)
        self._booted = self._gen2 = self._dual_target = False
        self._region: range | None = None
        self._channels_khz = itertools.cycle([915_000])
        self._centi_dbm, self._session, self._antenna = 3000, 0, 0
        self._buffer: list[tuple[Echo, int, int]] = []
        self._port_centi_dbm = {1: 0, 2: 0}  # 0 leaves it to the module's power.
        self._merges_reads = True
        self._stream: Carrier | None = None
        self._test_carrier: Carrier | None = None
        if faults.holds("streaming"):
            self._booted, self._stream = True, air.switch_on(self._radio())

    def run(self) -> None:
        while True:
            for command in self._port.frames(self._commands, TICK_S):
                self._answer(command[2], command[3:-2])
            if self._stream:
                for echo in self._stream.take():
                    record = b"\x10\x00\x1b\x00\x3f\x01" + _record(echo, 1, 0, 0x3F)
                    self._port.write(frame(Op.READ_TAGS, record, 0))
                self._port.write(frame(Op.READ_TAGS, status=0x0400))

    def _answer(self, op: int, data: bytes) -> None:
        if self._stream and op != Op.STOP_STREAMING:
            return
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
            return struct.pack(">5I", 0, 0x18000000, 0, 0, 0x10 * self._booted)
        _require(self._booted, 0x0101)
        if op == Op.READ_TAGS:
            return self._read(*struct.unpack(">BHH", data))
        if op == Op.FETCH_TAGS:
            return self._fetch(*struct.unpack(">HB", data))
        if op == Op.GET_POWER:
            _require(data == b"\x01")
            return struct.pack(">BHHH", 1, self._centi_dbm, _MOST_CENTI_DBM, _LEAST_CENTI_DBM)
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
            table = self._region = _HOP_TABLES_KHZ[data[0]]
            self._channels_khz = itertools.cycle(Random(0).sample(table, len(table)))
        elif op == Op.SET_CHANNELS:
            channels_khz = [khz for (khz,) in struct.iter_unpack(">I", data)]
            low, high = (self._region[0], self._region[-1]) if self._region else (0, 0)
            _require(bool(data) and all(low <= khz <= high for khz in channels_khz), 0x0104)
            self._channels_khz = itertools.cycle(channels_khz)
        elif op == Op.SET_CARRIER:
            _require(data in (b"\x00", b"\x01"))
            if self._test_carrier:
                self._test_carrier.stop()
            self._test_carrier = self._air.switch_on(self._radio()) if data[0] else None
        elif op == Op.SET_OPTION:
            _require(data in (b"\x01\x0c\x00", b"\x01\x0c\x01"))
            self._merges_reads = bool(data[2])
        elif op == Op.SET_ANTENNA and data.startswith(b"\x04\x01") and len(data) > 2:
            powers = dict(struct.iter_unpack(">Bh", data[2:]))
            _require(powers.keys() <= self._port_centi_dbm.keys(), 0x0507)
            self._port_centi_dbm |= powers
        elif op == Op.SET_ANTENNA:
            transmit, receive = struct.unpack(">BB", data)
            _require(transmit == receive and transmit in (1, 2), 0x0507)
            self._antenna = transmit
        elif op == Op.SET_POWER:
            (centi_dbm,) = struct.unpack(">h", data)
            _require(centi_dbm <= _MOST_CENTI_DBM, 0x0103)
            _require(centi_dbm >= _LEAST_CENTI_DBM, 0x0106)
            self._centi_dbm = 50 * round(centi_dbm / 50)
        elif op != Op.SET_GEN2:
            raise _Status(0x0101)
        elif data[:2] == b"\x05\x00" and len(data) == 3 and data[2] < 4:
            self._session = data[2]
        elif data in (b"\x05\x01\x00\x00", b"\x05\x01\x01\x00"):
            self._dual_target = data[2] == 0
        else:
            _require(data == b"\x05\x12\x00")

    def _radio(self) -> Radio:
        centi_dbm = self._port_centi_dbm.get(self._antenna) or self._centi_dbm
        return Radio(centi_dbm / 100, self._channels_khz, self._session, self._dual_target)

    def _read(self, option: int, flags: int, duration_ms: int) -> bytes:
        self._faults.inventory_starts()
        _require(option == 0)
        _require(self._gen2, 0x0401)
        _require(self._test_carrier is None, 0x0502)
        _require(self._region is not None, 0x010B)
        _require(self._antenna == 1 and not self._faults.holds("no-antenna"), 0x0503)
        _require(not self._faults.holds("overheat"), 0x0504)
        carrier = self._air.switch_on(self._radio(), duration_ms / 1e3)
        echoes = carrier.take()
        while not carrier.is_over:  # It is deaf meanwhile, but what arrives is kept.
            self._commands.feed(self._port.read(carrier.end_s - time.monotonic()))
            echoes += carrier.take()
        wrong_ms = 14_000 * self._faults.holds("wrong-clock")
        tags: dict[bytes | Echo, list[Echo]] = {}
        for echo in echoes:
            tags.setdefault(echo.epc if self._merges_reads else echo, []).append(echo)
        for first, *others in tags.values():
            _require(len(self._buffer) < _BUFFER_TAGS, 0x0601)
            after_ms = int(1e3 * (first.at_s - carrier.start_s)) + wrong_ms
            self._buffer.append((first, min(1 + len(others), 255), after_ms))
        _require(bool(tags), 0x0400)
        count = len(tags).to_bytes(4) if flags & 0x0010 else bytes([min(len(tags), 255)])
        return struct.pack(">BH", option, flags) + count

    def _fetch(self, flags: int, option: int) -> bytes:
        _require(flags <= 0x3F and option == 0)
        _require(bool(self._buffer), 0x0600)
        records: list[bytes] = []
        while self._buffer:
            record = _record(*self._buffer[0], flags)
            if 4 + sum(map(len, records)) + len(record) > _REPLY_BYTES:
                break
            records.append(record)
            del self._buffer[0]
        return struct.pack(">HBB", flags, option, len(records)) + b"".join(records)


def _record(echo: Echo, count: int, after_ms: int, flags: int) -> bytes:
    fields = (
        bytes([count]),
        struct.pack("b", round(min(max(echo.rssi_dbm, -128), 127))),
        b"\x11",
        echo.channel_khz.to_bytes(3),
        after_ms.to_bytes(4),
        (round(echo.phase_deg) % 180).to_bytes(2),
    )
    reply = tag_reply(echo.epc)
    chosen = b"".join(field for bit, field in enumerate(fields) if flags >> bit & 1)
    return chosen + (8 * len(reply)).to_bytes(2) + reply


def _require(holds: bool, status: int = 0x0105) -> None:
    if not holds:
        raise _Status(status)
