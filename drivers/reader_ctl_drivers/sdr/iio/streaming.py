"""An IIO board whose rate is low enough for its link, so that each burst is sent only once."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from reader_ctl.gen2.waveform import NdArray
from reader_ctl.model.units import power, to_db
from reader_ctl_drivers.sdr.edges import MARGIN_S, OFF_S, RAMP_S, rising_edge
from reader_ctl_drivers.sdr.iio.buffers import BLOCK_SAMPLES, Inflow, Outflow
from reader_ctl_drivers.sdr.iio.profile import RadioSettings
from reader_ctl_drivers.sdr.iio.radio import IioRadio
from reader_ctl_drivers.sdr.radio import Capture
from reader_ctl_drivers.sdr.streaming import Job, StartCheck, StreamFault, Streaming

_DMA_SAMPLES = 8
_MOST_BACKLOG = 0.3
"""Of the kernel's receive blocks. Beyond it, a new stream is quicker than catching up."""
_MOST_IDLE_S = 0.02
"""A stream also carries the silence between its bursts, so after more a new one is opened."""
_SLACK_S = 1.5e-3
"""Around the host's idea of a burst's time: the filters' delay, and silence to find its edge by."""
_PUSH_DECAY = 0.9
_MOST_PUSH_S = 0.05
_HEALTHY_DC_DBFS = -55
"""A receiver's own DC offset stays under this."""
_HEALTHY_LEAKAGE_DB = 30
"""LO leakage that is further under the carrier leaves the nulls deep enough for most users."""
_STRIDE = 16


class StreamingIioRadio(Streaming, IioRadio):
    """The receivers run from before a burst is pushed, and its leakage shows where it lies."""

    def __init__(self, settings: RadioSettings, folder: Path, transmits: bool) -> None:
        Streaming.__init__(self)
        IioRadio.__init__(self, settings, folder, transmits)
        self._outflow: Outflow | None = None
        self._inflow: Inflow | None = None
        self._inflow_is_current = False
        self._searched = 0
        self._listeners = 0
        self._played_s = (0.0, 0.0)
        self._push_s = 0.0
        self._tuned_hz: float | None = None

    def _explained(self, error: Exception, doing: str = "capture or send") -> Exception:
        return IioRadio._explained(self, error, doing)

    def connect(self) -> None:
        self._settle()
        self._tuned_hz = None
        super().connect()

    def configure(self, channels: int, rate_hz: int, rx_gain_db: float) -> None:
        if (channels, rate_hz) != (self._channels, self._asked_rate_hz):
            self.mute()
            self._settle()
        super().configure(channels, rate_hz, rx_gain_db)

    def tune(self, frequency_hz: float) -> bool:
        if frequency_hz != self._tuned_hz:
            self._settle()
        self._tuned_hz = frequency_hz
        return super().tune(frequency_hz)

    def capture(self, count: int) -> NdArray:
        self._stop_recording()
        self._await_captures()
        return super().capture(count)

    def mute(self) -> None:
        try:
            self._stop_sending()
        finally:
            super().mute()

    def disconnect(self) -> None:
        self._settle()
        super().disconnect()

    def _close_tx_buffer(self) -> None:
        if self._outflow:
            self._outflow.close()
        self._outflow = None

    @property
    def _lead_s(self) -> float:
        return self._push_s

    def _encode(self, samples: NdArray) -> NdArray:
        """The off time follows in the same block, so that the next can be queued right behind."""
        count = samples.shape[1] + round(OFF_S * self.tx_rate_hz)
        moved = len(self._connected().tx_enabled_channels)  # It may be more than are used.
        words = np.zeros((count + -count % _DMA_SAMPLES, moved, 2), "<i2")
        for channel, row in enumerate(samples):
            steps = np.rint(row.view(np.float32).clip(-1, 1) * self.dac_top)
            words[: len(row), channel] = steps.reshape(-1, 2)
        words <<= 16 - self.profile.dac_bits
        return words.reshape(len(words), -1)

    def _set_tx_gain(self, gain_db: float) -> None:
        self._inflow_is_current = False  # The step in the LO's leakage could pass for an edge.
        self._raise_gain(gain_db)

    def _hand_over(self, job: Job, earliest_s: float, check: StartCheck) -> None:
        if self._outflow is None:
            self._outflow = Outflow(self._connected(), self.capabilities.max_buffer_samples)
        self._outflow.fill(job.samples)
        check(*self._bounds_of_start(earliest_s))
        if job.listens:
            self._listen()
        self._inflow_is_current = job.listens
        try:
            began_s = time.monotonic()
            check(*self._bounds_of_start(earliest_s))
            self._outflow.push()
        except BaseException:
            if job.listens:
                self._release_inflow()
            raise
        ended_s = time.monotonic()
        self._push_s = min(max(ended_s - began_s, self._push_s * _PUSH_DECAY), _MOST_PUSH_S)
        job.early_s = max(began_s, self._played_s[0])
        job.late_s = max(ended_s, self._played_s[1])
        block_s = len(job.samples) / self.tx_rate_hz
        self._played_s = job.early_s + block_s, job.late_s + block_s

    def _bounds_of_start(self, earliest_s: float) -> tuple[float, float]:
        """Of a block that is pushed now."""
        now_s = time.monotonic()
        return max(earliest_s, now_s), max(earliest_s, now_s + self._push_s)

    def _listen(self) -> None:
        """A stream holds only bursts that listen, so its edges are theirs, in their order."""
        with self._changed:
            inflow = self._inflow
            follows = self._inflow_is_current and time.monotonic() < self._free_s + _MOST_IDLE_S
            if inflow and follows and inflow.backlog < _MOST_BACKLOG:
                self._listeners += 1
                return
        self._await_captures()
        time.sleep(max(self._free_s - time.monotonic(), 0))
        self._inflow = self._open_inflow()
        self._listeners = 1
        self._searched = 0
        time.sleep(2 * MARGIN_S)

    def _open_inflow(self) -> Inflow:
        return Inflow(self._connected(), self.profile.adc_bits, self.rx_rate_hz)

    def _release_inflow(self) -> None:
        with self._changed:
            self._listeners -= 1
            if self._inflow and not self._listeners:
                self._inflow.close()
                self._inflow = None

    def _await(self, job: Job) -> NdArray | None:
        if not job.listens:
            end_s = job.late_s + job.count / self.tx_rate_hz + 2 * RAMP_S
            time.sleep(max(end_s - time.monotonic(), 0))
            return None
        try:
            assert self._inflow
            return self._find(job, self._inflow)
        except Exception:
            self._inflow_is_current = False
            raise
        finally:
            self._release_inflow()

    def _find(self, job: Job, inflow: Inflow) -> NdArray:
        rate_hz = self.rx_rate_hz
        margin, ramp = round(MARGIN_S * rate_hz), round(RAMP_S * rate_hz)
        earliest = round((job.early_s - inflow.late_s + RAMP_S) * rate_hz)
        latest = round((job.late_s - inflow.early_s + RAMP_S) * rate_hz)
        first = self._searched
        span = inflow.between(first, max(latest, first) + round(_SLACK_S * rate_hz))
        steady = span[:, :margin].mean(axis=1, keepdims=True)  # DC offset, and the LO's leakage.
        if (edge := rising_edge(span - steady, rate_hz)) is None:
            start = max((earliest + latest) // 2, first + margin)
            ended = max(earliest, first) + job.count
        else:
            start = first + edge
            ended = start + job.count
            job.early_s = inflow.late_s + (start - ramp) / rate_hz
        self._searched = ended + ramp
        heard = inflow.between(start - margin, start + job.count + margin)[: self._channels]
        if first == 0 and edge is not None:  # Later in a stream, a burst's tail may linger.
            self._check_steady_level(steady[: self._channels], heard)
        return heard

    def _check_steady_level(self, steady: NdArray, heard: NdArray) -> None:
        steady_db = to_db(float(power(steady).mean()))
        under_db = to_db(float(power(heard[:, ::_STRIDE]).mean())) - steady_db
        if steady_db > _HEALTHY_DC_DBFS and under_db < _HEALTHY_LEAKAGE_DB:
            self._warn(
                f"{self.name}: between bursts the receivers hear a carrier only {under_db:.0f} dB "
                "under a burst's. If it is LO leakage, it fills the users' nulls. Run "
                "`reader-ctl selftest`",
                "LO leakage",
            )

    def _recover(self, fault: StreamFault) -> None:
        self._warn(f"{self.name}: {fault}. The burst is repeated", fault.kind)

    def _record(self, keep: Callable[[Capture], bool]) -> None:
        is_first = wanted = True
        while wanted:
            inflow = self._open_inflow()
            self._capture_slack_s = inflow.late_s - inflow.early_s
            try:
                nothing = np.empty((self._channels, 0), np.complex64)
                wanted = keep(Capture(nothing, inflow.late_s, is_first))
                while wanted and inflow.count + BLOCK_SAMPLES <= inflow.unbroken:
                    start_s = inflow.late_s + inflow.count / self.rx_rate_hz
                    wanted = keep(Capture(inflow.next_block()[: self._channels], start_s, True))
            finally:
                inflow.close()
            is_first = False
