"""Delimited text, as spreadsheets and vendors' tools save it."""

import csv
import io
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice

from reader_ctl.errors import InputError
from reader_ctl.files.layouts.base import (
    COMMENT,
    HEADER_WITHIN_ROWS,
    MAX_COLUMNS,
    Source,
    Table,
    data_rows,
)

_DELIMITERS = ",;\t|"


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
        return None
    _, commented, number, _, delimiter, key, headings = min(found)
    if commented:  # ItemTest heads its rows with a comment, and separates the two differently.
        sample = [row for row in top[number : number + 20] if row.strip()]
        delimiter = max(";\t|," + delimiter, key=lambda d: sum(d in row for row in sample))
    body = chain(top[number:], lines)
    headings = [heading.strip() for heading in headings]

    def split() -> Iterator[tuple[int, Sequence[str]]]:
        reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            for cells in reader:
                yield number + reader.line_num, cells
        except csv.Error as error:
            place = f"{source.path}, at or before row {number + reader.line_num}"
            raise InputError(f"{place}: broken quoting: {error}") from error

    def rows() -> Iterator[tuple[int, Sequence[str]]]:
        for row, cells in data_rows(source.path, headings, key, split()):
            if len(cells) > len(headings) and "".join(cells[len(headings) :]).strip():
                raise InputError(
                    f"{source.path}, row {row}: {len(cells)} cells under {len(headings)} headings; "
                    "with decimal commas, separate the cells with semicolons"
                )
            yield row, cells

    unended = not source.text.endswith("\n")
    return Table(source.path, number, headings, rows(), delimiter != ",", ends_mid_line=unended)
