"""The columns of a tag list that give a tag its own figures and axis."""

import math
from dataclasses import replace

from reader_ctl.files.cells import Column, is_blank
from reader_ctl.files.columns import Columns
from reader_ctl.files.headings import Role
from reader_ctl.files.layouts.base import plain
from reader_ctl.files.tag_places import RANGE, X, Y, Z
from reader_ctl.model.tag_axis import Axis, as_axis
from reader_ctl.model.tags import FIGURES
from reader_ctl.model.units import Floats

SENSITIVITY = Role("sensitivity", "sensitivity", units={"dbm": ""}, strict=True)
MIN_SIR = Role("min_sir", "min sir, minimum sir", units={"db": ""}, strict=True)
EFFICIENCY = Role("backscatter_efficiency", "backscatter efficiency", strict=True)
AXIS = Role("axis", "axis", vague="orientation", neutral="dipole", strict=True)
FIGURE_ROLES = SENSITIVITY, MIN_SIR, EFFICIENCY

# The limits of the same keys in a scenario's [tag].
_FIGURE_LIMITS = {SENSITIVITY: (-100, 20), MIN_SIR: (-20, 100), EFFICIENCY: (1e-9, 1)}


def take_figures(columns: Columns) -> list[dict[str, float | None]]:
    """For each row, the tag's own `FIGURES`."""
    rows = zip(*(_numbers(columns, role) for role in FIGURE_ROLES), strict=True)
    return [dict(zip(FIGURES, row, strict=True)) for row in rows]


def _numbers(columns: Columns, role: Role) -> list[float | None]:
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


def take_axes(columns: Columns) -> list[Axis | None]:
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
