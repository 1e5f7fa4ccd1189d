"""Forecasts of the users' channels on a rig with no pilots: the sweep stops to sound them."""

import time

import numpy as np

from reader_ctl.analysis.sounding.fit import relative_difference
from reader_ctl.codebooks.tracked_beams import Forecast
from reader_ctl.control.experiment.connection import Connection
from reader_ctl.control.experiment.journal import Journal
from reader_ctl.control.experiment.margin import LearnedMargin
from reader_ctl.control.experiment.sounded import Sounded
from reader_ctl.control.experiment.sounding import Sounder
from reader_ctl.control.experiment.uploads import Uploaded
from reader_ctl.model.units import Bools, Floats, from_db
from reader_ctl.runs.records import DwellLog

_MOVED_ERRORS = 4.0
"""A user has moved if two soundings differ by so many times their errors, and by the next."""
_LEAST_MOVE = from_db(-30.0)
_MOST_DRIFT = from_db(-10.0)
"""Covering a greater change with power would leave the tags none."""
_DRIFT_SHARE = 0.25
"""Of the change between two soundings in a moving room: the mean square error halfway."""
_QUICK_SOUNDINGS = 3
"""So many may follow each other at once. Then the sweep gets its share of the time."""
_SWEEP_PER_SOUNDING = 9.0
"""Seconds of sweeping for each second of sounding, in a room that keeps moving."""
_LATENCY_S = 0.02
"""A reported SINR is taken to need this long to reach the host."""


class SoundingFeed:
    """Sounds when a user falls short or is given up, and again while the room keeps moving."""

    def __init__(
        self, connection: Connection, journal: Journal, margin: LearnedMargin, seed: int
    ) -> None:
        self._sounder = Sounder(connection.rig, connection.info, seed)
        self._journal = journal
        self._margin = margin
        self._last: Sounded | None = None
        self._drifting = np.zeros(len(margin.db), bool)
        self._wanting = np.zeros(len(margin.db), bool)
        self._in_a_row = 0
        self._last_end_s = -np.inf

    @property
    def heard_until_s(self) -> float:
        return self._last_end_s - _LATENCY_S

    def begin(self, uploaded: Uploaded, number: int, reason: str | None) -> None:
        """After an upload. With a `reason`, no earlier sounding can be trusted."""
        self._beams = uploaded.beams
        if reason:
            self._last = None
            self._in_a_row = 0
            self._sound(number, reason)

    def forecast(self, number: int, dwell_s: float) -> tuple[Forecast, Bools]:
        """The same object, until the next sounding replaces what the rig had uploaded."""
        assert self._last
        start_s, end_s = self._last.span_s
        rested = self._last_end_s - end_s >= _SWEEP_PER_SOUNDING * (end_s - start_s)
        wanting = self._wanting.any()
        if (wanting and self._in_a_row < _QUICK_SOUNDINGS) or (
            rested and (wanting or self._drifting.any())
        ):
            self._sound(number, "sinr")
        elif rested:
            self._in_a_row = 0
        return self._forecast, self._last.heard

    def observe(self, dwell: DwellLog, wanting: Bools) -> None:
        self._wanting = wanting
        self._last_end_s = dwell.end_s

    def _sound(self, number: int, reason: str) -> None:
        started = time.monotonic()
        beams, before = self._beams, self._last
        found = self._sounder.measure(beams.scenario, beams.control.calibration, number + 1)
        if before is None and not found.heard.all():  # One move in the middle spoils it.
            found = self._sounder.measure(beams.scenario, beams.control.calibration, number + 1)
        users = np.flatnonzero(self._wanting | self._drifting).tolist() if before else []
        change = _change(before, found) if before else np.zeros(len(found.heard))
        # One move is no drift. Two in quick succession are.
        self._drifting = (change > 0) & (change < _MOST_DRIFT) & (self._in_a_row > 0)
        self._margin.reset((change > 0) & ~self._drifting)
        error = found.relative_error + _DRIFT_SHARE * change * self._drifting
        self._forecast = Forecast.still(found.comm, found.sensing, error)
        if before:
            self._in_a_row += 1
        self._last = found
        self._wanting = np.zeros_like(self._wanting)

        start_s, end_s = found.span_s
        self._last_end_s = end_s
        # A simulator's clock counts only the air time; a real one runs during the fit too.
        on_clock_s = 0 if self._sounder.info.origin == "simulated" else end_s - start_s
        fit_s = max(time.monotonic() - started - on_clock_s, 0)
        detail = {
            "dwell": number,
            "users": users,
            "raised": [user for user in users if found.heard[user] and not change[user]],
            "reason": reason,
            "air_time_s": round(found.air_time_s, 4),
            "adapt_s": round(fit_s, 3),
            "cost_s": round(end_s - start_s + fit_s, 3),
            "margin_db": self._margin.db.round(1).tolist(),
            "error_db": found.error_db,
        }
        self._journal.sounding(found.file() if found.heard.all() else None, found.span_s, detail)
        for warning in found.warnings if before is None else ():
            self._journal.warn(f"sounding: {warning}", cause=warning[:20])
        if self._in_a_row > _QUICK_SOUNDINGS:
            self._journal.warn(
                "the users keep falling short, so from here on they are sounded for at most a "
                "tenth of the time. Without pilots, tracking follows a user who is moved, not one "
                "who walks"
            )


def _change(before: Sounded, after: Sounded) -> Floats:
    """(U,) how far each user's channel has moved, relative to its power, or 0 if it hasn't."""
    change = np.zeros(len(after.heard))
    both = before.heard & after.heard
    change[both] = np.maximum(
        relative_difference(before.comm[both], after.comm[both]),
        relative_difference(before.sensing[both], after.sensing[both]),
    )
    errors = before.relative_error + after.relative_error
    return np.where(change > np.maximum(_MOVED_ERRORS * errors, _LEAST_MOVE), change, 0)
