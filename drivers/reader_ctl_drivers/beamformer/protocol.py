"""The host's side of the protocol in firmware_configs/beamformer/board.py."""

import struct
from binascii import crc32
from enum import IntEnum

from reader_ctl_drivers.serial_line import Framing

VERSION = 1
WRITE_BYTES = 256
_START, _HEADER = 0xA5, struct.Struct(">BBBH")


class Command(IntEnum):
    IDENTIFY = 1
    MUTE = 2
    WRITE = 3
    COMMIT = 4
    SELECT = 5
    HOLD = 6


REFUSALS = {
    1: "does not know the command; load the firmware of this release",
    2: "has no room for the table",
    3: "received a damaged table; check the cable",
    4: "has lost its table, so it must have restarted; check its power supply",
    5: "muted itself during a dwell, having restarted or not heard from the host in time",
}


def frame(sequence: int, command: int, data: bytes = b"") -> bytes:
    body = _HEADER.pack(_START, sequence, command, len(data)) + data
    return body + crc32(body).to_bytes(4)


def _reply_size(header: bytes) -> int:
    length = int.from_bytes(header[3:])
    return _HEADER.size + length + 4 if length <= 64 else 0


REPLIES = Framing(
    _START, _HEADER.size, _reply_size, lambda f: crc32(f[:-4]) == int.from_bytes(f[-4:])
)
