"""Writing a run. A dwell and its reads are one transaction, so a kill leaves both or neither."""

import json
import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from reader_ctl.errors import ReaderCtlError
from reader_ctl.model.beams import Beams, beams_to_json
from reader_ctl.model.sounding import Sounding
from reader_ctl.runs.migrations import migrate, select
from reader_ctl.runs.records import DwellLog, Event, ReadRow, Sweep
from reader_ctl.runs.schema import DamagedRunError, connect, insert_event, insert_reads, is_damage
from reader_ctl.runs.steering import Steering

# Of the values that a resume or an import builds on. In SQLite, text is above every number.
_IMPOSSIBLE = {
    "dwells": "start_s NOT BETWEEN -1e10 AND 1e10 OR end_s NOT BETWEEN -1e10 AND 1e10 "
    "OR (start_s IS NULL) != (end_s IS NULL) "
    "OR id NOT BETWEEN 0 AND (SELECT count(*) - 1 FROM dwells)",
    "sweeps": "codebook NOT IN (SELECT id FROM codebooks) OR frequency_mhz NOT BETWEEN 1 AND 1e6 "
    "OR power_offset_db NOT BETWEEN -1e3 AND 1e3 OR typeof(repeat) != 'integer'",
    "imports": "offset_s NOT BETWEEN -1e10 AND 1e10",
}
_SYMBOLS_EVERY_DWELLS = 101
"""Symbols are kept of the first so many dwells, and then of one in so many. It is prime, so that
the sample meets every codeword."""


@dataclass(frozen=True)
class Totals:
    """`duration_s` is the time in the dwells."""

    dwells: int
    reads: int
    epcs: int
    gaps: int
    duration_s: float


@contextmanager
def _reported(path: Path) -> Iterator[None]:
    try:
        yield
    except json.JSONDecodeError as error:
        raise DamagedRunError(path, error) from error
    except (sqlite3.Error, OSError) as error:
        if isinstance(error, sqlite3.Error) and is_damage(error):
            raise DamagedRunError(path, error) from error
        raise ReaderCtlError(
            f"{path}: cannot be written: {error}. What was logged before is kept; "
            "check the disk's free space"
        ) from error


def _frame_rows(log: DwellLog) -> Iterator[tuple[object, ...]]:
    keeps_symbols = log.number < _SYMBOLS_EVERY_DWELLS or log.number % _SYMBOLS_EVERY_DWELLS == 0
    for user, frames in enumerate(log.frames):
        if frames:
            counts = frames.sent, frames.received, frames.payload_bits
            quality = frames.modulation, frames.evm_db, frames.cancellation_db, frames.modelled
            symbols = np.array(frames.symbols, "<c8").tobytes() if keeps_symbols else b""
            yield log.number, user, *counts, *quality, symbols or None


class RunWriter:
    """Appends to an existing run. Hold the run's lock for as long as this is open.

    The file is left as it is, in whichever format, until the first write.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._database = connect(path, "rw")
        self._writing = False
        try:
            for table, rule in _IMPOSSIBLE.items():
                if self._query(f"SELECT 1 FROM {table} WHERE {rule} LIMIT 1"):
                    raise DamagedRunError(path, f"impossible values in its {table}")
        except ReaderCtlError:
            self._database.close()
            raise

    def close(self) -> None:
        # Folds the log back, so that the run is one file. A reader or a full disk may prevent it.
        with suppress(sqlite3.Error):
            self._database.executescript("PRAGMA busy_timeout = 200; PRAGMA journal_mode = DELETE")
        self._database.close()

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with _reported(self.path), self._database as database:
            if database.in_transaction:  # An interrupt came between BEGIN and the block.
                database.rollback()
            if not self._writing:
                migrate(database)
                # A write-ahead log lets `report` read meanwhile, and needs no sync per dwell.
                database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL")
                self._writing = True
            database.execute("BEGIN IMMEDIATE")
            yield database

    def _query(self, sql: str, *values: object) -> list[Any]:
        with _reported(self.path):
            return self._database.execute(sql, values).fetchall()

    def _select(self, table: str, columns: str, where: str = "1", *values: object) -> list[Any]:
        with _reported(self.path):
            return select(self._database, table, columns, where, *values).fetchall()

    def plan_identity(self) -> dict[str, Any] | None:
        """What a resume must find unchanged. None for a survey, which has no plan."""
        found = self._select("meta", "value", "key = 'plan'")
        with _reported(self.path):
            return json.loads(found[0][0]) if found else None

    def sweeps(self) -> list[Sweep]:
        return [Sweep(*row) for row in self._select("sweeps", ", ".join(Sweep._fields))]

    def last_dwell(self) -> tuple[int, float] | None:
        """The number and the end of the last dwell logged."""
        found = self._select("dwells", "id, end_s", "id = (SELECT max(id) FROM dwells)")
        return found[0] if found else None

    def span_s(self) -> tuple[float, float] | None:
        """From the earliest start of a dwell to the latest end."""
        ((start_s, end_s),) = self._query("SELECT min(start_s), max(end_s) FROM dwells")
        return None if start_s is None else (start_s, end_s)

    def timed_dwells(self) -> list[tuple[int, float, float]]:
        """The number, start and end of each, in order of time."""
        return self._query(
            "SELECT id, start_s, end_s FROM dwells WHERE start_s NOT NULL ORDER BY start_s"
        )

    def has_own_reads(self) -> bool:
        return bool(self._query("SELECT 1 FROM reads WHERE import_id IS NULL LIMIT 1"))

    def imports(self) -> list[tuple[int, str, float]]:
        """The id, digest and offset of each."""
        return self._select("imports", "id, digest, offset_s")

    def imported_reads(self, entry: int) -> list[tuple[int, str, float, int | None]]:
        """The row, EPC, time and dwell of each read of one import."""
        return self._select("reads", "rowid, epc, time_s, dwell", "import_id = ?", entry)

    def totals(self) -> Totals:
        ((dwells, duration_s),) = self._query("SELECT count(*), total(end_s - start_s) FROM dwells")
        ((reads, epcs),) = self._query("SELECT count(*), count(DISTINCT epc) FROM reads")
        return Totals(dwells, reads, epcs, len(self.events("gap")), round(duration_s, 3))

    def events(self, kind: str) -> list[Event]:
        found = self._select("events", "time_s, end_s, detail", "kind = ?", kind)
        with _reported(self.path):
            return [Event(kind, start, end, json.loads(detail)) for start, end, detail in found]

    def epcs(self) -> set[str]:
        return {epc for (epc,) in self._query("SELECT DISTINCT epc FROM reads")}

    def _insert(self, sql: str, *values: object) -> int:
        with self._transaction() as database:
            return int(database.execute(sql, values).lastrowid or 0)

    def _intern(self, table: str, **row: object) -> int:
        """The id of this row, which is added unless the table has it."""
        same = " AND ".join(f"{column} IS ?" for column in row)
        with self._transaction() as database:
            values = tuple(row.values())
            if found := database.execute(f"SELECT id FROM {table} WHERE {same}", values).fetchone():
                return int(found[0])
        marks = ", ".join("?" * len(row))
        return self._insert(f"INSERT INTO {table} ({', '.join(row)}) VALUES ({marks})", *values)

    def add_calibration(self, document: Mapping[str, Any]) -> int:
        return self._intern("calibrations", document=json.dumps(document))

    def add_sounding(self, sounding: Sounding) -> int:
        row = sounding.frequency_mhz, sounding.model_dump_json()
        return self._insert("INSERT INTO soundings VALUES (NULL, ?, ?)", *row)

    def add_upload(self, sweep: Sweep, calibration: int | None, beams: Beams) -> int:
        """The id of these beams as expected on the air. A repeated upload keeps its id."""
        return self._intern(
            "uploads",
            codebook=sweep.codebook,
            power_offset_db=sweep.power_offset_db,
            frequency_mhz=sweep.frequency_mhz,
            calibration=calibration,
            beams=json.dumps(beams_to_json(beams)),
        )

    def add_dwell(
        self, log: DwellLog, sweep: int, upload: int, steering: Steering | None = None
    ) -> None:
        sinr = json.dumps(log.user_sinr_db) if log.user_sinr_db else None
        row = log.number, sweep, log.codeword, upload, log.start_s, log.end_s, log.power_dbm, sinr
        with self._transaction() as database:
            database.execute(
                "INSERT INTO dwells VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", (*row, log.sensitivity_dbm)
            )
            insert_reads(database, [(*read, read.antenna) for read in log.reads])
            if steering:
                database.execute(
                    "INSERT OR REPLACE INTO steering VALUES (?, ?, ?, ?)",
                    (log.number, *steering.row()),
                )
            database.executemany(
                "INSERT INTO frames VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", _frame_rows(log)
            )

    def add_event(self, kind: str, time_s: float, end_s: float | None = None, **detail: Any) -> int:
        with self._transaction() as database:
            return insert_event(database, kind, time_s, end_s, detail)

    def open_gap(self, start_s: float, cause: str) -> None:
        """A gap that is still open goes on, with its first cause."""
        if not self._query("SELECT 1 FROM events WHERE kind = 'gap' AND end_s IS NULL"):
            self.add_event("gap", start_s, cause=cause)

    def close_gaps(self, end_s: float) -> None:
        with self._transaction() as database:
            database.execute(
                "UPDATE events SET end_s = ? WHERE kind = 'gap' AND end_s IS NULL", (end_s,)
            )

    def add_import(
        self,
        name: str,
        digest: str,
        offset_s: float,
        reads: Iterable[ReadRow],
        in_place_of: Iterable[int],
    ) -> None:
        """`in_place_of` are rows from `imported_reads`."""
        with self._transaction() as database:
            database.executemany("DELETE FROM reads WHERE rowid = ?", zip(in_place_of))
            database.execute("DELETE FROM imports WHERE digest = ?", (digest,))
            entry = database.execute(
                "INSERT INTO imports VALUES (NULL, ?, ?, ?)", (name, digest, offset_s)
            )
            insert_reads(database, reads, entry.lastrowid)
