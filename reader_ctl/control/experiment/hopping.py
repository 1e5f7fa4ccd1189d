"""The channel for each dwell of an inventory, whose dwells aren't known beforehand."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from reader_ctl.control.regulation.airtime import MUTING_S
from reader_ctl.control.rig.interface import RigInfo
from reader_ctl.runs.records import DwellLog

_SHORTEST_PART_S = 0.15
"""A dwell is cut to fit its channel only if this much remains; less would prove no silence."""
_OVERRUN_S = 0.04
"""Kept in hand on a real rig, beyond what its dwells have overrun so far."""


class Slot(NamedTuple):
    """`channel` is a place in the list of frequencies."""

    channel: int
    dwell_s: float
    wait_s: float = 0.0


class Hopper:
    """Takes the frequencies in their order, one for each pass.

    Where the host must hop, it stays on each for its lawful time instead, and comes back to none
    before the rule's window has passed.
    """

    def __init__(self, frequencies_mhz: Sequence[float], info: RigInfo) -> None:
        self._rule = info.limits.hopping if info.limits and not info.hops else None
        self._reserve_s = 0.0 if info.origin == "simulated" else 2 * MUTING_S + _OVERRUN_S
        self._left_at_s = [-math.inf] * len(frequencies_mhz)
        self._channel = 0
        self._used_s = 0.0
        self._overrun_s = 0.0
        self._now_s = info.now_s

    def slot(self, pass_number: int, dwell_s: float) -> Slot:
        """Asking changes nothing."""
        channels = len(self._left_at_s)
        if self._rule is None:
            return Slot(pass_number % channels, dwell_s)
        allowed_s = max(self._rule.max_channel_s - self._reserve_s - self._overrun_s, MUTING_S)
        if allowed_s - self._used_s >= min(dwell_s, _SHORTEST_PART_S):
            return Slot(self._channel, min(dwell_s, allowed_s - self._used_s))
        channel = (self._channel + 1) % channels
        wait_s = max(self._left_at_s[channel] + self._rule.window_s - self._now_s, 0)
        return Slot(channel, min(dwell_s, allowed_s), wait_s)

    def spent(self, slot: Slot, log: DwellLog) -> None:
        on_air_s = log.end_s - log.start_s
        self._used_s = on_air_s + (self._used_s if slot.channel == self._channel else 0)
        self._overrun_s = max(on_air_s - slot.dwell_s, 0.9 * self._overrun_s)
        self._channel = slot.channel
        self._now_s = self._left_at_s[slot.channel] = log.end_s
