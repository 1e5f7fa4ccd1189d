"""Reading tags without ever acknowledging one, for hosts too far from the radio to do so in time.

A Select picks the tags whose memory matches a mask, and a Query with one slot makes them all
answer at once. Whether anything answers is one bit of knowledge; no reply need be decoded.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

from reader_ctl.gen2.backscatter import ReplyFormat
from reader_ctl.gen2.bits import bits_to_hex, crc16, hex_to_bits, to_bits
from reader_ctl.gen2.commands import (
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
    Command,
    Query,
    Select,
)
from reader_ctl.gen2.link import Link
from reader_ctl.gen2.pie import rising_edges_s
from reader_ctl.gen2.receiver import RN16_BITS

SESSION = 0
Script = tuple[Command, ...]
"""Commands that set every flag they rely on, so that they may repeat in a loop."""

_PC_BITS = EPC_ADDRESS - PC_ADDRESS
_FIRST_STRIDE = 4


@dataclass(frozen=True)
class Poller:
    """Writes scripts that take at most `max_script_s` on the air."""

    link: Link
    max_script_s: float

    def slot_s(self, command: Command) -> float:
        """From the start of a command to that of the next."""
        link, after_s = self.link, 1.25 * self.link.t4_s
        if isinstance(command, Query):
            after_s = ReplyFormat.of(link).longest_s(RN16_BITS) + 2 * link.t2_s + link.tari_s
        return float(rising_edges_s(link, command)[-1]) + after_s

    def script_s(self, script: Sequence[Command]) -> float:
        return sum(map(self.slot_s, script))

    def roll_call(self, epcs: Collection[str]) -> list[tuple[Script, list[str]]]:
        """Scripts with one Query for each EPC, and the EPCs in their order."""
        calls = []
        for digits, group in groupby(sorted(epcs, key=len), key=len):
            alike = list(group)
            # Without the length, an EPC would also match every longer one that starts with it.
            setup = _matching(SL, PC_ADDRESS, to_bits(digits // 4, PC_LENGTH_BITS))
            polls = [
                (*_matching(SESSION, EPC_ADDRESS, hex_to_bits(epc)), self._query()) for epc in alike
            ]
            while alike:
                script, taken = self._fill(setup, polls)
                calls.append((script, alike[:taken]))
                alike, polls = alike[taken:], polls[taken:]
        return calls

    def discover(
        self, ask: Callable[[Script], Sequence[bool]], known: Collection[str] = ()
    ) -> Iterator[str]:
        """Walk the tree of PC and EPC prefixes, and yield each EPC that is not `known`.

        `ask` puts a script on the air, and tells for each Query whether anything answered.
        """
        # Each node is a prefix, and how many of the bits after it to ask for at once.
        nodes = [("", PC_LENGTH_BITS)]
        while nodes:
            prefix, stride = nodes.pop()
            length = _PC_BITS
            if len(prefix) >= PC_LENGTH_BITS:
                length += 16 * int(prefix[:PC_LENGTH_BITS], 2)
            if len(prefix) == length:
                # The tag's stored CRC must match as well, so a wrong bit makes no EPC.
                whole = _matching(SL, CRC_ADDRESS, crc16(prefix) + prefix)
                epc = bits_to_hex(prefix[_PC_BITS:])
                if epc and epc not in known and ask((*whole, *self._anyone()))[0]:
                    yield epc
                continue
            setup = _matching(SL, PC_ADDRESS, prefix)
            # Known tags are silenced once the prefix holds their length, for an EPC's mask also
            # matches longer ones. If a script has no room for that, the walk goes on among them.
            if len(prefix) >= PC_LENGTH_BITS and length - _PC_BITS <= MAX_MASK_BITS:
                silencing = [
                    Select(SL, EXCLUDE, EPC_ADDRESS, bits)
                    for bits in map(hex_to_bits, known)
                    if len(bits) == length - _PC_BITS and bits.startswith(prefix[_PC_BITS:])
                ]
                if self.script_s([*setup, *silencing]) < 0.7 * self.max_script_s:
                    setup = (*setup, *silencing)
            places = range(len(prefix), min(len(prefix) + stride, length))
            script, _ = self._fill(setup, [self._either(PC_ADDRESS + place) for place in places])
            nodes += _children(prefix, ask(script), stride)

    def _fill(self, setup: Script, polls: Sequence[Script]) -> tuple[Script, int]:
        """As many of the polls as fit after `setup`, and their number."""
        script, taken, left_s = list(setup), 0, self.max_script_s - self.script_s(setup)
        for poll in polls:
            if (left_s := left_s - self.script_s(poll)) < 0:
                break
            script += poll
            taken += 1
        if not taken:
            needed_ms = 1e3 * (self.max_script_s - left_s)
            raise ValueError(
                f"one poll takes {needed_ms:.1f} ms, and a buffer has room for "
                f"{max(self.max_script_s, 0) * 1e3:.1f} ms"
            )
        return tuple(script), taken

    def _query(self) -> Query:
        link = self.link
        return Query(link.divide_ratio, link.miller, link.pilot, SEL_SL, SESSION)

    def _anyone(self) -> Script:
        return (*_matching(SESSION, PC_ADDRESS, ""), self._query())

    def _either(self, address: int) -> Script:
        """Two Queries: for the selected tags with a 0 at this address, and for those with a 1."""
        query = self._query()
        return (*_matching(SESSION, address, "0"), query, replace(query, target_b=True))


def _matching(flag: int, address: int, mask: str) -> Script:
    """Assert a flag in the tags that hold `mask` at `address`, and clear it in all others."""
    return tuple(
        Select(flag, NARROW if at else CHOOSE, address + at, mask[at : at + MAX_MASK_BITS])
        for at in range(0, max(len(mask), 1), MAX_MASK_BITS)
    )


def _children(prefix: str, answers: Sequence[bool], stride: int) -> list[tuple[str, int]]:
    """Follow the bits on which all tags agree, up to the first on which they part."""
    for zero, one in zip(answers[::2], answers[1::2], strict=True):
        if zero and one:
            return [(prefix + "1", _FIRST_STRIDE), (prefix + "0", _FIRST_STRIDE)]
        if not zero and not one:
            return []
        prefix += "1" if one else "0"
    return [(prefix, _FIRST_STRIDE if len(prefix) == PC_LENGTH_BITS else 4 * stride)]
