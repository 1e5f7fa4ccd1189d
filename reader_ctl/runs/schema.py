"""The layout of a run file. docs/run-file.md describes each column."""

import sqlite3
from pathlib import Path

from reader_ctl.errors import InputError
from reader_ctl.files.kinds import RUN_MARK

FORMAT = 2
APPLICATION_ID = int.from_bytes(RUN_MARK)

# A change here needs a step in migrations.py. New columns go last, for users' own SQL.
SCHEMA = f"""
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT};
CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE codebooks (id INTEGER PRIMARY KEY, name TEXT NOT NULL, document TEXT NOT NULL);
CREATE TABLE tags (
    epc TEXT NOT NULL, x_m REAL, y_m REAL, z_m REAL, label TEXT NOT NULL,
    sweep INTEGER REFERENCES sweeps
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
    antenna INTEGER
);
CREATE TABLE events (
    id INTEGER PRIMARY KEY, kind TEXT NOT NULL, time_s REAL NOT NULL, end_s REAL,
    detail TEXT NOT NULL
);
"""


def check_replaceable(path: Path) -> None:
    """`--force` replaces a run, but not a codebook or a tag list named by mistake."""
    with path.open("rb") as file:
        if not b"SQLite format 3\0".startswith(file.read(16)):
            raise InputError(f"{path}: this is not a run file, so it is kept; choose another name")


def format_of(database: sqlite3.Connection) -> int:
    return int(database.execute("PRAGMA user_version").fetchone()[0])


def connect(path: Path, mode: str) -> sqlite3.Connection:
    """Open an existing run file of any released format, "ro" or "rw", and check that it is one."""
    if not path.is_file():
        raise InputError(f"{path}: no such run file")
    try:
        database = sqlite3.connect(
            f"{path.resolve().as_uri()}?mode={mode}", uri=True, isolation_level=None
        )
    except sqlite3.Error as error:
        raise InputError(f"{path}: cannot be opened: {error}") from error
    try:
        if database.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
            raise InputError(f"{path}: this is not a run file")
        if not 1 <= (version := format_of(database)) <= FORMAT:
            raise InputError(
                f"{path}: run format {version}, but this release reads formats 1 to {FORMAT}; "
                "upgrade reader-ctl"
            )
    except (sqlite3.Error, InputError) as error:
        database.close()
        if isinstance(error, InputError):
            raise
        raise InputError(f"{path}: not a readable run file: {error}") from error
    return database
