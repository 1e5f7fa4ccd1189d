"""A radio that is fed finite bursts, so that it falls silent by itself if the host stalls.

One thread hands each burst to the radio shortly before its time, and another awaits its end and
its capture. Times here are on `time.monotonic`.
"""

import math
import threading
import time
from abc import abstractmethod
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from reader_ctl.control.devices import Context
from reader_ctl.control.selftest.bench import wire_log
from reader_ctl.errors import DeviceError, InputError, ReaderCtlError
from reader_ctl.gen2.waveform import NdArray
from reader_ctl.warn_once import WarnOnce
from reader_ctl_drivers.sdr.edges import OFF_S, RAMP_S, ramped
from reader_ctl_drivers.sdr.long_capture import LongCapture
from reader_ctl_drivers.sdr.radio import AirTimeUp, Burst, Capture, Radio

StartCheck = Callable[[float, float], None]
"""Given the earliest and the latest time at which a burst may start, it raises if it must not."""

ATTEMPTS = 5
_MOST_AHEAD_S = 0.1
"""What is queued in the radio can't be recalled, so a mute may take this long and one burst."""
_LEAST_AHEAD_S = 4e-3
_SHORT_BURST_S = 0.01
_LONG_BURST_S = 0.04
"""A young loop is likely to be replaced, and an old one is better off with fewer gaps."""
_STALL_S = 0.5
"""A link that keeps up delivers even the longest capture sooner."""
_ROUNDING_S = 1e-6
_REST_S = 0.1
_REST_MARGIN = 0.05
"""Of a jurisdiction's times, for the radio's clock is only read through the link."""


class StreamFault(DeviceError):
    """Samples were late or lost. It may not happen again."""

    def __init__(self, kind: str, cause: str) -> None:
        super().__init__(cause)
        self.kind = kind


@dataclass(eq=False)
class Job:
    """One burst on its way.

    Attributes:
        samples: With their ramps, as `Streaming._encode` made them.
        count: How many there are between the ramps.
        early_s, late_s: Its ramp starts between these. A timed radio makes them equal.
    """

    samples: NdArray
    count: int
    gain_db: float
    listens: bool = False
    loop: "_Loop | None" = None
    burst: Burst = field(default_factory=Burst)
    failures: int = 0
    early_s: float = math.nan
    late_s: float = math.nan


@dataclass(eq=False)
class _Loop:
    """`first` finishes when it is first on the air. `encoded` holds bursts by their repeats."""

    samples: NdArray
    gain_db: float
    first: Burst = field(default_factory=Burst)
    since_s: float | None = None
    failures: int = 0
    encoded: dict[int, NdArray] = field(default_factory=dict)


class Streaming(Radio):
    """A subclass calls `_stop_sending` before it mutes, and `_settle` before any other change.

    Attributes:
        stream_advice: What the user can do about samples that are late or lost.
    """

    bounds_bursts = True
    stream_advice = "Check the link and the host's load"
    _capture_slack_s = 0.0
    """By so much a long capture's samples may be older than their times say."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._waiting: deque[Job] = deque()
        self._flying: deque[Job] = deque()
        self._loop: _Loop | None = None
        self._loop_fault: Exception | None = None
        self._threads: set[str] = set()
        self._is_launching = False
        self._may_repeat = False
        self._gain_db: float | None = None
        self._free_s = self._on_since_s = -math.inf
        self._deadline_s = self._max_on_s = math.inf
        self._rest_s = _REST_S
        self._long_capture: LongCapture | None = None
        self._warn = WarnOnce()

    @property
    @abstractmethod
    def _lead_s(self) -> float:
        """How long before its start a burst must be handed over."""

    @abstractmethod
    def _encode(self, samples: NdArray) -> NdArray:
        """Ramped samples, as the link carries them."""

    @abstractmethod
    def _set_tx_gain(self, gain_db: float) -> None:
        """Called only while nothing is on the air."""

    @abstractmethod
    def _hand_over(self, job: Job, earliest_s: float, check: StartCheck) -> None:
        """Give it to the radio, and set its times. At the last moment, `check` its start."""

    @abstractmethod
    def _await(self, job: Job) -> NdArray | None:
        """Once it has left the antennas, its capture if it listens. Jobs come in their order."""

    @abstractmethod
    def _record(self, keep: Callable[[Capture], bool]) -> None:
        """Receive without a break, and `keep` each block until that returns False.

        The first block is empty, and says that the receiver runs.
        """

    def _recover(self, fault: StreamFault) -> None:
        """Before a burst is repeated."""

    def _explained(self, error: Exception) -> Exception:
        if isinstance(error, ReaderCtlError) and str(error).startswith(self.name):
            return error
        kind = InputError if isinstance(error, InputError) else DeviceError
        return kind(f"{self.name}: {error if isinstance(error, ReaderCtlError) else repr(error)}")

    @property
    def max_burst_samples(self) -> int:
        edges_s = 2 * (OFF_S + RAMP_S)
        return self.capabilities.max_buffer_samples - round(edges_s * self.tx_rate_hz)

    def obey(self, context: Context) -> None:
        rest = context.limits.rest if context.limits else None
        self._max_on_s = (context.max_on_s or math.inf) * (1 - _REST_MARGIN)
        self._rest_s = (rest.min_off_s if rest else _REST_S) * (1 + _REST_MARGIN)
        self._deadline_s = math.inf

    def off_by(self, time_s: float) -> None:
        # In this order, a stall between the two readings only brings the deadline forward.
        self._deadline_s = time.monotonic() + time_s - self.clock.now_s()

    def send(self, samples: NdArray, gain_db: float, listen: bool = False) -> Burst:
        encoded = self._encode(ramped(self._checked(samples), self.tx_rate_hz))
        job = Job(encoded, samples.shape[1], gain_db, listen)
        with self._changed:
            self._end_loop()
            self._waiting.append(job)
            self._may_repeat = True
            self._wake("feed", self._feed)
        return job.burst

    def transmit(self, samples: NdArray, gain_db: float) -> None:
        loop = _Loop(self._checked(samples), gain_db)
        with self._changed:
            self._end_loop()
            self._loop = loop
            self._may_repeat = True
            self._wake("feed", self._feed)
        loop.first.wait()
        time.sleep(max(loop.first.start_s - self.clock.now_s(), 0))

    def confirm(self) -> None:
        if fault := self._loop_fault:
            raise fault

    def _checked(self, samples: NdArray) -> NdArray:
        if not self.tx_rate_hz:
            raise DeviceError(f"{self.name}: not configured")
        samples = np.ascontiguousarray(samples, np.complex64)
        if not 0 < samples.shape[1] <= self.max_burst_samples:
            raise InputError(
                f"{self.name}: a burst has {samples.shape[1]} samples, and it takes 1 to "
                f"{self.max_burst_samples}"
            )
        rails = samples.view(np.float32)
        if not max(rails.max(), -rails.min()) <= 1 + 0.5 / self.dac_top:
            raise DeviceError(f"{self.name}: the samples exceed full scale")
        return samples

    def _end_loop(self) -> None:
        if self._loop:
            self._loop.first.finish(DeviceError(f"{self.name}: a loop was ended before it began"))
        self._loop = self._loop_fault = None

    def stop(self) -> None:
        """Drop what is waiting, and let what the radio already has leave with its ramp."""
        with self._changed:
            self._end_loop()
            self._may_repeat = False
            while self._waiting:
                cancelled = DeviceError(f"{self.name}: it was muted before a burst's turn")
                self._waiting.popleft().burst.finish(cancelled)
            self._changed.notify_all()
            self._changed.wait_for(lambda: not self._is_launching)
        time.sleep(max(self._free_s + OFF_S - time.monotonic(), 0))

    def _stop_sending(self) -> None:
        """Before a mute, after which the gain must be set again."""
        self.stop()
        self._gain_db = None

    def _settle(self) -> None:
        """Until no thread uses the radio."""
        self._stop_sending()
        self._stop_recording()
        with self._changed:
            self._changed.wait_for(lambda: not self._flying)

    def _await_captures(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not any(job.listens for job in self._flying))

    def _wake(self, name: str, work: Callable[[], None]) -> None:
        """With the lock held. Each thread lives only while it has work."""
        self._changed.notify_all()
        if name not in self._threads:
            threading.Thread(target=work, name=f"radio-{name}", daemon=True).start()
            self._threads.add(name)

    def _feed(self) -> None:
        while work := self._next_work():
            try:
                self._launch(work if isinstance(work, Job) else self._next_of(work))
            except Exception as error:
                self._fail(work, error)
            finally:
                with self._changed:
                    self._is_launching = False
                    self._changed.notify_all()

    def _next_work(self) -> "Job | _Loop | None":
        with self._changed:
            while self._waiting or self._loop:
                now_s = time.monotonic()
                ahead_s = _MOST_AHEAD_S
                if not self._waiting and self._loop and self._loop.since_s:
                    # An old loop gets a margin against a busy host, and a young one ends quickly.
                    age_s = now_s - self._loop.since_s
                    ahead_s = min(max(age_s / 4, _LEAST_AHEAD_S), _MOST_AHEAD_S)
                if (early_s := self._free_s - self._lead_s - ahead_s - now_s) <= 0:
                    self._is_launching = True
                    return self._waiting.popleft() if self._waiting else self._loop
                self._changed.wait(early_s)
            self._threads.discard("feed")
            return None

    def _next_of(self, loop: _Loop) -> Job:
        """Whole turns of it: fewer than usual if the air time is nearly used up."""
        start_s = max(self._free_s + OFF_S, time.monotonic() + self._lead_s)
        loop.since_s = loop.since_s or start_s
        period_s = loop.samples.shape[1] / self.tx_rate_hz
        is_old = start_s - loop.since_s > _LONG_BURST_S
        repeats = max(round((_LONG_BURST_S if is_old else _SHORT_BURST_S) / period_s), 1)
        left_s = min(self._deadline_s - start_s - OFF_S - 2 * RAMP_S, repeats * period_s)
        repeats = max(int(left_s / period_s + 1e-6), 1)
        if repeats not in loop.encoded:
            tiled = np.tile(loop.samples, repeats)
            loop.encoded[repeats] = self._encode(ramped(tiled, self.tx_rate_hz))
        count = repeats * loop.samples.shape[1]
        return Job(loop.encoded[repeats], count, loop.gain_db, loop=loop)

    def _launch(self, job: Job) -> None:
        length_s = job.count / self.tx_rate_hz + 2 * RAMP_S

        def check(early_s: float, late_s: float) -> None:
            if late_s + length_s > self._deadline_s:
                raise AirTimeUp(
                    f"{self.name}: a burst of {length_s * 1e3:.0f} ms would overstay the limit on "
                    "air time. Use shorter dwells, fewer codewords or fewer tags"
                )
            has_rested = early_s - self._free_s >= self._rest_s - _ROUNDING_S
            if not has_rested and late_s + length_s > self._on_since_s + self._max_on_s:
                raise _RestDue

        if job.gain_db != self._gain_db:  # A change on the air would be a step, or a spike.
            time.sleep(max(self._free_s - time.monotonic(), 0))
            self._gain_db = None
            self.arm()
            self._set_tx_gain(job.gain_db)
            self._gain_db = job.gain_db
        try:
            self._hand_over(job, self._free_s + OFF_S, check)
        except _RestDue:
            time.sleep(max(self._free_s + self._rest_s - time.monotonic(), 0))
            self._hand_over(job, self._free_s + self._rest_s, check)
        wire_log.debug("%s: a burst of %d samples at %g dB", self.name, job.count, job.gain_db)
        if job.early_s - self._free_s >= self._rest_s - _ROUNDING_S:
            self._on_since_s = job.early_s
        self._free_s = job.late_s + length_s
        self.on_air_s += job.count / self.tx_rate_hz
        if job.loop and math.isnan(job.loop.first.start_s):
            job.loop.first.start_s = self._on_clock(job.late_s + RAMP_S)
            job.loop.first.finish(None)
        with self._changed:
            self._flying.append(job)
            self._wake("collect", self._collect)

    def _on_clock(self, time_s: float) -> float:
        return self.clock.now_s() + time_s - time.monotonic()

    def _collect(self) -> None:
        while True:
            with self._changed:
                if not self._flying:
                    self._threads.discard("collect")
                    return
                job = self._flying[0]
            outcome: NdArray | Exception | None
            try:
                outcome = self._await(job)
            except Exception as error:
                outcome = error
            with self._changed:
                self._flying.popleft()
                self._changed.notify_all()
                if isinstance(outcome, Exception):
                    self._fail(job.loop or job, outcome)
                    continue
            if job.loop:
                job.loop.failures = 0
            start_s = job.early_s + RAMP_S
            job.burst.start_s = self._on_clock(start_s)
            job.burst.delay_s = time.monotonic() - start_s - job.count / self.tx_rate_hz
            if job.listens and job.burst.delay_s > _STALL_S:
                self._warn(
                    f"{self.name}: a capture arrived {job.burst.delay_s:.1f} s late, so the host "
                    "or the link stalled. Run `reader-ctl selftest`",
                    "stall",
                )
            job.burst.finish(outcome)

    def _fail(self, work: "Job | _Loop", error: Exception) -> None:
        """Repeat it after a fault that may pass, or else give the error to whoever waits."""
        with self._changed:
            if isinstance(error, StreamFault):
                wire_log.debug("%s: %s", self.name, error)
                self.stream_faults[error.kind] += 1
                work.failures += 1
                if work.failures < ATTEMPTS and self._may_repeat:
                    self._recover(error)
                    if isinstance(work, Job):
                        self._waiting.appendleft(work)
                        self._wake("feed", self._feed)
                    return
                error = self._given_up(error, work.failures)
            error = self._explained(error)
            if isinstance(work, Job):
                work.burst.finish(error)
            elif work is self._loop:
                work.first.finish(error)
                self._loop = None
                self._loop_fault = None if isinstance(error, AirTimeUp) else error

    def _given_up(self, fault: StreamFault, attempts: int) -> DeviceError:
        return DeviceError(
            f"{fault}, in the last of {attempts} failed attempts. {self.stream_advice}; "
            "`reader-ctl selftest` measures the margin"
        )

    def begin_capture(self) -> None:
        self._stop_recording()
        self._await_captures()
        self._long_capture = LongCapture(self._record, self.rx_rate_hz)
        self._long_capture.start()

    def take_capture(self) -> Capture:
        if self._long_capture is None:
            raise DeviceError(f"{self.name}: no capture was begun")
        try:
            capture = self._long_capture.take()
        except Exception as error:
            raise self._explained(error) from error
        return capture._replace(start_s=self._on_clock(capture.start_s))

    def end_capture(self) -> Capture:
        if self._long_capture:
            self._long_capture.stop(time.monotonic() + self._capture_slack_s)
        try:
            return self.take_capture()
        finally:
            self._long_capture = None

    def _stop_recording(self) -> None:
        if self._long_capture:
            self._long_capture.stop(-math.inf)
        self._long_capture = None


class _RestDue(Exception):
    pass
