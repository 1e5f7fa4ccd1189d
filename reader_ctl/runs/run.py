"""Reading a run: one consistent view, even while it is being written."""

import json
import sqlite3
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from reader_ctl.codebooks.codebook import Codebook, codebook_from_document
from reader_ctl.errors import InputError
from reader_ctl.model.beams import Beams, beams_from_json
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.tags import Tag
from reader_ctl.model.units import Floats
from reader_ctl.runs.lock import is_being_written
from reader_ctl.runs.records import Origin, Sweep
from reader_ctl.runs.schema import connect

_READ_NUMBERS = ["time_s", "dwell", "rssi_dbm", "phase_deg", "frequency_mhz"]


@dataclass(frozen=True, eq=False)
class Upload:
    """A codebook at one power and frequency, with its beams as expected on the air."""

    codebook: int
    power_offset_db: float
    frequency_mhz: float
    calibration: int | None
    beams: Beams


@dataclass(frozen=True)
class Event:
    kind: str
    time_s: float
    end_s: float | None
    detail: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Run:
    """All that a run file holds.

    Attributes:
        status: completed, interrupted, failed, killed or running.
        dwells: The file's table; row i is dwell i.
        user_sinr_db: (dwells, users), NaN where not measured.
        reads: The file's table, with `dwell` −1 for a read that could not be placed.
    """

    path: Path
    meta: dict[str, Any]
    status: str
    codebooks: list[tuple[str, Codebook]]
    tags: tuple[Tag, ...]
    sweeps: list[Sweep]
    uploads: dict[int, Upload]
    calibrations: dict[int, dict[str, Any]]
    events: list[Event]
    dwells: pd.DataFrame
    user_sinr_db: Floats
    reads: pd.DataFrame

    @property
    def origin(self) -> Origin:
        origin: Origin = self.meta["origin"]
        return origin

    @property
    def scenario(self) -> Scenario:
        """The first codebook's, which the rig was prepared with."""
        return self.codebooks[0][1].scenario

    @property
    def planned_dwells(self) -> int:
        return sum(len(self.codebooks[sweep.codebook][1]) for sweep in self.sweeps)


def load_run(path: Path) -> Run:
    running = is_being_written(path)
    with closing(connect(path, "ro")) as database:
        try:
            database.execute("BEGIN")
            return _load(path, database, running)
        except InputError:
            raise
        except (sqlite3.Error, ValueError, LookupError) as error:
            raise InputError(f"{path}: the run file is damaged: {error}") from error


def _load(path: Path, database: sqlite3.Connection, running: bool) -> Run:
    def rows(table: str) -> list[Any]:
        return database.execute(f"SELECT * FROM {table} ORDER BY rowid").fetchall()

    codebooks = [(n, codebook_from_document(json.loads(d), path)) for _, n, d in rows("codebooks")]
    scenario = codebooks[0][1].scenario
    shape = scenario.array.elements, len(scenario.users)
    events = [Event(kind, t, end, json.loads(detail)) for _, kind, t, end, detail in rows("events")]
    last = next((e for e in reversed(events) if e.kind in ("start", "end")), None)
    ended = last.detail.get("status") if last else None

    dwells = pd.read_sql_query("SELECT * FROM dwells ORDER BY id", database)
    whole = dict.fromkeys(["id", "sweep", "codeword", "upload"], int)
    dwells = dwells.astype(whole | dict.fromkeys(["start_s", "end_s", "power_dbm"], float))
    user_sinr_db = np.full((len(dwells), len(scenario.users)), np.nan)
    for number, text in dwells.pop("user_sinr_db").dropna().items():
        values = json.loads(text)[: len(scenario.users)]
        user_sinr_db[number, : len(values)] = values

    return Run(
        path=path,
        meta={key: json.loads(value) for key, value in rows("meta")},
        status=ended or ("running" if running else "killed"),
        codebooks=codebooks,
        tags=tuple(
            Tag(epc, None if x is None else (x, y, z), label)
            for epc, x, y, z, label in rows("tags")
        ),
        sweeps=[Sweep(*row[1:]) for row in rows("sweeps")],
        uploads={
            i: Upload(book, offset_db, mhz, calibration, beams_from_json(json.loads(beams), *shape))
            for i, book, offset_db, mhz, calibration, beams in rows("uploads")
        },
        calibrations={i: json.loads(document) for i, document in rows("calibrations")},
        events=events,
        dwells=dwells,
        user_sinr_db=user_sinr_db,
        reads=_reads(database, len(dwells)),
    )


def _reads(database: sqlite3.Connection, dwells: int) -> pd.DataFrame:
    # In blocks, and with EPCs as codes, because a million rows of Python objects take 400 MB.
    cursor = database.execute(f"SELECT epc, {', '.join(_READ_NUMBERS)} FROM reads ORDER BY rowid")
    codes: dict[str, int] = {}
    blocks = [np.empty((0, 1 + len(_READ_NUMBERS)))]
    while rows := cursor.fetchmany(20_000):
        epcs, *numbers = zip(*rows, strict=True)
        coded = [codes.setdefault(epc, len(codes)) for epc in epcs]
        blocks.append(np.array([coded, *numbers], float).T)
    reads = pd.DataFrame(np.concatenate(blocks), columns=["epc", *_READ_NUMBERS])
    reads["epc"] = pd.Categorical.from_codes(reads["epc"].astype(int), pd.Index(codes, dtype=str))
    reads["dwell"] = reads["dwell"].where(reads["dwell"] < dwells, -1).astype(int)
    return reads
