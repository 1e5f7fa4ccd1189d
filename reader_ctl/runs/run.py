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
from reader_ctl.model.units import Bools, Complexes, Floats, Ints, from_db
from reader_ctl.runs.adaptations import Adaptation
from reader_ctl.runs.frames import load_frames, load_symbols
from reader_ctl.runs.lock import is_being_written, remove_stale_locks
from reader_ctl.runs.migrations import select
from reader_ctl.runs.records import Event, Origin, Sweep
from reader_ctl.runs.schema import DamagedRunError, connect, is_damage, lacks_its_log
from reader_ctl.runs.steering import load_margins, unpacked

MAX_TIME_S = 9e9  # pandas ends in 2262.
READ_NUMBERS = ["time_s", "dwell", "rssi_dbm", "phase_deg", "frequency_mhz", "antenna", "channel"]
_READ_TYPES = {
    "epc": np.int32,
    **dict.fromkeys(["time_s", "rssi_dbm", "phase_deg", "frequency_mhz"], np.float64),
    **dict.fromkeys(["antenna", "channel"], np.float32),
    "dwell": np.int32,
}
_TAG_COLUMNS = (
    "epc, label, x_m, y_m, z_m, axis_x, axis_y, axis_z, "
    "sensitivity_dbm, min_sir_db, backscatter_efficiency"
)
_ROWS_AT_ONCE = 20_000
_DWELL_TYPES = {
    **dict.fromkeys(["id", "sweep", "codeword", "upload"], int),
    **dict.fromkeys(["start_s", "end_s", "power_dbm", "sensitivity_dbm"], float),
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
        steered: (dwells,) those that tracking gave beams of their own. `dwell_beams` reads them.
        margin_db: (dwells, users) tracking's margin, NaN in a dwell that was not steered.
        given_up: (dwells, users) where tracking could not serve a user, and sent it nothing.
        frames: The file's table without its symbols: a row for each dwell and user with frames.
        symbols: For each user, a sample of its equalised symbols.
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
    steered: Bools
    margin_db: Floats
    given_up: Bools
    frames: pd.DataFrame
    symbols: tuple[Complexes, ...]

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

    def dwell_beams(self, numbers: Ints) -> Beams:
        """What was on the air in these dwells, in their order. It reads the file again."""
        dwells = self.dwells.iloc[numbers]
        users = len(self.scenario.users)
        elements = self.scenario.array.elements
        sensing = np.zeros((len(dwells), elements), complex)
        comm = np.zeros((len(dwells), users, elements), complex)
        for upload, rows in dwells.groupby("upload").indices.items():
            beams = self.uploads[upload].beams.take(dwells["codeword"].to_numpy()[rows])
            sensing[rows], comm[rows] = beams.sensing, beams.comm
        if len(rows := np.flatnonzero(self.steered[numbers])):
            beams = self._steered_beams(dwells["id"].to_numpy()[rows].tolist())
            sensing[rows], comm[rows] = beams.sensing, beams.comm
        driven = any(upload.beams.drive_w is not None for upload in self.uploads.values())
        return Beams(
            sensing, comm, from_db(dwells["power_dbm"].to_numpy() - 30) if driven else None
        )

    def _steered_beams(self, numbers: list[int]) -> Beams:
        shape = len(self.scenario.users), self.scenario.array.elements
        query = "SELECT beams FROM steering WHERE dwell = ?"
        with closing(connect(self.path, "ro", checked=True)) as database:
            try:
                database.execute("BEGIN")
                blobs = [database.execute(query, (number,)).fetchone()[0] for number in numbers]
                return unpacked(blobs, *shape)
            except (sqlite3.Error, ValueError, TypeError) as error:
                raise DamagedRunError(self.path, error) from error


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
    times_s = np.concatenate([times_s, dwells["start_s"], dwells["end_s"]])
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
        "times": not (abs(times_s) > MAX_TIME_S).any()
        and not _exceeds(reads["time_s"], MAX_TIME_S),
        "reads": all(e.isascii() and e.isprintable() for e in reads["epc"].cat.categories)
        and not (reads["antenna"] % 1 > 0).any()
        and not any(_exceeds(reads[column], 1e9) for column in READ_NUMBERS[1:]),
        "frames": run.frames["dwell"].ge(0).all()
        and run.frames["user"].between(0, len(run.scenario.users) - 1).all(),
        "tags": (abs(tag_points(run.tags)) < 1e9).all()
        and all(str(tag.epc).isprintable() for tag in run.tags),
        "events": all(isinstance(event.detail, dict) for event in run.events),
    }
    if faulty := [name for name, ok in sound.items() if not ok]:
        raise ValueError(f"impossible values in its {faulty[0]}")


def _exceeds(values: pd.Series, limit: float) -> bool:
    return bool((values > limit).any() or (values < -limit).any())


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

    dwells, user_sinr_db = _dwells(database, len(scenario.users))
    tags = tuple(_tag(*row) for row in rows("tags", _TAG_COLUMNS))
    tag_sweeps = np.array(
        [-1 if sweep is None else sweep for (sweep,) in rows("tags", "sweep")], int
    )
    reads = _reads(database, len(dwells))
    reads["tag"] = _tag_numbers(reads, dwells, tags, tag_sweeps)
    steered, margin_db, given_up = load_margins(database, *user_sinr_db.shape)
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
        steered=steered,
        margin_db=margin_db,
        given_up=given_up,
        frames=load_frames(database, len(dwells)),
        symbols=tuple(load_symbols(database, user) for user in range(len(scenario.users))),
    )


def _tag(epc: str, label: str, *numbers: Any) -> Tag:
    place = numbers[:3]
    axis = numbers[3:6]
    figures = numbers[6:]
    sensitivity_dbm, min_sir_db, efficiency = (None if f is None else float(f) for f in figures)
    return Tag(
        epc,
        None if place[0] is None else place,
        label,
        sensitivity_dbm,
        min_sir_db,
        efficiency,
        None if axis[0] is None else axis,
    )


def _tag_numbers(
    reads: pd.DataFrame, dwells: pd.DataFrame, tags: Sequence[Tag], tag_sweeps: Ints
) -> Ints:
    codes = reads["epc"].cat.codes.to_numpy()
    tag_codes = reads["epc"].cat.categories.get_indexer([tag.epc for tag in tags])
    fixed = np.flatnonzero((tag_codes >= 0) & (tag_sweeps < 0))
    by_code = np.full(len(reads["epc"].cat.categories), -1, np.int32)
    by_code[tag_codes[fixed]] = fixed
    numbers = by_code[codes]
    if len(moved := np.flatnonzero((tag_codes >= 0) & (tag_sweeps >= 0))):
        sweeps = np.append(dwells["sweep"], -1)[reads["dwell"]]
        places = pd.MultiIndex.from_arrays([tag_codes[moved], tag_sweeps[moved]])
        found = places.get_indexer(pd.MultiIndex.from_arrays([codes, sweeps]))
        numbers = np.where(found < 0, numbers, moved[found])
    return np.asarray(numbers)


def _dwells(database: sqlite3.Connection, users: int) -> tuple[pd.DataFrame, Floats]:
    """The table, and the users' SINR apart."""
    cursor = select(database, "dwells", ", ".join([*_DWELL_TYPES, "user_sinr_db"]))
    blocks = [np.empty((0, len(_DWELL_TYPES) + users))]
    unmeasured = [None] * users
    while rows := cursor.fetchmany(_ROWS_AT_ONCE):
        values = [(*row, *(json.loads(sinr or "[]") + unmeasured)[:users]) for *row, sinr in rows]
        blocks.append(np.array(values, float))
    table, sinr_db = np.hsplit(np.concatenate(blocks), [len(_DWELL_TYPES)])
    return pd.DataFrame(table, columns=list(_DWELL_TYPES)).astype(_DWELL_TYPES), sinr_db.copy()


def _reads(database: sqlite3.Connection, dwells: int) -> pd.DataFrame:
    # In blocks, and with EPCs as codes, because a million rows of Python objects take 400 MB.
    (count,) = database.execute("SELECT count(*) FROM reads").fetchone()
    columns: dict[str, Any] = {n: np.empty(count, _READ_TYPES[n]) for n in ["epc", *READ_NUMBERS]}
    cursor = select(database, "reads", ", ".join(columns))
    codes: dict[str, int] = {}
    for start in range(0, count, _ROWS_AT_ONCE):
        epcs, *numbers = zip(*cursor.fetchmany(_ROWS_AT_ONCE), strict=True)
        block = dict(zip(READ_NUMBERS, np.array(numbers, float), strict=True))
        block["epc"] = [codes.setdefault(epc, len(codes)) for epc in epcs]
        if (block["dwell"] < -1).any():
            raise ValueError("impossible values in its reads")
        block["dwell"] = np.where(block["dwell"] < dwells, block["dwell"], -1)
        with np.errstate(over="ignore"):  # `_check` refuses what is too large.
            for name, values in block.items():
                columns[name][start : start + _ROWS_AT_ONCE] = values
    columns["epc"] = pd.Categorical.from_codes(columns["epc"], pd.Index(codes, dtype=str))
    return pd.DataFrame(columns, copy=False)
