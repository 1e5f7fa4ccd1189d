"""A jurisdiction's limits on time: the stay on a hop channel, and rests between transmissions."""

import math
from collections import defaultdict, deque
from typing import NamedTuple

import numpy as np

from reader_ctl.control.regulation.channels import hop_spacing_hz, must_hop
from reader_ctl.control.regulation.limits import Limits
from reader_ctl.errors import DeviceError, InputError

MUTING_S = 0.02
"""A real rig starts to mute this long before its time is up. A dwell needs as much again."""

_SLACK_S = 1e-6
_USED_SHARE = 0.9
"""Of the time before a rest. The next dwell may overrun more than the last ones did."""
_OVERRUN_DECAY = 0.99
_STAYS_BEFORE_HOPPING = 3


class _Stay(NamedTuple):
    end_s: float
    length_s: float
    planned_s: float
    frequency_hz: float


class Airtime:
    """The account of time on the air. A plan is run through one before it starts, and the rig
    keeps another while it runs.

    Attributes:
        width_hz: The signal's bandwidth. Time on overlapping channels adds up.
    """

    def __init__(self, limits: Limits, reader_hops: bool, width_hz: float, real: bool) -> None:
        self.width_hz = width_hz
        self._limits = limits
        self._hopping = None if reader_hops else limits.hopping
        self._reserve_s = 2 * MUTING_S if real else 0.0
        self._recent: deque[_Stay] = deque()
        self._recent_s: dict[float, float] = defaultdict(float)
        self._total_s: dict[float, float] = defaultdict(float)
        self._has_hopped = False
        self._on_since_s = self._off_since_s = -math.inf
        self._overrun_s = 0.0

    def rest_before_s(self, now_s: float, duration_s: float, frequency_hz: float) -> float:
        """How long to stay mute before this dwell. Refuses a dwell that no rest makes lawful."""
        if self._hopping:
            self._check_stay(now_s, duration_s, frequency_hz)
        rest = self._limits.rest
        if rest is None:
            return 0.0
        if duration_s > rest.max_on_s - self._reserve_s:
            raise InputError(
                f"a dwell would last {duration_s:.2f} s, and {self._limits.region} allows "
                f"{rest.max_on_s:g} s without a break{self._less_reserve}. Use shorter dwells and "
                "more sweeps"
            )
        end_s = now_s + duration_s + self._overrun_s
        fits = end_s - self._stretch_start_s(now_s) <= _USED_SHARE * rest.max_on_s
        return 0.0 if fits or self._has_rested(now_s) else rest.min_off_s

    def left_s(self, now_s: float, frequency_hz: float, rests_itself: bool = False) -> float:
        """How long a transmission that starts now may last."""
        left_s = math.inf
        if self._hopping:
            left_s = self._hopping.max_channel_s - self._on_channel_s(self._recent_s, frequency_hz)
        if (rest := self._limits.rest) and not rests_itself:
            left_s = min(left_s, self._stretch_start_s(now_s) + rest.max_on_s - now_s)
        return left_s + _SLACK_S

    def spent(self, start_s: float, end_s: float, frequency_hz: float, planned_s: float) -> None:
        """The rig was on the air from `start_s`, and has been mute since `end_s`."""
        self._on_since_s = self._stretch_start_s(start_s)
        self._off_since_s = end_s
        self._overrun_s = max(end_s - start_s - planned_s, _OVERRUN_DECAY * self._overrun_s)
        if self._hopping:
            self._recent.append(_Stay(end_s, end_s - start_s, planned_s, frequency_hz))
            self._recent_s[frequency_hz] += end_s - start_s
            if not self._has_hopped:
                self._total_s[frequency_hz] += end_s - start_s
                apart = np.diff(sorted(self._total_s)) >= self._spacing_hz
                self._has_hopped = 1 + apart.sum() >= self._hopping.channels

    def _check_stay(self, now_s: float, duration_s: float, frequency_hz: float) -> None:
        rule, recent = self._hopping, self._recent
        assert rule is not None
        while recent and recent[0].end_s <= now_s + duration_s - rule.window_s + _SLACK_S:
            stay = recent.popleft()
            self._recent_s[stay.frequency_hz] -= stay.length_s
        channel = f"{frequency_hz / 1e6:g} MHz"
        used_s = duration_s + self._on_channel_s(self._recent_s, frequency_hz)
        allowed_s = rule.max_channel_s - self._reserve_s + _SLACK_S * (1 + len(recent)) ** 0.5
        if used_s > allowed_s:
            here = [s for s in recent if abs(s.frequency_hz - frequency_hz) < self._spacing_hz]
            if duration_s + sum(stay.planned_s for stay in here) <= allowed_s and here:
                # The plan is sound, so this is a fault that a campaign can wait out.
                raise DeviceError(
                    f"dwells that overran have used up the {rule.max_channel_s:g} s that "
                    f"{self._limits.region} allows on {channel}, which is free again in "
                    f"{here[-1].end_s + rule.window_s - now_s:.0f} s"
                )
            muting = f" and {self._reserve_s:g} s on switching" if self._reserve_s else ""
            raise must_hop(
                self._limits, f"this schedule would spend {used_s:.2f} s on {channel}{muting}"
            )
        # A schedule that returns to a few channels once per window doesn't count as hopping.
        total_s = 0 if self._has_hopped else self._on_channel_s(self._total_s, frequency_hz)
        if total_s + duration_s > _STAYS_BEFORE_HOPPING * rule.max_channel_s:
            raise must_hop(self._limits, f"this schedule keeps returning to {channel}")

    @property
    def _less_reserve(self) -> str:
        return f", of which switching takes {self._reserve_s:g} s" if self._reserve_s else ""

    @property
    def _spacing_hz(self) -> float:
        return hop_spacing_hz(self._limits, self.width_hz) - 1  # Less 1 Hz for rounding.

    def _on_channel_s(self, account: dict[float, float], frequency_hz: float) -> float:
        spacing_hz = self._spacing_hz
        return sum(s for hz, s in account.items() if abs(hz - frequency_hz) < spacing_hz)

    def _has_rested(self, now_s: float) -> bool:
        rest = self._limits.rest
        return rest is None or now_s - self._off_since_s >= rest.min_off_s - _SLACK_S

    def _stretch_start_s(self, now_s: float) -> float:
        return now_s if self._has_rested(now_s) else self._on_since_s
