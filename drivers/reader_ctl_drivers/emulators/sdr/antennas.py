"""What an emulated radio has sent and has queued, and how that reaches the air.

Times are monotonic. Working out the tags' answers is costly, so it waits until a receiver asks.
"""

import math
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from reader_ctl.gen2.waveform import NdArray
from reader_ctl.model.units import power
from reader_ctl_drivers.emulators.sdr.bench import Air, Listening
from reader_ctl_drivers.emulators.sdr.transmission import Signal, Transmission

_GAP_S = 0.3
"""For so long after a burst the radio still counts as sending, as a busy host leaves gaps."""
_MOST_KEPT_S = 5.0
"""A receiver that is further behind hears nothing, which bounds the memory."""


@dataclass(eq=False)
class Emission:
    """A signal at the antennas. `until_s` comes forward if something cuts it short.

    `stray_w` also leaves the radio, but by ports with no cable or on another frequency.
    """

    signal: Signal
    since_s: float
    until_s: float
    is_calibration: bool = False
    stray_w: float = 0.0
    transmission: Transmission | None = None


class Antennas:
    """One radio's transmit ports.

    Attributes:
        listeners: Each is told of every emission, as soon as the radio knows of it.
        lock: A radio holds it from deciding a burst's time until it has emitted the burst, so
            that no receiver gets ahead.
        needed_s: By receiver, the time from which it has yet to hear what was sent.
    """

    def __init__(self, air: Air) -> None:
        self.air = air
        self.listeners: list[Callable[[Emission], None]] = []
        self.needed_s: dict[object, float] = {}
        self._emissions: deque[Emission] = deque()
        self._latest_on_air: Emission | None = None
        self._cut_s = 0.0
        self.lock = threading.RLock()

    def emit(self, emission: Emission) -> None:
        """It replaces whatever was queued from its start on."""
        with self.lock:
            self._truncate(emission.since_s)
            if emission.stray_w or emission.signal.samples.any():
                self._emissions.append(emission)
            now_s = time.monotonic()
            needed_s = min([now_s - _GAP_S, *self.needed_s.copy().values()])
            kept_s = max(needed_s, now_s - _MOST_KEPT_S)
            while self._emissions and self._emissions[0].until_s < kept_s:
                self._emissions.popleft()
        for listener in self.listeners:
            listener(emission)

    def cut(self, at_s: float) -> None:
        """A setting changes, so what was queued no longer holds from this time on."""
        with self.lock:
            self._truncate(at_s)
            self._cut_s = at_s

    def _truncate(self, at_s: float) -> None:
        while self._emissions and self._emissions[-1].since_s >= at_s:
            dropped = self._emissions.pop()
            dropped.until_s = dropped.since_s
        if self._emissions:
            self._emissions[-1].until_s = min(self._emissions[-1].until_s, at_s)

    def current(self) -> Emission | None:
        """What is on the air now, or the burst before a gap between bursts."""
        with self.lock:
            now_s = time.monotonic()
            recent_s = max(now_s - _GAP_S, self._cut_s)
            recent = [e for e in self._emissions if e.since_s <= now_s and e.until_s > recent_s]
        bursts = [emission for emission in recent if math.isfinite(emission.until_s)]
        return (bursts or recent)[-1] if recent else None

    def radiated_w(self) -> float:
        """The mean power that leaves all ports now, without a burst's edges."""
        if (emission := self.current()) is None:
            return 0.0
        samples = emission.signal.samples
        edge = 0 if emission.signal.loops else samples.shape[1] // 5
        steady = samples[:, edge : samples.shape[1] - edge]
        return float(power(steady).mean(axis=1).sum()) + emission.stray_w

    def hear(self, start_s: float, end_s: float, field: Callable[[Listening], NdArray]) -> NdArray:
        """What `field` makes of all that was on the air in this span."""
        other_carrier = self.air.other_sensing((start_s + end_s) / 2)
        with self.lock:
            spanned = [e for e in self._emissions if e.since_s < end_s and e.until_s > start_s]
            # A change of settings splits a signal, and its earlier parts have woken the tags.
            origins_s = {emission.signal.origin_s for emission in spanned}
            heard = [
                e for e in self._emissions if e.signal.origin_s in origins_s and e.since_s < end_s
            ]
        with self.air.lock:
            transmissions = [each.transmission or self._put_on_air(each) for each in heard]
            for emission, transmission in zip(heard, transmissions, strict=True):
                transmission.until_s = emission.until_s
            return field(Listening(start_s, end_s, transmissions, other_carrier))

    def _put_on_air(self, emission: Emission) -> Transmission:
        before, signal = self._latest_on_air, emission.signal
        if before and before.until_s != emission.since_s:  # The tags lose their power in between.
            off_s = min(before.until_s, time.monotonic())
            silence = np.zeros((len(signal.samples), 1), np.complex64)
            self.air.send(replace(before.signal, samples=silence, origin_s=off_s), off_s)
        self.air.send(signal, emission.since_s)
        emission.transmission = self.air.on_air
        self._latest_on_air = emission
        return self.air.on_air
