"""The reader's inventory commands, as values and as bits."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

from reader_ctl.gen2.bits import crc5, crc16, to_bits
from reader_ctl.gen2.link import DIVIDE_RATIOS

WORD = 16
EPC_BANK = 1
CRC_ADDRESS, PC_ADDRESS, EPC_ADDRESS = 0, 16, 32
PC_LENGTH_BITS = 5
"""The PC word starts with the EPC's length in 16-bit words."""
MAX_MASK_BITS = 255
SL = 4
"""The Select target that is the selected flag; 0 to 3 are the sessions' inventoried flags."""
SEL_ALL, SEL_SL = 0, 3

# What each Select action does to (matching, other) tags: + asserts SL or sets the inventoried
# flag to A, - does the opposite, ~ flips it, and a blank leaves it.
ACTIONS = ("+-", "+ ", " -", "~ ", "-+", "- ", " +", " ~")
CHOOSE, NARROW, EXCLUDE = (ACTIONS.index(effect) for effect in ("+-", " -", "- "))

_MILLER = (1, 2, 4, 8)


@dataclass(frozen=True)
class Select:
    target: int
    action: int
    pointer: int
    mask: str
    bank: int = EPC_BANK
    truncate: bool = False

    @cached_property
    def bits(self) -> str:
        head = to_bits(self.target, 3) + to_bits(self.action, 3) + to_bits(self.bank, 2)
        mask = to_bits(len(self.mask), 8) + self.mask
        body = "1010" + head + _extensible(self.pointer) + mask + to_bits(self.truncate, 1)
        return body + crc16(body)


@dataclass(frozen=True)
class Query:
    divide_ratio: float = 8.0
    miller: int = 1
    pilot: bool = False
    sel: int = SEL_ALL
    session: int = 0
    target_b: bool = False
    q: int = 0

    @cached_property
    def bits(self) -> str:
        fields = (
            (DIVIDE_RATIOS.index(self.divide_ratio), 1), (_MILLER.index(self.miller), 2),
            (self.pilot, 1), (self.sel, 2), (self.session, 2), (self.target_b, 1), (self.q, 4),
        )  # fmt: skip
        body = "1000" + "".join(to_bits(*field) for field in fields)
        return body + crc5(body)


@dataclass(frozen=True)
class QueryRep:
    session: int = 0

    @cached_property
    def bits(self) -> str:
        return "00" + to_bits(self.session, 2)


@dataclass(frozen=True)
class Ack:
    rn16: int

    @cached_property
    def bits(self) -> str:
        return "01" + to_bits(self.rn16, 16)


Command = Select | Query | QueryRep | Ack


@lru_cache(maxsize=4096)
def parse(bits: str) -> Command | None:
    """None for a command of another kind, and for one whose length or CRC is wrong."""

    def field(start: int, width: int) -> int:
        return int(bits[start : start + width], 2)

    if bits.startswith("00") and len(bits) == 4:
        return QueryRep(field(2, 2))
    if bits.startswith("01") and len(bits) == 18:
        return Ack(field(2, 16))
    if bits.startswith("1000") and len(bits) == 22 and crc5(bits[:17]) == bits[17:]:
        link = DIVIDE_RATIOS[field(4, 1)], _MILLER[field(5, 2)], bits[7] == "1"
        return Query(*link, field(8, 2), field(10, 2), bits[12] == "1", field(13, 4))
    if bits.startswith("1010") and len(bits) >= 45 and crc16(bits[:-16]) == bits[-16:]:
        at = 12
        pointer = field(13, 7)
        while bits[at] == "1" and at + 41 <= len(bits):
            at += 8
            pointer = pointer << 7 | field(at + 1, 7)
        mask = bits[at + 16 : -17]
        if bits[at] == "0" and len(mask) == field(at + 8, 8) and field(4, 3) <= SL:
            return Select(field(4, 3), field(7, 3), pointer, mask, field(10, 2), bits[-17] == "1")
    return None


def _extensible(value: int) -> str:
    """Seven bits to a block, each led by a bit that says whether another follows."""
    blocks = "0" + to_bits(value & 127, 7)
    while value := value >> 7:
        blocks = "1" + to_bits(value & 127, 7) + blocks
    return blocks
