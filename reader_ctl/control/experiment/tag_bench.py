"""Aiming a rig at one tag after another, at a chosen power and SIR."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from reader_ctl.analysis.calibration.result import Calibration
from reader_ctl.analysis.characterisation.figures import TagUnderTest, Trial
from reader_ctl.analysis.diagnosis.crowding import polls_each_tag, sufficient_dwell_ms
from reader_ctl.control.experiment.dwells import first_calibration_dwell
from reader_ctl.control.experiment.power_control import measuring_beams
from reader_ctl.control.rig.interface import Rig, RigInfo
from reader_ctl.errors import InputError, MissedCommands
from reader_ctl.model.beams import Beams
from reader_ctl.model.front_end import load
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Complexes, from_db, power, watts
from reader_ctl.runs.records import DwellLog

_DEEPEST_DB = 45.0  # Below full power. Converters and boards go no farther with a true beam.
_FLOOR_STEP_DB = 0.25
_BOARD_ALLOWANCE_DB = 1.5  # A board's loss differs from one beam's states to another's.
_LEAST_RANGE_DB = 3.0
_CROWD_ALLOWANCE = 1.5  # The next dwell may wake more tags than the last ones did.
_LONGEST_DWELL_S = 2.0
_LATE_DWELLS = 64


class TagBench:
    """A prepared rig. `fixed` holds what its ports radiate, if it can't form beams."""

    def __init__(
        self,
        rig: Rig,
        info: RigInfo,
        scenario: Scenario,
        tags: Sequence[TagUnderTest],
        *,
        fixed: Beams | None,
        calibration: Calibration | None,
        dwell_s: float,
    ) -> None:
        self._rig = rig
        self._info = info
        self._scenario = scenario
        self._channels = np.array([tag.channel for tag in tags])
        self._fixed = fixed
        self._calibration = calibration
        self._dwell_s = dwell_s
        self._number = first_calibration_dwell(0)
        self._awaited: dict[int, tuple[str, Trial]] = {}
        self._crowds: deque[int] = deque([0], maxlen=len(tags))
        self._least_element_w = self._find_floor_w()

    def _upload(self, beams: Beams) -> Beams:
        """Within all limits. Returns what is then on the air."""
        scenario, calibration = self._scenario, self._calibration
        beams = beams.scaled((1 - 1e-12) / load(scenario.array, beams).clip(1))
        beams = measuring_beams(beams, calibration, scenario, self._info)
        made = self._rig.upload(beams, scenario.array.frequency_mhz * 1e6)
        return made.through(calibration.gains()) if calibration else made

    def _beams(self, sensing: Complexes, sir_db: float | None = None) -> Beams:
        """The first user's beam has the sensing beam's shape, so the SIR is the same everywhere."""
        count, elements = sensing.shape
        comm = np.zeros((count, len(self._scenario.users), elements), complex)
        if sir_db is not None:
            comm[:, 0] = sensing * from_db(-sir_db / 2)
        return Beams(sensing, comm)

    def _find_floor_w(self) -> float:
        """The least power on the strongest element that the rig takes. An upload sends nothing."""
        array = self._scenario.array
        shapes = self._fixed.sensing if self._fixed else np.ones((1, array.elements), complex)
        shapes = shapes / np.abs(shapes).max(axis=1, keepdims=True)
        full_w = float(1 / load(array, self._beams(shapes)).max())

        def refusal(below_db: float) -> InputError | None:
            try:
                self._upload(self._beams(shapes * np.sqrt(full_w * from_db(-below_db))))
            except InputError as error:
                return error
            return None

        if not refusal(_DEEPEST_DB):
            return full_w * from_db(-_DEEPEST_DB)
        if error := refusal(0):
            raise error
        taken_db = 0.0
        refused_db = _DEEPEST_DB
        while refused_db - taken_db > _FLOOR_STEP_DB:
            middle_db = (taken_db + refused_db) / 2
            if refusal(middle_db):
                refused_db = middle_db
            else:
                taken_db = middle_db
        if taken_db < _LEAST_RANGE_DB:
            raise InputError(
                f"this rig's power can be turned down by only {taken_db:.1f} dB, and "
                "`characterise` steps it. Use a reader whose power can be set"
            )
        return full_w * from_db(-taken_db + (_BOARD_ALLOWANCE_DB if array.analog else 0))

    def _aimed(self, channel: Complexes, sensing_dbm: float) -> tuple[Complexes, int]:
        """The codewords to upload, and the one that gives this channel about so much power.

        Where the rig can't go low enough, an array uses fewer elements.
        """
        if self._fixed:
            shapes = self._fixed.sensing / np.abs(self._fixed.sensing).max(axis=1, keepdims=True)
            gains = power(shapes @ channel)
            element_w = max(watts(sensing_dbm) / gains.max(), self._least_element_w)
            return shapes * np.sqrt(element_w), int(gains.argmax())
        strongest_first = np.argsort(-np.abs(channel), kind="stable")
        needed_w = watts(sensing_dbm) / np.abs(channel[strongest_first]).cumsum() ** 2
        count = max(int((needed_w >= self._least_element_w).sum()), 1)
        shape = np.exp(-1j * np.angle(channel))
        shape[strongest_first[count:]] = 0
        return shape[None] * np.sqrt(max(needed_w[count - 1], self._least_element_w)), 0

    def sends_users_signal(self) -> bool:
        if not self._scenario.users or self._fixed:
            return False
        sensing, _ = self._aimed(self._channels[0], self._scenario.tag.sensitivity_dbm)
        try:
            return bool(self._upload(self._beams(sensing, 10)).comm.any())
        except InputError:  # It has no radio for the users, or its limits allow none.
            return False

    def _dwell(self, codeword: int, duration_s: float, is_jammed: bool) -> DwellLog | None:
        """None if a tag that is jammed on purpose misses most commands, and so is not read.

        The first failure may stem from the trial before, so the dwell is tried twice.
        """
        for is_last in (False, True):
            try:
                return self._rig.dwell(self._number, codeword, duration_s)
            except MissedCommands:
                if is_last and not is_jammed:
                    raise
            finally:
                self._rig.mute()
        return None

    def run_trial(self, tag: TagUnderTest, sensing_dbm: float, sir_db: float | None) -> Trial:
        """One dwell. Reads that are reported late are added to the trial in later calls."""
        sensing, codeword = self._aimed(tag.channel, sensing_dbm)
        trial = tag.trial(self._upload(self._beams(sensing, sir_db)).take([codeword]))
        self._awaited[self._number] = tag.tag.epc, trial
        self._awaited.pop(self._number - _LATE_DWELLS, None)
        log = self._dwell(codeword, self._long_enough_s(trial), sir_db is not None)
        self._number += 1
        if log is None:
            return trial
        trial.reader_sensitivity_dbm = log.sensitivity_dbm
        self._crowds.append(len({read.epc for read in log.reads}))
        for read in log.reads:
            epc, own = self._awaited.get(read.dwell or -1, ("", trial))
            if read.epc == epc:
                own.rssi_dbm.append(np.nan if read.rssi_dbm is None else read.rssi_dbm)
        return trial

    def _long_enough_s(self, trial: Trial) -> float:
        """For all the tags that the beam wakes, so that a miss is not for want of time."""
        if polls_each_tag(self._info.shortest_dwell_s, len(self._channels)):
            return self._dwell_s
        incident_w = power(self._channels @ trial.beams.sensing[0])
        listed = int((incident_w >= watts(self._scenario.tag.sensitivity_dbm)).sum())
        needed_s = sufficient_dwell_ms(_CROWD_ALLOWANCE * max(listed, *self._crowds)) / 1000
        return max(self._dwell_s, min(needed_s, _LONGEST_DWELL_S))
