"""Tag lists."""

import csv
import io
import logging
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from reader_ctl.errors import InputError
from reader_ctl.files.cells import is_blank
from reader_ctl.files.columns import Columns
from reader_ctl.files.epcs import EPC, take_epcs
from reader_ctl.files.headings import Role, Stated
from reader_ctl.files.layouts.base import Table
from reader_ctl.files.tag_figures import AXIS, FIGURE_ROLES, take_axes, take_figures
from reader_ctl.files.tag_places import (
    ANGLE,
    RANGE,
    X,
    Y,
    Z,
    is_log,
    take_places,
    warn_if_not_in_front,
)
from reader_ctl.files.text import as_cell
from reader_ctl.model.geometry import range_and_angle
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.tags import FIGURES, Tag, own_values, tag_points

if TYPE_CHECKING:
    import pandas as pd

MAX_TAGS = 10_000

TagsLike: TypeAlias = "str | Path | Iterable[Tag] | pd.DataFrame"

LABEL = Role("label", "label, name", strict=True)
LOG = Role("log", "log", vague="file", neutral="file name", strict=True)
TAG_ROLES = EPC, X, Y, Z, RANGE, ANGLE, LABEL, LOG, *FIGURE_ROLES, AXIS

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
    path = columns.path
    epcs = take_epcs(columns)
    if not epcs:
        raise InputError(f"{path}: lists no tags")
    logs, labels = (
        columns.take(role, lambda column: list(map(str, column.cells))) or [""] * len(epcs)
        for role in (LOG, LABEL)
    )
    axes = take_axes(columns)
    points = take_places(columns, site.region.height_m if isinstance(site, Scenario) else site)
    found: dict[tuple[str, str], ListedTag] = {}
    figures = take_figures(columns)
    for row, epc, name, label, (x, y, z), own, axis in zip(
        columns.rows, epcs, logs, labels, points.tolist(), figures, axes, strict=True
    ):
        place = None if math.isnan(x) else (x, y, z)
        tag = Tag(epc, place, label, axis=axis, **own)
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
        warn_if_not_in_front(path, placed)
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
    if unused and not is_log(columns):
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
