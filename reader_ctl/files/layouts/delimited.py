"""Delimited text, as spreadsheets and vendors' tools save it."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice

from reader_ctl.errors import InputError
from reader_ctl.files.layouts import numbered
from reader_ctl.files.layouts.base import (
    COMMENT,
    HEADER_WITHIN_ROWS,
    MAX_COLUMNS,
    Source,
    Table,
    data_rows,
    place_heading,
)

_DELIMITERS = ",;\t|"
_SAMPLE_ROWS = 20
_DECIMAL_POINT = re.compile(r"[-+]?\d+\.\d+")

_Rows = Iterator[tuple[int, Sequence[str]]]


def read(source: Source) -> Table | None:
    lines = io.StringIO(source.text)
    top = list(islice(lines, HEADER_WITHIN_ROWS + 20))
    found = []
    for number, line in enumerate(top[:HEADER_WITHIN_ROWS], 1):
        if commented := line.lstrip('" ').startswith(COMMENT):
            line = line.replace('"', "").lstrip("/# ")  # A spreadsheet quotes such a line.
        line = line.strip(" \n")
        delimiters = [d for d in _DELIMITERS if d in line] or [","]
        if (
            {len(row.split()) for row in top[number : number + 5] if row.strip()}
            == {len(line.split())}
            != {1}
        ):
            delimiters.append(" ")  # Only then, or any title would fall into headings.
        for order, delimiter in enumerate(delimiters):
            with suppress(csv.Error):
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                if len(cells) <= MAX_COLUMNS and (judged := source.header.judge(cells)):
                    found.append(
                        (-judged[0], commented, number, order, delimiter, judged[1], cells)
                    )
    if not found:
        return _without_header(source)
    _, commented, number, _, delimiter, key, headings = min(found)
    if commented:  # ItemTest heads its rows with a comment, and separates the two differently.
        sample = [row for row in top[number : number + 20] if row.strip()]
        delimiter = max(";\t|," + delimiter, key=lambda d: sum(d in row for row in sample))
    headings = [heading.strip() for heading in headings]
    split = _split(source, chain(top[number:], lines), delimiter, number)
    rows = data_rows(source.path, headings, key, split)
    first_rows = list(islice(rows, _SAMPLE_ROWS))
    headings = headings + _unheaded(first_rows, len(headings), delimiter)
    return _checked(
        source, Table(source.path, number, headings, chain(first_rows, rows)), delimiter
    )


def _without_header(source: Source) -> Table | None:
    """With the delimiter that parts an EPC from the rest. A semicolon wins over a comma."""
    for delimiter in ";\t|, ":
        lines = io.StringIO(source.text)
        rows = _split(source, lines, delimiter, 0)
        with suppress(_BrokenQuoting):
            top = list(islice(rows, HEADER_WITHIN_ROWS))
            if (first := numbered.first_data_row(source, top)) is not None:
                return _checked(source, numbered.table_of(source, top, first, rows), delimiter)
    return None


class _BrokenQuoting(InputError):
    pass


def _split(source: Source, lines: Iterable[str], delimiter: str, lines_before: int) -> _Rows:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for cells in reader:
            yield lines_before + reader.line_num, cells
    except csv.Error as error:
        place = f"{source.path}, at or before row {lines_before + reader.line_num}"
        raise _BrokenQuoting(f"{place}: broken quoting: {error}") from error


def _unheaded(rows: Sequence[tuple[int, Sequence[str]]], headed: int, delimiter: str) -> list[str]:
    """Headings for the further cells that every row has, unless decimal commas could make them."""
    widths = {len(cells) for _, cells in rows}
    has_points = any(_DECIMAL_POINT.fullmatch(cell) for _, cells in rows for cell in cells)
    is_filled = any("".join(cells[headed:]).strip() for _, cells in rows)
    if len(widths) != 1 or not is_filled or (delimiter == "," and not has_points):
        return []
    return [place_heading(index) for index in range(headed, min(widths.pop(), MAX_COLUMNS))]


def _checked(source: Source, table: Table, delimiter: str) -> Table:
    width = len(table.headings)

    def rows() -> _Rows:
        for row, cells in table.rows:
            if len(cells) > width and "".join(cells[width:]).strip():
                raise InputError(
                    f"{source.path}, row {row}: {len(cells)} cells under {width} headings; "
                    "with decimal commas, separate the cells with semicolons"
                )
            yield row, cells

    unended = not source.text.endswith("\n")
    return replace(table, rows=rows(), decimal_comma=delimiter != ",", ends_mid_line=unended)
