"""Reading tags without ever acknowledging one, for hosts too far from the radio to do so in time.

In a poll, a Select picks the tags whose memory matches a mask, and a Query with one slot makes them
all answer at once. Whether anything answers is one bit of knowledge.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby

from reader_ctl.gen2.backscatter import ReplyFormat
from reader_ctl.gen2.bits import crc16, hex_to_bits, to_bits
from reader_ctl.gen2.commands import (
    ACTIONS,
    CHOOSE,
    CRC_ADDRESS,
    EPC_ADDRESS,
    EXCLUDE,
    MAX_MASK_BITS,
    NARROW,
    PC_ADDRESS,
    PC_LENGTH_BITS,
    SEL_SL,
    SL,
    WORD,
    Command,
    Query,
    Select,
)
from reader_ctl.gen2.link import Link
from reader_ctl.gen2.pie import rising_edges_s
from reader_ctl.gen2.receiver import RN16_BITS

SESSION = 0
Script = tuple[Command, ...]
"""Commands that set every flag they rely on, so that they may follow any others."""

ALL_TAGS: Script = (Select(SL, CHOOSE, PC_ADDRESS, ""),)
NO_TAGS: Script = (Select(SL, EXCLUDE, PC_ADDRESS, ""),)

_TO_B = ACTIONS.index("-+"), ACTIONS.index(" +")
_BLANK_PC = "0" * 16
_NO_TAG = crc16(_BLANK_PC)[::-1] + _BLANK_PC
"""The PC of an empty EPC after a CRC that isn't its own."""
_MASK_BITS = MAX_MASK_BITS // WORD * WORD
"""Some chips ignore a Select unless its mask is whole words."""


@dataclass(frozen=True)
class Call:
    """A script, and the EPC that each of its Queries asks for, after a first control poll."""

    script: Script
    epcs: tuple[str, ...]


@dataclass(frozen=True)
class Poller:
    """Writes scripts that take at most `max_script_s` on the air."""

    link: Link
    max_script_s: float

    def slot_s(self, command: Command) -> float:
        """From the start of a command to that of the next."""
        return _slot_s(self.link, command)

    def script_s(self, script: Sequence[Command]) -> float:
        return sum(map(self.slot_s, script))

    def query(self, target_b: bool) -> Query:
        link = self.link
        return Query(link.divide_ratio, link.miller, link.pilot, SEL_SL, SESSION, target_b)

    def poll(self, epc: str | None) -> Script:
        """For one EPC among the selected tags; or a control poll, which nothing should answer.

        It asks for B, because a tag that loses its power for a moment wakes up with A.
        """
        address, mask = (EPC_ADDRESS, hex_to_bits(epc)) if epc else (CRC_ADDRESS, _NO_TAG)
        return (*matching(SESSION, address, mask, _TO_B), self.query(target_b=True))

    def roll_call(self, epcs: Collection[str], copies: int = 1) -> list[Call]:
        """Scripts that poll each EPC once. Each starts with `copies` of its set-up."""
        calls = []
        for digits, group in groupby(sorted(epcs, key=len), key=len):
            alike = list(group)
            # Without the length, an EPC would also match every longer one that starts with it.
            # It only deselects, so a chip that ignores its five bits still takes part.
            length = Select(SL, NARROW, PC_ADDRESS, to_bits(digits // 4, PC_LENGTH_BITS))
            setup = (*ALL_TAGS * copies, *[length] * copies, *self.poll(None))
            polls = [self.poll(epc) for epc in alike]
            while alike:
                script, taken = self.fill(setup, polls)
                calls.append(Call(script, tuple(alike[:taken])))
                del alike[:taken], polls[:taken]
        return calls

    def fill(self, setup: Script, polls: Sequence[Script]) -> tuple[Script, int]:
        """As many of the polls as fit after `setup`, and their number."""
        script = list(setup)
        taken = 0
        left_s = self.max_script_s - self.script_s(setup)
        for poll in polls:
            if (left_s := left_s - self.script_s(poll)) < 0:
                break
            script += poll
            taken += 1
        if not taken:
            raise ScriptTooLong(
                f"one poll takes {1e3 * (self.max_script_s - left_s):.1f} ms, and a buffer has "
                f"room for {max(self.max_script_s, 0) * 1e3:.1f} ms"
            )
        return tuple(script), taken


class ScriptTooLong(ValueError):
    pass


def matching(
    flag: int, address: int, mask: str, actions: tuple[int, int] = (CHOOSE, NARROW)
) -> Script:
    """Assert a flag in the tags that hold `mask` at `address`, and clear it in all others.

    `actions` are those of the first Select, and of any more that a long mask needs.
    """
    return tuple(
        Select(flag, actions[at > 0], address + at, mask[at : at + _MASK_BITS])
        for at in range(0, max(len(mask), 1), _MASK_BITS)
    )


@lru_cache(maxsize=4096)
def _slot_s(link: Link, command: Command) -> float:
    after_s = 1.25 * link.t4_s
    if isinstance(command, Query):
        after_s = ReplyFormat.of(link).longest_s(RN16_BITS) + 2 * link.t2_s + link.tari_s
    return float(rising_edges_s(link, command)[-1]) + after_s
