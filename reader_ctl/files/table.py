"""Tables whose columns have fixed names, and the numbers in their cells."""

import logging
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from unicodedata import normalize

from reader_ctl.errors import InputError
from reader_ctl.files.layouts import open_table
from reader_ctl.files.layouts.base import Header, plain

_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")

log = logging.getLogger(__name__)


def parse_number(written: str, decimal_comma: bool) -> float:
    """Raises ValueError, whose text says what is wrong with the cell."""
    text = normalize("NFKC", written).replace("\u2212", "-").replace("\u2013", "-").lstrip("'")
    if not _NUMBER.fullmatch(text) or not math.isfinite(value := float(text.replace(",", "."))):
        raise ValueError("which is not a number")
    if not decimal_comma and re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text):
        raise ValueError(
            "where the comma could mark decimals or thousands; "
            "write it with a decimal point and no separator"
        )
    return value


@dataclass(frozen=True)
class Row:
    """One line's cells, trimmed, under the names that the caller gave the columns."""

    path: Path
    line: int
    cells: dict[str, str]
    decimal_comma: bool

    def refuse(self, cause: str) -> InputError:
        return InputError(f"{self.path}, row {self.line}: {cause}")

    def number(self, column: str) -> float | None:
        """The cell's value, or None where it is empty or the column is absent."""
        text = self.cells.get(column, "")
        try:
            return parse_number(text, self.decimal_comma) if text else None
        except ValueError as error:
            raise self.refuse(f"{column} is {text[:40]!r}, {error}") from error


def read_rows(
    path: Path, columns: Mapping[str, Sequence[str]], required: Sequence[str], max_bytes: int
) -> Iterator[Row]:
    """The rows under the line that names every required column.

    `columns` maps each wanted column to its other spellings. Case, spaces and punctuation in a
    heading don't count, so "Gain (dB)" is `gain_db`. Titles, comments, empty rows and further
    columns are passed over.
    """
    spellings = {plain(s): name for name, others in columns.items() for s in (name, *others)}

    def judge(headings: Sequence[str]) -> tuple[int, int] | None:
        names = [spellings.get(plain(heading)) for heading in headings]
        return (
            (len(set(names) - {None}), names.index(required[0]))
            if set(required) <= set(names)
            else None
        )

    need = f"{' and '.join(required)}; add a row of column names"
    table = open_table(path, Header(judge, need), max_bytes)
    if not judge(table.headings):
        raise InputError(f"{path}: nothing in it names {need}")
    headings = [plain(heading) for heading in table.headings]
    wanted = {i: spellings[h] for i, h in enumerate(headings) if h in spellings}
    if len(set(wanted.values())) < len(wanted):
        twice = max(wanted.values(), key=list(wanted.values()).count)
        raise InputError(f"{path}, row {table.header_row}: two columns give {twice}; remove one")
    absent = [spelling for spelling, name in spellings.items() if name not in wanted.values()]
    for heading in (h for h in headings if h not in spellings):
        for close in get_close_matches(heading, absent, n=1, cutoff=0.75):
            meant = spellings[close]
            log.warning("%s: the column %s is ignored; did you mean %s?", path, heading, meant)
    for line, cells in table.rows:
        found = {name: cells[i].strip() for i, name in wanted.items() if i < len(cells)}
        yield Row(path, line, found, table.decimal_comma)
