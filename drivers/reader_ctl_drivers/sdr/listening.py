"""A probe's capture of one dwell, demodulated by a thread while the dwell goes on."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from threading import Event, Lock

import numpy as np

from reader_ctl.gen2.waveform import NdArray
from reader_ctl.model.units import to_db
from reader_ctl_drivers.sdr.link_quality import LinkQuality
from reader_ctl_drivers.sdr.radio import Capture, Radio
from reader_ctl_drivers.sdr.user_receiver import UserReceiver

_POLL_S = 0.01
_RECORDING_S = 1.0
"""A longer capture is saved in pieces."""
_SILENCE = 1e-4
"""Under a converter's least step."""


class Listening:
    """Making one starts the capture. Its attributes are complete after `finish`.

    `record`, if given, takes samples (1, count) and the time of the first.

    Attributes:
        start_s: Of the first sample, on the radio's clock.
        peak_dbfs: On either rail.
        unbroken: As far as the radio knows, no sample was dropped.
    """

    def __init__(
        self,
        radio: Radio,
        receiver: UserReceiver,
        quality: LinkQuality,
        record: Callable[[NdArray, float], None] | None = None,
    ) -> None:
        self._radio = radio
        self._receiver = receiver
        self._record = record
        self._unsaved: list[Capture] = []
        self.quality = quality
        self.duration_s = 0.0
        self.peak_dbfs = to_db(_SILENCE**2)
        self.unbroken = True
        self.start_s = math.nan
        self._stopping = Event()
        self._taking = Lock()
        radio.begin_capture()
        self._began_s = radio.clock.now_s()
        self._thread = ThreadPoolExecutor(1, "probe")
        self._following = self._thread.submit(self._follow)

    def finish(self, least_s: float) -> None:
        """Stop now, or once it has lasted this long."""
        clock = self._radio.clock
        clock.sleep(max(self._began_s + least_s - clock.now_s(), 0))
        # The capture ends first, or it would go on for as long as the thread is behind.
        with self._taking:
            self._stopping.set()
            rest = self._radio.end_capture()
        self.stop()
        self._following.result()
        self._take(rest, last=True)

    def stop(self) -> None:
        self._stopping.set()
        self._thread.shutdown()

    def _follow(self) -> None:
        while not self._stopping.wait(_POLL_S):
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
        self.unbroken &= capture.unbroken
        for received in self._receiver.feed(samples, last):
            self.quality.add(received)

    def _save(self, least_s: float) -> None:
        pieces = [capture.samples for capture in self._unsaved]
        unsaved_s = sum(piece.shape[1] for piece in pieces) / self._radio.rx_rate_hz
        if self._record and unsaved_s > least_s:
            self._record(np.hstack(pieces), self._unsaved[0].start_s)
            self._unsaved = []
