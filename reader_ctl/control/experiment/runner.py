"""The sweep loop. It is the same for every rig, and for a single sweep as for a campaign."""

import logging
import time
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate

from reader_ctl.analysis.calibration.result import Calibration
from reader_ctl.codebooks.codebook import Progress
from reader_ctl.control.devices import Context
from reader_ctl.control.experiment.calibrate import measure_calibration
from reader_ctl.control.experiment.plan import Plan
from reader_ctl.control.experiment.preflight import calibrated, front_end_loss
from reader_ctl.control.remote.live import Publisher
from reader_ctl.control.rig.interface import Rig, RigInfo
from reader_ctl.control.rig.shutdown import shut_down
from reader_ctl.errors import DeviceError
from reader_ctl.model.units import from_db, to_db
from reader_ctl.runs.records import DwellLog, Sweep
from reader_ctl.runs.writer import RunWriter

_FIRST_RETRY_S, _SLOWEST_RETRY_S = 0.2, 5.0

log = logging.getLogger(__name__)


class Runner:
    """Runs the dwells that `writer`'s run lacks, on a rig that is open and prepared.

    Dwells are numbered in running order, so those logged are always the first `done`.
    """

    def __init__(
        self,
        plan: Plan,
        sweeps: Sequence[Sweep],
        rig: Rig,
        context: Context,
        info: RigInfo,
        writer: RunWriter,
        publisher: Publisher,
    ) -> None:
        self._plan, self._sweeps, self._rig = plan, sweeps, rig
        self._context, self._info, self._writer, self._publisher = context, info, writer, publisher
        sizes = (len(plan.codebooks[sweep.codebook][1]) for sweep in sweeps)
        self._first_dwells = list(accumulate(sizes, initial=0))
        self.total = self._first_dwells[-1]
        last = writer.query("SELECT id, end_s FROM dwells ORDER BY id DESC LIMIT 1")
        self.done: int = last[0][0] + 1 if last else 0
        self.last_end_s: float = last[0][1] if last else info.now_s
        self._in_gap = True  # An earlier attempt may have left one open.
        self._give_up_at: float | None = None
        self._retry_s = _FIRST_RETRY_S
        self._told_of: set[int] = set()

    def run(self, progress: Progress | None) -> None:
        while True:
            try:
                self._run_rest(progress)
                return
            except DeviceError as fault:
                self._reconnect(fault)

    def _run_rest(self, progress: Progress | None) -> None:
        plan, rig = self._plan, self._rig
        dwell_s = plan.schedule.dwell_ms / 1000
        first = 0 if self._info.remembers else self.done
        calibration, tuned_mhz, uploaded, upload_id = plan.calibration, None, None, 0
        for index, sweep in enumerate(self._sweeps):
            start, end = self._first_dwells[index : index + 2]
            if end <= first:
                continue
            if plan.calibration_tags and sweep.frequency_mhz != tuned_mhz:
                calibration, tuned_mhz = self._calibrate(sweep.frequency_mhz), sweep.frequency_mhz
            if sweep[:3] != uploaded:
                upload_id, uploaded = self._upload(sweep, calibration), sweep[:3]
            for number in range(max(start, first), end):
                dwell = rig.dwell(number, number - start, dwell_s)
                if number >= self.done:
                    self._log(dwell, index, upload_id)
                    if progress:
                        progress(self.done, self.total)

    def _log(self, dwell: DwellLog, sweep: int, upload_id: int) -> None:
        if self._in_gap:
            self._writer.close_gaps(dwell.start_s)
            self._in_gap, self._give_up_at = False, None
        self._writer.add_dwell(dwell, sweep, upload_id)
        self.done, self.last_end_s = dwell.number + 1, dwell.end_s
        self._publisher.dwell(dwell, sweep, self._sweeps[sweep])

    def _calibrate(self, frequency_mhz: float) -> Calibration:
        plan = self._plan
        log.info("calibrating at %g MHz", frequency_mhz)
        return measure_calibration(
            self._rig,
            self._info,
            plan.scenario.at_frequency(frequency_mhz),
            plan.calibration_tags,
            dwells=plan.schedule.calibration_dwells,
            dwell_s=plan.schedule.dwell_ms / 1000,
            seed=plan.schedule.seed,
            round_number=plan.frequencies_mhz.index(frequency_mhz),
        )

    def _upload(self, sweep: Sweep, calibration: Calibration | None) -> int:
        name, book = self._plan.codebooks[sweep.codebook]
        scenario = self._plan.scenario.at_frequency(sweep.frequency_mhz)
        asked = book.beams.scaled(from_db(sweep.power_offset_db))
        sent, calibration_id = calibrated(asked, calibration, scenario, self._info), None
        if calibration:
            calibration_id = self._writer.add_calibration(calibration.model_dump(mode="json"))
            extra_db = to_db(sent.total_power_w.max() / book.beams.total_power_w.max())
            if extra_db > 0.1 and sweep.codebook not in self._told_of:
                log.info("%s: the calibration drives the array %.1f dB harder", name, extra_db)
        made = self._rig.upload(sent, sweep.frequency_mhz * 1e6)
        if calibration:
            made = made.through(calibration.gains())
        if sweep.codebook not in self._told_of:
            self._told_of.add(sweep.codebook)
            if loss := front_end_loss(scenario, asked, made):
                log.warning("%s: %s", name, loss)
                self._writer.add_event("warning", self.last_end_s, message=f"{name}: {loss}")
        return self._writer.add_upload(sweep, calibration_id, made)

    def _reconnect(self, fault: DeviceError) -> None:
        """Returns with the rig prepared again, or raises once the plan's patience is used up."""
        patience_s = self._plan.schedule.reconnect_s
        if not patience_s:
            raise fault
        if self._give_up_at is None:  # Only a logged dwell starts the count anew.
            self._give_up_at, self._retry_s = time.monotonic() + patience_s, _FIRST_RETRY_S
            self._in_gap = True
            self._writer.open_gap(self.last_end_s, str(fault))
            log.warning("%s; reconnecting for up to %g s", fault, patience_s)
        unmuted = False
        while True:
            self._publisher.fault(str(fault))
            # Told at once, as a closed device can no longer say that it wasn't muted.
            unmuted |= bool(shut_down(self._rig, quiet=unmuted))
            left_s = self._give_up_at - time.monotonic()
            if left_s <= 0:
                raise DeviceError(f"{fault} (gave up after {patience_s:g} s)") from fault
            time.sleep(min(self._retry_s, left_s))
            self._retry_s = min(2 * self._retry_s, _SLOWEST_RETRY_S)
            try:
                self._rig.open()
                self._info = self._rig.prepare(replace(self._context, start_s=self.last_end_s))
                return
            except DeviceError as error:
                fault = error
