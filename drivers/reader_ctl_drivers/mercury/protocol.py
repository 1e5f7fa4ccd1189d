"""ThingMagic's serial protocol: frames, statuses and tag records."""

import struct
from binascii import crc_hqx
from enum import IntEnum
from typing import NamedTuple

from reader_ctl.errors import DeviceError
from reader_ctl_drivers.serial_line import Framing
from reader_ctl_drivers.tag_reply import epc_of

OK, NO_TAGS, NO_REGION, BUFFER_EMPTY = 0x0000, 0x0400, 0x010B, 0x0600
BAD_POWER, NO_PORT = (0x0103, 0x0105, 0x0106), (0x0105, 0x0507)
# These end a read before its time, and leave the tags so far in the buffer.
CUT_SHORT = (0x040A, 0x040F, 0x0601, 0x0602)
# What firmware says to a command that is newer than itself.
TOO_NEW = (0x0100, 0x0101, 0x0102, 0x0105, 0x0109)
# RSSI, antenna, frequency, time and phase.
METADATA = 0x003E
GEN2 = 0x05
SELECT_ON_EPC = 0x04
_EPC_START_BIT = 32
_MAX_PHASE_DEG = 180

_START, _MAX_DATA_BYTES = 0xFF, 250
# The fields of a tag record with their sizes, by their bit in the metadata flags.
_FIELDS = (
    ("count", 1),
    ("rssi", 1),
    ("antenna", 1),
    ("khz", 3),
    ("ms", 4),
    ("phase", 2),
    ("protocol", 1),
    ("data_bits", 2),
    ("gpio", 1),
)
_STATUSES = {
    0x0100: "the command has the wrong length",
    0x0101: "it does not know the command",
    0x0102: "its firmware lacks the command",
    0x0103: "the power is above its range",
    0x0104: "the frequency is outside its region",
    0x0105: "a value is not allowed",
    0x0106: "the power is below its range",
    0x0109: "its firmware lacks the feature",
    0x010A: "it lacks that baud rate",
    0x010B: "it lacks that region",
    0x010C: "its licence key is not valid",
    0x0400: "it found no tags",
    0x0401: "no tag protocol is set, so it must have restarted; check its power supply",
    0x0402: "it lacks that tag protocol",
    0x0405: "its radio is off, as after a restart; check its power supply",
    0x0407: "the tag protocol lacks the command",
    0x040A: "a tag answered with an error",
    0x040F: "it could not decode a tag's reply",
    0x0500: "it cannot tune to that frequency",
    0x0501: "the channel is occupied",
    0x0502: "its transmitter is already on",
    0x0503: "it finds no antenna; check the cable",
    0x0504: "it is too hot; let it cool, then lower the power or fit a heat sink",
    0x0505: "too much power is reflected; check the cable and its termination",
    0x0507: "it lacks that antenna port",
    0x0509: "its supply voltage is out of range",
    0x0600: "its tag buffer is empty",
    0x0601: "its tag buffer is full",
    0x0602: "a tag is in its buffer twice",
    0x0603: "more tags were asked for than fit a reply",
    0x7F00: "it had an internal error; switch it off and on",
    0x7F01: "its firmware failed a check of its own; switch it off and on",
}


class Op(IntEnum):
    GET_VERSION = 0x03
    START_FIRMWARE = 0x04
    READ_TAGS = 0x22
    FETCH_TAGS = 0x29
    CLEAR_TAGS = 0x2A
    STOP_STREAMING = 0x2F
    GET_ANTENNA = 0x61
    GET_POWER = 0x62
    GET_CHANNELS = 0x65
    GET_GEN2 = 0x6B
    SET_ANTENNA = 0x91
    SET_POWER = 0x92
    SET_PROTOCOL = 0x93
    SET_CHANNELS = 0x95
    SET_REGION = 0x97
    SET_POWER_MODE = 0x98
    SET_OPTION = 0x9A
    SET_GEN2 = 0x9B
    SET_CARRIER = 0xC3


def explain(status: int) -> str:
    return f"{_STATUSES.get(status, 'it gives a reason that we do not know')} (status {status:04X})"


def frame(op: int, data: bytes = b"", status: int | None = None) -> bytes:
    """A command, or with `status` a reply."""
    body = bytes([len(data), op]) + (b"" if status is None else status.to_bytes(2)) + data
    return bytes([_START]) + body + _crc(body)


def _crc(body: bytes) -> bytes:
    return (crc_hqx(body[:-2], 0x1D0F) ^ int.from_bytes(body[-2:])).to_bytes(2)


def _is_valid(whole: bytes) -> bool:
    return _crc(whole[1:-2]) == whole[-2:]


def _command_size(header: bytes) -> int:
    return header[1] + 5 if header[1] <= _MAX_DATA_BYTES else 0


COMMANDS = Framing(_START, 2, _command_size, _is_valid)
REPLIES = Framing(_START, 2, lambda header: header[1] + 7, _is_valid)


def select(prefix: str) -> bytes:
    """For a read with the option `SELECT_ON_EPC`: no password, then where the mask lies, and it."""
    mask = bytes.fromhex(prefix + "0" * (len(prefix) % 2))
    return struct.pack(">IIB", 0, _EPC_START_BIT, 4 * len(prefix)) + mask


def tag_count(data: bytes) -> int:
    """From a timed read's reply: one byte or four, after options whose length varies by model."""
    return int.from_bytes(data[-4:] if len(data) >= 7 else data[-1:])


class BadRecord(DeviceError, ValueError):
    """The tag records of a reply do not fit it."""


class TagRecord(NamedTuple):
    """`after_s` counts from the start of the inventory. `epc` is empty if the tag gave none.

    An M6e's `antenna` holds the sending port in its upper four bits and the listening port below.
    `phase_deg` is None also if it is too large to be in degrees.
    """

    epc: str
    rssi_dbm: float | None
    frequency_hz: float | None
    after_s: float
    phase_deg: float | None
    antenna: int | None


def tag_records(data: bytes) -> list[TagRecord]:
    """From flags, an option, a count and the records."""
    at = 0

    def take(size: int) -> bytes:
        nonlocal at
        if not 0 <= size <= len(data) - at:
            raise BadRecord("a tag record is cut short")
        at += size
        return data[at - size : at]

    flags = int.from_bytes(take(2))
    _ = take(1)
    count = take(1)[0]
    if flags >> len(_FIELDS):
        raise BadRecord(f"its tag records have fields that were not asked for ({flags:04X})")
    records = []
    for _record in range(count):
        values: dict[str, int] = {}
        for bit, (name, size) in enumerate(_FIELDS):
            if flags >> bit & 1:
                values[name] = int.from_bytes(take(size), signed=name == "rssi")
                if name == "data_bits":
                    take((values[name] + 7) // 8)
        epc = epc_of(take((int.from_bytes(take(2)) + 7) // 8))
        khz = values.get("khz")
        has_raw_phase = values.get("phase", 0) > _MAX_PHASE_DEG
        records.append(
            TagRecord(
                epc,
                values.get("rssi"),
                khz * 1e3 if khz else None,
                values.get("ms", 0) / 1e3,
                None if has_raw_phase else values.get("phase"),
                values.get("antenna"),
            )
        )
    return records
