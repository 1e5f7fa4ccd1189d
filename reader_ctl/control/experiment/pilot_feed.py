"""Forecasts of the users' channels from the pilots in each dwell. The sweep never stops."""

import time
from collections import deque
from statistics import median

import numpy as np

from reader_ctl.codebooks.tracked_beams import Forecast
from reader_ctl.control.experiment.connection import Connection
from reader_ctl.control.experiment.dwells import listen_for_pilots, pilots_since
from reader_ctl.control.experiment.predictor import ChannelPredictor, Prediction
from reader_ctl.control.experiment.uploads import Uploaded
from reader_ctl.model.units import Bools, Complexes
from reader_ctl.runs.records import DwellLog

_INSTANT_STEP_S, _FEWEST_INSTANTS, _MOST_INSTANTS = 0.017, 4, 12
"""Of a dwell, at which the channel is predicted. A walker moves 3 cm in such a step."""
_FIRST_PILOTS = 8
"""Enough to tell a walker from a still user before the first dwell."""
_TIMED_DWELLS = 5
"""Their median tells when a dwell starts, on the rig's clock, that the host asks for now."""
_SILENT_S, _SILENT_INTERVALS = 0.1, 3
"""A user whose pilots stop for longer than both of these is out of reach."""


class PilotFeed:
    """`heard_until_s` is the time of the newest pilot: the host can know nothing later."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._predictors: list[ChannelPredictor] = []
        self._conditions: dict[str, float] = {}
        self._correction: Complexes | None = None
        self._arrived_s = np.zeros(0)
        self._valid_from_s = np.inf
        self._last_end_s = 0.0
        self._asked_at = 0.0
        self._clock_offsets_s: deque[float] = deque(maxlen=_TIMED_DWELLS)
        self._due_s = 0.0
        self._overruns_s: deque[float] = deque([0.0], maxlen=8)

    @property
    def heard_until_s(self) -> float:
        return max(predictor.newest_s for predictor in self._predictors)

    def begin(self, uploaded: Uploaded, number: int, reason: str | None) -> None:
        """After an upload. With a `reason`, or another gain in the radio, the past is void."""
        rig = self._connection.rig
        scenario = uploaded.beams.scenario
        calibration = uploaded.beams.control.calibration
        before = self._conditions
        self._conditions = rig.conditions()
        if reason or before != self._conditions:
            array = scenario.array
            self._predictors = [
                ChannelPredictor(array.elements, array.frequency_mhz * 1e6) for _ in scenario.users
            ]
            self._arrived_s = np.full(len(scenario.users), -np.inf)
            self._valid_from_s = np.inf
            self._correction = calibration.correction() if calibration else None
        elif self._connection.info.origin == "simulated":  # Its uploads take no time.
            return
        sent = uploaded.beams.sent
        codeword = int(sent.total_power_w.argmax())
        rig.steer(codeword, sent.take([codeword]))
        wanted = [_FIRST_PILOTS] * len(scenario.users)
        self._asked_at = time.monotonic()
        for dwell in listen_for_pilots(rig, codeword, wanted, number):
            self._valid_from_s = min(self._valid_from_s, dwell.start_s)
            self._take(dwell)
            self._asked_at = time.monotonic()

    def forecast(self, number: int, dwell_s: float) -> tuple[Forecast, Bools]:
        """For a dwell that starts now, and whose channels are known."""
        start_s = self._last_end_s
        self._asked_at = time.monotonic()
        if self._connection.info.origin != "simulated":
            start_s = max(start_s, self._asked_at + median(self._clock_offsets_s))
        self._due_s = start_s + dwell_s
        # The second greatest, so that one stall or one lawful rest doesn't count.
        span_s = dwell_s + sorted(self._overruns_s)[-2:][0]
        instants = min(max(round(span_s / _INSTANT_STEP_S) + 1, _FEWEST_INSTANTS), _MOST_INSTANTS)
        times_s = start_s + np.arange(instants) * (span_s / (instants - 1))
        patience_s = [max(_SILENT_S, _SILENT_INTERVALS * p.interval_s) for p in self._predictors]
        known = self._last_end_s - self._arrived_s <= patience_s
        rows = [
            predictor.predict(times_s)
            if is_known
            else Prediction.none(instants, predictor.elements)
            for predictor, is_known in zip(self._predictors, known, strict=True)
        ]
        channels, variance, covariance = (np.array(part) for part in zip(*rows, strict=True))
        if (correction := self._correction) is not None:  # From the ports to a codebook's terms.
            channels = channels * correction
            covariance = covariance * np.outer(correction.conj(), correction)
        return Forecast(channels, channels, variance, covariance), known

    def observe(self, dwell: DwellLog, wanting: Bools) -> None:
        self._overruns_s.append(max(dwell.end_s - self._due_s, 0))
        self._take(dwell)

    def _take(self, dwell: DwellLog) -> None:
        self._clock_offsets_s.append(dwell.start_s - self._asked_at)
        self._last_end_s = dwell.end_s
        dwell = pilots_since(dwell, self._valid_from_s)
        for user, (predictor, pilots) in enumerate(
            zip(self._predictors, dwell.pilots, strict=False)
        ):
            before_s = predictor.newest_s
            predictor.add(pilots)
            if predictor.newest_s > before_s:
                self._arrived_s[user] = dwell.end_s
