"""What tracking chose for each dwell, and how a run packs those beams."""

import json
import math
import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from reader_ctl.model.beams import Beams, by_codeword
from reader_ctl.model.units import Bools, Floats
from reader_ctl.runs.migrations import select

_FULL_SCALE = 2**15 - 1


@dataclass(frozen=True, eq=False)
class Steering:
    """One tracked dwell.

    Attributes:
        beams: Its one codeword, as expected on the air.
        margin_db: (U,) each user's expected SINR less the required, or NaN if it got no beam.
        given_up: (U,) the users who could not be served, and got no beam.
    """

    beams: Beams
    margin_db: Floats
    given_up: Bools

    @property
    def rounded_margin_db(self) -> list[float | None]:
        return [None if math.isnan(db) else round(db, 1) for db in self.margin_db.tolist()]

    def row(self) -> tuple[bytes, str, str | None]:
        """The columns of the table `steering`, after `dwell`."""
        given_up = np.flatnonzero(self.given_up).tolist()
        margins = json.dumps(self.rounded_margin_db, separators=(",", ":"))
        return _packed(self.beams), margins, json.dumps(given_up) if given_up else None


def _layout(elements: int) -> np.dtype[np.void]:
    """One beam. 16 bits leave an error below −85 dB, which is deeper than any null."""
    return np.dtype([("step", "<f4"), ("pairs", "<i2", (elements, 2))])


def _packed(beams: Beams) -> bytes:
    weights = by_codeword(beams)[0]
    pairs = np.stack([weights.real, weights.imag], axis=-1)
    packed = np.empty(len(weights), _layout(weights.shape[1]))
    packed["step"] = np.abs(pairs).max(axis=(1, 2)) / _FULL_SCALE
    # Rounded toward zero, so that a beam at a power limit is not stored above it.
    packed["pairs"] = pairs / packed["step"].clip(1e-30)[:, None, None]
    return packed.tobytes()


def unpacked(blobs: Sequence[bytes], users: int, elements: int) -> Beams:
    packed = np.frombuffer(b"".join(blobs), _layout(elements)).reshape(len(blobs), 1 + users)
    weights = (packed["pairs"] @ np.array([1, 1j])) * packed["step"][..., None]
    return Beams(weights[:, 0], weights[:, 1:])


def load_margins(
    database: sqlite3.Connection, dwells: int, users: int
) -> tuple[Bools, Floats, Bools]:
    """Which dwells were steered (D,), and their margins and given-up users (D, U)."""
    steered = np.zeros(dwells, bool)
    margin_db = np.full((dwells, users), np.nan)
    given_up = np.zeros((dwells, users), bool)
    cursor = select(database, "steering", "dwell, margin_db, given_up", "dwell < ?", dwells)
    while rows := cursor.fetchmany(20_000):
        numbers = [row[0] for row in rows]
        steered[numbers] = True
        margin_db[numbers] = json.loads(f"[{','.join(row[1] for row in rows)}]")
        for number, _, unserved in rows:
            if unserved:
                given_up[number, json.loads(unserved)] = True
    return steered, margin_db, given_up
