"""Reading a run: one consistent view, even while it is being written."""

import json
import logging
import sqlite3
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pandas as pd

from reader_ctl.codebooks.codebook import Codebook, codebook_from_document
from reader_ctl.errors import InputError
from reader_ctl.model.beams import Beams, beams_from_json
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.sounding import Sounding
from reader_ctl.model.tags import Tag, tag_points
from reader_ctl.model.units import Floats, Ints
from reader_ctl.runs.adaptations import Adaptation
from reader_ctl.runs.lock import is_being_written, remove_stale_locks
from reader_ctl.runs.migrations import select
from reader_ctl.runs.records import Event, Origin, Sweep
from reader_ctl.runs.schema import DamagedRunError, connect, is_damage, lacks_its_log

MAX_TIME_S = 9e9  # pandas ends in 2262.
READ_NUMBERS = ["time_s", "dwell", "rssi_dbm", "phase_deg", "frequency_mhz", "antenna"]
_DWELL_TYPES = {
    **dict.fromkeys(["id", "sweep", "codeword", "upload"], int),
    **dict.fromkeys(["start_s", "end_s", "power_dbm", "sensitivity_dbm"], float),
    "user_sinr_db": object,
}

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Upload:
    """A codebook at one power and frequency, with its beams as expected on the air.

    `sounding` is the one that tracking adapted the codebook to, if it did.
    """

    codebook: int
    power_offset_db: float
    frequency_mhz: float
    calibration: int | None
    beams: Beams
    adaptation: int | None = None
    sounding: Sounding | None = None


@dataclass(frozen=True, eq=False)
class Run:
    """All that a run file holds.

    Attributes:
        status: completed, interrupted, failed, killed or running.
        tags: In a survey, a tag that was moved from log to log is here once for each.
        tag_sweeps: For each of `tags`, the only sweep in which it had that place, or −1 for all.
        dwells: The file's table; row i is dwell i. A survey's have no times.
        user_sinr_db: (dwells, users), NaN where not measured.
        reads: The file's table, with `dwell` −1 for a read that could not be placed. `tag` is
            the index in `tags`, or −1 for an EPC that is not listed for that sweep.
    """

    path: Path
    meta: dict[str, Any]
    status: str
    codebooks: list[tuple[str, Codebook]]
    tags: tuple[Tag, ...]
    tag_sweeps: Ints
    sweeps: list[Sweep]
    uploads: dict[int, Upload]
    calibrations: dict[int, dict[str, Any]]
    soundings: dict[int, Sounding]
    adaptations: dict[int, Adaptation]
    events: list[Event]
    dwells: pd.DataFrame
    user_sinr_db: Floats
    reads: pd.DataFrame

    @property
    def origin(self) -> Origin:
        origin: Origin = self.meta["origin"]
        return origin

    @property
    def is_survey(self) -> bool:
        """Made from logs alone: sweep i is `meta["survey"]["logs"][i]`, with a dwell per port."""
        return "survey" in self.meta

    @property
    def scenario(self) -> Scenario:
        """The first codebook's, which the rig was prepared with."""
        return self.codebooks[0][1].scenario

    @property
    def planned_dwells(self) -> int:
        return sum(len(self.codebooks[sweep.codebook][1]) for sweep in self.sweeps)


def load_run(path: Path) -> Run:
    remove_stale_locks(path)
    running = is_being_written(path)
    alone = not running and lacks_its_log(path)
    with closing(connect(path, "ro")) as database:
        try:
            database.execute("BEGIN")
            run = _load(path, database, running)
            _check(run)
        except (
            sqlite3.Error,
            ValueError,
            LookupError,
            TypeError,
            AttributeError,
            ArithmeticError,
        ) as error:
            if isinstance(error, sqlite3.Error) and not is_damage(error):
                raise InputError(f"{path}: cannot be read: {error}") from error
            raise DamagedRunError(path, error) from error
    if alone and run.status == "killed":
        log.warning(
            "%s is unfinished. If it was copied without %s-wal, its last dwells are in that file",
            path,
            path.name,
        )
    return run


def _check(run: Run) -> None:
    """SQLite checks its own structure, but not what the rows say."""
    dwells, reads = run.dwells, run.reads
    sizes = dwells["upload"].map({number: len(u.beams) for number, u in run.uploads.items()})
    times_s = np.array([(e.time_s, e.end_s) for e in run.events], float).ravel()
    times_s = np.concatenate([times_s, dwells["start_s"], dwells["end_s"], reads["time_s"]])
    settings = [sweep[:3] for sweep in run.sweeps]
    settings += [(u.codebook, u.power_offset_db, u.frequency_mhz) for u in run.uploads.values()]
    sound = {
        "meta": run.origin in get_args(Origin),
        "dwells": dwells["id"].eq(dwells.index).all()
        and dwells["sweep"].between(0, len(run.sweeps) - 1).all()
        and dwells["power_dbm"].between(-1e4, 1e3).all()
        and dwells["codeword"].between(0, sizes - 1).all(),
        "sweeps": all(
            0 <= book < len(run.codebooks) and abs(db) < 1e3 and 0 < mhz < 1e6
            for book, db, mhz in settings
        )
        and all(type(sweep.repeat) is type(sweep.codebook) is int for sweep in run.sweeps),
        "times": not (abs(times_s) > MAX_TIME_S).any(),
        "reads": all(e.isascii() and e.isprintable() for e in reads["epc"].cat.categories)
        and not (reads["antenna"] % 1 > 0).any()
        and not (reads[READ_NUMBERS[1:]].abs() > 1e9).any(axis=None),
        "tags": (abs(tag_points(run.tags)) < 1e9).all()
        and all(str(tag.epc).isprintable() for tag in run.tags),
        "events": all(isinstance(event.detail, dict) for event in run.events),
    }
    if faulty := [name for name, ok in sound.items() if not ok]:
        raise ValueError(f"impossible values in its {faulty[0]}")


def _load(path: Path, database: sqlite3.Connection, running: bool) -> Run:
    def rows(table: str, columns: str) -> list[Any]:
        return select(database, table, columns).fetchall()

    named = [(name, json.loads(document)) for name, document in rows("codebooks", "name, document")]
    codebooks = [(name, codebook_from_document(document, path)) for name, document in named]
    scenario = codebooks[0][1].scenario
    shape = scenario.array.elements, len(scenario.users)
    events = [
        Event(kind, time_s, end_s, json.loads(detail))
        for kind, time_s, end_s, detail in rows("events", "kind, time_s, end_s, detail")
    ]
    last = next((e for e in reversed(events) if e.kind in ("start", "end")), None)
    ended = last.detail.get("status") if last else None

    soundings = {i: Sounding.model_validate_json(d) for i, d in rows("soundings", "id, document")}
    adaptations = {
        i: Adaptation(book, sounding, named[book][1], patch, path)
        for i, book, sounding, patch in rows("adaptations", "id, codebook, sounding, patch")
    }
    uploads = {}
    for number, book, offset_db, mhz, calibration, adaptation, weights in rows(
        "uploads", "id, codebook, power_offset_db, frequency_mhz, calibration, adaptation, beams"
    ):
        beams = beams_from_json(json.loads(weights), *shape)
        sounding = None if adaptation is None else soundings[adaptations[adaptation].sounding]
        uploads[number] = Upload(book, offset_db, mhz, calibration, beams, adaptation, sounding)

    dwells = pd.DataFrame(rows("dwells", ", ".join(_DWELL_TYPES)), columns=list(_DWELL_TYPES))
    dwells = dwells.astype(_DWELL_TYPES)
    user_sinr_db = np.full((len(dwells), len(scenario.users)), np.nan)
    for number, text in dwells.pop("user_sinr_db").dropna().items():
        values = json.loads(text)[: len(scenario.users)]
        user_sinr_db[number, : len(values)] = values

    listed = rows("tags", "epc, x_m, y_m, z_m, label, sweep")
    tags = tuple(Tag(e, None if x is None else (x, y, z), label) for e, x, y, z, label, _ in listed)
    tag_sweeps = np.array([-1 if row[-1] is None else row[-1] for row in listed], int)
    reads = _reads(database, len(dwells))
    reads["tag"] = _tag_numbers(reads, dwells, tags, tag_sweeps)
    return Run(
        path=path,
        meta={key: json.loads(value) for key, value in rows("meta", "key, value")},
        status=ended or ("running" if running else "killed"),
        codebooks=codebooks,
        tags=tags,
        tag_sweeps=tag_sweeps,
        sweeps=[Sweep(*row) for row in rows("sweeps", ", ".join(Sweep._fields))],
        uploads=uploads,
        calibrations={i: json.loads(d) for i, d in rows("calibrations", "id, document")},
        soundings=soundings,
        adaptations=adaptations,
        events=events,
        dwells=dwells,
        user_sinr_db=user_sinr_db,
        reads=reads,
    )


def _tag_numbers(
    reads: pd.DataFrame, dwells: pd.DataFrame, tags: Sequence[Tag], tag_sweeps: Ints
) -> Ints:
    codes = reads["epc"].cat.codes.to_numpy(int)
    tag_codes = reads["epc"].cat.categories.get_indexer([tag.epc for tag in tags])
    fixed = np.flatnonzero((tag_codes >= 0) & (tag_sweeps < 0))
    by_code = np.full(len(reads["epc"].cat.categories), -1)
    by_code[tag_codes[fixed]] = fixed
    numbers = by_code[codes]
    if len(moved := np.flatnonzero((tag_codes >= 0) & (tag_sweeps >= 0))):
        sweeps = np.append(dwells["sweep"], -1)[reads["dwell"]]
        places = pd.MultiIndex.from_arrays([tag_codes[moved], tag_sweeps[moved]])
        found = places.get_indexer(pd.MultiIndex.from_arrays([codes, sweeps]))
        numbers = np.where(found < 0, numbers, moved[found])
    return np.asarray(numbers)


def _reads(database: sqlite3.Connection, dwells: int) -> pd.DataFrame:
    # In blocks, and with EPCs as codes, because a million rows of Python objects take 400 MB.
    cursor = select(database, "reads", ", ".join(["epc", *READ_NUMBERS]))
    codes: dict[str, int] = {}
    blocks = [np.empty((0, 1 + len(READ_NUMBERS)))]
    while rows := cursor.fetchmany(20_000):
        epcs, *numbers = zip(*rows, strict=True)
        coded = [codes.setdefault(epc, len(codes)) for epc in epcs]
        blocks.append(np.array([coded, *numbers], float).T)
    reads = pd.DataFrame(np.concatenate(blocks), columns=["epc", *READ_NUMBERS])
    reads["epc"] = pd.Categorical.from_codes(reads["epc"].astype(int), pd.Index(codes, dtype=str))
    reads["dwell"] = reads["dwell"].where(reads["dwell"] < dwells, -1).astype(int)
    return reads
