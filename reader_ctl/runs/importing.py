"""Joining another program's reads to a run's dwells, by time."""

import hashlib
import logging
import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from reader_ctl.errors import InputError
from reader_ctl.files.headings import parse_stated
from reader_ctl.files.times import parse_zone
from reader_ctl.model.units import Bools, Floats
from reader_ctl.runs.lock import writing
from reader_ctl.runs.logs.clock import times_meeting
from reader_ctl.runs.logs.reading import ReaderLog, read_log
from reader_ctl.runs.logs.roles import LOG_ROLES
from reader_ctl.runs.run import load_run
from reader_ctl.runs.writer import RunWriter

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Imported:
    reads: int
    epcs: int
    placed: int


def import_log(
    path: Path,
    run: Path,
    offset_s: float,
    guard_s: float,
    zone: str | None,
    force: bool,
    antenna: int | None = None,
    columns: Sequence[str] = (),
) -> Imported:
    """Add every read of the log, or of one port. One not surely inside a dwell is kept, unplaced.

    `offset_s` is added to the log's times. `guard_s` is how far the clocks may still differ.
    """
    if not (abs(offset_s) < 2e9 and math.isfinite(guard_s)):
        raise InputError("--offset-s and --guard-ms must be ordinary numbers")
    named_zone = None if zone is None else parse_zone(zone)
    stated = parse_stated(columns, LOG_ROLES)
    logged = read_log(path, stated, True, lambda: (tag.epc for tag in load_run(run).tags))
    if not logged.epcs:
        raise InputError(f"{path}: holds no reads")
    log.info("%s: %s", path, logged.columns)
    for warning in logged.warnings:
        log.warning("%s: %s", path, warning)
    wanted = _on_port(logged, antenna)
    stamps = [stamp for stamp in logged.stamps if stamp]
    # Of all ports, so that --force also replaces an import of another port of this log.
    content = sorted(zip(logged.epcs, (round(s.seconds[0], 3) for s in stamps), strict=True))
    digest = hashlib.sha256(repr(content).encode()).hexdigest()
    with writing(run), closing(RunWriter(run)) as writer:
        if not len(dwells := np.array(writer.timed_dwells())):
            raise InputError(f"{run}: has no dwells with times to join reads to")
        numbers, start_s, end_s = dwells.T
        span_s = start_s[0] - offset_s, end_s.max() - offset_s
        written_s, reading = times_meeting(logged, named_zone, span_s)
        if reading:
            log.warning("%s: %s", path, reading)
        times_s = written_s + offset_s

        # A time is cut off after its last digit. Trailing zeros may be dropped, so the finest
        # stamp tells the log's resolution.
        step_s = min(stamp.step_s for stamp in stamps)
        nearest = (np.searchsorted(start_s, times_s, "right") - 1).clip(0)
        placed = wanted & (times_s >= start_s[nearest] + guard_s)
        placed &= times_s + step_s <= end_s[nearest] - guard_s

        if writer.has_own_reads():
            log.warning("%s has reads from its own reader, and this log's come on top of them", run)
        earlier = _imported_before(writer, digest, logged.epcs, written_s)
        if not force and any(earlier.values()):
            raise InputError(
                f"{path}: {len(earlier):,} of its reads are in {run} already; --force joins it anew"
            )
        reads = logged.rows(times_s, np.where(placed, numbers[nearest], np.nan), wanted)
        writer.add_import(path.name, digest, offset_s, reads, in_place_of=earlier)

    if step_s > np.median(end_s - start_s) / 4:
        log.warning(
            "%s gives times only to %g s, too coarse to place reads in these dwells; use the log "
            "as its tool wrote it, not as a spreadsheet saved it",
            path,
            step_s,
        )
    elif not placed.any():
        log.warning(
            "no read falls in a dwell. If the log began with the run, import it again with "
            "--offset-s %.3f",
            start_s[0] - times_s.min() + offset_s,
        )
    epcs = set(np.array(logged.epcs, object)[wanted])
    return Imported(int(wanted.sum()), len(epcs), int(placed.sum()))


def _on_port(logged: ReaderLog, antenna: int | None) -> Bools:
    ports = ", ".join(map(str, logged.ports))
    if antenna is None:
        if len(logged.ports) > 1:
            log.warning(
                "%s has reads on the antenna ports %s, and all of them count for the beams; "
                "--antenna N takes only the port that feeds the array",
                logged.path,
                ports,
            )
        return np.ones(len(logged.epcs), bool)
    if antenna not in logged.ports:
        has = (
            f"its ports are {ports}" if ports else "it names no ports; see --column antenna=HEADER"
        )
        raise InputError(f"{logged.path}: no read is on antenna {antenna}; {has}")
    return np.asarray(logged.antenna == antenna)


def _imported_before(
    writer: RunWriter, digest: str, epcs: Sequence[str], written_s: Floats
) -> dict[int, bool]:
    """The run's rows from this log, or from an earlier state of it, and whether each is placed."""
    found = {}
    for entry, its_digest, offset_s in writer.imports():
        same = set(zip(epcs, (written_s + offset_s).tolist(), strict=True))
        for row, epc, time_s, dwell in writer.imported_reads(entry):
            if its_digest == digest or (epc, time_s) in same:
                found[row] = dwell is not None
    return found
