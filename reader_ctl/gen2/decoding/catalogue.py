"""Gen2's mandatory commands, and Access, BlockWrite and BlockErase: names and fields from bits."""

from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import Any

from reader_ctl.gen2.bits import bits_to_hex, crc16
from reader_ctl.gen2.commands import WORD, parse

_EBV, _WORDS = -1, -2
_PLACE = (("bank", 2), ("pointer", _EBV))
_ACCESS_COMMANDS = {
    "11000001": ("Req_RN", ()),
    "11000010": ("Read", (*_PLACE, ("word_count", 8))),
    "11000011": ("Write", (*_PLACE, ("covered_data", WORD))),
    "11000100": ("Kill", (("covered_password", WORD), ("rfu", 3))),
    "11000101": ("Lock", (("mask", 10), ("action", 10))),
    "11000110": ("Access", (("covered_password", WORD),)),
    "11000111": ("BlockWrite", (*_PLACE, ("word_count", 8), ("data", _WORDS))),
    "11001000": ("BlockErase", (*_PLACE, ("word_count", 8))),
}
"""By their code. A handle and a CRC-16 follow the fields of each."""
_Q_STEPS = {"110": 1, "000": 0, "011": -1}
_NAK = "11000000"


@dataclass(frozen=True)
class NamedCommand:
    name: str
    fields: dict[str, Any]


def has_right_crc(bits: str) -> bool:
    return len(bits) > WORD and crc16(bits[:-WORD]) == bits[-WORD:]


@lru_cache(maxsize=4096)
def identify(bits: str) -> NamedCommand | None:
    """None for a command of another kind, and for one whose length or CRC is wrong."""
    if command := parse(bits):
        return NamedCommand(type(command).__name__.replace("Ack", "ACK"), asdict(command))
    if bits == _NAK:
        return NamedCommand("NAK", {})
    if bits.startswith("1001") and bits[6:] in _Q_STEPS:
        step = _Q_STEPS[bits[6:]]
        return NamedCommand("QueryAdjust", {"session": int(bits[4:6], 2), "q_step": step})
    if bits[:8] not in _ACCESS_COMMANDS or not has_right_crc(bits):
        return None
    name, layout = _ACCESS_COMMANDS[bits[:8]]
    handle = "rn16" if name == "Req_RN" else "handle"
    fields = _unpack(bits[8:-WORD], (*layout, (handle, WORD)))
    return None if fields is None else NamedCommand(name, fields)


def _unpack(bits: str, layout: tuple[tuple[str, int], ...]) -> dict[str, Any] | None:
    """None unless the bits fill the layout exactly."""
    fields: dict[str, Any] = {}
    for key, kind in layout:
        width = kind
        if kind == _EBV:  # Blocks of eight bits, each led by a 1 if another follows.
            width = 8 * (bits[::8].find("0") + 1)
        elif kind == _WORDS:
            width = WORD * fields["word_count"]
        taken = bits[:width]
        bits = bits[width:]
        if len(taken) < width or (kind == _EBV and not width):
            return None
        if kind == _EBV:
            taken = "".join(taken[at + 1 : at + 8] for at in range(0, width, 8))
        fields[key] = bits_to_hex(taken) if kind == _WORDS else int(taken, 2)
    return None if bits else fields
