"""The one place where an experiment's beams are turned down to the limits, and calibrated."""

import numpy as np

from reader_ctl.analysis.calibration.result import DEAD_BELOW_DB, Calibration
from reader_ctl.control.regulation.power import PowerLimiter, Uncertainty, lawful_share
from reader_ctl.control.rig.interface import RigInfo
from reader_ctl.model.array import AntennaArray
from reader_ctl.model.beams import Beams
from reader_ctl.model.channel_table import SAME_FREQUENCY_MHZ
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Floats, from_db

_UNCALIBRATED_GAIN_DB = 1.5
"""The spread of gain that an array is taken to have while it is being measured."""
_UNLIMITED = {"power_dbm": 300.0, "element_power_dbm": None, "max_eirp_dbm": None}


class PowerControl:
    """Holds beams to the jurisdiction's limits, whatever the elements' errors may be.

    Args:
        scenario: At the frequency in use.
        reserve_db: The beams must stay lawful at so much more power. A plan's highest power step
            thus turns all of its steps down alike, and the steps keep their size.
        measuring: For a calibration or a sounding, when even the elements' gains are unknown.
    """

    def __init__(
        self,
        info: RigInfo,
        scenario: Scenario,
        calibration: Calibration | None,
        *,
        reserve_db: float = 0.0,
        measuring: bool = False,
    ) -> None:
        self.calibration = calibration
        self._reserve = from_db(reserve_db)
        self._correction = calibration.correction() if calibration else None
        self._gains = calibration.gains() if calibration else None
        self._limiters: tuple[PowerLimiter, PowerLimiter] | None = None
        if info.limits:
            arrays = [array.model_copy(update=_UNLIMITED) for array in info.arrays_on_air(scenario)]
            errors = _uncertainty(calibration, scenario, info, measuring)
            self._limiters = (
                PowerLimiter(info.limits, arrays, info.comm_crest, errors),
                PowerLimiter(info.limits, arrays, info.comm_crest),
            )

    def lawful_share(self, beams: Beams) -> Floats:
        """(N,) how much of each codeword's power may be sent."""
        if self._limiters is None:
            return np.ones(len(beams))
        with_errors, exact = self._limiters
        sent = self.corrected(beams.scaled(self._reserve))
        share = _share(with_errors, self.on_air(sent))
        # The calibration may also not apply at all.
        return np.minimum(share, _share(exact, sent)) if self.calibration else share

    def lawful(self, beams: Beams) -> Beams:
        return beams.scaled(self.lawful_share(beams)) if self._limiters else beams

    def corrected(self, beams: Beams) -> Beams:
        """What to send, so that `beams` are on the air."""
        return beams if self._correction is None else beams.through(self._correction)

    def on_air(self, made: Beams) -> Beams:
        """What the calibration expects on the air, of weights that the front end makes."""
        return made if self._gains is None else made.through(self._gains)


def scenario_limiter(array: AntennaArray, offset_db: float = 0.0) -> PowerLimiter:
    """For a scenario's own limits, which a power step moves with it."""
    limits = {key: getattr(array, key) for key in _UNLIMITED}
    moved = {key: dbm + offset_db for key, dbm in limits.items() if dbm is not None}
    return PowerLimiter(None, [array.model_copy(update=moved)])


def measuring_beams(
    beams: Beams,
    calibration: Calibration | None,
    scenario: Scenario,
    info: RigInfo,
    same_scale: bool = False,
) -> Beams:
    """What to upload for a calibration's or a sounding's beams, whatever the phases really are."""
    control = PowerControl(info, scenario, calibration, measuring=True)
    share = control.lawful_share(beams)
    return control.corrected(beams.scaled(share.min() if same_scale else share))


def retuned_beams(beams: Beams, designed: Scenario, tuned: Scenario, info: RigInfo) -> Beams:
    """A codeword that is lawful as designed is not refused on another channel, but turned down."""
    if info.limits is None:
        return beams
    share = lawful_share(info.limits, info.arrays_on_air(tuned), beams)
    if share.min() == 1:
        return beams
    is_lawful = lawful_share(info.limits, [designed.array], beams) > 1 - 1e-7
    return beams.scaled(np.where(is_lawful, share, 1))


def _share(limiter: PowerLimiter, beams: Beams) -> Floats:
    before_w = beams.total_power_w
    after_w = limiter.turned_down(beams).total_power_w
    return np.divide(after_w, before_w, out=np.ones(len(beams)), where=before_w > 0)


def _uncertainty(
    calibration: Calibration | None, scenario: Scenario, info: RigInfo, measuring: bool
) -> Uncertainty:
    """What is unknown of the elements. A reader's own ports have no phases to get wrong."""
    stated = scenario.errors
    elements = scenario.array.elements
    passive = bool(info.antennas or scenario.array.analog)
    if info.antennas:
        return Uncertainty(stated.gain_db, stated.phase_deg, passive)
    if calibration is None:
        gain_db = max(stated.gain_db, _UNCALIBRATED_GAIN_DB * measuring)
        return Uncertainty(gain_db, None, passive, any_shape=measuring)

    def left(errors: tuple[float, ...], otherwise: float) -> Floats:
        known = np.abs(errors) if len(errors) == elements else np.full(elements, otherwise)
        # A dead element's estimate is all error, and it radiates next to nothing.
        return np.where(np.array(calibration.gain_db) < DEAD_BELOW_DB, otherwise, known)

    retuned = abs(scenario.array.frequency_mhz - calibration.frequency_mhz) > SAME_FREQUENCY_MHZ
    holds = not retuned and calibration.origin == info.origin
    phase_deg = (
        left(calibration.phase_error_deg, stated.phase_deg) if holds and not measuring else None
    )
    return Uncertainty(left(calibration.gain_error_db, stated.gain_db), phase_deg, passive)
