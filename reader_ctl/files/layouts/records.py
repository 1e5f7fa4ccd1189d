"""A table made of records, each of which names its own fields."""

import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from reader_ctl.errors import InputError
from reader_ctl.files.layouts.base import MAX_COLUMNS, Table

_MAX_DEPTH = 12
_MAX_CELLS = 50_000_000


def table_of(path: Path, records: Iterable[tuple[int, object]]) -> Table:
    """A nested field is headed `outer.inner`. A list of records gives a row for each."""
    columns: dict[str, int] = {}
    rows = []
    size = 0
    for number, record in records:
        for fields in _flattened(record, "", {}, _MAX_DEPTH):
            places = [columns.setdefault(heading, len(columns)) for heading in fields]
            size += len(columns)
            if len(columns) > MAX_COLUMNS or size > _MAX_CELLS:
                raise InputError(
                    f"{path}, row {number}: over the limit of {MAX_COLUMNS:,} names of fields or "
                    f"{_MAX_CELLS:,} cells"
                )
            cells = [""] * len(columns)
            for place, text in zip(places, fields.values(), strict=True):
                cells[place] = text
            rows.append((number, cells))
    return Table(path, 1, list(columns), rows, mixed=True)


def _flattened(
    record: object, name: str, outer: dict[str, str], depth: int
) -> Iterator[dict[str, str]]:
    fields = dict(outer)
    batches: list[tuple[str, list[object]]] = []

    def gather(value: object, name: str, depth: int) -> None:
        if isinstance(value, dict):
            for key, inner in value.items() if depth > 0 else ():
                gather(inner, f"{name}.{key}" if name else str(key), depth - 1)
        elif isinstance(value, list | tuple):
            if any(isinstance(item, dict | list) for item in value):
                batches.append((name, list(value)))
            else:
                fields[name] = ", ".join(map(str, value))  # With spaces, two EPCs would be one.
        elif value is not None:
            fields[name] = sys.intern(str(value))

    gather(record, name, depth)
    if not batches or depth <= 0:
        yield fields
        return
    for batch_name, batch in batches:
        for item in batch:
            yield from _flattened(item, batch_name, fields, depth - 1)
