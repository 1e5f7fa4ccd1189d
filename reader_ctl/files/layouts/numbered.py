"""Rows under no header that we understand. The user names their columns by place, from 1."""

import re
from collections.abc import Sequence
from itertools import chain

from reader_ctl.errors import InputError
from reader_ctl.files.layouts.base import Rows, Source, Table, data_rows, is_epc, place_heading

_HEX_RUN = re.compile(r"^(?:[0-9A-F]{4})+$|[0-9A-F]{10}|(?:[0-9A-F]{2,4} ){5}", re.IGNORECASE)
_SHOWN_CELLS = 24
_SHOWN_LETTERS = 40


def first_data_row(source: Source, top: Sequence[tuple[int, Sequence[str]]]) -> int | None:
    """The index in `top` of the first row that holds an EPC where one is expected."""
    if not source.header.has_epcs:
        return None
    key = source.header.key_place
    for index, (_, cells) in enumerate(top):
        if any(map(is_epc, cells)) if key is None else key < len(cells) and is_epc(cells[key], 4):
            return index
    return None


def table_of(
    source: Source, top: Sequence[tuple[int, Sequence[str]]], first: int, rest: Rows
) -> Table:
    """The rows from `top[first]` on. With no place given, only a bare list of EPCs is taken.

    A row just above them with as many cells is their header, in words that we may not know.
    """
    path = source.path
    key = source.header.key_place
    number, cells = top[first]
    headings = [place_heading(place) for place in range(len(cells))]
    if key is None:
        filled = [place for place, cell in enumerate(cells) if cell.strip()]
        if len(filled) > 1:
            raise _refusal(source, number, cells)
        key = filled[0]
        headings = [""] * key + ["epc"]
    # A mistyped or short EPC in the first rows must not pass for a title.
    while first and _HEX_RUN.search("".join(top[first - 1][1][key : key + 1])):
        first -= 1
    above = top[first - 1][1] if first else ()
    if source.header.key_place is not None and len(above) == len(headings) > 1:
        headings = [word.strip() or place for word, place in zip(above, headings, strict=True)]
    rows = data_rows(path, headings, key, chain(top[first:], rest))
    return Table(path, top[first][0] - 1, headings, rows)


def _refusal(source: Source, number: int, cells: Sequence[str]) -> InputError:
    shown = (f"{n}: {cell[:_SHOWN_LETTERS]}" for n, cell in enumerate(cells[:_SHOWN_CELLS], 1))
    key = next(n for n, cell in enumerate(cells, 1) if is_epc(cell))
    return InputError(
        f"{source.path}: no header names {source.header.need}. `survey` and `import` also take "
        f"each column's place, as in --column epc={key}. The cells of row {number} are "
        + " | ".join(shown)
    )
