"""Gen2 inventory, slot by slot: Q adaptation, collisions, session flags and air time."""

import copy
import math
from collections.abc import Iterator, Sequence
from random import Random
from typing import Literal, Self

import numpy as np

from reader_ctl.gen2.link import Link

POWER_UP_S = 1.5e-3
_Q_STEP = 0.3
_MAX_Q = 15
_QUERY_BITS, _QUERY_REP_BITS, _QUERY_ADJUST_BITS, _ACK_BITS = 22, 4, 9, 18
_SELECT_BITS = 45  # Without its mask.
_PC_AND_CRC_BITS = 32

Target = Literal["A", "B", "dual"]
Indices = Sequence[int] | np.typing.NDArray[np.intp]


class Population:
    """Tags, their inventoried flags, and a reader that singulates them.

    The carrier is taken to drop between calls of `inventory`. That clears S0. An S1 flag falls
    back to A a while after it was set, powered or not; S2 and S3 only after a while unpowered.
    """

    def __init__(self, epc_bits: Sequence[int], rng: Random) -> None:
        self._epc_bits = tuple(epc_bits)
        # The standard asks for 0.5 to 5 s in S1, and for more than 2 s in S2 and S3.
        self._s1_persistence_s = np.array([rng.uniform(0.5, 5) for _ in epc_bits])
        self._s2_persistence_s = np.array([rng.uniform(2, 20) for _ in epc_bits])
        self._b_until_s = np.full((4, len(epc_bits)), -math.inf)

    def copy(self) -> Self:
        """With flags of its own."""
        twin = copy.copy(self)
        twin._b_until_s = self._b_until_s.copy()
        return twin

    def inventory(
        self,
        link: Link,
        start_s: float,
        duration_s: float,
        readable: Indices,
        rng: Random,
        *,
        powered: Indices = (),
        session: int = 0,
        target: Target = "dual",
        q: int = 4,
        reset: Indices | None = None,
        mask_bits: int = 0,
    ) -> list[tuple[int, float]]:
        """Run rounds for one dwell, and return (tag, time) for each EPC received.

        Args:
            link: Sets the air time of each command and reply.
            start_s: When the carrier comes on.
            duration_s: How long it stays on.
            readable: The tags that are awake and heard, and that match the Select if there is one.
            rng: Draws the tags' slots.
            powered: Tags that may be neither awake nor heard, but keep their flags.
            session: Whose inventoried flag is used.
            target: A `dual` reader starts on A, and turns whenever a round finds nobody.
            q: The first round's.
            reset: If given, a Select first sets the session's flag to A in these tags.
            mask_bits: If not 0, a Select with a mask of this length comes first.
        """
        end_s = start_s + duration_s
        readable = np.asarray(readable, np.intp)
        self._power_up(np.append(np.asarray(powered, np.intp), readable), start_s, end_s)
        b_until_s = self._b_until_s[session]

        now_s = start_s + POWER_UP_S
        if mask_bits:
            now_s += link.command_s(_SELECT_BITS + mask_bits) + link.t4_s
        if reset is not None:
            now_s += link.command_s(_SELECT_BITS) + link.t4_s
            if now_s <= end_s:
                b_until_s[np.asarray(reset, np.intp)] = -math.inf

        reads: list[tuple[int, float]] = []
        rounds = _Rounds(link, self._epc_bits, rng, q, now_s, end_s)
        wants_b = target == "B"
        while len(readable) and rounds.now_s < end_s:
            waiting = readable[(b_until_s[readable] > rounds.now_s) == wants_b]
            for tag in rounds.run(waiting):
                reads.append((tag, rounds.now_s))
                held_s = self._held_until_s(tag, session, rounds.now_s, end_s)
                b_until_s[tag] = -math.inf if wants_b else held_s
            if target == "dual" and not rounds.was_answered:
                wants_b = not wants_b
        return reads

    def _power_up(self, tags: Indices, start_s: float, end_s: float) -> None:
        self._b_until_s[0] = -math.inf
        flags = self._b_until_s[2:, tags]
        refreshed_s = end_s + self._s2_persistence_s[tags]
        self._b_until_s[2:, tags] = np.where(flags > start_s, refreshed_s, flags)

    def _held_until_s(self, tag: int, session: int, now_s: float, end_s: float) -> float:
        if session == 1:
            return now_s + float(self._s1_persistence_s[tag])
        return end_s + (float(self._s2_persistence_s[tag]) if session else 0)


class _Rounds:
    """The reader's side of one dwell: its clock, and Q by the standard's Annex D."""

    def __init__(
        self, link: Link, epc_bits: Sequence[int], rng: Random, q: int, now_s: float, end_s: float
    ) -> None:
        self.now_s = now_s
        self.was_answered = False
        self._link = link
        self._epc_bits = epc_bits
        self._rng = rng
        self._q = float(q)
        self._end_s = end_s
        self._query_s = link.command_s(_QUERY_BITS, query=True)
        self._repeat_s = link.command_s(_QUERY_REP_BITS)
        self._adjust_s = link.command_s(_QUERY_ADJUST_BITS)
        self._empty_s = max(1.25 * link.t1_s, link.t4_s)
        self._rn16_s = link.t1_s + link.reply_s(16) + link.t2_s
        self._ack_s = link.command_s(_ACK_BITS) + link.t1_s + link.t2_s

    def run(self, waiting: np.typing.NDArray[np.intp]) -> Iterator[int]:
        """One Query's round. Yields each tag as its EPC ends."""
        self.was_answered = False
        command_s = self._query_s
        while True:  # One frame per Query or QueryAdjust.
            q = round(self._q)
            slots = self._draw_slots(len(waiting), q)
            replies = np.bincount(slots, minlength=2**q)
            is_unread = np.ones(len(waiting), bool)
            for slot in range(2**q):
                replying = replies.item(slot)
                self.now_s += command_s + (self._rn16_s if replying else self._empty_s)
                self.was_answered |= replying > 0
                command_s = self._repeat_s
                if replying == 1:
                    index = (slots == slot).argmax()
                    tag = waiting.item(index)
                    epc_s = self._link.reply_s(_PC_AND_CRC_BITS + self._epc_bits[tag])
                    self.now_s += self._ack_s + epc_s
                    if self.now_s <= self._end_s:
                        is_unread[index] = False
                        yield tag
                else:
                    step = _Q_STEP if replying else -_Q_STEP
                    self._q = min(_MAX_Q, max(0, self._q + step))
                if self.now_s >= self._end_s or round(self._q) != q:
                    break
            if self.now_s >= self._end_s or round(self._q) == q:
                return
            waiting = waiting[is_unread]
            command_s = self._adjust_s

    def _draw_slots(self, count: int, q: int) -> np.typing.NDArray[np.intp]:
        """The numbers that `count` calls of `getrandbits(q)` give, at a fraction of the cost."""
        if not (q and count):
            return np.zeros(count, np.intp)
        words = np.frombuffer(self._rng.randbytes(4 * count), "<u4")
        return np.asarray(words >> (32 - q), np.intp)
