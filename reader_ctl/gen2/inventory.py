"""Gen2 inventory, slot by slot: Q adaptation, collisions, session flags and air time."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from random import Random

from reader_ctl.gen2.link import Link

POWER_UP_S = 1.5e-3
_Q_STEP = 0.3


class Population:
    """Tags, their inventoried flags, and a reader that singulates them.

    The carrier is taken to drop between calls of `inventory`. That clears S0. An S1 flag falls
    back to A a while after it was set, powered or not; S2 and S3 only after a while unpowered.
    """

    def __init__(self, epc_bits: Sequence[int], rng: Random) -> None:
        self._epc_bits = epc_bits
        # The standard asks for 0.5 to 5 s in S1, and for more than 2 s in S2 and S3.
        self._s1_persistence_s = [rng.uniform(0.5, 5) for _ in epc_bits]
        self._s2_persistence_s = [rng.uniform(2, 20) for _ in epc_bits]
        self._b_until_s = [[-math.inf] * len(epc_bits) for _ in range(4)]

    def inventory(
        self,
        link: Link,
        start_s: float,
        duration_s: float,
        readable: Sequence[int],
        rng: Random,
        *,
        powered: Iterable[int] = (),
        session: int = 0,
        dual_target: bool = True,
        q: int = 4,
    ) -> list[tuple[int, float]]:
        """Run rounds for one dwell, and return (tag, time) for each EPC received.

        `readable` tags are awake and heard. `powered` ones may be neither, but keep their flags.
        A single-target reader asks for A only; a dual-target one turns to the other flag
        whenever a round finds nobody.
        """
        end_s = start_s + duration_s
        b_until_s = self._b_until_s[session]
        if session == 0:
            b_until_s[:] = [-math.inf] * len(b_until_s)
        for tag in {*powered, *readable}:
            for flags in self._b_until_s[2:]:
                if flags[tag] > start_s:
                    flags[tag] = end_s + self._s2_persistence_s[tag]

        query_s, repeat_s, adjust_s = link.command_s(22, query=True), *map(link.command_s, (4, 9))
        empty_s = max(1.25 * link.t1_s, link.t4_s)
        rn16_s = link.t1_s + link.reply_s(16) + link.t2_s
        ack_s = link.command_s(18) + link.t1_s + link.t2_s

        reads: list[tuple[int, float]] = []
        now_s, q_float, target_b = start_s + POWER_UP_S, float(q), False
        while readable and now_s < end_s:
            waiting = [tag for tag in readable if (b_until_s[tag] > now_s) == target_b]
            command_s, answered = query_s, False
            while True:  # One frame per Query or QueryAdjust.
                q = round(q_float)
                slots: dict[int, list[int]] = defaultdict(list)
                for tag in waiting:
                    slots[rng.getrandbits(q)].append(tag)
                for slot in range(2**q):
                    replying = slots.get(slot, [])
                    now_s += command_s + (rn16_s if replying else empty_s)
                    command_s, answered = repeat_s, answered or bool(replying)
                    if len(replying) == 1:
                        tag = replying[0]
                        now_s += ack_s + link.reply_s(32 + self._epc_bits[tag])
                        if now_s <= end_s:
                            reads.append((tag, now_s))
                            waiting.remove(tag)
                            held_s = self._held_until_s(tag, session, now_s, end_s)
                            b_until_s[tag] = -math.inf if target_b else held_s
                    else:
                        q_float = min(15, max(0, q_float + (_Q_STEP if replying else -_Q_STEP)))
                    if now_s >= end_s or round(q_float) != q:
                        break
                if now_s >= end_s or round(q_float) == q:
                    break
                command_s = adjust_s
            if dual_target and not answered:
                target_b = not target_b
        return reads

    def _held_until_s(self, tag: int, session: int, now_s: float, end_s: float) -> float:
        if session == 1:
            return now_s + self._s1_persistence_s[tag]
        return end_s + (self._s2_persistence_s[tag] if session else 0)
