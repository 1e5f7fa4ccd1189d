"""What can still be read of a damaged run."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pandas as pd

from reader_ctl.runs.records import Origin, Sweep
from reader_ctl.runs.run import MAX_TIME_S, READ_NUMBERS
from reader_ctl.runs.schema import open_database

_LEAST_ROW_BYTES = 30
_FEWEST_IN_A_PAGE = 20
_WHOLE_NUMBERS = {"dwell", "antenna", "sweep", "codeword", "codebook", "repeat"}


def salvage(
    path: Path,
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame, dict[int, str], str | None]:
    """The reads, the dwells and the sweeps by their ids, the codebooks' names, and the origin.

    Only the file's structure and the values' types are checked, as its rows have no checksums.
    """
    most_rows = path.stat().st_size // _LEAST_ROW_BYTES
    with closing(open_database(path, "ro")) as database:
        database.text_factory = lambda data: data.decode(errors="replace")
        # This lets SQLite open a file that is cut short, or has one broken table definition.
        database.execute("PRAGMA writable_schema = ON")

        def frame(table: str, texts: list[str], numbers: list[str]) -> pd.DataFrame:
            rows = dict(_rows(database, table, texts + numbers, most_rows))
            found = pd.DataFrame(rows.values(), list(rows), texts + numbers, dtype=object)
            for name in numbers:
                found[name] = _numbers(found[name], name in _WHOLE_NUMBERS)
            return found.astype(dict.fromkeys(texts, str))

        reads = frame("reads", ["epc"], READ_NUMBERS)
        dwells = frame("dwells", [], ["sweep", "codeword", "power_dbm"])
        sweeps = frame("sweeps", [], list(Sweep._fields))
        names = frame("codebooks", ["name"], [])["name"].dropna().to_dict()
        meta = set(frame("meta", ["value"], [])["value"])
    reads = reads[reads["epc"].str.fullmatch("[0-9A-Fa-f]+").eq(True)]
    reads = reads.assign(time_s=reads["time_s"].where(reads["time_s"].abs() < MAX_TIME_S))
    origin = next((name for name in get_args(Origin) if f'"{name}"' in meta), None)
    return reads, dwells, sweeps, names, origin


def _numbers(values: pd.Series, whole: bool) -> pd.Series:
    numbers = values.map(lambda v: v if isinstance(v, int | float) else np.nan).astype(float)
    numbers = numbers.where(numbers.abs() < 1e12)
    return numbers.where(numbers % 1 == 0) if whole else numbers


def _rows(
    database: sqlite3.Connection, table: str, columns: list[str], most_rows: int
) -> Iterator[tuple[int, list[Any]]]:
    """Scan until a page is broken, then try row by row until the scan can go on."""
    try:
        held = {row[1] for row in database.execute(f"PRAGMA table_info({table})")}
    except (sqlite3.Error, ValueError, MemoryError):
        return
    listed = ", ".join(column if column in held else "NULL" for column in columns)
    select, start = f"SELECT rowid, {listed} FROM {table} WHERE rowid", 0

    def single(rowid: int) -> list[tuple[int, list[Any]]] | None:
        try:
            return [(row[0], row[1:]) for row in database.execute(f"{select} = ?", (rowid,))]
        except (sqlite3.Error, MemoryError):
            return None

    while held and most_rows > 0:
        last = start - 1
        with suppress(sqlite3.Error, MemoryError):
            for last, *row in database.execute(f"{select} >= ?", (start,)):
                yield last, row
            return
        # A scan looks one row ahead, so it fails before it gives the last good one.
        start = min(max(start, last + 1), 2**62)
        yield from (found := single(start)) or ()
        step = (
            _FEWEST_IN_A_PAGE if found is None and single(start + _FEWEST_IN_A_PAGE) is None else 1
        )
        start, most_rows = start + step, most_rows - step
