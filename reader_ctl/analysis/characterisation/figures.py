"""From one tag's trials to its sensitivity, backscatter efficiency and least SIR."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from reader_ctl.analysis.characterisation.staircase import Threshold, threshold
from reader_ctl.model.beams import Beams
from reader_ctl.model.element_errors import draw_errors
from reader_ctl.model.link import Budget, Links
from reader_ctl.model.propagation import channels
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.tags import Tag, tag_axes, tag_points
from reader_ctl.model.units import from_db, power, to_db

_NEAR_TURN_ON_DB = 1.5  # A tag with more to spare reflects a smaller share.
_READ_NOISE_DB = 1.0  # Assumed where too few reads show it.
_AT_THE_LIMIT_DB = 0.4  # This near the reader's own limit, a threshold is not the tag's.
_NEAR_THE_LIMIT_DB = 4.0  # An SDR's link fails at an SIR 3 dB above the scenario's SINR.
_LEAST_SPARE_DB = 0.5  # Over its sensitivity, for a miss to be put down to the SIR.
_UNKNOWN_AXIS_DB = 5.0  # The scatter of a dipole's gain over random axes.
_DRAWS = 400


@dataclass
class Trial:
    """One dwell aimed at the tag. Powers are at the tag, by the scenario's path.

    Attributes:
        full_reply_dbm: The RSSI of a tag that reflected all of it.
        rssi_dbm: One for each read, NaN where the reader gives none. Late reports add to it.
    """

    beams: Beams
    sensing_dbm: float
    sir_db: float
    full_reply_dbm: float
    reader_sensitivity_dbm: float | None = None
    rssi_dbm: list[float] = field(default_factory=list)


class Figure(NamedTuple):
    """`value` is None if it could not be measured, and `note` then says why."""

    value: float | None = None
    error_db: float | None = None
    note: str = ""


class TagUnderTest:
    """A tag's trials. It keeps the tag's place and axis, and drops the figures that it lists."""

    def __init__(self, scenario: Scenario, tag: Tag) -> None:
        self._scenario = scenario
        self.tag = Tag(tag.epc, tag.position_m, axis=tag.axis)
        self.channel = channels(scenario, tag_points([self.tag]), tag_axes([self.tag]))[0]
        self.power_trials: list[Trial] = []
        self.sir_trials: list[Trial] = []

    def trial(self, beams: Beams) -> Trial:
        """For one codeword as it is on the air."""
        mirror = replace(self.tag, backscatter_efficiency=1.0)
        points = tag_points([mirror])
        tag_channels = self.channel[None]
        links = Links(self._scenario, beams, points, tag_channels=tag_channels, tags=[mirror])
        sensing_db, comm_db, reply_db = (
            to_db(float(w[0, 0])) for w in (links.sensing_w, links.comm_w, links.rssi_w)
        )
        return Trial(beams, sensing_db + 30, sensing_db - comm_db, reply_db + 30)

    def turn_on(self) -> Threshold:
        trials = self.power_trials
        return _threshold(trials, "sensing_dbm", self._scenario.tag.sensitivity_dbm)

    def least_sir(self) -> Threshold:
        return _threshold(self._telling_sir_trials(), "sir_db", self._scenario.tag.min_sir_db)

    @property
    def answered(self) -> bool:
        return any(trial.rssi_dbm for trial in self.power_trials)

    def working_dbm(self) -> float:
        """A power at which it is known to answer."""
        least_dbm = min(trial.sensing_dbm for trial in self.power_trials if trial.rssi_dbm)
        return max(least_dbm, self.turn_on().db)

    def _telling_sir_trials(self) -> list[Trial]:
        least_dbm = self.working_dbm() + _LEAST_SPARE_DB
        return [t for t in self.sir_trials if t.rssi_dbm or t.sensing_dbm >= least_dbm]

    def sensitivity(self) -> Figure:
        levels_dbm = [trial.sensing_dbm for trial in self.power_trials]
        if not self.answered:
            return Figure(note=f"never read, at up to {max(levels_dbm):.1f} dBm; move it nearer")
        found = self.turn_on()
        if found.db < min(levels_dbm):
            return Figure(
                note=f"still on at the rig's least power, {min(levels_dbm):.1f} dBm at the tag; "
                "move it farther away"
            )
        spare_db = self._reply_spare_db(found.db)
        if abs(spare_db) < _AT_THE_LIMIT_DB:
            return Figure(
                note=f"the reader's sensitivity is reached first, so the tag's is {found.db:.1f} "
                "dBm or better; move it nearer"
            )
        note = "its reply is near the reader's sensitivity" if spare_db < _NEAR_THE_LIMIT_DB else ""
        return Figure(found.db, float(np.hypot(found.error_db, self._path_error_db())), note)

    def _reply_spare_db(self, sensing_dbm: float) -> float:
        """By how much the reply passes the reader's sensitivity at that power. NaN with no RSSI."""
        trial = self._weakest_read()
        stated_dbm = to_db(Budget.of(self._scenario).least_reply_w) + 30
        reply_dbm = trial.full_reply_dbm + sensing_dbm - trial.sensing_dbm
        return reply_dbm + self._efficiency_db()[0] - (trial.reader_sensitivity_dbm or stated_dbm)

    def _weakest_read(self) -> Trial:
        return min((t for t in self.power_trials if t.rssi_dbm), key=lambda t: t.sensing_dbm)

    def _efficiency_db(self) -> tuple[float, float]:
        """Near turn-on, and its standard error from the RSSI's noise."""
        most_dbm = self.working_dbm() + _NEAR_TURN_ON_DB
        near = [t for t in self.power_trials if t.rssi_dbm and t.sensing_dbm <= most_dbm]
        each_db = np.array([np.mean(trial.rssi_dbm) - trial.full_reply_dbm for trial in near])
        noise_db = each_db.std(ddof=1) if len(each_db) > 2 else _READ_NOISE_DB
        return float(each_db.mean()), float(noise_db / np.sqrt(len(each_db)))

    def efficiency(self) -> Figure:
        if not self.answered:
            return Figure()
        efficiency_db, error_db = self._efficiency_db()
        if np.isnan(efficiency_db):
            return Figure(note="the reader gives no RSSI")
        if efficiency_db > 0:
            return Figure(
                note=f"its RSSI is {efficiency_db:.1f} dB above any tag's; check its place, and "
                "the reader's RSSI"
            )
        return Figure(from_db(efficiency_db), float(np.hypot(error_db, 2 * self._path_error_db())))

    def min_sir(self, two_paths: bool) -> Figure:
        """With `two_paths`, the users' signal has its own radio, whose errors don't cancel."""
        if not self.sir_trials:
            return Figure()
        trials = self._telling_sir_trials()
        if not trials:
            return Figure(note="too little power is left for the users' beam; move it nearer")
        found = self.least_sir()
        levels_db = [trial.sir_db for trial in trials]
        if not any(trial.rssi_dbm for trial in trials):
            return Figure(note=f"never read, at an SIR of up to {max(levels_db):.0f} dB")
        if found.db < min(levels_db):
            return Figure(note=f"still read at an SIR of {min(levels_db):.1f} dB")
        over_reader_db = found.db - to_db(Budget.of(self._scenario).reader_sinr)
        if abs(over_reader_db) < _AT_THE_LIMIT_DB:
            return Figure(
                note=f"the reader's least SINR is reached first, so the tag's least SIR is "
                f"{found.db:.1f} dB or less"
            )
        near = abs(over_reader_db) < _NEAR_THE_LIMIT_DB
        path_db = self._path_error_db() if two_paths else 0
        note = "near the reader's least SINR, so the tag's least SIR may be lower" if near else ""
        return Figure(found.db, float(np.hypot(found.error_db, path_db)), note)

    def _path_error_db(self) -> float:
        """One way, from the scenario's element errors, and from an axis that isn't known."""
        scenario = self._scenario
        terms = self.channel * self._weakest_read().beams.sensing[0]
        errors = draw_errors(scenario.errors, len(terms), _DRAWS, np.random.default_rng(0))
        change_db = to_db(power(errors @ terms) / abs(terms.sum()) ** 2)
        unknown_axis = scenario.tag.orientation == "random" and not self.tag.axis
        axis_db = _UNKNOWN_AXIS_DB if unknown_axis else 0
        return float(np.sqrt(np.mean(change_db**2) + axis_db**2))


def _threshold(trials: Sequence[Trial], level: str, expected_db: float) -> Threshold:
    levels_db = np.array([getattr(trial, level) for trial in trials], float)
    return threshold(levels_db, np.array([bool(t.rssi_dbm) for t in trials], bool), expected_db)
