"""Writing a run. A dwell and its reads are one transaction, so a kill leaves both or neither."""

import json
import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from reader_ctl.codebooks.codebook import Codebook
from reader_ctl.errors import ReaderCtlError
from reader_ctl.model.beams import Beams, beams_to_json
from reader_ctl.model.tags import Tag
from reader_ctl.runs.records import DwellLog, Read, Sweep
from reader_ctl.runs.schema import SCHEMA, connect


@contextmanager
def _reported(path: Path) -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, OSError) as error:
        raise ReaderCtlError(
            f"{path}: cannot be written: {error}. What was logged before is kept; "
            "check the disk's free space"
        ) from error


def create_run(
    path: Path,
    meta: Mapping[str, Any],
    codebooks: Sequence[tuple[str, Codebook]],
    tags: Sequence[Tag],
    sweeps: Sequence[Sweep],
) -> None:
    """Write a run with no dwells yet. It appears whole or not at all. Hold its lock meanwhile."""
    scratch = path.with_name(f".{path.name}.new")
    with _reported(path):
        scratch.unlink(missing_ok=True)
        database = sqlite3.connect(scratch)
        try:
            database.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;" + SCHEMA)
            database.execute("PRAGMA synchronous = FULL")
            database.executemany(
                "INSERT INTO meta VALUES (?, ?)", [(k, json.dumps(v)) for k, v in meta.items()]
            )
            database.executemany(
                "INSERT INTO codebooks VALUES (?, ?, ?)",
                [(i, name, json.dumps(b.to_document())) for i, (name, b) in enumerate(codebooks)],
            )
            database.executemany(
                "INSERT INTO tags VALUES (?, ?, ?, ?, ?)",
                [(tag.epc, *(tag.position_m or [None] * 3), tag.label) for tag in tags],
            )
            database.executemany(
                "INSERT INTO sweeps VALUES (?, ?, ?, ?, ?)", [(i, *s) for i, s in enumerate(sweeps)]
            )
            database.commit()
            database.close()
            for stale in ("-wal", "-shm", "-journal"):
                path.with_name(path.name + stale).unlink(missing_ok=True)
            scratch.replace(path)
        finally:
            database.close()
            scratch.unlink(missing_ok=True)


class RunWriter:
    """Appends to an existing run. Hold the run's lock for as long as this is open."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._database = connect(path, "rw")
        with _reported(path):
            # A write-ahead log lets `report` read meanwhile, and needs no sync per dwell.
            self._database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL")

    def close(self) -> None:
        # Folds the log back, so that the run is one file. A reader or a full disk may prevent it.
        with suppress(sqlite3.Error):
            self._database.executescript("PRAGMA busy_timeout = 200; PRAGMA journal_mode = DELETE")
        self._database.close()

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        with _reported(self.path), self._database as database:
            if database.in_transaction:  # An interrupt came between BEGIN and the block.
                database.rollback()
            database.execute("BEGIN IMMEDIATE")
            yield database

    def query(self, sql: str, *values: object) -> list[Any]:
        with _reported(self.path):
            return self._database.execute(sql, values).fetchall()

    def _insert(self, sql: str, *values: object) -> int:
        with self.transaction() as database:
            return int(database.execute(sql, values).lastrowid or 0)

    def add_calibration(self, document: Mapping[str, Any]) -> int:
        text = json.dumps(document)
        same = self.query("SELECT id FROM calibrations WHERE document = ?", text)
        if same:
            return int(same[0][0])
        return self._insert("INSERT INTO calibrations VALUES (NULL, ?)", text)

    def add_upload(self, sweep: Sweep, calibration: int | None, beams: Beams) -> int:
        """The id of these beams as expected on the air. A repeated upload keeps its id."""
        values = (*sweep[:3], calibration, json.dumps(beams_to_json(beams)))
        same = self.query(
            "SELECT id FROM uploads WHERE codebook = ? AND power_offset_db = ? "
            "AND frequency_mhz = ? AND calibration IS ? AND beams = ?",
            *values,
        )
        if same:
            return int(same[0][0])
        return self._insert("INSERT INTO uploads VALUES (NULL, ?, ?, ?, ?, ?)", *values)

    def add_dwell(self, log: DwellLog, sweep: int, upload: int) -> None:
        sinr = json.dumps(log.user_sinr_db) if log.user_sinr_db else None
        row = log.number, sweep, log.codeword, upload, log.start_s, log.end_s, log.power_dbm, sinr
        with self.transaction() as database:
            database.execute("INSERT INTO dwells VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row)
            insert_reads(database, log.reads)

    def add_event(self, kind: str, time_s: float, **detail: Any) -> int:
        text = json.dumps(detail, default=str)
        return self._insert("INSERT INTO events VALUES (NULL, ?, ?, NULL, ?)", kind, time_s, text)

    def open_gap(self, start_s: float, cause: str) -> None:
        """A gap that is still open goes on, with its first cause."""
        if not self.query("SELECT 1 FROM events WHERE kind = 'gap' AND end_s IS NULL"):
            self.add_event("gap", start_s, cause=cause)

    def close_gaps(self, end_s: float) -> None:
        with self.transaction() as database:
            database.execute(
                "UPDATE events SET end_s = ? WHERE kind = 'gap' AND end_s IS NULL", (end_s,)
            )


def insert_reads(
    database: sqlite3.Connection, reads: Iterable[Read], import_id: int | None = None
) -> None:
    database.executemany(
        "INSERT INTO reads VALUES (?, ?, ?, ?, ?, ? / 1e6, ?)",
        [(*read, import_id) for read in reads],
    )
