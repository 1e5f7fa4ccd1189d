"""Tag lists."""

import csv
import io
import logging
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from reader_ctl.errors import InputError
from reader_ctl.files.cells import Column, is_blank
from reader_ctl.files.columns import Columns
from reader_ctl.files.epcs import EPC, take_epcs
from reader_ctl.files.headings import Role, Stated
from reader_ctl.files.layouts.base import Table, plain
from reader_ctl.files.text import as_cell
from reader_ctl.model.geometry import polar_points, range_and_angle
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.tag_axis import Axis, as_axis
from reader_ctl.model.tags import FIGURES, Tag, own_values, tag_points
from reader_ctl.model.units import Bools, Floats

if TYPE_CHECKING:
    import pandas as pd

MAX_TAGS = 10_000

TagsLike: TypeAlias = "str | Path | Iterable[Tag] | pd.DataFrame"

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
LABEL = Role("label", "label, name", strict=True)
LOG = Role("log", "log", vague="file", neutral="file name", strict=True)
SENSITIVITY = Role("sensitivity", "sensitivity", units={"dbm": ""}, strict=True)
MIN_SIR = Role("min_sir", "min sir, minimum sir", units={"db": ""}, strict=True)
EFFICIENCY = Role("backscatter_efficiency", "backscatter efficiency", strict=True)
AXIS = Role("axis", "axis", vague="orientation", neutral="dipole", strict=True)
TAG_ROLES = EPC, X, Y, Z, RANGE, ANGLE, LABEL, LOG, SENSITIVITY, MIN_SIR, EFFICIENCY, AXIS

# The limits of the same keys in a scenario's [tag].
_FIGURE_LIMITS = {SENSITIVITY: (-100, 20), MIN_SIR: (-20, 100), EFFICIENCY: (1e-9, 1)}
# What `characterise` and `locate` write beside their results, to say how good those are.
_UNCERTAINTY = re.compile(r"(^|_)(error|note)(_|$)|^radius_m$", re.IGNORECASE)
_MOST_NAMED = 10

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ListedTag:
    """A row of a tag list. If it names a reader's log, its place holds only for that."""

    tag: Tag
    log: str
    row: int


def as_tags(tags: TagsLike, site: Scenario | float = 0.0) -> tuple[Tag, ...]:
    """The tags themselves, or those of a tag list's file or DataFrame.

    `site` is their scenario, or only the height of the tags that state none.
    """
    found: dict[str, Tag] = {}
    for listed in listed_tags(tags, site, {}):
        if found.setdefault(listed.tag.epc, listed.tag).position_m != listed.tag.position_m:
            raise InputError(
                f"{tags if isinstance(tags, str | Path) else 'tags'}, row {listed.row}: "
                f"{listed.tag.epc} is listed earlier at another place; only `survey` takes a "
                "place for each log"
            )
    return tuple(found.values())


def listed_tags(
    tags: TagsLike, site: Scenario | float, stated: Mapping[str, Stated]
) -> list[ListedTag]:
    """Each EPC once for each log."""
    if isinstance(tags, str | Path):
        return _read(Columns(Path(tags), TAG_ROLES, stated), site)
    if hasattr(tags, "itertuples"):
        return _read(Columns(_frame_table(tags), TAG_ROLES, stated), site)
    given: list[Any] = list(tags) if isinstance(tags, Iterable) else [tags]
    if strange := [item for item in given if not isinstance(item, Tag)]:
        kind = type(strange[0]).__name__
        raise InputError(f"tags: expected a tag list's file, a DataFrame or Tags, not {kind}")
    return [ListedTag(tag, "", row) for row, tag in enumerate(given, 1)]


def _frame_table(frame: "pd.DataFrame") -> Table:
    if any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    cells = frame.astype(object).where(frame.notna(), "").map(str).to_numpy().tolist()
    return Table(Path("tags"), 0, [str(name) for name in frame.columns], enumerate(cells, 1))


def _read(columns: Columns, site: Scenario | float) -> list[ListedTag]:
    path, epcs = columns.path, take_epcs(columns)
    if not epcs:
        raise InputError(f"{path}: lists no tags")
    logs, labels = (
        columns.take(role, lambda column: list(map(str, column.cells))) or [""] * len(epcs)
        for role in (LOG, LABEL)
    )
    axes = _axes(columns)
    points = _points(columns, site.region.height_m if isinstance(site, Scenario) else site)
    found: dict[tuple[str, str], ListedTag] = {}
    figures = zip(*(_figures(columns, role) for role in _FIGURE_LIMITS), strict=True)
    for row, epc, name, label, (x, y, z), own, axis in zip(
        columns.rows, epcs, logs, labels, points.tolist(), figures, axes, strict=True
    ):
        place = None if math.isnan(x) else (x, y, z)
        tag = Tag(epc, place, label, axis=axis, **dict(zip(FIGURES, own, strict=True)))
        first = found.setdefault((epc, name), ListedTag(tag, name, row)).tag
        if first.position_m != place:
            raise InputError(f"{path}, row {row}: {epc} is listed earlier at another place")
        if own_values(first) != own_values(tag):
            raise InputError(f"{path}, row {row}: {epc} is listed earlier with other figures")
        if len(found) > MAX_TAGS:
            raise InputError(f"{path}, row {row}: more than the limit of {MAX_TAGS:,} tags")

    _remark_on(columns)
    placed = tag_points(listed.tag for listed in found.values())
    if not len(placed):
        log.warning(
            "%s gives no places (range_m and angle_deg, or x_m and y_m), so nothing can be "
            "predicted for its tags",
            path,
        )
    elif not (isinstance(site, Scenario) and site.array.orientations_deg):
        _warn_if_not_in_front(path, placed)
    return list(found.values())


def _remark_on(columns: Columns) -> None:
    """Say which column was taken for what, unless that is plain, and warn of those left out."""
    warnings, notes = columns.remarks(names_all=False)
    known = {heading for heading in columns.table.headings if _UNCERTAINTY.search(heading)}
    warnings = [w for w in warnings if not any(f"column {h} is left" in w for h in known)]
    known |= {column.heading for column in columns.taken.values()}
    for candidates in columns.candidates.values():
        known |= {column.heading for column in candidates if all(map(is_blank, column.cells))}
    unused = [
        heading
        for heading in columns.table.headings
        if heading and heading not in known and not any(f"column {heading} " in w for w in warnings)
    ]
    if unused and not _is_log(columns):
        more = ", …" if len(unused) > _MOST_NAMED else ""
        warnings.append(
            f"not used: {', '.join(unused[:_MOST_NAMED])}{more}. A tag list's columns are epc, "
            f"label, its place, {', '.join(FIGURES)} and axis"
        )
    usual = {"epc", "x_m", "y_m", "z_m", "range_m", "angle_deg", "label", "log", "axis", *FIGURES}
    notes = [note for note in notes if not note.startswith("not used")]
    if notes or any(column.heading.lower() not in usual for column in columns.taken.values()):
        log.info("%s: %s", columns.path, "; ".join([columns.summary(), *notes]))
    for warning in warnings:
        log.warning("%s: %s", columns.path, warning)


def _is_log(columns: Columns) -> bool:
    """Whether a reader's log stands in for the list."""
    return any("rssi" in heading.lower() for heading in columns.table.headings)


def _figures(columns: Columns, role: Role) -> list[float | None]:
    low, high = _FIGURE_LIMITS[role]

    def parse(column: Column) -> Floats:
        values = column.numbers()
        if (outside := (values < low) | (values > high)).any():
            place = int(outside.argmax())
            limits = f"{round(low)} to {high}"
            raise column.refuse(place, f"{column.heading} is {values[place]:g}, outside {limits}")
        return values

    values = columns.take(role, parse)
    columns.require(role)
    if values is None:
        return [None] * len(columns.rows)
    return [None if math.isnan(value) else value for value in values.tolist()]


def _axes(columns: Columns) -> list[Axis | None]:
    """From one column, or from three. With no other place, those three give the place."""
    parts = [
        column
        for role in (X, Y, Z)
        for column in columns.candidates[role]
        if plain(column.heading) == f"axis{role.name}"
    ]
    if len(parts) == 3 and (len(columns.candidates[X]) > 1 or columns.candidates[RANGE]):
        for part in parts:
            columns.candidates[part.role].remove(part)
            columns.taken[Role(part.heading, "")] = part
        cells = [" ".join(row) for row in zip(*(part.cells for part in parts), strict=True)]
        columns.candidates[AXIS].insert(0, replace(parts[0], index=-1, cells=cells))

    def parse(column: Column) -> list[Axis | None]:
        return column.parsed(lambda cell: None if is_blank(cell) else as_axis(cell))

    axes = columns.take(AXIS, parse)
    columns.require(AXIS)
    return axes or [None] * len(columns.rows)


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


def _points(columns: Columns, z_m: float) -> Floats:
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
    if is_half_polar and (X in columns.taken or _is_log(columns)):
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


def _warn_if_not_in_front(path: Path, points: Floats) -> None:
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


def tags_csv(tags: Iterable[Tag]) -> str:
    """A tag list in range and angle, with heights unless they are all 0."""
    placed = [tag for tag in tags if tag.position_m]
    points = tag_points(placed)
    heights = [f",{z:.2f}" if points[:, 2].any() else "" for z in points[:, 2]]
    rows = zip(placed, *range_and_angle(points), heights, strict=True)
    header = "epc,range_m,angle_deg" + (",z_m" if any(heights) else "")
    return f"{header}\n" + "".join(f"{t.epc},{r:.2f},{a:.1f}{z}\n" for t, r, a, z in rows)


def full_tags_csv(tags: Sequence[Tag], more: Mapping[str, Sequence[object]] | None = None) -> str:
    """A tag list with all that the tags state, and `more` columns by heading. None is blank."""
    columns: dict[str, Sequence[object]] = {"epc": [tag.epc for tag in tags]}
    for index, heading in enumerate(("x_m", "y_m", "z_m")):
        columns[heading] = [t.position_m[index] if t.position_m else None for t in tags]
    columns["label"] = [as_cell(tag.label) or None for tag in tags]
    columns |= {name: [getattr(tag, name) for tag in tags] for name in FIGURES}
    columns["axis"] = ["[{:g} {:g} {:g}]".format(*t.axis) if t.axis else None for t in tags]
    stated = {name: cells for name, cells in columns.items() if set(cells) != {None}}
    stated |= more or {}
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(stated)
    for row in zip(*stated.values(), strict=True):
        writer.writerow(f"{cell:.7g}" if isinstance(cell, float) else cell for cell in row)
    return text.getvalue()
