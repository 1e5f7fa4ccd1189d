"""Where all that happens in a run goes: its file, the live stream and the terminal."""

import logging
from typing import Any

from reader_ctl.analysis.calibration.result import Calibration
from reader_ctl.control.remote.live import Publisher
from reader_ctl.control.remote.watching import sounding_sentence
from reader_ctl.model.beams import Beams
from reader_ctl.model.sounding import Sounding
from reader_ctl.runs.records import DwellLog, Sweep
from reader_ctl.runs.steering import Steering
from reader_ctl.runs.writer import RunWriter
from reader_ctl.warn_once import WarnOnce

_SOUNDINGS_PRINTED = 5

log = logging.getLogger(__name__)


class Journal:
    """Dwells are numbered in running order, so those logged are always the first `done`.

    Attributes:
        last_end_s: Of the last dwell logged, or else the time on the rig's clock at the start.
        warn: Takes a message, and perhaps its cause. Each cause is told once.
    """

    def __init__(self, writer: RunWriter, publisher: Publisher, now_s: float) -> None:
        self.writer = writer
        self.publisher = publisher
        last, self.last_end_s = writer.last_dwell() or (-1, now_s)
        self.done = last + 1
        self.warn = WarnOnce(self._warn)
        self._in_gap = True  # An earlier attempt may have left one open.
        self._soundings = 0

    def upload(self, sweep: Sweep, calibration: Calibration | None, made: Beams) -> int:
        """Returns the upload's id."""
        if calibration is None:
            return self.writer.add_upload(sweep, None, made)
        calibration_id = self.writer.add_calibration(calibration.model_dump(mode="json"))
        return self.writer.add_upload(sweep, calibration_id, made)

    def dwell(
        self, dwell: DwellLog, index: int, sweep: Sweep, upload: int, steering: Steering | None
    ) -> None:
        """`sweep` has this `index` in the run."""
        if self._in_gap:
            self.writer.close_gaps(dwell.start_s)
            self._in_gap = False
        self.writer.add_dwell(dwell, index, upload, steering)
        self.done = dwell.number + 1
        self.last_end_s = dwell.end_s
        self.publisher.dwell(dwell, index, sweep, steering)

    def fault(self, cause: str) -> None:
        self.writer.open_gap(self.last_end_s, cause)
        self._in_gap = True
        self.publisher.fault(cause)

    def sounding(
        self, sounding: Sounding | None, span_s: tuple[float, float], detail: dict[str, Any]
    ) -> None:
        """`sounding` is None unless every user was heard."""
        if detail["dwell"] < self.done:  # A simulator is being replayed.
            return
        if sounding:
            self.writer.add_sounding(sounding)
        self.event("sounding", *span_s, detail)
        self._soundings += 1
        if self._soundings <= _SOUNDINGS_PRINTED:
            log.info("%s", sounding_sentence(detail))

    def event(self, kind: str, time_s: float, end_s: float | None, detail: dict[str, Any]) -> None:
        self.writer.add_event(kind, time_s, end_s, **detail)
        self.publisher.event(kind, time_s, detail)

    def _warn(self, message: str) -> None:
        self.event("warning", self.last_end_s, None, {"message": message})
        log.warning("%s", message)
