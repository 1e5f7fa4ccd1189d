"""Running a plan. It is the same for every rig, and for a single sweep as for a campaign."""

import logging
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from reader_ctl.analysis.calibration.result import Calibration
from reader_ctl.codebooks.codebook import Progress
from reader_ctl.control.devices import Context
from reader_ctl.control.experiment.calibrate import measure_calibration
from reader_ctl.control.experiment.conditions import changed_conditions
from reader_ctl.control.experiment.order import Visit, dwell_order
from reader_ctl.control.experiment.plan import Plan
from reader_ctl.control.experiment.preflight import front_end_loss, sweep_beams
from reader_ctl.control.experiment.sounding import Sounder
from reader_ctl.control.experiment.tracking import Tracker
from reader_ctl.control.remote.live import Publisher
from reader_ctl.control.remote.watching import sounding_sentence
from reader_ctl.control.rig.interface import Rig, RigInfo
from reader_ctl.control.rig.shutdown import shut_down
from reader_ctl.errors import DeviceError
from reader_ctl.model.sounding import Sounding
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
        sounder: Sounder | None = None,
    ) -> None:
        self._plan = plan
        self._sweeps = sweeps
        self._rig = rig
        self._context, self._info, self._writer, self._publisher = context, info, writer, publisher
        last, self.last_end_s = writer.last_dwell() or (-1, info.now_s)
        self.done = last + 1
        self._order = dwell_order(plan, sweeps, info)
        self._order.begin(self.done)
        self._began_s = self.last_end_s - context.elapsed_s
        self._tracker = Tracker(plan, sounder, writer, self._tell) if sounder else None
        self._in_gap = True  # An earlier attempt may have left one open.
        self._give_up_at: float | None = None
        self._retry_s = _FIRST_RETRY_S
        self._noted: set[int] = set()
        self._compared: set[int] = set()
        self._warned: set[str] = set()

    @property
    def total(self) -> int:
        return self._order.progress()[1]

    def run(self, progress: Progress | None) -> None:
        while True:
            try:
                self._run_rest(progress)
                return
            except DeviceError as fault:
                self._reconnect(fault)

    def _run_rest(self, progress: Progress | None) -> None:
        plan, tracker = self._plan, self._tracker
        order = self._order
        order.begin(number := self.done)
        if self._info.remembers and order.replays and order.next_visit():
            order.begin(number := 0)
        calibration, tuned_mhz, uploaded, upload_id = plan.calibration, None, None, 0
        while visit := order.next_visit():
            sweep = self._sweeps[visit.sweep]
            if sweep.frequency_mhz != tuned_mhz:
                if plan.calibration_tags:
                    calibration = self._calibrate(sweep.frequency_mhz)
                if tracker:
                    reason = "retune" if tuned_mhz else "reconnect" if self._give_up_at else "start"
                    tracker.begin(reason, max(number, self.done), sweep.frequency_mhz, calibration)
                tuned_mhz = sweep.frequency_mhz
            if sweep[:3] != uploaded:
                upload_id, uploaded = self._upload(sweep, calibration), sweep[:3]
            dwell = self._rig.dwell(number, visit.codeword, visit.dwell_s, False, visit.singulation)
            number += 1
            order.observe(dwell)
            if dwell.number < self.done:
                continue
            self._log(dwell, visit, upload_id)
            if progress:
                progress(*order.progress())
            if tracker and order.next_visit() and tracker.follow(dwell, sweep):
                uploaded = None
        for kind, detail in order.closing_events().items():
            self._writer.add_event(kind, self.last_end_s, None, **detail)

    def _tell(self, kind: str, time_s: float, end_s: float | None, detail: dict[str, Any]) -> None:
        """Put an event in the run, on the live stream and in the terminal."""
        self._writer.add_event(kind, time_s, end_s, **detail)
        self._publisher.event(kind, time_s, detail)
        if kind == "warning":
            log.warning("%s", detail["message"])
        else:
            log.info("%s", sounding_sentence(detail))

    def _warn_once(self, message: str) -> None:
        if message and message not in self._warned:
            self._warned.add(message)
            self._tell("warning", self.last_end_s, None, {"message": message})

    def _log(self, dwell: DwellLog, visit: Visit, upload_id: int) -> None:
        if self._in_gap:
            self._writer.close_gaps(dwell.start_s)
            self._in_gap, self._give_up_at = False, None
        self._writer.add_dwell(dwell, visit.sweep, upload_id)
        self.done, self.last_end_s = dwell.number + 1, dwell.end_s
        self._publisher.dwell(dwell, visit.sweep, self._sweeps[visit.sweep])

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
        (name, book), adaptation = self._plan.codebooks[sweep.codebook], None
        if self._tracker:
            adaptation, book = self._tracker.adapted[sweep.codebook]
        adapted = book.beams if self._tracker else None
        asked, sent, note = sweep_beams(self._plan, sweep, calibration, self._info, adapted)
        made, calibration_id = self._rig.upload(sent, sweep.frequency_mhz * 1e6), None
        if calibration:
            calibration_id = self._writer.add_calibration(calibration.model_dump(mode="json"))
            made = made.through(calibration.gains())
        if note and sweep.codebook not in self._noted:
            self._noted.add(sweep.codebook)
            self._warn_once(note)
        if sweep.codebook not in self._compared:
            self._compared.add(sweep.codebook)
            scenario = self._plan.scenario.at_frequency(sweep.frequency_mhz)
            scenario = scenario.model_copy(update={"sounding": book.scenario.sounding})
            if loss := front_end_loss(scenario, asked, made):
                self._warn_once(f"{name}: {loss}")
        self._compare_conditions(name, book.scenario.sounding, calibration, sweep)
        return self._writer.add_upload(sweep, calibration_id, made, adaptation)

    def _compare_conditions(
        self, name: str, sounding: Sounding | None, calibration: Calibration | None, sweep: Sweep
    ) -> None:
        origin = self._info.origin
        if sounding and sounding.origin != origin:
            self._warn_once(f"{name}: its sounding is {sounding.origin}, and this rig {origin}")
        for subject, made in (("the calibration", calibration), ("the sounding", sounding)):
            # Of a calibration at another frequency the user was told before the run began.
            if made and made.conditions and made.frequency_mhz == sweep.frequency_mhz:
                now = self._rig.conditions()
                self._warn_once(changed_conditions(subject, made.conditions, now))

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
                elapsed_s = max(self.last_end_s - self._began_s, 0)
                context = replace(self._context, start_s=self.last_end_s, elapsed_s=elapsed_s)
                self._info = self._rig.prepare(context)
                return
            except DeviceError as error:
                fault = error
