"""Tag lists."""

import logging
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from reader_ctl.errors import InputError
from reader_ctl.files.cells import Column
from reader_ctl.files.columns import Columns
from reader_ctl.files.epcs import EPC, take_epcs
from reader_ctl.files.headings import Role, Stated
from reader_ctl.files.layouts.base import Table
from reader_ctl.model.geometry import polar_points, range_and_angle
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.tags import Tag, tag_points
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
TAG_ROLES = EPC, X, Y, Z, RANGE, ANGLE, LABEL, LOG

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
    points = _points(columns, site.region.height_m if isinstance(site, Scenario) else site)
    found: dict[tuple[str, str], ListedTag] = {}
    for row, epc, name, label, (x, y, z) in zip(
        columns.rows, epcs, logs, labels, points.tolist(), strict=True
    ):
        place = None if math.isnan(x) else (x, y, z)
        if (epc, name) not in found:
            found[epc, name] = ListedTag(Tag(epc, place, label), name, row)
        if found[epc, name].tag.position_m != place:
            raise InputError(f"{path}, row {row}: {epc} is listed earlier at another place")
        if len(found) > MAX_TAGS:
            raise InputError(f"{path}, row {row}: more than the limit of {MAX_TAGS:,} tags")

    warnings, notes = columns.remarks(names_all=False)
    usual = {"epc", "x_m", "y_m", "z_m", "range_m", "angle_deg", "label", "log"}
    if notes or any(column.heading.lower() not in usual for column in columns.taken.values()):
        log.info("%s: %s", path, "; ".join([columns.summary(), *notes]))
    for warning in warnings:
        log.warning("%s: %s", path, warning)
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
    is_log = any("rssi" in heading.lower() for heading in columns.table.headings)
    if (RANGE in columns.taken) != (ANGLE in columns.taken) and (X in columns.taken or is_log):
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
