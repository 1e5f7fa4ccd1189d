"""An M100 module on a serial port. It powers up set for China, and says its version unasked."""

import itertools
import math
import struct
import time
from random import Random

from reader_ctl.gen2.inventory import Target
from reader_ctl_drivers.emulators.air import Air, Carrier, Interrogation, Reply
from reader_ctl_drivers.emulators.faults import Faults
from reader_ctl_drivers.emulators.serial_port import TICK_S, SerialPort
from reader_ctl_drivers.m100 import protocol
from reader_ctl_drivers.m100.protocol import Op
from reader_ctl_drivers.serial_line import Deframer
from reader_ctl_drivers.tag_reply import tag_reply

FAULTS = (
    *("silent", "unplug", "streaming", "late-report", "split", "corrupt"),
    *("lost-command", "stall", "one-power", "latency", "bursts", "ignores-select"),
)
ROUND_S = 0.01

_CHANNELS_KHZ = {
    1: range(920_125, 924_876, 250),
    2: range(902_250, 927_751, 500),
    3: range(865_100, 867_901, 200),
}
_VERSIONS = (b"M100 26dBm emulated", b"emulated", b"reader-ctl")
_LEAST_CENTI_DBM, _MOST_CENTI_DBM = 1500, 2600
_EPC_BANK = 1
_EPC_START = (32).to_bytes(4)
_SL = 4
_QUERY_SL = 3


def _is_prefix_select(data: bytes) -> bool:
    """Of all Selects it knows action 0 on whole digits from the EPC's start."""
    if len(data) < 7 or data[0] & 0x1F != _EPC_BANK or data[1:5] != _EPC_START:
        return False
    return data[5] % 4 == 0 and len(data[7:]) == (data[5] + 7) // 8


class VirtualM100:
    def __init__(self, port: SerialPort, air: Air, faults: Faults, variant: str = "m100") -> None:
        self._port = port
        self._air = air
        self._faults = faults
        self._variant = protocol.VARIANTS[variant]
        self._commands = Deframer(self._variant.framing)
        self._region = 1
        self._channel = 0
        self._hopping = True
        self._only_centi_dbm = round(100 * faults.figure("one-power"))
        self._centi_dbm = self._only_centi_dbm or _MOST_CENTI_DBM
        self._query = 0x1020
        self._hop_list = b""
        self._mask = ""
        self._selected_flag = 0
        self._selects = False
        self._carrier: Carrier | None = None
        self._test_carrier: Carrier | None = None
        self._round_ends_s = math.inf
        self._late: list[Reply] = []
        self._greeted = False
        if faults.holds("streaming"):
            self._start(0xFFFF)

    def run(self) -> None:
        while True:
            due_s = min(self._carrier.due_s, self._round_ends_s) if self._carrier else math.inf
            for command in self._port.frames(self._commands, min(due_s - time.monotonic(), TICK_S)):
                if not self._greeted:
                    self._greeted = True
                    self._send(Op.GET_VERSION, b"\x00" + _VERSIONS[0])
                time.sleep(self._faults.figure("latency") / 1e3)
                if command[1] != protocol.COMMAND or not self._obey(command[2], command[5:-2]):
                    self._send(Op.ERROR, bytes([protocol.BAD_COMMAND]))
            if self._carrier:
                self._report(self._carrier.take())
                if time.monotonic() >= self._round_ends_s:
                    self._send(Op.ERROR, bytes([protocol.NO_TAG]))
                    self._round_ends_s = time.monotonic() + ROUND_S
                if self._carrier.is_over:
                    self._carrier = None

    def _obey(self, op: int, data: bytes) -> bool:
        """Returns whether it was understood."""
        value = int.from_bytes(data)
        if op == Op.STOP_READING and not data:
            self._report(self._carrier.stop() if self._carrier else [])
            self._carrier = None
            self._send(op)
            self._notify(self._late)
            self._late = []
        elif self._carrier:
            return False
        elif op == Op.READ_ONCE and not data:
            self._faults.inventory_starts()
            self._start(1)
        elif op == Op.READ_TAGS and len(data) == 3 and data[0] == Op.READ_ONCE:
            self._faults.inventory_starts()
            if not self._faults.once("lost-command"):
                self._start(1 if self._faults.holds("stall") else value & 0xFFFF)
        elif op == Op.GET_VERSION and len(data) == 1 and value < len(_VERSIONS):
            self._send(op, data + _VERSIONS[value])
        elif op == Op.GET_POWER and not data:
            self._send(op, self._centi_dbm.to_bytes(2))
        elif op == Op.SET_SELECT and _is_prefix_select(data):
            self._selected_flag = data[0] >> 5
            self._mask = data[7:].hex().upper()[: data[5] // 4]
            self._selects = False
            self._send(op)
        elif op == Op.SET_SELECT_MODE and len(data) == 1 and value <= 2:
            self._selects = value == 0  # The other modes leave an inventory alone.
            self._send(Op.SET_SELECT)
        elif op == Op.SET_HOP_LIST and data and data[0] == len(data) - 1:
            self._hop_list = data[1:]
            self._send(op)
        elif self._set(op, len(data), value):
            self._send(op)
        else:
            return False
        return True

    def _set(self, op: int, size: int, value: int) -> bool:
        if (op, size) == (Op.SET_REGION, 1) and value in _CHANNELS_KHZ:
            self._region = value
            self._channel = 0
        elif (op, size) == (Op.SET_CHANNEL, 1) and value < len(_CHANNELS_KHZ[self._region]):
            self._channel = value
        elif (op, size) == (Op.SET_HOPPING, 1) and value in (0x00, 0xFF):
            self._hopping = bool(value)
        elif (op, size) == (Op.SET_CARRIER, 1) and value in (0x00, 0xFF):
            if self._test_carrier:
                self._test_carrier.stop()
            self._test_carrier = self._air.switch_on(self._interrogation()) if value else None
        elif (op, size) == (Op.SET_QUERY, 2):
            self._query = value
        elif (op, size) == (Op.SET_POWER, 2) and self._only_centi_dbm:
            return value == self._only_centi_dbm
        elif (op, size) == (Op.SET_POWER, 2):
            self._centi_dbm = min(max(100 * round(value / 100), _LEAST_CENTI_DBM), _MOST_CENTI_DBM)
        else:
            return False
        return True

    def _interrogation(self) -> Interrogation:
        band = _CHANNELS_KHZ[self._region]
        session = self._query >> 8 & 3
        channels_khz = [band[self._channel]]
        if self._hopping:
            allowed = [khz for at, khz in enumerate(band) if at in self._hop_list] or band
            channels_khz = Random(self._air.segments).sample(allowed, len(allowed))
        # Session 0 falls back to A whenever the carrier drops between rounds, so asking for A
        # there comes to the same as asking for both.
        target: Target = "B" if self._query & 0x80 else "A" if session else "dual"
        queried_flag = _SL if self._query >> 10 & 3 == _QUERY_SL else session
        selects = self._selects and self._selected_flag == queried_flag
        return Interrogation(
            self._centi_dbm / 100,
            itertools.cycle(channels_khz),
            session,
            target,
            q=self._query >> 3 & 15,
            prefix=self._mask if selects and not self._faults.holds("ignores-select") else "",
            burst_period_s=self._faults.figure("bursts") / 1e3,
        )

    def _start(self, rounds: int) -> None:
        self._carrier = self._air.switch_on(self._interrogation(), rounds * ROUND_S)
        self._round_ends_s = self._carrier.start_s + ROUND_S

    def _report(self, replies: list[Reply]) -> None:
        if replies and self._faults.holds("late-report"):
            *replies, last = *self._late, *replies
            self._late = [last]
        self._notify(replies)

    def _notify(self, replies: list[Reply]) -> None:
        for reply in replies:
            rssi = struct.pack("b", round(min(max(reply.rssi_dbm, -128), 127)))
            self._send(Op.READ_ONCE, rssi + tag_reply(reply.epc), protocol.NOTICE)
            self._round_ends_s = time.monotonic() + ROUND_S

    def _send(self, op: int, data: bytes = b"\x00", kind: int = protocol.RESPONSE) -> None:
        self._port.write(self._variant.frame(op, data, kind))
