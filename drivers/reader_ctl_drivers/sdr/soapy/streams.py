"""Timed bursts out and timed captures in, with all that can go wrong on the way to the radio."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from reader_ctl.errors import DeviceError
from reader_ctl.gen2.waveform import NdArray
from reader_ctl_drivers.sdr.radio import Capture
from reader_ctl_drivers.sdr.soapy import library
from reader_ctl_drivers.sdr.soapy.library import END_BURST, HAS_TIME, TIMEOUT, Stream
from reader_ctl_drivers.sdr.streaming import StreamFault

_PATIENCE_S = 2.0
_FLUSH_S = 0.02
_BLOCK_S = 0.012
_FIRST_SAMPLES = 512
"""The first read is short, in case it shows that these samples belong to the next capture."""
_TICK_NS = 1000
"""The radio rounds times to its ticks."""
_FILTER_DELAY_NS = 100_000
"""A B210 stamps its first sample as that leaves the filters, which start at the time asked for."""
_FAULTS = {
    library.TIME_ERROR: ("late", "a late burst: its samples reached the radio after their time"),
    library.UNDERFLOW: ("underflow", "a transmit underflow: the host sent samples too slowly"),
    library.OVERFLOW: ("overflow", "a receive overflow: the host took samples too slowly"),
    library.CORRUPTION: ("lost-packet", "packets were lost or damaged on the link to the radio"),
    library.STREAM_ERROR: ("late", "a late burst: its capture was asked for after its time"),
    TIMEOUT: ("timeout", "the radio stopped moving samples"),
}


def fault(code: int) -> DeviceError:
    if code in _FAULTS:
        return StreamFault(*_FAULTS[code])
    return DeviceError(f"the stream failed with code {code}")


class Instant(NamedTuple):
    """One moment, on the radio's clock and on `time.monotonic`."""

    radio_ns: int
    host_s: float

    def after(self, seconds: float) -> "Instant":
        return Instant(self.radio_ns + round(seconds * 1e9), self.host_s + seconds)

    def on_sample(self, rate_hz: int) -> "Instant":
        """The next whole sample, so that the digital mixers start alike in every burst."""
        sample = -(-self.radio_ns * rate_hz // 10**9)
        return self.after((sample * 10**9 // rate_hz - self.radio_ns) / 1e9)


class Sender:
    def __init__(self, stream: Stream, rate_hz: int) -> None:
        self._stream = stream
        self._rate_hz = rate_hz
        self._events: list[tuple[int, int | None]] = []

    def write(self, samples: NdArray, start: Instant) -> None:
        """Every part has its time. After an underflow UHD would send an untimed one at once."""
        sent = 0
        while sent < samples.shape[1]:
            time_ns = start.after(sent / self._rate_hz).radio_ns
            taken = self._stream.write(
                samples[:, sent:], HAS_TIME | END_BURST, time_ns, _PATIENCE_S
            )
            if taken <= 0:
                self._stream.write(0 * samples[:, :1], END_BURST, 0, _FLUSH_S)
                raise fault(taken or TIMEOUT)
            sent += taken

    def confirm(self, start: Instant, end: Instant) -> None:
        """Raise what the radio has reported of this span. Spans come in their order."""
        while (event := self._stream.status(0))[0] not in (TIMEOUT, library.NOT_SUPPORTED):
            if event[0] < 0:
                self._events.append(event)
        events = self._events
        self._events = []
        codes = []
        for code, time_ns in events:
            if time_ns is not None and time_ns > end.radio_ns + _TICK_NS:
                self._events.append((code, time_ns))
            elif time_ns is None or time_ns >= start.radio_ns - _TICK_NS:
                codes.append(code)
        if codes:
            raise fault(codes[0])


class Receiver:
    def __init__(self, stream: Stream, channels: int, rate_hz: int) -> None:
        self._stream = stream
        self._channels = channels
        self._rate_hz = rate_hz

    def ask(self, start: Instant | None, count: int) -> None:
        """With no `start`, at once. Only a single channel can do that."""
        flags, start_ns = (HAS_TIME, start.radio_ns) if start else (0, 0)
        if code := self._stream.activate(flags | END_BURST if count else flags, start_ns, count):
            raise fault(code)

    def read(self, start: Instant, count: int) -> NdArray:
        """One that was asked for. What a failed capture has left before it is dropped."""
        samples = np.empty((self._channels, count), np.complex64)
        done = 0
        origin_ns = None
        wanted = _FIRST_SAMPLES
        while done < count:
            timeout_s = _PATIENCE_S + max(start.host_s - time.monotonic(), 0)
            given, time_ns = self._stream.read(samples[:, done : done + wanted], timeout_s)
            if given <= 0:
                raise fault(given or TIMEOUT)
            if time_ns is not None:
                first_ns = time_ns - round(done * 1e9 / self._rate_hz)
                if not done and first_ns < start.radio_ns - _FILTER_DELAY_NS:
                    continue
                origin_ns = first_ns if origin_ns is None else origin_ns
                broken = abs(first_ns - origin_ns) > 1.5e9 / self._rate_hz
                if broken or abs(first_ns - start.radio_ns) > _FILTER_DELAY_NS:
                    raise fault(library.CORRUPTION)
            done += given
            wanted = count
        return samples

    def record(self, start: Instant, timed: bool, keep: Callable[[Capture], bool]) -> None:
        """As `Streaming._record`. `start` ties the two clocks together even if it isn't timed."""
        self.ask(start if timed else None, 0)
        try:
            self._keep_blocks(start, keep)
        finally:
            self._stream.deactivate()
            self._flush()

    def _keep_blocks(self, start: Instant, keep: Callable[[Capture], bool]) -> None:
        shape = self._channels, round(_BLOCK_S * self._rate_hz)
        due_s = max(start.host_s, time.monotonic())
        wanted = keep(Capture(np.empty((self._channels, 0), np.complex64), due_s, True))
        is_first = unbroken = True
        while wanted:
            block = np.empty(shape, np.complex64)
            given, time_ns = self._stream.read(block, _PATIENCE_S)
            if given in (library.OVERFLOW, library.CORRUPTION):
                unbroken = False
                continue
            if given <= 0:
                raise fault(given or TIMEOUT)
            at_s = due_s if time_ns is None else start.host_s + (time_ns - start.radio_ns) / 1e9
            follows = is_first or abs(at_s - due_s) < 1.5 / self._rate_hz
            wanted = keep(Capture(block[:, :given], at_s, unbroken and follows))
            due_s = at_s + given / self._rate_hz
            is_first = False
            unbroken = True

    def _flush(self) -> None:
        scrap = np.empty((self._channels, 2**16), np.complex64)
        deadline_s = time.monotonic() + _PATIENCE_S
        while self._stream.read(scrap, _FLUSH_S)[0] != TIMEOUT and time.monotonic() < deadline_s:
            pass
