"""A region's limits on time: hopping, and rests between transmissions."""

from collections import deque
from collections.abc import Iterable

from reader_ctl.control.regulation.limits import Limits
from reader_ctl.errors import InputError

_SLACK_S = 1e-9


class Airtime:
    """The account of time on the air. A plan is run through one before it starts, and the rig
    keeps another while it runs.
    """

    def __init__(self, limits: Limits, reader_hops: bool) -> None:
        self._limits = limits
        self._hopping = None if reader_hops else limits.hopping
        self._recent: dict[float, deque[tuple[float, float]]] = {}
        self._on_since_s: float | None = None

    def rest_before_s(self, now_s: float, duration_s: float, frequency_hz: float) -> float:
        """How long to stay mute before this dwell. Refuses a dwell that no rest makes lawful."""
        region = self._limits.region
        if hopping := self._hopping:
            recent = self._recent.setdefault(frequency_hz, deque())
            while recent and recent[0][1] <= now_s + duration_s - hopping.window_s:
                recent.popleft()
            used_s = duration_s + sum(end - start for start, end in recent)
            if used_s > hopping.max_channel_s + _SLACK_S:
                raise self._must_hop(f"would spend {used_s:.2f} s on {frequency_hz / 1e6:g} MHz")
        rest = self._limits.rest
        if rest is None:
            return 0.0
        if duration_s > rest.max_on_s:
            raise InputError(
                f"a dwell would last {duration_s:.2f} s, and {region} allows {rest.max_on_s:g} s "
                "without a break. Use shorter dwells and more sweeps"
            )
        # A tenth is kept in hand, as real dwells overrun.
        if self._on_since_s is None or now_s + duration_s - self._on_since_s <= 0.9 * rest.max_on_s:
            return 0.0
        self._on_since_s = None
        return rest.min_off_s

    def spent(self, start_s: float, end_s: float, frequency_hz: float) -> None:
        if self._on_since_s is None:
            self._on_since_s = start_s
        if self._hopping:
            self._recent.setdefault(frequency_hz, deque()).append((start_s, end_s))

    def check_channels(self, frequencies_hz: Iterable[float]) -> None:
        used = len(set(frequencies_hz))
        if self._hopping and used < self._hopping.channels:
            raise self._must_hop(f"uses {used} {'channel' if used == 1 else 'channels'}")

    def _must_hop(self, fault: str) -> InputError:
        rule = self._hopping
        assert rule is not None
        return InputError(
            f"this schedule {fault}, and {self._limits.region} demands hopping over "
            f"{rule.channels} channels, at most {rule.max_channel_s:g} s on each in "
            f"{rule.window_s:g} s. Use a reader that hops, a plan with that many frequencies_mhz "
            'and short sweeps, or work under region "shielded" or "licensed"'
        )
