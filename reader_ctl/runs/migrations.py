"""Older run formats: read as they lie, and brought up to date only to be written."""

import sqlite3
from dataclasses import dataclass

from reader_ctl.runs.schema import FORMAT, format_of


@dataclass(frozen=True)
class Migration:
    """The step to a format from the one before. A released step never changes.

    Attributes:
        adds: The new tables and `table.column`s, which an older file is read without.
    """

    adds: tuple[str, ...]
    statements: tuple[str, ...]


def _rebuilt(table: str, columns: str) -> tuple[str, ...]:
    """With one more column, and other constraints, which SQLite cannot alter in place."""
    return (
        f"CREATE TABLE rebuilt ({columns})",
        f"INSERT INTO rebuilt SELECT *, NULL FROM {table} ORDER BY rowid",
        f"DROP TABLE {table}",
        f"ALTER TABLE rebuilt RENAME TO {table}",
    )


_COLUMNS_OF_FORMAT_3 = {
    "tags.sensitivity_dbm": "REAL",
    "tags.min_sir_db": "REAL",
    "tags.backscatter_efficiency": "REAL",
    "tags.axis_x": "REAL",
    "tags.axis_y": "REAL",
    "tags.axis_z": "REAL",
    "reads.channel": "INTEGER",
}

MIGRATIONS = {
    2: Migration(
        adds=(
            "soundings",
            "adaptations",
            "uploads.adaptation",
            "tags.sweep",
            "dwells.sensitivity_dbm",
            "reads.antenna",
        ),
        statements=(
            "CREATE TABLE soundings (id INTEGER PRIMARY KEY, frequency_mhz REAL NOT NULL, "
            "document TEXT NOT NULL)",
            "CREATE TABLE adaptations (id INTEGER PRIMARY KEY, "
            "codebook INTEGER NOT NULL REFERENCES codebooks, "
            "sounding INTEGER NOT NULL REFERENCES soundings, patch TEXT NOT NULL)",
            "ALTER TABLE uploads ADD COLUMN adaptation INTEGER REFERENCES adaptations",
            *_rebuilt(
                "tags",
                "epc TEXT NOT NULL, x_m REAL, y_m REAL, z_m REAL, label TEXT NOT NULL, "
                "sweep INTEGER REFERENCES sweeps",
            ),
            *_rebuilt(
                "dwells",
                "id INTEGER PRIMARY KEY, sweep INTEGER NOT NULL REFERENCES sweeps, "
                "codeword INTEGER NOT NULL, upload INTEGER NOT NULL REFERENCES uploads, "
                "start_s REAL, end_s REAL, power_dbm REAL NOT NULL, user_sinr_db TEXT, "
                "sensitivity_dbm REAL",
            ),
            *_rebuilt(
                "reads",
                "epc TEXT NOT NULL, time_s REAL, dwell INTEGER REFERENCES dwells, rssi_dbm REAL, "
                "phase_deg REAL, frequency_mhz REAL, import_id INTEGER REFERENCES imports, "
                "antenna INTEGER",
            ),
        ),
    ),
    3: Migration(
        adds=("steering", "frames", *_COLUMNS_OF_FORMAT_3),
        statements=(
            *(
                f"ALTER TABLE {name.replace('.', ' ADD COLUMN ')} {kind}"
                for name, kind in _COLUMNS_OF_FORMAT_3.items()
            ),
            "CREATE TABLE steering (dwell INTEGER PRIMARY KEY REFERENCES dwells, "
            "beams BLOB NOT NULL, margin_db TEXT NOT NULL, given_up TEXT)",
            "CREATE TABLE frames (dwell INTEGER NOT NULL REFERENCES dwells, "
            "user INTEGER NOT NULL, sent INTEGER NOT NULL, received INTEGER NOT NULL, "
            "payload_bits INTEGER NOT NULL, modulation TEXT NOT NULL, evm_db REAL, "
            "cancellation_db REAL, modelled INTEGER NOT NULL, symbols BLOB)",
        ),
    ),
}


def _pending(database: sqlite3.Connection) -> list[Migration]:
    return [MIGRATIONS[version] for version in range(format_of(database) + 1, FORMAT + 1)]


def migrate(database: sqlite3.Connection) -> None:
    """Take every step in one transaction, so that a failure or a kill leaves the old format."""
    if not (pending := _pending(database)):
        return
    with database:
        database.execute("BEGIN IMMEDIATE")
        for migration in pending:
            for statement in migration.statements:
                database.execute(statement)
        database.execute(f"PRAGMA user_version = {FORMAT}")


def select(
    database: sqlite3.Connection, table: str, columns: str, where: str = "1", *values: object
) -> sqlite3.Cursor:
    """The rows in the order written, as they would be after `migrate`."""
    lacking = {name for migration in _pending(database) for name in migration.adds}
    if table in lacking:
        return database.execute("SELECT 1 WHERE 0")
    held = ", ".join("NULL" if f"{table}.{c}" in lacking else c for c in columns.split(", "))
    return database.execute(f"SELECT {held} FROM {table} WHERE {where} ORDER BY rowid", values)
