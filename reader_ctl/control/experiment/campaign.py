"""Starting, resuming and ending a run."""

import logging
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from reader_ctl.analysis.calibration.result import Calibration
from reader_ctl.codebooks.codebook import Codebook, CodebookLike, Progress, as_codebook
from reader_ctl.codebooks.tracked_beams import BeamFormer
from reader_ctl.control.devices import Context
from reader_ctl.control.experiment.conditions import as_calibration
from reader_ctl.control.experiment.connection import Connection
from reader_ctl.control.experiment.forewarnings import plan_warnings
from reader_ctl.control.experiment.journal import Journal
from reader_ctl.control.experiment.order import dwell_order
from reader_ctl.control.experiment.plan import Plan, Schedule, load_plan
from reader_ctl.control.experiment.preflight import admit_plan, try_uploads
from reader_ctl.control.experiment.record_folder import record_folder
from reader_ctl.control.experiment.runner import Runner
from reader_ctl.control.experiment.sounding import Sounder, check_soundable
from reader_ctl.control.remote.live import Publisher
from reader_ctl.control.rig.connect import load_rig
from reader_ctl.control.rig.doctor import versions
from reader_ctl.control.rig.file import read_rig_file
from reader_ctl.control.rig.interface import Rig, RigInfo, require_permission
from reader_ctl.control.rig.shutdown import opened, shut_down
from reader_ctl.errors import DeviceError, InputError, ReaderCtlError
from reader_ctl.files.documents import validate
from reader_ctl.files.inputs import guarding_inputs
from reader_ctl.files.output import claim
from reader_ctl.files.tags import TagsLike, as_tags
from reader_ctl.runs.creation import create_run
from reader_ctl.runs.lock import writing
from reader_ctl.runs.records import Origin, Sweep
from reader_ctl.runs.writer import RunWriter

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RunSummary:
    """A finished run. `duration_s` is the time in its dwells, on the rig's clock."""

    run: Path
    origin: Origin
    dwells: int
    reads: int
    epcs: int
    gaps: int
    duration_s: float


@dataclass(frozen=True, kw_only=True)
class _Options:
    """How to run a plan. None of it changes what is measured."""

    transmit: bool
    force: bool
    publish: str | None
    record: str | Path | None
    progress: Progress | None
    resume: bool = False


@guarding_inputs()
def sweep(
    codebook: CodebookLike,
    run: str | Path,
    *,
    rig: str | Path = "sim",
    tags: TagsLike = (),
    sweeps: int = 1,
    dwell_ms: float = 50,
    seed: int = 0,
    calibration: Calibration | str | Path | None = None,
    track_users: bool = False,
    inventory: bool = False,
    session: int | None = None,
    target: str | None = None,
    epc_prefix: str = "",
    transmit: bool = False,
    force: bool = False,
    publish: str | None = None,
    record: str | Path | None = None,
    progress: Progress | None = None,
) -> RunSummary:
    """Sweep a codebook and log every read. A device fault ends the sweep.

    Args:
        codebook: A codebook, or its file.
        run: The run file to write.
        rig: A rig file, or "sim" for the simulator.
        tags: The tags to expect, or their file.
        sweeps: Passes through the codebook.
        dwell_ms: The time on each codeword.
        seed: Of everything random.
        calibration: A calibration to apply, or its file.
        track_users: Make each dwell's beams anew, for the users' channels as they are then.
        inventory: Read every tag once, and then stop.
        session: The Gen2 session, 0 to 3, in place of the rig file's.
        target: The Gen2 target, "A", "B" or "dual", in place of the rig file's.
        epc_prefix: Read only the tags whose EPC starts with these hex digits.
        transmit: Allow a real rig to radiate.
        force: Replace an existing run, and record into a folder that is not empty.
        publish: A port on which to publish the live stream, for `watch`.
        record: A folder in which an SDR saves its samples.
        progress: Called with the dwells done and in all.

    Returns:
        The run's totals.
    """
    book = as_codebook(codebook)
    named = book.method if isinstance(codebook, Codebook) else Path(codebook).name, book
    settings = {
        "sweeps": sweeps,
        "dwell_ms": dwell_ms,
        "seed": seed,
        "track_users": track_users,
        "inventory": inventory,
        "session": session,
        "target": target,
        "epc_prefix": epc_prefix,
        "reconnect_s": 0,
    }
    plan = Plan(
        source=named[0],
        schedule=validate(Schedule, settings, "sweep"),
        codebooks=(named,),
        rig=rig,
        tags=as_tags(tags, book.scenario),
        calibration=as_calibration(calibration),
    )
    options = _Options(
        transmit=transmit, force=force, publish=publish, record=record, progress=progress
    )
    return _execute(plan, Path(run), options)


@guarding_inputs()
def campaign(
    plan: str | Path,
    run: str | Path,
    *,
    resume: bool = False,
    transmit: bool = False,
    force: bool = False,
    publish: str | None = None,
    record: str | Path | None = None,
    progress: Progress | None = None,
) -> RunSummary:
    """Run a plan, and reconnect after a device fault.

    Args:
        plan: The plan's file.
        run: The run file to write.
        resume: Continue `run` if it exists, and start it if not.
        transmit: Allow a real rig to radiate.
        force: Replace an existing run, and record into a folder that is not empty.
        publish: A port on which to publish the live stream, for `watch`.
        record: A folder in which an SDR saves its samples.
        progress: Called with the dwells done and in all.

    Returns:
        The run's totals.
    """
    if resume and force:
        raise InputError("--resume keeps the run and --force replaces it; give only one")
    options = _Options(
        resume=resume,
        transmit=transmit,
        force=force,
        publish=publish,
        record=record,
        progress=progress,
    )
    return _execute(load_plan(Path(plan)), Path(run), options)


def _execute(plan: Plan, path: Path, options: _Options) -> RunSummary:
    rig = load_rig(plan.rig, transmit=options.transmit)
    require_permission(rig.origin, options.transmit)
    may_exist = options.force or options.resume
    claim(path, may_exist, kind="run")
    if options.resume and not path.exists():
        log.warning("%s does not exist, so the campaign starts from its beginning", path)
    context = Context(
        plan.scenario,
        plan.all_tags,
        plan.schedule.seed,
        record_folder=record_folder(options.record, may_exist),
        conditions=plan.conditions,
        singulation=plan.singulation,
    )
    identity = plan.identity(_rig_identity(plan, rig))
    sweeps = plan.sweeps()
    with ExitStack() as stack:
        stack.enter_context(writing(path))
        writer = None
        if options.resume and path.exists():
            writer = stack.enter_context(closing(RunWriter(path)))
            _check_unchanged(writer, identity, plan.source)
            if writer.events("inventory"):
                log.info("%s: the inventory is complete already", path)
                return RunSummary(path, rig.origin, **vars(writer.totals()))
            sweeps = writer.sweeps()
            context = _resumed(context, writer)
        publisher = stack.enter_context(closing(Publisher(options.publish)))
        stack.enter_context(opened(rig))
        connection = Connection(rig, context, plan.schedule.reconnect_s)
        info = connection.info
        require_permission(info.origin, options.transmit)
        duration_s = _admit(plan, sweeps, info)
        if writer is None:
            _rehearse(plan, sweeps, connection)
            # Only now, so that a refused plan replaces nothing.
            meta = {"origin": info.origin, "plan": identity, "source": Path(plan.source).name}
            create_run(path, meta, plan.codebooks, plan.all_tags, sweeps)
            writer = stack.enter_context(closing(RunWriter(path)))

        journal = Journal(writer, publisher, info.now_s)
        runner = Runner(plan, sweeps, connection, journal)
        left = runner.total - journal.done
        if not plan.schedule.inventory:
            log.info(
                "%s of %s dwells to go: at least %s on the %s rig",
                f"{left:,}",
                f"{runner.total:,}",
                spoken_duration(duration_s * left / runner.total),
                info.origin,
            )
        if journal.done and left:
            writer.open_gap(journal.last_end_s, "stopped and resumed")
        writer.add_event("start", info.now_s, rig=info.model_dump(), versions=versions())
        publisher.start(path.name, info.origin, plan, runner.total)
        _run_to_end(runner, rig, journal, options.progress)
        _tell_of_inventory(journal)
        summary = RunSummary(path, info.origin, **vars(writer.totals()))
    if not summary.reads:
        log.warning("no tag was read; `report` and `calibrate` help to find out why")
    return summary


def _resumed(context: Context, writer: RunWriter) -> Context:
    if (span_s := writer.span_s()) is None:
        return context
    began_s = next((event.time_s for event in writer.events("start")), span_s[0])
    return replace(context, start_s=span_s[1], elapsed_s=max(span_s[1] - began_s, 0))


def _admit(plan: Plan, sweeps: Sequence[Sweep], info: RigInfo) -> float:
    """Refuse what the rig's description rules out, and warn. Returns the plan's seconds."""
    if plan.schedule.track_users:
        check_soundable(info, plan.scenario.at_frequency(sweeps[0].frequency_mhz))
    duration_s = admit_plan(plan, sweeps, info)
    for warning in plan_warnings(plan, info):
        log.warning("%s", warning)
    return duration_s


def _rehearse(plan: Plan, sweeps: Sequence[Sweep], connection: Connection) -> None:
    """Meet the refusals that only a trial shows. A resumed run has met them already."""
    rig, info = connection.rig, connection.info
    dwell_order(plan, sweeps, info)
    if plan.schedule.track_users:
        scenario = plan.scenario.at_frequency(sweeps[0].frequency_mhz)
        BeamFormer(scenario, plan.codebooks[0][1].beams, plan.codebooks[0][1].method)
        Sounder(rig, info, plan.schedule.seed).check_probes(scenario, plan.calibration)
    try_uploads(plan, sweeps[0].frequency_mhz, rig, info)


def _run_to_end(runner: Runner, rig: Rig, journal: Journal, progress: Progress | None) -> None:
    """Mute first, then record how it ended: the disk may be what failed."""
    path = journal.writer.path

    def record(status: str, cause: str) -> None:
        journal.publisher.end(status, cause)
        ended_s = journal.last_end_s if rig.origin == "simulated" else time.time()
        journal.writer.add_event("end", ended_s, status=status, cause=cause)

    try:
        runner.run(progress)
    except BaseException as error:
        trouble = shut_down(rig)
        status = "interrupted" if isinstance(error, KeyboardInterrupt) else "failed"
        with suppress(ReaderCtlError):
            record(status, "; ".join(filter(None, [str(error), trouble])))
        log.info("%s: %s keeps %d of %d dwells", status, path, journal.done, runner.total)
        raise
    trouble = shut_down(rig, quiet=True)
    record("completed", trouble)
    if trouble:
        raise DeviceError(f"{path} is complete, but we {trouble}")


def _tell_of_inventory(journal: Journal) -> None:
    for event in journal.writer.events("inventory"):
        start_s, end_s = journal.writer.span_s() or (0, 0)
        tell = log.info if event.detail["settled"] else log.warning
        tell(
            "the inventory found %s tags in %s, and stopped because %s",
            f"{event.detail['tags']:,}",
            spoken_duration(end_s - start_s),
            event.detail["stopped"],
        )


def _rig_identity(plan: Plan, rig: Rig) -> object:
    # A simulator's file is the room itself. Real devices may come back at another address,
    # so of those only the drivers count.
    file = read_rig_file(plan.rig)
    if rig.origin == "simulated" and file.remote is None:
        return file.model_dump(exclude_defaults=True)
    tables = (file.front_end, file.reader, file.comm, *file.probes)
    return [rig.origin, *(table and str(table["driver"]).lower() for table in tables)]


def _check_unchanged(writer: RunWriter, identity: dict[str, Any], source: str) -> None:
    if (stored := writer.plan_identity()) is None:
        raise InputError(f"{writer.path}: this is a survey, so there is no campaign to resume")
    # A key that is newer than the run had its default.
    stored = Schedule().model_dump(mode="json", exclude={"reconnect_s"}) | stored
    if changed := [key for key, value in stored.items() if identity.get(key) != value]:
        raise InputError(
            f"{source}: {', '.join(changed)} changed since {writer.path} began; "
            "restore the plan to resume, or start a new run"
        )


def spoken_duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"
