"""The transmit stream of the virtual USRP: packets in, and samples by the time they leave."""

import math
import threading
import time
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from reader_ctl.gen2.waveform import Array

BURST_ACK, TIME_ERROR, UNDERFLOW = 0, -6, -7
_KEPT_S = 0.1


@dataclass
class _Burst:
    """`packets` are (first sample, samples). One that has `failed` drops all until its end."""

    start_s: float
    rate_hz: float
    packets: deque[tuple[int, Array]] = field(default_factory=deque)
    count: int = 0
    ended: bool = False
    failed: bool = False

    @property
    def end_s(self) -> float:
        return self.start_s + self.count / self.rate_hz


class Bursts:
    """Times are monotonic.

    Attributes:
        events: (code, time) as the radio reports them.
        grace_s: A packet within a burst may be this late, for the host also runs the emulator.
        needed_s: By receiver, the time from which it has yet to hear what was sent.
    """

    def __init__(self) -> None:
        self.events: deque[tuple[int, float]] = deque(maxlen=1000)
        self.grace_s = 2.0
        self.needed_s: dict[object, float] = {}
        self._bursts: deque[_Burst] = deque()
        self._arrival = threading.Condition()

    @property
    def is_open(self) -> bool:
        return bool(self._bursts) and not self._bursts[-1].ended

    def begin(self, sent_s: float, start_s: float, rate_hz: float, fault: int | None) -> None:
        with self._arrival:
            busy_s = self._bursts[-1].end_s if self._bursts else 0
            self._bursts.append(burst := _Burst(start_s, rate_hz))
            if fault or start_s < max(sent_s, busy_s):
                self._fail(burst, fault or TIME_ERROR)

    def add(self, sent_s: float, samples: Array) -> None:
        with self._arrival:
            burst = self._bursts[-1]
            if not burst.failed and sent_s > burst.end_s + self.grace_s:
                self._fail(burst, UNDERFLOW)
            if not burst.failed:
                burst.packets.append((burst.count, samples))
                burst.count += samples.shape[1]
            self._forget(min([time.monotonic(), *self.needed_s.copy().values()]) - _KEPT_S)
            self._arrival.notify_all()

    def end(self) -> None:
        with self._arrival:
            if self.is_open:
                self._bursts[-1].ended = True
                self.events.append((BURST_ACK, self._bursts[-1].end_s))
                self._arrival.notify_all()

    def _fail(self, burst: _Burst, code: int) -> None:
        burst.failed = True
        self.events.append((code, burst.end_s))

    def _forget(self, before_s: float) -> None:
        while len(self._bursts) > 1 and self._bursts[0].end_s < before_s:
            self._bursts.popleft()
        oldest = self._bursts[0]
        first = (before_s - oldest.start_s) * oldest.rate_hz
        while len(oldest.packets) > 1 and oldest.packets[1][0] < first:
            oldest.packets.popleft()

    def between(self, start_s: float, end_s: float) -> tuple[float, float, Array] | None:
        """The origin, rate and samples of the last burst in this span, once all of it is here."""

        def is_known() -> bool:
            last = self._bursts[-1] if self._bursts else None
            return last is None or last.ended or last.failed or last.end_s >= end_s

        with self._arrival:
            self._arrival.wait_for(is_known, end_s + self.grace_s - time.monotonic())
            playing = [b for b in self._bursts if b.start_s < end_s and b.end_s > start_s]
            if not (playing and playing[-1].packets):
                return None
            burst, packets = playing[-1], list(playing[-1].packets)
        first = math.floor((start_s - burst.start_s) * burst.rate_hz)
        count = math.ceil((end_s - start_s) * burst.rate_hz) + 1
        samples = np.zeros((len(packets[0][1]), count), np.complex64)
        for at, packet in packets:
            begin, end = max(at, first), min(at + packet.shape[1], first + count)
            if begin < end:
                samples[:, begin - first : end - first] = packet[:, begin - at : end - at]
        return burst.start_s + first / burst.rate_hz, burst.rate_hz, samples
