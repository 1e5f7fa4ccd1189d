"""Weights as a table with one row per codeword, beam and element."""

import cmath
import csv
import math
import re
from pathlib import Path

import numpy as np

from reader_ctl.codebooks.codebook import MAX_CODEWORDS
from reader_ctl.errors import InputError
from reader_ctl.files.table import Row, read_rows
from reader_ctl.files.text import MEGABYTE
from reader_ctl.model.beams import Beams, by_codeword
from reader_ctl.model.scenario import MAX_ELEMENTS, MAX_USERS
from reader_ctl.model.units import Complexes, to_db

_COLUMNS = {
    "codeword": (),
    "beam": (),
    "element": ("antenna",),
    "real": ("re", "i"),
    "imag": ("im", "q", "imaginary"),
    "gain_db": ("magnitude_db", "amplitude_db"),
    "amplitude": ("magnitude",),
    "phase_deg": ("angle_deg",),
    "phase_rad": ("angle_rad",),
    "convention": (),
}
_SENSING = -1


def write_table(path: Path, beams: Beams, convention: str) -> None:
    """The convention stands in a column, so that the header stays the first line."""
    names = ["sensing", *(f"user {user}" for user in range(beams.comm.shape[1]))]
    weights = by_codeword(beams)
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(name for name in _COLUMNS if name not in ("amplitude", "phase_rad"))
        for (codeword, beam, element), value in np.ndenumerate(weights):
            weight = complex(value)
            polar = f"{to_db(abs(weight) ** 2):.4f}", f"{math.degrees(cmath.phase(weight)):.4f}"
            row = codeword, names[beam], element, weight.real, weight.imag, *polar, convention
            writer.writerow(row)
            convention = ""


def read_table(path: Path) -> tuple[Complexes, Complexes]:
    """`sensing` and `comm`. Codewords, users and elements may each count from 0 or from 1."""
    weights: dict[tuple[int, int, int], complex] = {}
    for row in read_rows(path, _COLUMNS, ["codeword", "element"], 500 * MEGABYTE):
        key = (
            _index(row, "codeword", MAX_CODEWORDS),
            _beam(row),
            _index(row, "element", MAX_ELEMENTS),
        )
        if key in weights:
            raise row.refuse("this codeword, beam and element are listed earlier")
        weights[key] = _weight(row)
    if not weights:
        raise InputError(f"{path}: holds no weights")
    codewords, beams, elements = (set(axis) for axis in zip(*weights, strict=True))
    axes = _span(codewords), [_SENSING, *_span(beams - {_SENSING})], _span(elements)
    try:
        table = np.array([[[weights[c, b, e] for e in axes[2]] for b in axes[1]] for c in axes[0]])
    except KeyError as error:
        codeword, beam, element = error.args[0]
        name = "sensing" if beam == _SENSING else f"user {beam}"
        raise InputError(
            f"{path}: no row gives codeword {codeword}, beam {name}, element {element}"
        ) from error
    return table[:, 0], table[:, 1:]


def _span(numbers: set[int]) -> range:
    return range(min(min(numbers), 1), max(numbers) + 1) if numbers else range(0)


def _index(row: Row, column: str, most: int) -> int:
    value = row.number(column)
    if value is None or not value.is_integer() or not 0 <= value <= most:
        raise row.refuse(f"{column} must be a whole number from 0 to {most}")
    return int(value)


def _beam(row: Row) -> int:
    written = row.cells.get("beam", "sensing")
    if written.lower() == "sensing":
        return _SENSING
    user = re.fullmatch(r"(?:user|comm)[\s_]*(\d{0,2})", written.lower())
    if not user or int(user[1] or 0) > MAX_USERS:
        raise row.refuse(f"the beam {written[:40]!r} is neither sensing nor a user, as in 'user 0'")
    return int(user[1] or 0)


def _weight(row: Row) -> complex:
    real, imag, gain_db, amplitude, degrees, radians = map(
        row.number, ("real", "imag", "gain_db", "amplitude", "phase_deg", "phase_rad")
    )
    if gain_db is not None:
        amplitude = 10 ** (min(gain_db, 1000) / 20)
    if degrees is not None:
        radians = math.radians(degrees)
    polar = None if amplitude is None or radians is None else cmath.rect(amplitude, radians)
    if real is None or imag is None:
        if polar is None:
            raise row.refuse("a weight needs real and imag, or gain_db and phase_deg")
        return polar
    # An edit to one pair must not be lost to the other. A spreadsheet's rounding is no edit.
    if polar is not None and abs(polar - complex(real, imag)) > 0.002 * abs(polar) + 1e-9:
        raise row.refuse("real and imag disagree with gain_db and phase_deg; keep one pair")
    return complex(real, imag)
