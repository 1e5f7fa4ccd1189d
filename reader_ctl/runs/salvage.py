"""What can still be read of a damaged run."""

import re
from collections import defaultdict
from pathlib import Path
from typing import get_args

import numpy as np
import pandas as pd

from reader_ctl.runs import pages
from reader_ctl.runs.records import Origin, Sweep
from reader_ctl.runs.run import MAX_TIME_S

_HEX = re.compile("[0-9A-Fa-f]+")
_READ_COLUMNS = "epc time_s dwell rssi_dbm phase_deg frequency_mhz import_id antenna channel"
_WHOLE_NUMBERS = {"dwell", "antenna", "channel", "sweep", "codeword", "codebook", "repeat"}

_Rows = dict[int, list[pages.Value]]


def salvage(
    path: Path,
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame, dict[int, str], str | None]:
    """The reads, the dwells and the sweeps by their ids, the codebooks' names, and the origin.

    Only each row's structure and its values' types are checked, as rows have no checksums.
    """
    tables: defaultdict[str | None, _Rows] = defaultdict(dict)
    for rowid, values in pages.rows(path):
        tables[_table_of(values)][rowid] = values
    reads = _frame(tables["reads"], _READ_COLUMNS.split())
    reads["time_s"] = reads["time_s"].where(reads["time_s"].abs() < MAX_TIME_S)
    dwells = _frame(
        tables["dwells"], ["id", "sweep", "codeword", "upload", "start_s", "end_s", "power_dbm"]
    )
    sweeps = _frame(tables["sweeps"], ["id", *Sweep._fields])
    names = {rowid: str(values[1]) for rowid, values in tables["codebooks"].items()}
    stated = {values[1] for values in tables["origin"].values()}
    origin = next((name for name in get_args(Origin) if f'"{name}"' in stated), None)
    return reads, dwells, sweeps, names, origin


def _table_of(values: list[pages.Value]) -> str | None:
    """By its shape in any format. An `id` is stored as NULL."""
    match len(values), *values:
        case 7 | 8 | 9, str(epc), *_ if _HEX.fullmatch(epc):
            return "reads"
        case 8 | 9, None, *_:
            return "dwells"
        case 5, None, int(), *_:
            return "sweeps"
        case 3, None, str(), str():
            return "codebooks"
        case 2, "origin", _:
            return "origin"
    return None


def _frame(rows: _Rows, columns: list[str]) -> pd.DataFrame:
    found = pd.DataFrame(list(rows.values()), list(rows), dtype=object).sort_index()
    found = found.reindex(columns=range(len(columns))).set_axis(columns, axis=1)
    return found.assign(**{name: _numbers(found[name]) for name in columns if name != "epc"})


def _numbers(values: pd.Series) -> pd.Series:
    numbers = values.map(lambda v: v if isinstance(v, int | float) else np.nan).astype(float)
    numbers = numbers.where(numbers.abs() < 1e12)
    return numbers.where(numbers % 1 == 0) if values.name in _WHOLE_NUMBERS else numbers
