"""A capture of open length, received by a thread while its beginning is being worked on."""

import math
import threading
from collections.abc import Callable

import numpy as np

from reader_ctl_drivers.sdr.radio import Capture

_MAX_SAMPLES = 2**24
"""Of each channel, not yet taken. Older ones are dropped, and the capture is then broken."""


class LongCapture:
    """`record` is as `Streaming._record`. Times are on `time.monotonic`."""

    def __init__(self, record: Callable[[Callable[[Capture], bool]], None], rate_hz: int) -> None:
        self._record = record
        self._rate_hz = rate_hz
        self._blocks: list[Capture] = []
        self._until_s = math.inf
        self._error: Exception | None = None
        self._lock = threading.Lock()
        self._running = threading.Event()
        self._thread = threading.Thread(target=self._run, name="radio-record", daemon=True)

    def start(self) -> None:
        self._thread.start()
        self._running.wait()

    def stop(self, until_s: float) -> None:
        """Once all before this time has arrived."""
        self._until_s = until_s
        if self._thread.is_alive():
            self._thread.join()

    def take(self) -> Capture:
        if self._error:
            raise self._error
        with self._lock:
            blocks = self._blocks
            last = self._blocks[-1]
            self._blocks = [Capture(last.samples[:, :0], self._end_s(last), True)]
        samples = np.hstack([block.samples for block in blocks])
        return Capture(samples, blocks[0].start_s, all(block.unbroken for block in blocks))

    def _run(self) -> None:
        try:
            self._record(self._keep)
        except Exception as error:
            self._error = error
        self._running.set()

    def _keep(self, block: Capture) -> bool:
        with self._lock:
            blocks = self._blocks
            blocks.append(block)
            if (self._end_s(block) - blocks[0].start_s) * self._rate_hz > _MAX_SAMPLES:
                blocks[:2] = [blocks[1]._replace(unbroken=False)]
        self._running.set()
        return self._end_s(block) < self._until_s

    def _end_s(self, block: Capture) -> float:
        return float(block.start_s + block.samples.shape[1] / self._rate_hz)
