"""Running a plan. It is the same for every rig, and for a single sweep as for a campaign."""

from collections.abc import Sequence

from reader_ctl.codebooks.codebook import Progress
from reader_ctl.control.experiment.connection import Connection
from reader_ctl.control.experiment.journal import Journal
from reader_ctl.control.experiment.order import dwell_order
from reader_ctl.control.experiment.plan import Plan
from reader_ctl.control.experiment.tracking import Tracker
from reader_ctl.control.experiment.uploads import Uploader
from reader_ctl.errors import DeviceError
from reader_ctl.runs.records import Sweep


class Runner:
    """Runs the dwells that the journal's run lacks."""

    def __init__(
        self, plan: Plan, sweeps: Sequence[Sweep], connection: Connection, journal: Journal
    ) -> None:
        self._sweeps = sweeps
        self._connection = connection
        self._journal = journal
        self._uploader = Uploader(plan, connection, journal)
        self._tracker = Tracker(plan, connection, journal) if plan.schedule.track_users else None
        found = journal.writer.epcs() if plan.schedule.inventory else ()
        self._order = dwell_order(plan, sweeps, connection.info, found)
        self._order.begin(journal.done)

    @property
    def total(self) -> int:
        """The run's dwells. Of an inventory, an estimate."""
        return self._order.progress()[1]

    def run(self, progress: Progress | None) -> None:
        journal = self._journal
        while True:
            try:
                self._run_rest(progress)
                break
            except DeviceError as fault:
                self._connection.reconnect(fault, journal.last_end_s, journal.fault)
                self._uploader.forget()
                if self._tracker:
                    self._tracker.note_reconnection()
        for kind, detail in self._order.closing_events().items():
            journal.event(kind, journal.last_end_s, None, detail)

    def _run_rest(self, progress: Progress | None) -> None:
        order, tracker, journal = self._order, self._tracker, self._journal
        number = journal.done
        order.begin(number)
        if self._connection.info.remembers and order.replays and order.next_visit():
            number = 0
            order.begin(number)
        while visit := order.next_visit():
            sweep = self._sweeps[visit.sweep]
            uploaded = self._uploader.uploaded(sweep)
            steering = tracker.steer(number, visit, uploaded) if tracker else None
            dwell = self._connection.rig.dwell(
                number,
                visit.codeword,
                visit.dwell_s,
                singulation=visit.singulation,
                following=0 if tracker else visit.following,
                wait_s=visit.wait_s,
            )
            if tracker and steering:
                tracker.observe(dwell, steering)
            order.observe(dwell)
            if number >= journal.done:
                journal.dwell(dwell, visit.sweep, sweep, uploaded.id, steering)
                self._connection.note_success()
                if progress:
                    progress(*order.progress())
            number += 1
