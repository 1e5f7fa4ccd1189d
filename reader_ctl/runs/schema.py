"""The layout of a run file. docs/files.md describes each column."""

import sqlite3
from pathlib import Path

from reader_ctl.errors import InputError

FORMAT = 1
APPLICATION_ID = int.from_bytes(b"RCTL")

SCHEMA = f"""
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT};
CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE codebooks (id INTEGER PRIMARY KEY, name TEXT NOT NULL, document TEXT NOT NULL);
CREATE TABLE tags (epc TEXT PRIMARY KEY, x_m REAL, y_m REAL, z_m REAL, label TEXT NOT NULL);
CREATE TABLE sweeps (
    id INTEGER PRIMARY KEY, codebook INTEGER NOT NULL REFERENCES codebooks,
    power_offset_db REAL NOT NULL, frequency_mhz REAL NOT NULL, repeat INTEGER NOT NULL
);
CREATE TABLE calibrations (id INTEGER PRIMARY KEY, document TEXT NOT NULL);
CREATE TABLE uploads (
    id INTEGER PRIMARY KEY, codebook INTEGER NOT NULL REFERENCES codebooks,
    power_offset_db REAL NOT NULL, frequency_mhz REAL NOT NULL,
    calibration INTEGER REFERENCES calibrations, beams TEXT NOT NULL
);
CREATE TABLE dwells (
    id INTEGER PRIMARY KEY, sweep INTEGER NOT NULL REFERENCES sweeps, codeword INTEGER NOT NULL,
    upload INTEGER NOT NULL REFERENCES uploads, start_s REAL NOT NULL, end_s REAL NOT NULL,
    power_dbm REAL NOT NULL, user_sinr_db TEXT
);
CREATE TABLE imports (
    id INTEGER PRIMARY KEY, name TEXT NOT NULL, digest TEXT NOT NULL, offset_s REAL NOT NULL
);
CREATE TABLE reads (
    epc TEXT NOT NULL, time_s REAL NOT NULL, dwell INTEGER REFERENCES dwells,
    rssi_dbm REAL, phase_deg REAL, frequency_mhz REAL, import_id INTEGER REFERENCES imports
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


def connect(path: Path, mode: str) -> sqlite3.Connection:
    """Open an existing run file, "ro" or "rw", and check that it is one."""
    if not path.is_file():
        raise InputError(f"{path}: no such run file")
    try:
        database = sqlite3.connect(
            f"{path.resolve().as_uri()}?mode={mode}", uri=True, isolation_level=None
        )
    except sqlite3.Error as error:
        raise InputError(f"{path}: cannot be opened: {error}") from error
    try:
        kind, version = (
            database.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("application_id", "user_version")
        )
        if kind != APPLICATION_ID:
            raise InputError(f"{path}: this is not a run file")
        if version != FORMAT:
            raise InputError(
                f"{path}: run format {version}, but this release reads format {FORMAT}; "
                "upgrade reader-ctl"
            )
    except (sqlite3.Error, InputError) as error:
        database.close()
        if isinstance(error, InputError):
            raise
        raise InputError(f"{path}: not a readable run file: {error}") from error
    return database
