"""The layout of a run file. docs/run-file.md describes each column."""

import json
import os
import re
import sqlite3
from collections.abc import Iterable
from contextlib import ExitStack, closing
from pathlib import Path

from reader_ctl.errors import InputError
from reader_ctl.files.kinds import RUN_MARK, kind_of
from reader_ctl.runs.records import ReadRow

FORMAT = 3
APPLICATION_ID = int.from_bytes(RUN_MARK)

_HEADER_BYTES = 100
_IN_WAL_MODE = b"\2\2"
_ORIGIN_ROW = re.compile(rb'origin"(hardware|emulated|simulated)"')  # As `meta` stores it.

# A change here needs a step in migrations.py. New columns go last, for users' own SQL.
SCHEMA = f"""
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT};
CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE codebooks (id INTEGER PRIMARY KEY, name TEXT NOT NULL, document TEXT NOT NULL);
CREATE TABLE tags (
    epc TEXT NOT NULL, x_m REAL, y_m REAL, z_m REAL, label TEXT NOT NULL,
    sweep INTEGER REFERENCES sweeps, sensitivity_dbm REAL, min_sir_db REAL,
    backscatter_efficiency REAL, axis_x REAL, axis_y REAL, axis_z REAL
);
CREATE TABLE sweeps (
    id INTEGER PRIMARY KEY, codebook INTEGER NOT NULL REFERENCES codebooks,
    power_offset_db REAL NOT NULL, frequency_mhz REAL NOT NULL, repeat INTEGER NOT NULL
);
CREATE TABLE calibrations (id INTEGER PRIMARY KEY, document TEXT NOT NULL);
CREATE TABLE soundings (
    id INTEGER PRIMARY KEY, frequency_mhz REAL NOT NULL, document TEXT NOT NULL
);
CREATE TABLE adaptations (
    id INTEGER PRIMARY KEY, codebook INTEGER NOT NULL REFERENCES codebooks,
    sounding INTEGER NOT NULL REFERENCES soundings, patch TEXT NOT NULL
);
CREATE TABLE uploads (
    id INTEGER PRIMARY KEY, codebook INTEGER NOT NULL REFERENCES codebooks,
    power_offset_db REAL NOT NULL, frequency_mhz REAL NOT NULL,
    calibration INTEGER REFERENCES calibrations, beams TEXT NOT NULL,
    adaptation INTEGER REFERENCES adaptations
);
CREATE TABLE dwells (
    id INTEGER PRIMARY KEY, sweep INTEGER NOT NULL REFERENCES sweeps, codeword INTEGER NOT NULL,
    upload INTEGER NOT NULL REFERENCES uploads, start_s REAL, end_s REAL,
    power_dbm REAL NOT NULL, user_sinr_db TEXT, sensitivity_dbm REAL
);
CREATE TABLE imports (
    id INTEGER PRIMARY KEY, name TEXT NOT NULL, digest TEXT NOT NULL, offset_s REAL NOT NULL
);
CREATE TABLE reads (
    epc TEXT NOT NULL, time_s REAL, dwell INTEGER REFERENCES dwells,
    rssi_dbm REAL, phase_deg REAL, frequency_mhz REAL, import_id INTEGER REFERENCES imports,
    antenna INTEGER, channel INTEGER
);
CREATE TABLE events (
    id INTEGER PRIMARY KEY, kind TEXT NOT NULL, time_s REAL NOT NULL, end_s REAL,
    detail TEXT NOT NULL
);
CREATE TABLE steering (
    dwell INTEGER PRIMARY KEY REFERENCES dwells, beams BLOB NOT NULL, margin_db TEXT NOT NULL,
    given_up TEXT
);
CREATE TABLE frames (
    dwell INTEGER NOT NULL REFERENCES dwells, user INTEGER NOT NULL, sent INTEGER NOT NULL,
    received INTEGER NOT NULL, payload_bits INTEGER NOT NULL, modulation TEXT NOT NULL,
    evm_db REAL, cancellation_db REAL, modelled INTEGER NOT NULL, symbols BLOB
);
"""


class DamagedRunError(InputError):
    def __init__(self, path: Path, cause: object) -> None:
        cause = str(cause).removeprefix(f"{path}: ").replace("*** in database main ***\n", "")
        self.diagnosis = f"{path}: the run file is damaged ({cause.partition(chr(10))[0][:200]})"
        super().__init__(f"{self.diagnosis}; `export` saves the reads that can still be read")


def is_damage(error: Exception) -> bool:
    """As against a full disk, a lock or a missing permission."""
    code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF
    return code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


def format_of(database: sqlite3.Connection) -> int:
    return int(database.execute("PRAGMA user_version").fetchone()[0])


def _open(path: Path, mode: str) -> sqlite3.Connection:
    if not path.is_file():
        raise InputError(f"{path}: no such run file")
    real = path.resolve()
    options = f"mode={mode}"
    # A killed run needs an index of its log, which SQLite can't make in a read-only folder.
    # With no index there, nothing is writing the run, so it can be read with no locks.
    unshared = mode == "ro" and not os.access(real.parent, os.W_OK) and _lacks_log_index(real)
    if unshared:
        options += "&vfs=unix-none" if _has_log(real) else "&immutable=1"
    try:
        database = sqlite3.connect(f"{real.as_uri()}?{options}", uri=True, isolation_level=None)
        if unshared:
            database.execute("PRAGMA locking_mode = EXCLUSIVE")  # The index is then in memory.
    except sqlite3.Error as error:
        raise InputError(f"{path}: cannot be opened: {error}") from error
    return database


def _lacks_log_index(path: Path) -> bool:
    return not Path(f"{path}-shm").exists() and _head(path)[18:20] == _IN_WAL_MODE


def lacks_its_log(path: Path) -> bool:
    """It is marked as keeping a log, as while it is written or after a kill, but has none."""
    return path.is_file() and not _has_log(path) and _head(path)[18:20] == _IN_WAL_MODE


def _head(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(65_536)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error


def _refusal(path: Path, cause: object, what: str) -> InputError:
    """For a file that doesn't open as a run, and may be one with its start spoilt."""
    kind = kind_of(path)
    if kind == "run" or (kind is None and _ORIGIN_ROW.search(_head(path))):
        return DamagedRunError(path, cause)
    return InputError(f"{path}: this is {f'a {kind}, not a run file' if kind else what}")


def connect(path: Path, mode: str, checked: bool = False) -> sqlite3.Connection:
    """Open a run of any released format, "ro" or "rw". Unless `checked`, look for damage."""
    if checked:
        return _open(path, mode)
    with ExitStack() as stack:
        database = stack.enter_context(closing(_open(path, mode)))
        try:
            _check(path, database)
        except (sqlite3.Error, UnicodeError, MemoryError) as error:
            code = getattr(error, "sqlite_errorcode", 0)
            if mode == "ro" and code == sqlite3.SQLITE_READONLY_ROLLBACK:
                connect(path, "rw").close()  # Undoes a migration that was killed halfway.
                return connect(path, mode)
            if not is_damage(error):
                raise InputError(f"{path}: cannot be read: {error}") from error
            raise _refusal(
                path, error, "not a readable run file, so damaged or of another kind"
            ) from error
        stack.pop_all()
        return database


def _check(path: Path, database: sqlite3.Connection) -> None:
    if database.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
        what = "not a run file"
        if path.stat().st_size < _HEADER_BYTES:
            what += ", or a damaged one: it has no header"
        raise _refusal(path, "its header is spoilt", what)
    if (version := format_of(database)) > FORMAT:
        raise InputError(
            f"{path}: run format {version}, but this release reads formats 1 to {FORMAT}; "
            "upgrade reader-ctl"
        )
    (verdict,) = database.execute("PRAGMA quick_check(1)").fetchone()
    if verdict != "ok" or version < 1:
        raise DamagedRunError(path, verdict if version >= 1 else f"format {version}")
    # SQLite fills a last page that is cut short with zeros.
    ((pages, size),) = database.execute("SELECT * FROM pragma_page_count, pragma_page_size")
    if (length := path.stat().st_size) % size and length < pages * size and not _has_log(path):
        raise DamagedRunError(path, "it is cut short")


def _has_log(path: Path) -> bool:
    return Path(f"{path.resolve()}-wal").exists()


def insert_reads(
    database: sqlite3.Connection, reads: Iterable[ReadRow], import_id: int | None = None
) -> None:
    database.executemany(
        "INSERT INTO reads (epc, time_s, dwell, rssi_dbm, phase_deg, frequency_mhz, antenna, "
        "channel, import_id) VALUES (?, ?, ?, ?, ?, ? / 1e6, ?, ?, ?)",
        ((*(*read, None)[:8], import_id) for read in reads),  # Only a log gives a channel.
    )


def insert_event(
    database: sqlite3.Connection, kind: str, time_s: float, end_s: float | None, detail: object
) -> int:
    row = kind, time_s, end_s, json.dumps(detail, default=str)
    return database.execute("INSERT INTO events VALUES (NULL, ?, ?, ?, ?)", row).lastrowid or 0
