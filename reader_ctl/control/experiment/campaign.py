"""Starting, resuming and ending a run."""

import logging
import time
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from reader_ctl.analysis.calibration.result import Calibration
from reader_ctl.codebooks.codebook import Codebook, CodebookLike, Progress, as_codebook
from reader_ctl.control.devices import Context
from reader_ctl.control.experiment.conditions import as_calibration
from reader_ctl.control.experiment.order import dwell_order
from reader_ctl.control.experiment.plan import Plan, Schedule, load_plan
from reader_ctl.control.experiment.preflight import check_plan, try_uploads
from reader_ctl.control.experiment.runner import Runner
from reader_ctl.control.experiment.sounding import Sounder, check_soundable
from reader_ctl.control.remote.live import Publisher
from reader_ctl.control.rig.connect import load_rig
from reader_ctl.control.rig.doctor import versions
from reader_ctl.control.rig.file import read_rig_file
from reader_ctl.control.rig.interface import Rig, require_permission
from reader_ctl.control.rig.shutdown import opened, shut_down
from reader_ctl.errors import DeviceError, InputError, ReaderCtlError
from reader_ctl.files.documents import validate
from reader_ctl.files.inputs import guarding_inputs
from reader_ctl.files.output import claim
from reader_ctl.files.tags import TagsLike, as_tags
from reader_ctl.runs.creation import create_run
from reader_ctl.runs.lock import writing
from reader_ctl.runs.records import Origin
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
    """Sweep a codebook and log every read to the file `run`. A device fault ends the sweep."""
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
    folder = Path(record) if record else None
    return _execute(plan, Path(run), False, transmit, force, publish, folder, progress)


@guarding_inputs()
def campaign(
    plan: str | Path,
    run: str | Path,
    *,
    resume: bool = False,
    transmit: bool = False,
    force: bool = False,
    publish: str | None = None,
    progress: Progress | None = None,
) -> RunSummary:
    """Run a plan file. `resume` continues `run` if it exists, and starts it if not."""
    if resume and force:
        raise InputError("--resume keeps the run and --force replaces it; give only one")
    return _execute(
        load_plan(Path(plan)), Path(run), resume, transmit, force, publish, None, progress
    )


def _execute(
    plan: Plan,
    path: Path,
    resume: bool,
    transmit: bool,
    force: bool,
    publish: str | None,
    record_folder: Path | None,
    progress: Progress | None,
) -> RunSummary:
    rig = load_rig(plan.rig, transmit=transmit)
    require_permission(rig.origin, transmit)
    claim(path, force or resume, kind="run")
    if resume and not path.exists():
        log.warning("%s does not exist, so the campaign starts from its beginning", path)
    if record_folder and record_folder.is_file():
        raise InputError(f"{record_folder}: this is a file; name a folder for the recordings")
    if record_folder and not force and record_folder.exists() and any(record_folder.iterdir()):
        raise InputError(f"{record_folder}: not empty; choose another folder, or add --force")
    identity = plan.identity(_rig_identity(plan, rig))
    with ExitStack() as stack:
        stack.enter_context(writing(path))
        writer, sweeps, start_s, elapsed_s = None, plan.sweeps(), None, 0.0
        if resume and path.exists():
            writer = stack.enter_context(closing(RunWriter(path)))
            _check_unchanged(writer, identity, plan.source)
            sweeps = writer.sweeps()
            if span_s := writer.span_s():
                start_s = span_s[1]
                began_s = next((event.time_s for event in writer.events("start")), span_s[0])
                elapsed_s = max(start_s - began_s, 0)
        publisher = stack.enter_context(closing(Publisher(publish)))
        stack.enter_context(opened(rig))
        context = Context(
            plan.scenario,
            plan.all_tags,
            plan.schedule.seed,
            start_s,
            record_folder=record_folder,
            elapsed_s=elapsed_s,
            conditions=plan.conditions,
            singulation=plan.singulation,
        )
        info = rig.prepare(context)
        require_permission(info.origin, transmit)
        if plan.schedule.track_users:
            check_soundable(info, plan.scenario.at_frequency(sweeps[0].frequency_mhz))
        duration_s, sounder = check_plan(plan, sweeps, info), None
        if plan.schedule.track_users:
            scenario = plan.scenario.at_frequency(sweeps[0].frequency_mhz)
            sounder = Sounder.tried(rig, info, scenario, plan.calibration, plan.schedule.seed)
        if writer is None:  # Only now, so that a refused plan replaces nothing.
            dwell_order(plan, sweeps, info)
            try_uploads(plan, sweeps[0].frequency_mhz, rig, info)
            meta = {"origin": info.origin, "plan": identity, "source": Path(plan.source).name}
            create_run(path, meta, plan.codebooks, plan.all_tags, sweeps)
            writer = stack.enter_context(closing(RunWriter(path)))

        runner = Runner(plan, sweeps, rig, context, info, writer, publisher, sounder)
        left = runner.total - runner.done
        log.info(
            "%s of %s dwells to go: at least %s on the %s rig",
            f"{left:,}",
            f"{runner.total:,}",
            spoken_duration(duration_s * left / runner.total),
            info.origin,
        )
        if runner.done and left:
            writer.open_gap(runner.last_end_s, "stopped and resumed")
        writer.add_event("start", info.now_s, rig=info.model_dump(), versions=versions())
        publisher.start(path.name, info.origin, plan, runner.total)
        _run_to_end(runner, rig, writer, publisher, progress)
        summary = RunSummary(path, info.origin, **vars(writer.totals()))
    if not summary.reads:
        log.warning("no tag was read; `report` and `calibrate` help to find out why")
    return summary


def _run_to_end(
    runner: Runner, rig: Rig, writer: RunWriter, publisher: Publisher, progress: Progress | None
) -> None:
    """Mute first, then record how it ended: the disk may be what failed."""

    def record(status: str, cause: str) -> None:
        publisher.end(status, cause)
        ended_s = runner.last_end_s if rig.origin == "simulated" else time.time()
        writer.add_event("end", ended_s, status=status, cause=cause)

    try:
        runner.run(progress)
    except BaseException as error:
        trouble = shut_down(rig)
        status = "interrupted" if isinstance(error, KeyboardInterrupt) else "failed"
        with suppress(ReaderCtlError):
            record(status, "; ".join(filter(None, [str(error), trouble])))
        log.info("%s: %s keeps %d of %d dwells", status, writer.path, runner.done, runner.total)
        raise
    trouble = shut_down(rig, quiet=True)
    record("completed", trouble)
    if trouble:
        raise DeviceError(f"{writer.path} is complete, but we {trouble}")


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
