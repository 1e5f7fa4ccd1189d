"""A probe's capture of one dwell, demodulated by a thread while the dwell goes on."""

import math
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from threading import Event, Lock

import numpy as np

from reader_ctl.gen2.waveform import NdArray
from reader_ctl.model.units import to_db
from reader_ctl_drivers.sdr.link_quality import LinkQuality
from reader_ctl_drivers.sdr.radio import Capture, Radio
from reader_ctl_drivers.sdr.user_receiver import UserReceiver

_POLL_S = 0.01
_MOST_BACKLOG_S = 1.0
"""Of samples that wait. A slow host skips older ones, or a long dwell would never finish."""
_RECORDING_S = 1.0
"""A longer capture is saved in several files."""
_SILENCE = 1e-4
"""Under a converter's least step."""


class DwellCapture:
    """Making one starts the capture. Its attributes are complete after `finish`.

    `record`, if given, takes samples (1, count) and the time of the first. If it is `deferred`,
    nothing is demodulated before `finish`, which leaves the host to the reader.

    Attributes:
        start_s: Of the first sample, on the radio's clock.
        peak_dbfs: On either rail.
        whole: Neither the radio nor a host that fell behind has dropped samples.
    """

    def __init__(
        self,
        radio: Radio,
        receiver: UserReceiver,
        quality: LinkQuality,
        record: Callable[[NdArray, float], None] | None = None,
        deferred: bool = False,
    ) -> None:
        self._radio = radio
        self._receiver = receiver
        self._record = record
        self._unsaved: list[Capture] = []
        self.quality = quality
        self.duration_s = 0.0
        self.peak_dbfs = to_db(_SILENCE**2)
        self.whole = True
        self.start_s = math.nan
        self._stopping = Event()
        self._taking = Lock()
        radio.begin_capture()
        self._began_s = radio.clock.now_s()
        self._deferred = deferred
        self._threads = ThreadPoolExecutor(2, "probe")
        self._following = self._threads.submit(self._follow)
        self._rest: Future[Capture] | None = None

    def end(self, least_s: float) -> Future[Capture]:
        """End the capture now, or once it has lasted this long. Its last samples are to come."""
        if self._rest is None:
            clock = self._radio.clock
            clock.sleep(max(self._began_s + least_s - clock.now_s(), 0))
            self._stopping.set()
            self._rest = self._threads.submit(self._end_capture)
        return self._rest

    def finish(self, least_s: float) -> None:
        rest = self.end(least_s)
        self.stop()
        self._following.result()
        self._take(rest.result(), last=True)
        self.quality.close()

    def stop(self) -> None:
        self._stopping.set()
        self._threads.shutdown()

    def _end_capture(self) -> Capture:
        with self._taking:
            return self._radio.end_capture()

    def _follow(self) -> None:
        while not (self._deferred or self._stopping.wait(_POLL_S)):
            with self._taking:
                if self._stopping.is_set():
                    return
                capture = self._radio.take_capture()
            self._take(capture, last=False)

    def _take(self, capture: Capture, last: bool) -> None:
        samples = capture.samples[0]
        if len(samples):
            self.start_s = self.start_s if self.duration_s else capture.start_s
            self.duration_s += len(samples) / self._radio.rx_rate_hz
            peak = max(float(np.abs(samples.view(np.float32)).max()), _SILENCE)
            self.peak_dbfs = max(self.peak_dbfs, to_db(peak**2))
            self._unsaved += [capture] if self._record else []
        self._save(0 if last else _RECORDING_S)
        self.whole &= capture.unbroken
        self._demodulate(samples, last)

    def _demodulate(self, samples: NdArray, last: bool) -> None:
        if (skipped := len(samples) - round(_MOST_BACKLOG_S * self._radio.rx_rate_hz)) > 0:
            self._receiver.skip(skipped)
            self.quality.close()
            self.whole = False
            samples = samples[skipped:]
        for received in self._receiver.feed(samples, last):
            self.quality.add(received)

    def _save(self, least_s: float) -> None:
        pieces = [capture.samples for capture in self._unsaved]
        unsaved_s = sum(piece.shape[1] for piece in pieces) / self._radio.rx_rate_hz
        if self._record and unsaved_s > least_s:
            self._record(np.hstack(pieces), self._unsaved[0].start_s)
            self._unsaved = []
