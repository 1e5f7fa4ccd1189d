"""Timed bursts out and timed captures in, with all that can go wrong on the way to the radio."""

import math
import threading
import time
from typing import NamedTuple

import numpy as np

from reader_ctl.errors import DeviceError
from reader_ctl.gen2.waveform import Array
from reader_ctl_drivers.sdr.soapy import library
from reader_ctl_drivers.sdr.soapy.library import END_BURST, HAS_TIME, TIMEOUT, Stream

_CHUNK_S = 5e-3
_MOST_AHEAD_S = 0.1
"""What is queued in the radio can't be recalled, so muting takes this long."""
_CALL_S = 0.1
_PATIENCE_S = 2.0
_EVENT_S = 2e-3
"""For the radio's word of a fault to reach the host."""
_CLOSING_SAMPLES = 16
_FILTER_DELAY_NS = 100_000
"""A B210 stamps its first sample as that leaves the filters, which start at the time asked for."""
_CAUSES = {
    library.TIME_ERROR: "a late burst: its samples reached the radio after their time",
    library.UNDERFLOW: "a transmit underflow: the host did not send samples fast enough",
    library.OVERFLOW: "a receive overflow: the host did not take samples fast enough",
    library.CORRUPTION: "packets were lost or damaged between the host and the radio",
    library.STREAM_ERROR: "a late or broken stream command",
    TIMEOUT: "the radio stopped moving samples",
}


class StreamFault(DeviceError):
    """Samples were late or lost. It may not happen again."""

    def __init__(self, code: int) -> None:
        super().__init__(_CAUSES.get(code, f"the stream failed with code {code}"))


class Instant(NamedTuple):
    """One moment, on the radio's clock and on `time.monotonic`."""

    radio_ns: int
    host_s: float

    def after(self, seconds: float) -> "Instant":
        return Instant(self.radio_ns + round(seconds * 1e9), self.host_s + seconds)


class Burst:
    """A loop, fed to the radio by a thread from `start` until it is ended or a fault ends it.

    Its first `vital` samples are handed over at once, so that a busy Python can't starve them.

    Attributes:
        fault: What ended it early.
    """

    def __init__(
        self, stream: Stream, loop: Array, rate_hz: int, start: Instant, vital: int, ahead_s: float
    ) -> None:
        self._stream, self._rate_hz, self._start = stream, rate_hz, start
        self._vital, self._ahead_s = vital, ahead_s
        self._chunk = round(_CHUNK_S * rate_hz)
        self._samples = np.tile(loop, math.ceil(max(vital, self._chunk) / loop.shape[1]))
        self._sent = 0
        self._ending, self._proven = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="soapy", daemon=True)
        self.fault: DeviceError | None = None

    def begin(self) -> None:
        """Apart from making it, so that an interrupt can't leave one running that nobody holds."""
        self._thread.start()

    def confirm(self) -> None:
        """Wait until the vital samples have left the antennas, and raise any fault so far."""
        self._proven.wait()
        if self.fault:
            raise self.fault

    def end(self) -> float:
        """When, on the host's clock, the radio will have sent what it has queued."""
        self._ending.set()
        if self._thread.is_alive():
            self._thread.join()
        return self._start.host_s + self._sent / self._rate_hz if self._sent else 0.0

    def _run(self) -> None:
        try:
            try:
                self._feed()
            finally:
                if self._sent:
                    silence = np.zeros((len(self._samples), _CLOSING_SAMPLES), np.complex64)
                    self._stream.write(silence, END_BURST, 0, _PATIENCE_S)
        except Exception as error:
            self.fault = error if isinstance(error, DeviceError) else DeviceError(repr(error))
        finally:
            self._proven.set()

    def _feed(self) -> None:
        rate_hz, stalls, checked_s = self._rate_hz, 0, -math.inf
        while not self._ending.is_set():
            age_s = time.monotonic() - self._start.host_s
            if age_s - checked_s >= _EVENT_S:
                self._check_events()
                if self._sent > self._vital and age_s > self._vital / rate_hz + _EVENT_S:
                    self._proven.set()
                checked_s = time.monotonic() - self._start.host_s
            # A short burst ends quickly, and a long one gets a margin against a busy host.
            ahead_s = max(self._ahead_s, min(age_s / 2, _MOST_AHEAD_S))
            early_s = self._sent / rate_hz - age_s - ahead_s
            if self._sent >= self._vital and early_s > 0:
                self._ending.wait(min(early_s, _CHUNK_S))
                continue
            first = self._sent % self._samples.shape[1]
            block = self._samples[:, first : first + max(self._vital - self._sent, self._chunk)]
            flags = 0 if self._sent else HAS_TIME
            taken = self._stream.write(block, flags, self._start.radio_ns, _CALL_S)
            stalls = 0 if taken > 0 else stalls + 1
            if taken < TIMEOUT or stalls * _CALL_S > _PATIENCE_S:
                raise StreamFault(taken)
            self._sent += max(taken, 0)

    def _check_events(self) -> None:
        while (event := self._stream.status(0))[0] not in (TIMEOUT, library.NOT_SUPPORTED):
            code, time_ns = event
            # An earlier burst's events may still be on their way. Times are rounded to ticks.
            if code < 0 and (time_ns is None or time_ns >= self._start.radio_ns - 1000):
                raise StreamFault(code)


class Receiver:
    def __init__(self, stream: Stream, channels: int, rate_hz: int) -> None:
        self.stream, self._channels, self._rate_hz = stream, channels, rate_hz
        self._unfinished = False

    def flush(self) -> None:
        """Drop what a failed or interrupted capture left in the queues."""
        if self._unfinished:
            self.stream.deactivate()
            scrap = np.empty((self._channels, 2**16), np.complex64)
            deadline_s = time.monotonic() + _PATIENCE_S
            while self.stream.read(scrap, _CALL_S)[0] != TIMEOUT and time.monotonic() < deadline_s:
                pass
            self._unfinished = False

    def capture(self, start: Instant | None, count: int) -> Array:
        """With no `start`, at once. Only a single channel can do that."""
        samples, done, origin_ns = np.empty((self._channels, count), np.complex64), 0, None
        flags, start_ns = (HAS_TIME, start.radio_ns) if start else (0, 0)
        self._unfinished = True
        if code := self.stream.activate(flags | END_BURST, start_ns, count):
            raise StreamFault(code)
        while done < count:
            timeout_s = _PATIENCE_S + (max(start.host_s - time.monotonic(), 0) if start else 0)
            given, time_ns = self.stream.read(samples[:, done:], timeout_s)
            if given <= 0:
                raise StreamFault(given or TIMEOUT)
            if time_ns is not None:
                first_ns = time_ns - round(done * 1e9 / self._rate_hz)
                origin_ns = first_ns if origin_ns is None else origin_ns
                broken = abs(first_ns - origin_ns) > 1.5e9 / self._rate_hz
                if broken or (start and abs(first_ns - start_ns) > _FILTER_DELAY_NS):
                    raise StreamFault(library.CORRUPTION)
            done += given
        self._unfinished = False
        return samples
