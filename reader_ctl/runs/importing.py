"""Joining another program's reads to a run's dwells, by time."""

import hashlib
import logging
import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from datetime import UTC, tzinfo
from pathlib import Path

import numpy as np

from reader_ctl.errors import InputError
from reader_ctl.files.times import Stamp, parse_zone
from reader_ctl.model.units import Floats
from reader_ctl.runs.lock import writing
from reader_ctl.runs.records import Read
from reader_ctl.runs.vendor_log import read_log
from reader_ctl.runs.writer import RunWriter, insert_reads

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Imported:
    reads: int
    epcs: int
    placed: int


def import_log(
    path: Path, run: Path, offset_s: float, guard_s: float, zone: str | None, force: bool
) -> Imported:
    """Add every read of the log. One that isn't surely inside a dwell is kept, unplaced.

    `offset_s` is added to the log's times. `guard_s` is how far the clocks may still differ.
    """
    if not (abs(offset_s) < 2e9 and math.isfinite(guard_s)):
        raise InputError("--offset-s and --guard-ms must be ordinary numbers")
    named_zone = None if zone is None else parse_zone(zone)
    logged = read_log(path)
    stamps = [read.stamp for read in logged]
    content = sorted((r.epc, round(r.stamp.seconds[0], 3)) for r in logged)
    digest = hashlib.sha256(repr(content).encode()).hexdigest()
    with writing(run), closing(RunWriter(run)) as writer:
        dwells = np.array(writer.query("SELECT id, start_s, end_s FROM dwells ORDER BY start_s"))
        if not len(dwells):
            raise InputError(f"{run}: has no dwells to join reads to")
        numbers, start_s, end_s = dwells.T
        span_s = start_s[0] - offset_s, end_s.max() - offset_s
        written_s = _settle_times(path, stamps, named_zone, span_s)
        times_s = written_s + offset_s

        # A time is cut off after its last digit. Trailing zeros may be dropped, so the finest
        # stamp tells the log's resolution.
        step_s = min(stamp.step_s for stamp in stamps)
        nearest = (np.searchsorted(start_s, times_s, "right") - 1).clip(0)
        placed = times_s >= start_s[nearest] + guard_s
        placed &= times_s + step_s <= end_s[nearest] - guard_s
        homes = [int(n) if ok else None for n, ok in zip(numbers[nearest], placed, strict=True)]

        if writer.query("SELECT 1 FROM reads WHERE import_id IS NULL LIMIT 1"):
            log.warning("%s has reads from its own reader, and this log's come on top of them", run)
        earlier = _imported_before(writer, digest, [r.epc for r in logged], written_s)
        if not force and any(earlier.values()):
            raise InputError(
                f"{path}: {len(earlier):,} of its reads are in {run} already; --force joins it anew"
            )
        with writer.transaction() as database:
            database.executemany("DELETE FROM reads WHERE rowid = ?", [(row,) for row in earlier])
            database.execute("DELETE FROM imports WHERE digest = ?", (digest,))
            entry = database.execute(
                "INSERT INTO imports VALUES (NULL, ?, ?, ?)", (path.name, digest, offset_s)
            )
            reads = (
                Read(r.epc, time_s, home, r.rssi_dbm, r.phase_deg, r.frequency_hz)
                for r, time_s, home in zip(logged, times_s.tolist(), homes, strict=True)
            )
            insert_reads(database, reads, entry.lastrowid)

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
    return Imported(len(logged), len({read.epc for read in logged}), int(placed.sum()))


def _imported_before(
    writer: RunWriter, digest: str, epcs: Sequence[str], written_s: Floats
) -> dict[int, bool]:
    """The run's rows from this log, or from an earlier state of it, and whether each is placed."""
    found = {}
    for entry, its_digest, offset_s in writer.query("SELECT id, digest, offset_s FROM imports"):
        same = set(zip(epcs, (written_s + offset_s).tolist(), strict=True))
        for row, epc, time_s, dwell in writer.query(
            "SELECT rowid, epc, time_s, dwell FROM reads WHERE import_id = ?", entry
        ):
            if its_digest == digest or (epc, time_s) in same:
                found[row] = dwell is not None
    return found


def _settle_times(
    path: Path, stamps: Sequence[Stamp], zone: tzinfo | None, span_s: tuple[float, float]
) -> Floats:
    """UTC seconds. Where the log leaves zone or date order open, only one way may meet the run."""
    zones: dict[str, tzinfo | None] = {"": zone or UTC}
    if zone is None and not all(stamp.zoned for stamp in stamps):
        zones = {"as UTC": UTC, "in this host's zone": None}
    orders = {"": False}
    if any(stamp.seconds[0] != stamp.seconds[1] for stamp in stamps):
        orders = {"with the day first": False, "with the month first": True}
    ways: dict[str, Floats] = {}
    for zone_name, candidate in zones.items():
        for order_name, month_first in orders.items():
            times_s = np.array([stamp.utc_s(month_first, candidate) for stamp in stamps])
            if not any(np.allclose(times_s, t, rtol=0, atol=1e-3) for t in ways.values()):
                ways[f"{zone_name} {order_name}".strip()] = times_s
    meeting = [name for name, t in ways.items() if ((t >= span_s[0]) & (t <= span_s[1])).any()]
    if len(ways) > 1 and len(meeting) != 1:
        raise InputError(
            f"{path}: its times can be read {' or '.join(ways)}, and the run doesn't tell which; "
            "give --timezone and --offset-s, or write the times in ISO 8601 with a zone"
        )
    name = (meeting or list(ways))[0]
    if name:
        log.warning("%s: its times were read %s; --timezone states their zone", path, name)
    return ways[name]
