"""Finding unknown EPCs by polls alone: a search down the tree of their lengths and prefixes."""

from collections import deque
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple, Protocol, Self

from reader_ctl.gen2.bits import bits_to_hex, hex_to_bits
from reader_ctl.gen2.commands import (
    EPC_ADDRESS,
    EXCLUDE,
    MAX_MASK_BITS,
    NARROW,
    PC_ADDRESS,
    PC_LENGTH_BITS,
    SL,
    WORD,
    Select,
)
from reader_ctl.gen2.polling import (
    ALL_TAGS,
    NO_TAGS,
    SESSION,
    Poller,
    Script,
    ScriptTooLong,
    matching,
)

QUEUED_BURSTS = 3
"""One is on the air and one waits for it, while a third is analysed."""
_FIRST_STRIDE = 3
"""Two random EPCs agree on so many bits one time in eight."""
_TRIAL_STRIDE = 8
"""Of a first shortcut. If a second tag shows in it, little time is lost."""
_STRIDE_GROWTH = 4
_SETUP_SHARE = 0.7
"""Of a script. Silencing more known tags would leave too little room for polls."""
_CONFIRMED_AT_ONCE = 8
_MAX_FAILURES = 32
"""False answers could keep a search going for ever."""


class Heard(IntEnum):
    """A faint answer may go unheard next time. A strong one will not."""

    NOTHING, FAINT, STRONG = range(3)


class Answer(Protocol):
    """What followed a Query."""

    @property
    def heard(self) -> Heard: ...

    def has_signature_of(self, other: Self) -> bool:
        """Whether both are decodable replies with the same spatial signature."""


class _Node(NamedTuple):
    """The tags whose five bits of length, followed by their EPC, start with `prefix`.

    Attributes:
        stride: How many of the next bits to ask for at once.
        heard: The answer that led here.
        lone: It seems to be a single strong tag, whose silence then means a 0.
    """

    prefix: str
    stride: int
    heard: Heard
    lone: bool = False


class _Probe(NamedTuple):
    node: _Node
    script: Script
    queries: int


@dataclass
class Search:
    """One search. Missed Selects lead it astray, and a shortcut can hide a weak tag under a
    strong one. So repeat it until it has neither `found` a tag nor met `dead_ends`.

    Attributes:
        send: Queues a script, and returns a function that gives the answer to each Query.
        confirm: Polls for whole EPCs, and returns those that answer.
        known: EPCs that need no finding.
        epc_prefix: In hex. Tags whose EPC starts otherwise are kept silent.
        copies: How often each Select is sent.
        shortcuts: A lone tag gets one Query for each bit, and not two.
        dead_ends: The prefixes at which a strong answer was followed by none.
    """

    poller: Poller
    send: Callable[[Script], Callable[[], Sequence[Answer]]]
    confirm: Callable[[list[str]], Collection[str]]
    known: Collection[str] = ()
    epc_prefix: str = ""
    copies: int = 1
    shortcuts: bool = True
    found: list[str] = field(default_factory=list, init=False)
    dead_ends: list[str] = field(default_factory=list, init=False)

    def run(self) -> None:
        self._known_bits = [hex_to_bits(epc) for epc in self.known]
        self._nodes = [_Node("", PC_LENGTH_BITS, Heard.NOTHING)]
        self._unconfirmed: dict[str, _Node] = {}
        self._failures = 0
        queued: deque[tuple[list[_Probe], Callable[[], Sequence[Answer]]]] = deque()
        while (self._nodes or queued) and self._failures < _MAX_FAILURES + len(self.known):
            if self._nodes and len(queued) < QUEUED_BURSTS:
                probes = self._next_probes()
                queued.append((probes, self.send(sum((p.script for p in probes), ()))))
                continue
            probes, collect = queued.popleft()
            answers = collect()
            for probe in probes:
                self._follow(probe.node, answers[: probe.queries])
                answers = answers[probe.queries :]
            if len(self._unconfirmed) >= _CONFIRMED_AT_ONCE:
                self._confirm()
        self._confirm()

    @property
    def missed_a_new_tag(self) -> bool:
        """Whether a dead end can't have been a known tag that failed to keep silent."""
        return any(not self._known_under(prefix) for prefix in self.dead_ends)

    def _next_probes(self) -> list[_Probe]:
        """The deepest node, and as many others as the burst has room for."""
        probes = [self._probe(self._nodes.pop(), self.copies)]
        left_s = self.poller.max_script_s - self.poller.script_s(probes[0].script)
        for node in sorted(self._nodes, key=lambda node: node.stride):
            probe = self._probe(node, self.copies)
            left_s -= self.poller.script_s(probe.script)
            if left_s < 0:
                break
            probes.append(probe)
            self._nodes.remove(node)
        return probes

    def _follow(self, node: _Node, answers: Sequence[Answer]) -> None:
        children = self._lone_child(node, answers) if node.lone else self._children(node, answers)
        # Once the length is found the known tags are silenced, and may have been all there is.
        if not children and not (self._starts_epc(node.prefix) and self._known_under(node.prefix)):
            self._fail(node)
        for child in children:
            if len(child.prefix) == PC_LENGTH_BITS:
                prefix = child.prefix + hex_to_bits(self.epc_prefix)
                child = _Node(prefix, _FIRST_STRIDE, child.heard)
            if len(child.prefix) < _length(child.prefix):
                self._nodes.append(child)
            elif len(child.prefix) == _length(child.prefix):
                bits = child.prefix[PC_LENGTH_BITS:]
                if len(bits) >= WORD and (epc := bits_to_hex(bits)) not in self.known:
                    self._unconfirmed[epc] = child

    def _children(self, node: _Node, answers: Sequence[Answer]) -> list[_Node]:
        """Follow the bits on which all tags agree, up to the first on which they part."""
        prefix = node.prefix
        agreed = []
        for zero, one in zip(answers[::2], answers[1::2], strict=True):
            if zero.heard and one.heard:
                return [
                    _Node(prefix + "1", _FIRST_STRIDE, one.heard),
                    _Node(prefix + "0", _FIRST_STRIDE, zero.heard),
                ]
            if not (zero.heard or one.heard):
                return []
            prefix += "1" if one.heard else "0"
            agreed.append(one if one.heard else zero)
        first = agreed[0]
        last = agreed[-1]
        may_shorten = self.shortcuts and self._silences_all(prefix)
        if may_shorten and last.heard == Heard.STRONG and last.has_signature_of(first):
            return [_Node(prefix, _TRIAL_STRIDE, last.heard, lone=True)]
        return [_Node(prefix, _STRIDE_GROWTH * node.stride, last.heard)]

    def _lone_child(self, node: _Node, answers: Sequence[Answer]) -> list[_Node]:
        """The first Query is for the tag whatever its bits, and each other one for a 1."""
        reference, *ones = answers
        prefix = node.prefix
        if reference.heard != Heard.STRONG:
            return [_Node(prefix, _FIRST_STRIDE, node.heard)]
        for one in ones:
            if one.heard and not one.has_signature_of(reference):
                return [_Node(prefix, _FIRST_STRIDE, node.heard)]
            prefix += "1" if one.heard else "0"
            reference = one if one.heard else reference  # The tag may be moving.
        return [_Node(prefix, _length(prefix), node.heard, lone=True)]

    def _confirm(self) -> None:
        if not self._unconfirmed:
            return
        answered = self.confirm(list(self._unconfirmed))
        for epc, node in self._unconfirmed.items():
            if epc in answered:
                self.found.append(epc)
            else:
                self._fail(node)
        self._unconfirmed = {}

    def _fail(self, node: _Node) -> None:
        self._failures += 1
        if node.heard == Heard.STRONG:
            self.dead_ends.append(node.prefix)

    def _starts_epc(self, prefix: str) -> bool:
        return len(prefix) == PC_LENGTH_BITS + 4 * len(self.epc_prefix)

    def _known_under(self, prefix: str) -> list[str]:
        """Their bits. An EPC's mask also matches longer ones, so the length must be known."""
        length = _length(prefix) - PC_LENGTH_BITS
        start = prefix[PC_LENGTH_BITS:]
        return [bits for bits in self._known_bits if len(bits) == length and bits.startswith(start)]

    def _probe(self, node: _Node, copies: int) -> _Probe:
        """For each of the next bits, a Query for the tags with a 0, and one for those with a 1."""
        zeros = self.poller.query(target_b=False)
        ones = self.poller.query(target_b=True)
        setup = self._setup(node.prefix, copies)
        if node.lone:
            setup += (*matching(SESSION, PC_ADDRESS, "") * copies, zeros)
        queries = (ones,) if node.lone else (zeros, ones)
        places = range(len(node.prefix), min(len(node.prefix) + node.stride, _length(node.prefix)))
        polls = [(*matching(SESSION, _address(at), "0") * copies, *queries) for at in places]
        try:
            script, taken = self.poller.fill(setup, polls)
        except ScriptTooLong:
            if copies == 1:
                raise
            return self._probe(node, copies - 1)
        return _Probe(node, script, 1 + taken if node.lone else 2 * taken)

    def _setup(self, prefix: str, copies: int) -> Script:
        """Select the tags under a prefix, less the known ones if a script has room for that."""
        if prefix:
            # A tag that compares only whole words would otherwise stay selected under all prefixes.
            chosen = (*NO_TAGS, *matching(SL, PC_ADDRESS, prefix[:PC_LENGTH_BITS]))
        else:
            chosen = ALL_TAGS
        if epc_bits := prefix[PC_LENGTH_BITS:] or hex_to_bits(self.epc_prefix):
            chosen += matching(SL, EPC_ADDRESS, epc_bits, (NARROW, NARROW))
        # A tag that misses the root's Select leaves no dead end to show it.
        chosen *= copies if prefix else copies + 2
        for times in range(copies, 0, -1):
            setup = chosen + self._silencing(prefix) * times
            if self.poller.script_s(setup) < _SETUP_SHARE * self.poller.max_script_s:
                return setup
        return chosen

    def _silencing(self, prefix: str) -> Script:
        known = (bits for bits in self._known_under(prefix) if len(bits) <= MAX_MASK_BITS)
        return tuple(Select(SL, EXCLUDE, EPC_ADDRESS, bits) for bits in known)

    def _silences_all(self, prefix: str) -> bool:
        """A shortcut would otherwise follow the same known tag in every search."""
        silencing = set(self._silencing(prefix))
        is_complete = len(silencing) == len(self._known_under(prefix))
        return is_complete and silencing <= set(self._setup(prefix, self.copies))


def _address(place: int) -> int:
    """In the tag's memory, of a bit of a prefix. The rest of the PC tells no tags apart."""
    return PC_ADDRESS + place if place < PC_LENGTH_BITS else EPC_ADDRESS + place - PC_LENGTH_BITS


def _length(prefix: str) -> int:
    """Of the whole prefixes that start with it, as far as it tells.

    An empty EPC is given one bit. A tag that ignored the Selects on its length seems to have one,
    and shows by its silence then.
    """
    if len(prefix) < PC_LENGTH_BITS:
        return PC_LENGTH_BITS
    return PC_LENGTH_BITS + max(WORD * int(prefix[:PC_LENGTH_BITS], 2), 1)
