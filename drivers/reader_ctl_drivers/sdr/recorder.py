"""Saving captures for `--record`, before anything is made of them."""

from collections import Counter
from pathlib import Path

from reader_ctl.control.devices import Dwell
from reader_ctl.gen2.waveform import NdArray
from reader_ctl.runs.recordings import Recording, save_recording


class Recorder:
    """It does nothing without a folder. `name` keeps one radio's files apart from another's."""

    def __init__(self, folder: Path | None, rate_hz: float, name: str = "") -> None:
        self._folder = folder / name if folder else None
        self._rate_hz = rate_hz
        self._saved: Counter[int] = Counter()

    @property
    def is_on(self) -> bool:
        return self._folder is not None

    def save(
        self,
        dwell: Dwell,
        capture: NdArray,
        start_s: float,
        description: str,
        sent: NdArray | None = None,
    ) -> None:
        """`sent` is as `Recording` has it."""
        if self._folder is None:
            return
        stem = self._folder / f"dwell-{dwell.number:06d}-{self._saved[dwell.number]:03d}"
        self._saved[dwell.number] += 1
        recording = Recording(capture, self._rate_hz, sent=sent)
        save_recording(stem, recording, dwell.frequency_hz, start_s, description)
