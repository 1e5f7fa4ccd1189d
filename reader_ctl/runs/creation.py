"""Making a run file. It appears whole or not at all. Hold its lock meanwhile."""

import json
import sqlite3
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from reader_ctl.codebooks.codebook import Codebook
from reader_ctl.errors import ReaderCtlError
from reader_ctl.files.output import SIDE_ENDINGS, check_kind, replacing
from reader_ctl.model.beams import beams_to_json
from reader_ctl.model.tags import Tag
from reader_ctl.model.units import from_db, to_db
from reader_ctl.runs.records import ReadRow, Sweep
from reader_ctl.runs.schema import SCHEMA, insert_event, insert_reads


def create_run(
    path: Path,
    meta: Mapping[str, Any],
    codebooks: Sequence[tuple[str, Codebook]],
    tags: Sequence[Tag],
    sweeps: Sequence[Sweep],
) -> None:
    """Write a run with no dwells yet."""
    with _new_run(path, meta, codebooks, [(tag, None) for tag in tags], sweeps):
        pass


@dataclass(frozen=True)
class NewSurvey:
    """Its dwells are there already, in the order of the logs, their steps and the elements."""

    _database: sqlite3.Connection

    def add_reads(self, reads: Iterable[ReadRow]) -> None:
        insert_reads(self._database, reads)

    def add_warning(self, message: str) -> None:
        insert_event(self._database, "warning", time.time(), None, {"message": message})


@contextmanager
def new_survey(
    path: Path,
    book: Codebook,
    tags: Sequence[tuple[Tag, int | None]],
    logs: Sequence[str],
    antennas: Sequence[int],
    steps_dbm: Sequence[Sequence[Sequence[float]]] = (),
) -> Iterator[NewSurvey]:
    """Each tag comes with the only log in which it had that place, or with None.

    `steps_dbm` has, for each log, the elements' powers in each of its steps.
    """
    frequency_mhz = book.scenario.array.frequency_mhz
    meta = {
        "origin": "hardware",
        "source": "survey",
        "survey": {"logs": logs, "antennas": antennas},
    }
    sweeps = [Sweep(0, 0.0, frequency_mhz, number) for number in range(len(logs))]
    usual_dbm = to_db(book.beams.total_power_w) + 30
    steps = [
        (sweep, tuple(step))
        for sweep, own in enumerate(steps_dbm or [[usual_dbm.tolist()]] * len(logs))
        for step in own
    ]
    uploads = {step: number for number, step in enumerate(dict.fromkeys(s for _, s in steps))}
    with _new_run(path, meta, [(book.method, book)], tags, sweeps) as database:
        for step, number in uploads.items():
            offsets_db = (step - usual_dbm).round(6)
            beams = json.dumps(beams_to_json(book.beams.scaled(from_db(offsets_db))))
            database.execute(
                "INSERT INTO uploads (id, codebook, power_offset_db, frequency_mhz, beams) "
                "VALUES (?, 0, ?, ?, ?)",
                (number, float(offsets_db.max()), frequency_mhz, beams),
            )
        database.executemany(
            "INSERT INTO dwells (id, sweep, codeword, upload, power_dbm) VALUES (?, ?, ?, ?, ?)",
            (
                (number * len(book) + codeword, sweep, codeword, uploads[step], power_dbm)
                for number, (sweep, step) in enumerate(steps)
                for codeword, power_dbm in enumerate(step)
            ),
        )
        yield NewSurvey(database)
        insert_event(database, "end", time.time(), None, {"status": "completed", "cause": ""})


def _tag_row(tag: Tag, sweep: int | None) -> tuple[object, ...]:
    unknown = None, None, None
    figures = tag.sensitivity_dbm, tag.min_sir_db, tag.backscatter_efficiency
    return tag.epc, *(tag.position_m or unknown), tag.label, sweep, *figures, *(tag.axis or unknown)


@contextmanager
def _new_run(
    path: Path,
    meta: Mapping[str, Any],
    codebooks: Sequence[tuple[str, Codebook]],
    tags: Sequence[tuple[Tag, int | None]],
    sweeps: Sequence[Sweep],
) -> Iterator[sqlite3.Connection]:
    try:
        with replacing(path) as scratch, closing(sqlite3.connect(scratch)) as database:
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
                "INSERT INTO tags VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                [_tag_row(tag, sweep) for tag, sweep in tags],
            )
            database.executemany(
                "INSERT INTO sweeps VALUES (?, ?, ?, ?, ?)", [(i, *s) for i, s in enumerate(sweeps)]
            )
            yield database
            database.commit()
            check_kind(path, "run")
            for ending in SIDE_ENDINGS:  # An older run's log would be applied to this one.
                Path(f"{path.resolve()}{ending}").unlink(missing_ok=True)
    except sqlite3.Error as error:
        raise ReaderCtlError(
            f"{path}: cannot be written: {error}; check the disk's free space"
        ) from error
