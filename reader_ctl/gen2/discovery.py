"""Finding unknown EPCs by polls alone: a walk down the tree of PC and EPC prefixes."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from reader_ctl.gen2.bits import bits_to_hex, hex_to_bits
from reader_ctl.gen2.commands import (
    EPC_ADDRESS,
    EXCLUDE,
    MAX_MASK_BITS,
    PC_ADDRESS,
    PC_LENGTH_BITS,
    SL,
    Select,
)
from reader_ctl.gen2.polling import SESSION, Poller, Script, ScriptTooLong, matching

_PC_BITS = EPC_ADDRESS - PC_ADDRESS
_FIRST_STRIDE = 4
_SETUP_SHARE = 0.7
_MAX_DEAD_ENDS = 32


class Heard(IntEnum):
    """A faint answer may go unheard next time. A strong one will not."""

    NOTHING, FAINT, STRONG = range(3)


class _Node(NamedTuple):
    """A prefix, how many of the bits after it to ask for at once, and what led to it."""

    prefix: str
    stride: int
    heard: Heard


@dataclass
class Walk:
    """One walk. A missed Select leads it astray, and so it tells whether it lost a trail.

    Attributes:
        ask: Puts a script on the air, and tells what answered each Query.
        confirm: Polls for a whole EPC, and tells whether it answered.
        known: EPCs that need no finding.
        copies: How often each Select is sent.
        lost: The prefixes at which a strong answer was followed by none.
    """

    poller: Poller
    ask: Callable[[Script], Sequence[Heard]]
    confirm: Callable[[str], bool]
    known: Collection[str] = ()
    copies: int = 1

    def run(self) -> None:
        self.lost: list[str] = []
        nodes, dead_ends = [_Node("", PC_LENGTH_BITS, Heard.NOTHING)], 0
        while nodes and dead_ends < _MAX_DEAD_ENDS + len(self.known):
            node = nodes.pop()
            if len(node.prefix) < _length(node.prefix):
                children = self._children(node)
                nodes += children
                arrived = bool(children)
            else:
                epc = bits_to_hex(node.prefix[_PC_BITS:])
                arrived = not epc or epc in self.known or self.confirm(epc)
            dead_ends += not arrived
            # Once the length is found the known tags are silenced, and may have been all there is.
            expected = len(node.prefix) == PC_LENGTH_BITS and self._known_under(node.prefix)
            if not arrived and node.heard == Heard.STRONG and not expected:
                self.lost.append(node.prefix)

    @property
    def lost_a_stranger(self) -> bool:
        """Whether a lost trail can't have been a known tag's that failed to keep silent."""
        return any(not self._known_under(prefix) for prefix in self.lost)

    def _known_under(self, prefix: str) -> list[str]:
        return [
            bits
            for bits in map(hex_to_bits, self.known)
            if len(bits) == _length(prefix) - _PC_BITS and bits.startswith(prefix[_PC_BITS:])
        ]

    def _children(self, node: _Node) -> list[_Node]:
        """Follow the bits on which all tags agree, up to the first on which they part."""
        answers, prefix, heard = self.ask(self._script(node, self.copies)), node.prefix, node.heard
        for zero, one in zip(answers[::2], answers[1::2], strict=True):
            if zero and one:
                return [
                    _Node(prefix + "1", _FIRST_STRIDE, one),
                    _Node(prefix + "0", _FIRST_STRIDE, zero),
                ]
            if not (heard := max(zero, one)):
                return []
            prefix += "1" if one else "0"
        stride = _FIRST_STRIDE if len(prefix) == PC_LENGTH_BITS else 4 * node.stride
        return [_Node(prefix, stride, heard)]

    def _script(self, node: _Node, copies: int) -> Script:
        """Two Queries for each of the next bits: for the tags with a 0, and for those with a 1."""
        prefix, poller = node.prefix, self.poller
        places = range(len(prefix), min(len(prefix) + node.stride, _length(prefix)))
        queries = poller.query(target_b=False), poller.query(target_b=True)
        polls = [(*matching(SESSION, PC_ADDRESS + at, "0") * copies, *queries) for at in places]
        try:
            return poller.fill(self._setup(prefix, copies), polls)[0]
        except ScriptTooLong:
            if copies == 1:
                raise
            return self._script(node, copies - 1)

    def _setup(self, prefix: str, copies: int) -> Script:
        """Select the tags under a prefix, less the known ones if a script has room for that."""
        # Tags that miss the root's Select leave no trail to be lost, and it is short.
        chosen = matching(SL, PC_ADDRESS, prefix) * (copies if prefix else copies + 2)
        # An EPC's mask also matches longer ones, so the prefix must hold the length first.
        known = self._known_under(prefix) if len(prefix) >= PC_LENGTH_BITS else []
        silencing = [Select(SL, EXCLUDE, EPC_ADDRESS, m) for m in known if len(m) <= MAX_MASK_BITS]
        for times in range(copies, 0, -1):
            setup = (*chosen, *silencing * times)
            if self.poller.script_s(setup) < _SETUP_SHARE * self.poller.max_script_s:
                return setup
        return chosen


def _length(prefix: str) -> int:
    """Of the PC and EPC that start with it, as far as it tells."""
    words = int(prefix[:PC_LENGTH_BITS], 2) if len(prefix) >= PC_LENGTH_BITS else 0
    return _PC_BITS + 16 * words
