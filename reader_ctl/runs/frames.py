"""The users' data frames in a run."""

import sqlite3

import numpy as np
import pandas as pd

from reader_ctl.model.units import Complexes
from reader_ctl.runs.migrations import select

_MODULATIONS = ["qpsk", "16-qam"]
_TYPES = {
    **dict.fromkeys(["dwell", "user", "sent", "received"], "int32"),
    "payload_bits": "int64",
    "modulation": pd.CategoricalDtype(_MODULATIONS),
    **dict.fromkeys(["evm_db", "cancellation_db"], "float64"),
    "modelled": "bool",
}
_MOST_SYMBOLS = 4000
"""For each user. More would only blacken a constellation."""


def load_frames(database: sqlite3.Connection, dwells: int) -> pd.DataFrame:
    """A row for each dwell and user that had frames."""
    cursor = select(database, "frames", ", ".join(_TYPES), "dwell < ?", dwells)
    blocks = [pd.DataFrame(columns=list(_TYPES)).astype(_TYPES)]
    while rows := cursor.fetchmany(20_000):
        blocks.append(pd.DataFrame(rows, columns=list(_TYPES)).astype(_TYPES))
    return pd.concat(blocks, ignore_index=True)


def load_symbols(database: sqlite3.Connection, user: int) -> Complexes:
    """A sample of one user's equalised symbols, spread over the run."""
    rows = select(database, "frames", "symbols", "user = ? AND symbols NOT NULL", user)
    symbols = np.frombuffer(b"".join(blob for (blob,) in rows), "<c8")
    return symbols[:: len(symbols) // _MOST_SYMBOLS + 1].astype(complex)
