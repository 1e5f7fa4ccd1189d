"""The M100's serial protocol: frames, error codes and tag notices."""

import struct
from binascii import crc_hqx
from dataclasses import dataclass
from enum import IntEnum

from reader_ctl_drivers.serial_line import Framing
from reader_ctl_drivers.tag_reply import epc_of

COMMAND, RESPONSE, NOTICE = 0, 1, 2
NO_TAG, BAD_COMMAND = 0x15, 0x17

_MAX_DATA_BYTES = 255
_PILOT_TONE, _SL_ASSERTED, _TARGET_B = 0x1000, 0x0C00, 0x0080
_SL_BY_EPC_BANK = 0x81
_EPC_START_BIT = 32
_ERRORS = {
    0x09: "reading a tag's memory failed",
    0x10: "writing to a tag failed",
    0x12: "killing a tag failed",
    0x13: "locking a tag failed",
    NO_TAG: "no tag answered",
    0x16: "a tag refused the password",
    BAD_COMMAND: "it does not accept the command or its value",
    0x20: "every channel is occupied",
}


class Op(IntEnum):
    GET_VERSION = 0x03
    SET_REGION = 0x07
    SET_SELECT = 0x0C
    SET_QUERY = 0x0E
    SET_SELECT_MODE = 0x12
    READ_ONCE = 0x22
    READ_TAGS = 0x27
    STOP_READING = 0x28
    SET_HOP_LIST = 0xA9
    SET_CHANNEL = 0xAB
    SET_HOPPING = 0xAD
    SET_CARRIER = 0xB0
    SET_POWER = 0xB6
    GET_POWER = 0xB7
    ERROR = 0xFF


@dataclass(frozen=True)
class Variant:
    """The modules differ in their delimiters."""

    start: int
    end: int

    def frame(self, op: int, data: bytes = b"", kind: int = COMMAND) -> bytes:
        body = bytes([kind, op]) + len(data).to_bytes(2) + data
        return bytes([self.start, *body, sum(body) % 256, self.end])

    @property
    def framing(self) -> Framing:
        return Framing(self.start, 5, _size, self._is_valid)

    def _is_valid(self, whole: bytes) -> bool:
        return whole[-1] == self.end and whole[-2] == sum(whole[1:-2]) % 256


VARIANTS = {"m100": Variant(0xBB, 0x7E), "r200": Variant(0xAA, 0xDD)}


def _size(header: bytes) -> int:
    length = int.from_bytes(header[3:])
    return length + 7 if header[1] <= NOTICE and length <= _MAX_DATA_BYTES else 0


def explain(code: int) -> str:
    return f"{_ERRORS.get(code, 'it gives a reason that we do not know')} (error {code:02X})"


def query(session: int, target_b: bool, q: int, only_selected: bool) -> bytes:
    """Gen2's Query from DR to Q, with the one link that the module has: FM0 and a pilot tone."""
    word = _PILOT_TONE | session << 8 | q << 3
    if target_b:
        word |= _TARGET_B
    if only_selected:
        word |= _SL_ASSERTED
    return word.to_bytes(2)


def select(prefix: str) -> bytes:
    """A Select that asserts SL in the tags whose EPC starts so, and deasserts it in the others."""
    mask = bytes.fromhex(prefix + "0" * (len(prefix) % 2))
    return struct.pack(">BIBB", _SL_BY_EPC_BANK, _EPC_START_BIT, 4 * len(prefix), 0) + mask


def tag_notice(data: bytes) -> tuple[str, float] | None:
    """EPC and RSSI in dBm. None if the tag's CRC fails: a one-byte sum lets much through."""
    if len(data) < 7 or crc_hqx(data[1:], 0xFFFF) != 0x1D0F:
        return None
    epc = epc_of(data[1:])
    return (epc, int.from_bytes(data[:1], signed=True)) if epc else None
