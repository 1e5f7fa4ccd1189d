"""Writing a run. A dwell and its reads are one transaction, so a kill leaves both or neither."""

import json
import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from reader_ctl.codebooks.codebook import Codebook
from reader_ctl.errors import ReaderCtlError
from reader_ctl.files.output import SIDE_ENDINGS, check_kind, replacing
from reader_ctl.model.beams import Beams, beams_to_json
from reader_ctl.model.sounding import Sounding
from reader_ctl.model.tags import Tag
from reader_ctl.runs.adaptations import Adaptation, merge_patch
from reader_ctl.runs.migrations import migrate, select
from reader_ctl.runs.records import DwellLog, Event, Read, Sweep
from reader_ctl.runs.schema import SCHEMA, connect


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
    with _reported(path), replacing(path) as scratch, closing(sqlite3.connect(scratch)) as database:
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
            "INSERT INTO tags VALUES (?, ?, ?, ?, ?, NULL)",
            [(tag.epc, *(tag.position_m or [None] * 3), tag.label) for tag in tags],
        )
        database.executemany(
            "INSERT INTO sweeps VALUES (?, ?, ?, ?, ?)", [(i, *s) for i, s in enumerate(sweeps)]
        )
        database.commit()
        check_kind(path, "run")
        for ending in SIDE_ENDINGS:  # An older run's log would be applied to this one.
            Path(f"{path.resolve()}{ending}").unlink(missing_ok=True)


class RunWriter:
    """Appends to an existing run. Hold the run's lock for as long as this is open.

    The file is left as it is, in whichever format, until the first write.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._database = connect(path, "rw")
        self._writing = False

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
            if not self._writing:
                migrate(database)
                # A write-ahead log lets `report` read meanwhile, and needs no sync per dwell.
                database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL")
                self._writing = True
            database.execute("BEGIN IMMEDIATE")
            yield database

    def query(self, sql: str, *values: object) -> list[Any]:
        with _reported(self.path):
            return self._database.execute(sql, values).fetchall()

    def _select(self, table: str, columns: str, where: str = "1", *values: object) -> list[Any]:
        with _reported(self.path):
            return select(self._database, table, columns, where, *values).fetchall()

    def plan_identity(self) -> dict[str, Any] | None:
        """What a resume must find unchanged. None for a survey, which has no plan."""
        found = self._select("meta", "value", "key = 'plan'")
        return json.loads(found[0][0]) if found else None

    def sweeps(self) -> list[Sweep]:
        return [Sweep(*row) for row in self._select("sweeps", ", ".join(Sweep._fields))]

    def last_dwell(self) -> tuple[int, float] | None:
        """The number and the end of the last dwell logged."""
        found = self._select("dwells", "id, end_s", "id = (SELECT max(id) FROM dwells)")
        return found[0] if found else None

    def span_s(self) -> tuple[float, float] | None:
        """From the earliest start of a dwell to the latest end."""
        ((start_s, end_s),) = self.query("SELECT min(start_s), max(end_s) FROM dwells")
        return None if start_s is None else (start_s, end_s)

    def totals(self) -> Totals:
        ((dwells, duration_s),) = self.query("SELECT count(*), total(end_s - start_s) FROM dwells")
        ((reads, epcs),) = self.query("SELECT count(*), count(DISTINCT epc) FROM reads")
        return Totals(dwells, reads, epcs, len(self.events("gap")), round(duration_s, 3))

    def events(self, kind: str) -> list[Event]:
        found = self._select("events", "time_s, end_s, detail", "kind = ?", kind)
        return [Event(kind, time_s, end_s, json.loads(detail)) for time_s, end_s, detail in found]

    def last_adaptation(self, codebook: int, frequency_mhz: float) -> tuple[int, Codebook] | None:
        """The id and the result of a codebook's latest adaptation at this frequency."""
        found = self._select(
            "adaptations",
            "id, sounding, patch",
            "id = (SELECT max(a.id) FROM adaptations a JOIN soundings s ON s.id = a.sounding "
            "WHERE a.codebook = ? AND abs(s.frequency_mhz - ?) < 1e-6)",
            codebook,
            frequency_mhz,
        )
        if not found:
            return None
        number, sounding, patch = found[0]
        original = self._codebook_document(codebook)
        return number, Adaptation(codebook, sounding, original, patch, self.path).book

    def _codebook_document(self, codebook: int) -> Any:
        return json.loads(self._select("codebooks", "document", "id = ?", codebook)[0][0])

    def _insert(self, sql: str, *values: object) -> int:
        with self.transaction() as database:
            return int(database.execute(sql, values).lastrowid or 0)

    def _intern(self, table: str, **row: object) -> int:
        """The id of this row, which is added unless the table has it."""
        same = " AND ".join(f"{column} IS ?" for column in row)
        with self.transaction() as database:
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

    def add_adaptation(self, codebook: int, sounding: int, book: Codebook) -> int:
        adapted = json.loads(json.dumps(book.to_document()))
        patch = json.dumps(merge_patch(self._codebook_document(codebook), adapted))
        row = codebook, sounding, patch
        return self._insert("INSERT INTO adaptations VALUES (NULL, ?, ?, ?)", *row)

    def add_upload(
        self, sweep: Sweep, calibration: int | None, beams: Beams, adaptation: int | None = None
    ) -> int:
        """The id of these beams as expected on the air. A repeated upload keeps its id."""
        return self._intern(
            "uploads",
            codebook=sweep.codebook,
            power_offset_db=sweep.power_offset_db,
            frequency_mhz=sweep.frequency_mhz,
            calibration=calibration,
            adaptation=adaptation,
            beams=json.dumps(beams_to_json(beams)),
        )

    def add_dwell(self, log: DwellLog, sweep: int, upload: int) -> None:
        sinr = json.dumps(log.user_sinr_db) if log.user_sinr_db else None
        row = log.number, sweep, log.codeword, upload, log.start_s, log.end_s, log.power_dbm, sinr
        with self.transaction() as database:
            database.execute(
                "INSERT INTO dwells VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", (*row, log.sensitivity_dbm)
            )
            insert_reads(database, log.reads)

    def add_event(self, kind: str, time_s: float, end_s: float | None = None, **detail: Any) -> int:
        row = kind, time_s, end_s, json.dumps(detail, default=str)
        return self._insert("INSERT INTO events VALUES (NULL, ?, ?, ?, ?)", *row)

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
        "INSERT INTO reads VALUES (?, ?, ?, ?, ?, ? / 1e6, ?, ?)",
        [(*read, import_id, read.antenna) for read in reads],
    )
