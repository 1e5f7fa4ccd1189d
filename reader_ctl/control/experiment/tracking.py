"""Following users who are moved: sound, adapt the codebooks, and give more power if need be."""

import logging
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from reader_ctl.analysis.calibration.result import Calibration
from reader_ctl.analysis.sounding.fit import relative_difference
from reader_ctl.codebooks.codebook import Codebook
from reader_ctl.control.experiment.plan import Plan
from reader_ctl.control.experiment.sounding import Sounder, SoundingError
from reader_ctl.errors import DesignError
from reader_ctl.model.sounding import Sounding
from reader_ctl.model.units import Bools, Floats, from_db, power
from reader_ctl.runs.records import DwellLog, Sweep
from reader_ctl.runs.writer import RunWriter

_MOVED = 4.0  # Two soundings differ by more than this many times their errors.
_DRIFT_DB, _DRIFT_AGAIN_DB = -30.0, -20.0
"""A smaller change is no move. Where adapting has just failed, more is put down to drift."""
_STEP_DB, _MAX_MARGIN_DB = (2.0, 6.0), 24.0
_TRIES = 5
_MAX_PAUSE_SWEEPS = 32

log = logging.getLogger(__name__)


class Tracker:
    """Holds the plan's codebooks as adapted to the last sounding.

    A shortfall within a sweep of the last one shows that the remedy failed. After `_TRIES` of
    those in a row, as with a user who walks, tracking pauses for ever longer, so the run goes on.
    """

    def __init__(
        self,
        plan: Plan,
        sounder: Sounder,
        writer: RunWriter,
        tell: Callable[[str, float, float | None, dict[str, Any]], None],
    ) -> None:
        self._plan, self._sounder, self._writer, self._tell = plan, sounder, writer, tell
        self._required_db = np.array([user.sinr_db for user in plan.scenario.users])
        self._sweep_dwells = sum(len(book) for _, book in plan.codebooks)
        earlier = writer.events("sounding")
        self._count = len(earlier)
        self._margin_db = np.zeros(len(self._required_db))
        if earlier:
            self._margin_db += earlier[-1].detail["margin_db"]
        self._sounding: Sounding | None = None
        self._failures, self._last_shortfall, self._paused_until = 0, -np.inf, 0
        self.adapted: list[tuple[int, Codebook]] = []

    def begin(
        self, reason: str, dwell: int, frequency_mhz: float, calibration: Calibration | None
    ) -> None:
        """Sound and adapt, where no earlier sounding can be trusted."""
        self._scenario = self._plan.scenario.at_frequency(frequency_mhz)
        self._calibration, self._sounding = calibration, None
        nobody = np.zeros(len(self._required_db))
        try:
            self._respond(reason, dwell, nobody, False)
        except SoundingError:  # One move in the middle spoils it, and need not end the run.
            self._respond(reason, dwell, nobody, False)

    def follow(self, dwell: DwellLog, sweep: Sweep) -> bool:
        """Act on a user who fell short in this dwell. If True, the codebook must be uploaded."""
        short_db = self._shortfall_db(dwell, sweep)
        if not short_db.any() or dwell.number < self._paused_until:
            return False
        again = dwell.number - max(self._last_shortfall, self._paused_until) <= self._sweep_dwells
        self._failures, self._last_shortfall = (self._failures + 1) * again, dwell.number
        try:
            self._respond("sinr", dwell.number + 1, short_db, again)
            trouble = "the users keep falling short" if self._failures >= _TRIES else ""
        except (DesignError, SoundingError) as error:
            trouble, self._failures = str(error), max(self._failures, _TRIES)
        if trouble:
            sweeps = min(2 ** (self._failures - _TRIES), _MAX_PAUSE_SWEEPS)
            self._paused_until = dwell.number + 1 + sweeps * self._sweep_dwells
            message = (
                f"tracking pauses until dwell {self._paused_until:,}: {trouble}. It follows a user "
                "who is moved, not one who walks"
            )
            self._tell("warning", dwell.end_s, None, {"message": message})
        return True

    def _shortfall_db(self, dwell: DwellLog, sweep: Sweep) -> Floats:
        measured_db = np.full(len(self._required_db), np.nan)
        measured_db[: len(dwell.user_sinr_db)] = dwell.user_sinr_db
        short_db = np.nan_to_num(self._required_db - measured_db).clip(0)
        if sweep.power_offset_db < 0 and self._sounding:
            # No sounding cures a power step that leaves the user's own beam in the noise.
            comm = self.adapted[sweep.codebook][1].beams.comm[dwell.codeword]
            own_w = power((comm * self._sounding.comm).sum(axis=1)) * from_db(sweep.power_offset_db)
            noise_w = [
                self._scenario.noise.power_w(u.noise_figure_db) for u in self._scenario.users
            ]
            short_db *= own_w > 2 * from_db(self._required_db) * noise_w
        return np.asarray(short_db)

    def _respond(self, reason: str, dwell: int, short_db: Floats, again: bool) -> None:
        started, before, margin_db = time.monotonic(), self._sounding, self._margin_db
        self._count += 1
        sounding, (start_s, end_s) = self._sounder.sound(
            self._scenario, self._calibration, self._count
        )
        sounding_id = self._writer.add_sounding(sounding)
        if before is not None:
            # What the old place needed says nothing of the new one. Margins given to a user who
            # walks would also cost coverage long after that user has stopped.
            moved = _moved(before, sounding, _DRIFT_AGAIN_DB if again else _DRIFT_DB)
            step_db = (short_db > 0) * (short_db + 1).clip(*_STEP_DB)
            margin_db = np.where(moved, 0, margin_db + step_db).clip(0, _MAX_MARGIN_DB)
        earlier_db = self._margin_db
        try:
            self._adapt(sounding, sounding_id, margin_db)
        finally:
            # A simulator's clock counts only the air time; a real one runs during the fit too.
            on_clock_s = 0 if self._sounder.info.origin == "simulated" else end_s - start_s
            adapt_s = max(time.monotonic() - started - on_clock_s, 0)
            detail = {
                "dwell": dwell,
                "users": np.flatnonzero(short_db).tolist(),
                "raised": np.flatnonzero(self._margin_db > earlier_db).tolist(),
                "reason": reason,
                "air_time_s": sounding.air_time_s,
                "adapt_s": round(adapt_s, 3),
                "cost_s": round(end_s - start_s + adapt_s, 3),
                "margin_db": self._margin_db.round(1).tolist(),
                "error_db": list(sounding.error_db),
            }
            self._tell("sounding", start_s, end_s, detail)
        for warning in sounding.warnings if before is None else ():
            self._tell("warning", end_s, None, {"message": f"sounding: {warning}"})

    def _adapt(self, sounding: Sounding, sounding_id: int, margin_db: Floats) -> None:
        """From where each codebook is, which after a resume only the run knows."""
        from reader_ctl.design.robust.adapt import adapt  # Most runs don't track.

        books = []
        for index, (_, original) in enumerate(self._plan.codebooks):
            last = self._writer.last_adaptation(index, sounding.frequency_mhz)
            start = last[1] if last else original
            site = self._scenario.model_copy(update={"sounding": start.scenario.sounding})
            start = replace(start, scenario=site)
            seed = self._plan.schedule.seed
            books.append(adapt(start, sounding, margin_db=margin_db.tolist(), seed=seed))
        self.adapted = [
            (self._writer.add_adaptation(index, sounding_id, book), book)
            for index, book in enumerate(books)
        ]
        self._sounding, self._margin_db = sounding, margin_db


def _moved(before: Sounding, after: Sounding, drift_db: float) -> Bools:
    change = np.maximum(
        relative_difference(before.comm, after.comm),
        relative_difference(before.sensing, after.sensing),
    )
    errors = before.relative_error + after.relative_error
    return np.asarray(change > np.maximum(_MOVED * errors, from_db(drift_db)))
