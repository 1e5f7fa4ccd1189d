"""One column's cells, and the values in them."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from reader_ctl.errors import InputError
from reader_ctl.files.headings import Meaning, Role, Stated
from reader_ctl.files.layouts.base import Table, plain
from reader_ctl.files.table import parse_number
from reader_ctl.model.units import Floats

_NO_VALUE = {"", "na", "nan", "nv", "null", "none", "nil", "unknown", "notavailable", "missing"}
_WITH_UNIT = re.compile(r"(.*[\d.,]) ?([^\W\d_]+|°)")

T = TypeVar("T")


class Unfit(Exception):
    """A column's values are not those of its role. The text says why."""


@dataclass(eq=False)
class Column:
    """A column that may have `role`. `unit` is its heading's, until its values have settled it."""

    table: Table
    role: Role
    index: int
    meaning: Meaning
    stated: Stated | None
    rows: Sequence[int]
    cells: Sequence[str]
    unit: str | None
    doubts: list[str] = field(default_factory=list)

    @property
    def heading(self) -> str:
        return self.table.headings[self.index]

    @property
    def unit_is_stated(self) -> bool:
        return bool(self.stated and self.stated.unit)

    def refuse(self, place: int, cause: str) -> InputError:
        return InputError(f"{self.table.path}, row {self.rows[place]}: {cause}")

    def parsed(self, parse: Callable[[str], T]) -> list[T]:
        """Each cell's value. A few bad cells are refused; with most bad, the column is unfit."""
        values, faults = {}, {}
        for text in dict.fromkeys(self.cells):
            try:
                values[text] = parse(text)
            except ValueError as error:
                faults[text] = str(error)
        if not faults:
            return [values[text] for text in self.cells]
        bad = [place for place, text in enumerate(self.cells) if text in faults]
        if 2 * len(bad) > sum(not is_blank(text) for text in self.cells):
            raise Unfit(f"row {self.rows[bad[0]]}: {faults[self.cells[bad[0]]]}")
        raise self.refuse(bad[0], faults[self.cells[bad[0]]])

    def numbers(self, decimal_comma: bool = False) -> Floats:
        """NaN where there is no value. A unit in the cells counts as one in the heading."""

        def number(written: str) -> float:
            if is_blank(written):
                return np.nan
            text = written
            if (match := _WITH_UNIT.fullmatch(text)) and (unit := self.role.unit_named(match[2])):
                text = match[1]
                self.unit = self.unit or unit
                if unit != self.unit:
                    raise ValueError(f"{self.heading} is {written!r}, but otherwise in {self.unit}")
            try:
                return parse_number(text, decimal_comma or self.table.decimal_comma)
            except ValueError as error:
                raise ValueError(f"{self.heading} is {written[:40]!r}, {error}") from error

        return np.array(self.parsed(number), float)


def is_blank(cell: str) -> bool:
    return not cell[:1].isdigit() and plain(cell) in _NO_VALUE
