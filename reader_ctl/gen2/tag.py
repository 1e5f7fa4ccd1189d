"""A tag's protocol engine: its memory, flags, states and timing during an inventory."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from random import Random

from reader_ctl.gen2.backscatter import LineCode
from reader_ctl.gen2.bits import crc16, hex_to_bits, to_bits
from reader_ctl.gen2.commands import (
    ACTIONS,
    EPC_BANK,
    PC_ADDRESS,
    PC_LENGTH_BITS,
    SEL_SL,
    SL,
    WORD,
    Ack,
    Query,
    QueryRep,
    Select,
    parse,
)
from reader_ctl.gen2.inventory import POWER_UP_S
from reader_ctl.gen2.link import frequency_tolerance
from reader_ctl.gen2.pie import Frame

_PERSISTENCE_S = 2.0
_T2_CYCLES = 20
_FRESH_FLAGS = (True, True, True, True, False)


@dataclass(frozen=True)
class Answer:
    start_s: float
    blf_hz: float
    code: LineCode
    bits: str

    @property
    def end_s(self) -> float:
        return self.start_s + self.code.chip_count(len(self.bits)) / (2 * self.blf_hz)


def epc_memory(epc: str) -> str:
    """The EPC bank: stored CRC, PC and EPC."""
    words = to_bits(len(epc) // 4, PC_LENGTH_BITS).ljust(16, "0") + hex_to_bits(epc)
    return crc16(words) + words


@dataclass(frozen=True)
class Quirks:
    """How a chip departs from Gen2.

    Attributes:
        whole_words: It ignores a Select whose mask isn't whole 16-bit words.
        deaf_share: After this share of the commands that it hears, it hears none for `deaf_s`.
        holds_s: It keeps its state through so long a gap in the carrier.
        last_answer: After so many answers it ignores every command, for good.
    """

    whole_words: bool = False
    deaf_share: float = 0.0
    deaf_s: float = 0.0
    holds_s: float = 0.0
    last_answer: int | None = None


class TagChip:
    """`clock_error`, from −1 to 1, is its share of the frequency tolerance.

    It fails to hear the share `missed_selects` of Selects, as at the edge of its range. If it
    `ignores_masks`, as some research tags do, every Select matches it.

    All its state is immutable, so `copy.copy` gives a tag that goes its own way.
    """

    def __init__(
        self,
        epc: str,
        rng: Random,
        clock_error: float = 0.0,
        missed_selects: float = 0.0,
        ignores_masks: bool = False,
        quirks: Quirks | None = None,
    ) -> None:
        self.quirks = quirks or Quirks()
        self._memory = epc_memory(epc)
        self._rng = rng
        self._clock_error = clock_error
        self._missed_selects = missed_selects
        self._ignores_masks = ignores_masks
        self._answers = 0
        self._deaf_until_s = -math.inf
        self._flags: tuple[bool, ...] = _FRESH_FLAGS  # True is A, or SL asserted.
        self._s1_set_s = self._off_since_s = -math.inf
        self._listens_from_s = math.inf
        self._state = "ready"
        self._session = self._slot = 0
        self._rn16 = ""
        self._last: Answer | None = None
        self._t1_s = 0.0

    def power(self, on: bool, now_s: float) -> None:
        was_on = self._listens_from_s < math.inf
        if on and not was_on:
            off_s = now_s - self._off_since_s
            if off_s >= self.quirks.holds_s:
                lasting = self._flags if off_s < _PERSISTENCE_S else _FRESH_FLAGS
                self._flags = (True, self._flags[1], *lasting[2:])
            self._state = "ready"
            self._listens_from_s = now_s + POWER_UP_S
        elif was_on and not on:
            self._off_since_s = now_s
            self._listens_from_s = math.inf

    def hear(self, frame: Frame, offset_s: float = 0.0) -> Answer | None:
        """Act on a command whose times count from `offset_s`."""
        start_s, end_s = frame.start_s + offset_s, frame.end_s + offset_s
        command = parse(frame.bits)
        if start_s < self._listens_from_s or isinstance(command, Query) == (frame.trcal_s is None):
            return None
        if start_s < self._deaf_until_s or self._answers == self.quirks.last_answer:
            return None
        if self.quirks.deaf_share and self._rng.random() < self.quirks.deaf_share:
            self._deaf_until_s = end_s + self.quirks.deaf_s
        self._listens_from_s = end_s + 1.9 * frame.rtcal_s  # T4, less the error of measuring it.
        if end_s - self._s1_set_s > _PERSISTENCE_S:
            self._flags = (self._flags[0], True, *self._flags[2:])
        last = self._last
        if self._state == "reply" and last and start_s > last.end_s + _T2_CYCLES / last.blf_hz:
            self._state = "arbitrate"

        bits = None
        if isinstance(command, Select):
            self._select(command, end_s)
        elif isinstance(command, Query):
            bits = self._query(command, frame, end_s)
        elif isinstance(command, QueryRep) and command.session == self._session:
            bits = self._next_slot(end_s)
        elif isinstance(command, Ack) and self._state in ("reply", "acknowledged"):
            self._state = "arbitrate"
            if to_bits(command.rn16, 16) == self._rn16:
                self._state = "acknowledged"
                bits = self._memory[PC_ADDRESS:] + self._memory[:PC_ADDRESS]
        if bits is None or self._last is None:
            return None
        self._last = replace(self._last, start_s=end_s + self._t1_s, bits=bits)
        self._listens_from_s = self._last.end_s
        self._answers += 1
        return self._last

    def _select(self, select: Select, now_s: float) -> None:
        if self._missed_selects and self._rng.random() < self._missed_selects:
            return
        if self.quirks.whole_words and (select.pointer % WORD or len(select.mask) % WORD):
            return
        stored = self._memory if select.bank == EPC_BANK else ""
        matches = stored[select.pointer : select.pointer + len(select.mask)] == select.mask
        effect = ACTIONS[select.action][not (matches or self._ignores_masks)]
        if effect != " ":
            flipped = not self._flags[select.target]
            self._set(select.target, flipped if effect == "~" else effect == "+", now_s)
        self._state = "ready"

    def _query(self, query: Query, frame: Frame, now_s: float) -> str | None:
        if self._state == "acknowledged" and query.session == self._session:
            self._set(self._session, not self._flags[self._session], now_s)
        self._session = query.session
        self._state = "ready"
        chosen = query.sel < 2 or self._flags[SL] == (query.sel == SEL_SL)
        if not chosen or self._flags[query.session] == query.target_b or not frame.trcal_s:
            return None
        # The least tolerance near the TRcal as measured, so as to keep to that of the true one.
        share = min(frequency_tolerance(query.divide_ratio, frame.trcal_s * k) for k in (1, 1.02))
        speed = 1 + self._clock_error * share
        blf_hz = query.divide_ratio / frame.trcal_s
        self._t1_s = max(frame.rtcal_s, 10 / blf_hz) / speed
        self._last = Answer(now_s, blf_hz * speed, _line_code(query.miller, query.pilot), "")
        self._state = "arbitrate"
        self._slot = self._rng.getrandbits(query.q)
        return self._reply_if_due()

    def _next_slot(self, now_s: float) -> str | None:
        if self._state == "acknowledged":
            self._set(self._session, not self._flags[self._session], now_s)
            self._state = "ready"
        if self._state == "ready":
            return None
        self._state = "arbitrate"
        self._slot = (self._slot - 1) % 0x8000
        return self._reply_if_due()

    def _reply_if_due(self) -> str | None:
        if self._slot:
            return None
        self._state = "reply"
        self._rn16 = to_bits(self._rng.getrandbits(16), 16)
        return self._rn16

    def _set(self, flag: int, value: bool, now_s: float) -> None:
        self._flags = (*self._flags[:flag], value, *self._flags[flag + 1 :])
        if flag == 1:
            self._s1_set_s = now_s


_line_code = lru_cache(LineCode)  # Each works out its preamble once.
