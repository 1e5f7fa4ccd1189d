"""The columns of a tag list that give a place."""

import logging
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from reader_ctl.errors import InputError
from reader_ctl.files.cells import Column
from reader_ctl.files.columns import Columns
from reader_ctl.files.headings import Role
from reader_ctl.model.geometry import polar_points, range_and_angle
from reader_ctl.model.units import Bools, Floats

_SCALES = {
    "m": 1,
    "cm": 0.01,
    "mm": 0.001,
    "ft": 0.3048,
    "in": 0.0254,
    "deg": 1,
    "rad": 180 / math.pi,
}
_LENGTHS = {
    "m": "meter meters metre metres",
    "cm": "centimeters centimetres",
    "mm": "millimeters millimetres",
    "ft": "foot feet",
    "in": "inch inches",
}
_PLACE_WORDS = "pos position coord coordinate location loc axis true actual ground truth gt"
_OTHER_THINGS = "antenna ant reader rx tx error err"


def _length(
    name: str, names: str, resembles: str, neutral: str = "", never: str = _OTHER_THINGS
) -> Role:
    neutral = f"{_PLACE_WORDS} {neutral}"
    return Role(name, names, "", neutral, "", never, _LENGTHS, strict=True, resembles=resembles)


X, Y = _length("x", "x", r"\bx\b"), _length("y", "y", r"\by\b")
Z = replace(
    _length(
        "z", "z, height, elevation, altitude", r"\b[zh]\b|h(eigh|g)t|elev|\balt", "above floor"
    ),
    hints=r"\b(ht|up|vertical|level)\b|\b([cm]?m|ft)$",
)
RANGE = _length(
    "range",
    "range, distance, dist, radius, r",
    "range|dist",
    "to from antenna reader array",
    "error err max",
)
ANGLE = Role(
    "angle",
    "angle, azimuth, bearing, theta",
    neutral=_PLACE_WORDS,
    never=f"{_OTHER_THINGS} phase",
    units={"deg": "degree degrees", "rad": "radian radians"},
    strict=True,
    resembles="angle|azim",
)

log = logging.getLogger(__name__)


def is_log(columns: Columns) -> bool:
    """Whether a reader's log stands in for the list."""
    return any("rssi" in heading.lower() for heading in columns.table.headings)


def _measures(column: Column) -> Floats:
    """In metres or degrees."""
    values = column.numbers()
    if column.unit is None and column.role is not ANGLE:
        beside = (role.meaning(h) for role in (X, Y, Z, RANGE) for h in column.table.headings)
        if np.nanmax(np.abs(values)) > 100 or any(m and m.unit not in (None, "m") for m in beside):
            column.doubts.append(
                f"{column.heading} is read in metres; head it with its unit if not"
            )
    if "floor" in column.meaning.words:
        column.doubts.append(
            f"{column.heading} is read as the height above the array's centre; subtract the "
            "array's own height if it is not"
        )
    with np.errstate(over="ignore"):
        return values * _SCALES[column.unit or "m"]


def take_places(columns: Columns, z_m: float) -> Floats:
    """(rows, 3), with an x of NaN where no place is given."""
    for heading in columns.table.headings if not columns.candidates[ANGLE] else ():
        if {"boresight", "broadside"} & set(ANGLE.words(heading)) and columns.candidates[RANGE]:
            raise InputError(
                f"{columns.path}: {heading}: give angle_deg instead, in which broadside is 90° "
                "and element 0 is on the side of 0°"
            )

    def take(role: Role) -> Floats:
        values = columns.take(role, _measures)
        if any(role.name in column.meaning.words for column in columns.candidates[role]):
            columns.require(role)  # A `Height` of "top shelf" is only a note.
        return np.full(len(columns.rows), np.nan) if values is None else values

    def refuse_any(rows: Bools, cause: str) -> None:
        if rows.any():
            raise InputError(f"{columns.path}, row {columns.rows[int(rows.argmax())]}: {cause}")

    x, y, z, r, angle = map(take, (X, Y, Z, RANGE, ANGLE))
    height = columns.taken.get(Z)
    if (
        height
        and "elevation" in height.meaning.words
        and ANGLE in columns.taken
        and not height.unit
    ):
        columns.unfit[columns.taken.pop(Z)] = "it could be an angle; head a height z_m"
        z[:] = np.nan
    is_half_polar = (RANGE in columns.taken) != (ANGLE in columns.taken)
    if is_half_polar and (X in columns.taken or is_log(columns)):
        lone = columns.taken.pop(RANGE if RANGE in columns.taken else ANGLE)
        columns.unfit[lone] = "a place needs both a range and an angle"
        r[:] = angle[:] = np.nan
    refuse_any(
        (np.isnan(r) != np.isnan(angle)) | (np.isnan(x) != np.isnan(y)),
        "a place needs both range_m and angle_deg, or both x_m and y_m",
    )
    refuse_any((r <= 0) | (abs(angle) > 360), "range_m must be above 0, and angle_deg within ±360")
    refuse_any(
        np.fmax.reduce(np.abs([x, y, z, r])) > 1000,
        "the place is over 1000 m away; lengths are in metres",
    )
    polar = polar_points(r, angle)
    refuse_any(
        np.hypot(x - polar[:, 0], y - polar[:, 1]) > 0.02 * r,
        "range_m and angle_deg disagree with x_m and y_m; keep one pair",
    )
    level = np.where(np.isnan(r)[:, None], np.stack([x, y], axis=1), polar[:, :2])
    return np.column_stack([level, np.where(np.isnan(z), z_m, z)])


def warn_if_not_in_front(path: Path, points: Floats) -> None:
    """The sign of angles that were counted from boresight, or of y taken for forward."""
    forward = np.sin(np.radians(range_and_angle(points)[1]))
    beside = forward < math.sin(math.radians(5))
    if (forward < -1e-9).any() or 2 * beside.sum() >= len(points):
        log.warning(
            "%s: %d of %d tags lie beside or behind the array. It looks along +x, and broadside "
            "is 90°, not 0°",
            path,
            beside.sum(),
            len(points),
        )
