"""Delimited text as spreadsheets and vendors' tools save it."""

import csv
import io
import logging
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import islice
from pathlib import Path

from reader_ctl.errors import InputError
from reader_ctl.files.text import read_text

_DELIMITERS = ",;\t|"
_COMMENT = ("//", "#")
_HEADER_WITHIN_LINES = 50
_ERROR_CELL = re.compile(r"#(N/?[AV]|[A-Z/0]+[!?]|#+)")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")

log = logging.getLogger(__name__)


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
        text = self.cells.get(column, "").replace("\u2212", "-").lstrip("'")
        if not text:
            return None
        if not _NUMBER.fullmatch(text) or not math.isfinite(value := float(text.replace(",", "."))):
            raise self.refuse(f"{column} is {text[:40]!r}, which is not a number")
        if not self.decimal_comma and re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text):
            raise self.refuse(
                f"{column} is {text!r}, where the comma could mark decimals or thousands; "
                "write it with a decimal point and no separator"
            )
        return value


def read_rows(
    path: Path, columns: Mapping[str, Sequence[str]], required: Sequence[str], max_bytes: int
) -> Iterator[Row]:
    """The rows under the first line that names every required column.

    `columns` maps each wanted column to its other spellings. Case, spaces and punctuation in a
    heading don't count, so "Range (m)" is `range_m`. Titles, comments, empty rows and further
    columns are passed over.
    """
    text = read_text(path, max_bytes)
    spellings = {_plain(s): name for name, others in columns.items() for s in (name, *others)}
    lines = io.StringIO(text)
    try:
        header_line, headings, delimiter = _find_header(path, lines, spellings, required)
        body_start = lines.tell()
        if delimiter is None:
            # ItemTest heads its rows with a comment, and separates the two differently.
            sample = "".join(islice(lines, 20))
            delimiter = max(";\t|,", key=lambda d: min(sample.count(d), sample.count("\n")))
            lines.seek(body_start)
        wanted = {i: spellings[h] for i, h in enumerate(headings) if h in spellings}
        if len(set(wanted.values())) < len(wanted):
            twice = max(wanted.values(), key=list(wanted.values()).count)
            raise InputError(f"{path}, row {header_line}: two columns give {twice}; remove one")
        absent = [spelling for spelling, name in spellings.items() if name not in wanted.values()]
        for heading in (h for h in headings if h not in spellings):
            for close in get_close_matches(heading, absent, n=1, cutoff=0.75):
                log.warning(
                    "%s: the column %s is ignored; did you mean %s?",
                    path,
                    heading,
                    spellings[close],
                )
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
        for cells in reader:
            if not "".join(cells).strip() or _is_comment(cells, wanted.get(0) in required):
                continue
            found = {name: cells[i].strip() for i, name in wanted.items() if i < len(cells)}
            row = Row(path, header_line + reader.line_num, found, delimiter != ",")
            if spellings.get(_plain(found.get(required[0], ""))) == required[0]:
                continue  # The header again, where files were joined.
            if "".join(cells[len(headings) :]).strip():
                raise row.refuse(
                    f"{len(cells)} cells under {len(headings)} headings; with decimal commas, "
                    "separate the cells with semicolons"
                )
            yield row
    except csv.Error as error:
        line = text.count("\n", 0, lines.tell())
        raise InputError(f"{path}, at or before row {line}: broken quoting: {error}") from error


def _find_header(
    path: Path, lines: io.StringIO, spellings: Mapping[str, str], required: Sequence[str]
) -> tuple[int, list[str], str | None]:
    for number, line in enumerate(islice(lines, _HEADER_WITHIN_LINES), 1):
        if commented := line.lstrip('" ').startswith(_COMMENT):
            line = line.replace('"', "")  # A spreadsheet saves such a header as one quoted cell.
        splits = {
            d: [_plain(cell) for cell in next(csv.reader([line], delimiter=d), [])]
            for d in _DELIMITERS
        }
        delimiter = max(splits, key=lambda d: (sum(h in spellings for h in splits[d]), d in line))
        if set(required) <= {spellings.get(heading) for heading in splits[delimiter]}:
            return number, splits[delimiter], None if commented else delimiter
    raise InputError(
        f"{path}: no header in the first {_HEADER_WITHIN_LINES} lines names "
        f"{' and '.join(required)}; add a row of column names"
    )


def _is_comment(cells: Sequence[str], leads_with_key: bool) -> bool:
    """Neither a spreadsheet's #N/A nor a label such as #1 may make a row vanish."""
    first = cells[0].strip()
    if not first.startswith(_COMMENT) or _ERROR_CELL.fullmatch(first):
        return False
    return leads_with_key or len(cells) == 1 or first.startswith(("//", "# "))


def _plain(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower().replace("°", "deg"))
