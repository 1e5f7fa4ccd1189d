"""Putting a sweep's codebook on the rig."""

import logging
from dataclasses import dataclass

from reader_ctl.analysis.calibration.result import Calibration
from reader_ctl.control.experiment.calibrate import measure_calibration
from reader_ctl.control.experiment.conditions import changed_conditions
from reader_ctl.control.experiment.connection import Connection
from reader_ctl.control.experiment.forewarnings import front_end_loss
from reader_ctl.control.experiment.journal import Journal
from reader_ctl.control.experiment.plan import Plan
from reader_ctl.control.experiment.sweep_beams import SweepBeams, sweep_beams
from reader_ctl.model.beams import Beams
from reader_ctl.runs.records import Sweep

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Uploaded:
    """`id` is the upload's in the run."""

    id: int
    sweep: Sweep
    beams: SweepBeams


class Uploader:
    """Uploads when the codebook, the power or the frequency changes, and calibrates on a retune."""

    def __init__(self, plan: Plan, connection: Connection, journal: Journal) -> None:
        self._plan = plan
        self._connection = connection
        self._journal = journal
        self._last: Uploaded | None = None
        self._compared_codebooks: set[int] = set()

    def forget(self) -> None:
        """After a reconnection, nothing on the rig can be relied on."""
        self._last = None

    def uploaded(self, sweep: Sweep) -> Uploaded:
        last = self._last
        if last and last.sweep[:3] == sweep[:3]:
            return last
        if last and last.sweep.frequency_mhz == sweep.frequency_mhz:
            calibration = last.beams.control.calibration
        else:
            calibration = self._calibration(sweep.frequency_mhz)
        beams = sweep_beams(self._plan, sweep, calibration, self._connection.info)
        made = beams.control.on_air(
            self._connection.rig.upload(beams.sent, sweep.frequency_mhz * 1e6)
        )
        self._warn(sweep, beams, made)
        self._last = Uploaded(self._journal.upload(sweep, calibration, made), sweep, beams)
        return self._last

    def _calibration(self, frequency_mhz: float) -> Calibration | None:
        plan = self._plan
        if not plan.calibration_tags:
            return plan.calibration
        log.info("calibrating at %g MHz", frequency_mhz)
        return measure_calibration(
            self._connection.rig,
            self._connection.info,
            plan.scenario.at_frequency(frequency_mhz),
            plan.calibration_tags,
            dwells=plan.schedule.calibration_dwells,
            dwell_s=plan.schedule.dwell_ms / 1000,
            seed=plan.schedule.seed,
            round_number=plan.frequencies_mhz.index(frequency_mhz),
        )

    def _warn(self, sweep: Sweep, beams: SweepBeams, made: Beams) -> None:
        warn = self._journal.warn
        name, book = self._plan.codebooks[sweep.codebook]
        tracked = self._plan.schedule.track_users
        sounding = None if tracked else book.scenario.sounding
        warn(beams.note, cause="turned down")
        if sweep.codebook not in self._compared_codebooks and not tracked:
            self._compared_codebooks.add(sweep.codebook)
            if loss := front_end_loss(beams.scenario.with_sounding(sounding), beams.asked, made):
                warn(f"{name}: {loss}", cause="front end")
        origin = self._connection.info.origin
        if sounding and sounding.origin != origin:
            message = f"{name}: its sounding is {sounding.origin}, and this rig {origin}"
            warn(message, cause="sounding's origin")
        measurements = {"the calibration": beams.control.calibration, "the sounding": sounding}
        for subject, measured in measurements.items():
            # Of a calibration at another frequency the user was told before the run began.
            if measured and measured.conditions and measured.frequency_mhz == sweep.frequency_mhz:
                now = self._connection.rig.conditions()
                warn(changed_conditions(subject, measured.conditions, now), cause=subject)
