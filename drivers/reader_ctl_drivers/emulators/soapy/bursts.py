"""The transmit stream of the virtual USRP: packets in, and samples by the time they leave."""

import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from reader_ctl.gen2.waveform import NdArray

BURST_ACK, TIME_ERROR, UNDERFLOW = 0, -6, -7
_MOST_PENDING = 2**19
"""Samples. A longer burst goes on the air in pieces."""


@dataclass
class _Burst:
    """One that has `failed` drops all until its end. Of its `count` samples, `emitted` are out."""

    start_s: float
    rate_hz: float
    count: int = 0
    emitted: int = 0
    ended: bool = False
    failed: bool = False

    @property
    def end_s(self) -> float:
        return self.start_s + self.count / self.rate_hz


class Bursts:
    """Times are monotonic. `emit` is given samples, their time, and from when on they count.

    Attributes:
        events: (code, time) as the radio reports them.
        grace_s: A packet within a burst may be this late, for the host also runs the emulator.
    """

    def __init__(self, emit: Callable[[NdArray, float, float], None]) -> None:
        self.events: deque[tuple[int, float]] = deque(maxlen=1000)
        self.grace_s = 2.0
        self._emit = emit
        self._burst = _Burst(0, 1, ended=True)
        self._busy_s = 0.0
        self._pending: list[NdArray] = []
        self._queued: list[tuple[NdArray, float, float]] = []
        self._arrival = threading.Condition()

    @property
    def is_open(self) -> bool:
        return not self._burst.ended

    def begin(self, sent_s: float, start_s: float, rate_hz: float, fault: int | None) -> None:
        with self._arrival:
            self._burst = _Burst(start_s, rate_hz)
            if fault or start_s < max(sent_s, self._busy_s):
                self._fail(fault or TIME_ERROR, max(sent_s, start_s))

    def add(self, sent_s: float, samples: NdArray) -> None:
        with self._arrival:
            burst = self._burst
            if not burst.failed and sent_s > burst.end_s + self.grace_s:
                self._fail(UNDERFLOW, burst.end_s)
            if not burst.failed:
                self._pending.append(samples)
                burst.count += samples.shape[1]
                self._busy_s = burst.end_s
            if burst.count - burst.emitted > _MOST_PENDING:
                self._flush()
            self._arrival.notify_all()

    def end(self) -> None:
        with self._arrival:
            if self.is_open:
                self._burst.ended = True
                self._flush()
                self.events.append((BURST_ACK, self._burst.end_s))
                self._arrival.notify_all()

    def await_samples(self, until_s: float) -> None:
        """Return once all that leaves before this time has been emitted."""
        with self._arrival:
            burst = self._burst
            if burst.start_s + burst.emitted / burst.rate_hz < until_s:
                self._arrival.wait_for(
                    lambda: burst.ended or burst.failed or burst.end_s >= until_s,
                    until_s + self.grace_s - time.monotonic(),
                )
                self._flush()

    def replay(self, since_s: float) -> bool:
        """Emit anew what has yet to leave, as a setting has changed. True if some is on the air."""
        with self._arrival:
            left = [
                (samples, start_s) for samples, start_s, end_s in self._queued if end_s > since_s
            ]
            for samples, start_s in left:
                self._emit(samples, start_s, since_s)
            return any(start_s < since_s for _, start_s in left)

    def _fail(self, code: int, noticed_s: float) -> None:
        self._burst.failed = True
        self.events.append((code, noticed_s))

    def _flush(self) -> None:
        if not self._pending:
            return
        burst = self._burst
        samples = np.hstack(self._pending)
        start_s = burst.start_s + burst.emitted / burst.rate_hz
        burst.emitted = burst.count
        self._pending = []
        now_s = time.monotonic()
        self._queued = [piece for piece in self._queued if piece[2] > now_s]
        self._queued.append((samples, start_s, burst.end_s))
        self._emit(samples, start_s, start_s)
