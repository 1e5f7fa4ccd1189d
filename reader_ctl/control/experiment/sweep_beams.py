"""A sweep's codebook at its power step, within every limit."""

from dataclasses import dataclass

import numpy as np

from reader_ctl.analysis.calibration.result import Calibration
from reader_ctl.control.experiment.plan import Plan
from reader_ctl.control.experiment.power_control import PowerControl, scenario_limiter
from reader_ctl.control.rig.interface import RigInfo
from reader_ctl.model.beams import Beams
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import from_db, to_db
from reader_ctl.runs.records import Sweep

NOTICEABLE_DB = 0.01


@dataclass(frozen=True, eq=False)
class SweepBeams:
    """Uploading `sent` puts `asked` on the air.

    Attributes:
        scenario: At the sweep's frequency.
        note: A warning if the limits turned the beams down, or else "".
    """

    scenario: Scenario
    control: PowerControl
    asked: Beams
    note: str

    @property
    def sent(self) -> Beams:
        return self.control.corrected(self.asked)


def as_predicted(plan: Plan, codebook: int) -> Beams:
    """Each codeword that is over its own scenario's limits, or the plan's, is turned down."""
    book = plan.codebooks[codebook][1]
    beams = book.beams
    for array in dict.fromkeys([book.scenario.array, plan.scenario.array]):
        beams = scenario_limiter(array).turned_down(beams)
    return beams


def sweep_beams(
    plan: Plan, sweep: Sweep, calibration: Calibration | None, info: RigInfo
) -> SweepBeams:
    beams = as_predicted(plan, sweep.codebook).scaled(from_db(sweep.power_offset_db))
    scenario = plan.scenario.at_frequency(sweep.frequency_mhz)
    reserve_db = max(plan.schedule.power_offsets_db) - sweep.power_offset_db
    control = PowerControl(info, scenario, calibration, reserve_db=reserve_db)
    share = control.lawful_share(beams)
    note = ""
    if (limits := info.limits) and (down_db := -to_db(share.min())) > NOTICEABLE_DB:
        limited = "power"
        if limits.applies_to_peaks and info.comm_crest > 1 and beams.comm.any():
            limited = "peak power"
        any_width = info.model_copy(update={"limits": limits.model_copy(update={"beamwidths": ()})})
        by_power = PowerControl(any_width, scenario, calibration, reserve_db=reserve_db)
        if any(share < by_power.lawful_share(beams)):
            limited = f"beamwidth and {limited}"
        note = (
            f"{np.count_nonzero(share < from_db(-NOTICEABLE_DB))} of {len(share)} codewords are "
            f"sent up to {down_db:.2f} dB weaker than `predict` scores them, to stay within the "
            f"limits of {limits.region} on {limited}, with {_allowed_for(calibration, info)}"
        )
    return SweepBeams(scenario, control, beams.scaled(share), note)


def _allowed_for(calibration: Calibration | None, info: RigInfo) -> str:
    if calibration:
        return "the calibration's corrections and stated errors"
    if info.antennas:
        return "the scenario's errors; lower errors.gain_db if the antennas' gain is certain"
    return "the scenario's gain errors and any phases, as the array is not calibrated"
