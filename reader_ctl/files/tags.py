"""Tag lists, and EPCs as people and programs write them."""

import logging
import re
from collections.abc import Iterable
from pathlib import Path

from reader_ctl.errors import InputError
from reader_ctl.files.table import Row, read_rows
from reader_ctl.files.text import MEGABYTE
from reader_ctl.model.geometry import polar_points, range_and_angle
from reader_ctl.model.tags import Tag, tag_points

MAX_TAGS = 10_000
MAX_TABLE_BYTES = 200 * MEGABYTE
EPC_SPELLINGS = ("epc_hex", "epc_96", "tag_epc", "tag_id")

_COLUMNS = {
    "epc": EPC_SPELLINGS,
    "range_m": ("range", "distance_m"),
    "angle_deg": ("angle", "angle_degrees"),
    "x_m": ("x",),
    "y_m": ("y",),
    "z_m": ("z",),
    "label": ("name",),
}
_WRAPPED = re.compile(r"""(?:[bB]|=)?(['"])(.*)\1|'(.*)""")

log = logging.getLogger(__name__)


def epc_of(row: Row) -> str:
    """The row's EPC as upper-case hex."""
    written = row.cells.get("epc", "")
    wrapped = _WRAPPED.fullmatch(written)
    text = ((wrapped[2] or wrapped[3] or "") if wrapped else written).upper()
    remedy = "format the column as text, then enter or import the EPCs again"
    if re.fullmatch(r"\d+([.,]\d+E\+?|E\+)\d+|\d+[.,]0+", text):
        raise row.refuse(
            f"a spreadsheet turned the EPC into the number {written} and lost its digits; {remedy}"
        )
    epc = re.sub(r"^0X|[\s:-]", "", text)
    if not re.fullmatch(r"[0-9A-F]{1,124}", epc):
        raise row.refuse(f"the EPC {written[:40]!r} is not 4 to 124 hex digits")
    if len(epc) % 4:
        raise row.refuse(
            f"the EPC {written} has {len(epc)} digits, but EPCs come in groups of 4; "
            f"if a spreadsheet dropped leading zeros, {remedy}"
        )
    return epc


def load_tags(path: str | Path, z_m: float = 0.0) -> tuple[Tag, ...]:
    """Read a tag list. A reader's log will do: it gives each EPC once, with no place.

    `z_m` is the height of the tags that state none.
    """
    path = Path(path)
    tags: dict[str, Tag] = {}
    for row in read_rows(path, _COLUMNS, ["epc"], MAX_TABLE_BYTES):
        tag = Tag(epc_of(row), _position(row, z_m), row.cells.get("label", ""))
        if tags.setdefault(tag.epc, tag).position_m != tag.position_m:
            raise row.refuse(f"{tag.epc} is listed earlier at another place")
        if len(tags) > MAX_TAGS:
            raise row.refuse(f"more than the limit of {MAX_TAGS:,} tags")
    if not tags:
        raise InputError(f"{path}: lists no tags")
    if not any(tag.position_m for tag in tags.values()):
        log.warning(
            "%s gives no places (range_m and angle_deg, or x_m and y_m), so nothing can be "
            "predicted for its tags",
            path,
        )
    return tuple(tags.values())


def _position(row: Row, z_m: float) -> tuple[float, float, float] | None:
    r, angle, x, y, z = map(row.number, ("range_m", "angle_deg", "x_m", "y_m", "z_m"))
    if (r is None) != (angle is None) or (x is None) != (y is None):
        raise row.refuse("a place needs both range_m and angle_deg, or both x_m and y_m")
    if r is not None and angle is not None:
        if r <= 0 or abs(angle) > 360:
            raise row.refuse("range_m must be above 0, and angle_deg within ±360")
        polar_x, polar_y, _ = polar_points(r, angle).tolist()
        if x is not None and y is not None and abs(complex(x - polar_x, y - polar_y)) > 0.02 * r:
            raise row.refuse("range_m and angle_deg disagree with x_m and y_m; keep one pair")
        x, y = polar_x, polar_y
    if x is None or y is None:
        return None
    if max(abs(x), abs(y), abs(z or 0)) > 1000:
        raise row.refuse("the place is over 1000 m away; lengths are in metres")
    return x, y, z_m if z is None else z


def tags_csv(tags: Iterable[Tag]) -> str:
    """A tag list in range and angle, for tags at the region's height."""
    placed = [tag for tag in tags if tag.position_m]
    rows = zip(placed, *range_and_angle(tag_points(placed)), strict=True)
    return "epc,range_m,angle_deg\n" + "".join(f"{t.epc},{r:.2f},{a:.1f}\n" for t, r, a in rows)
