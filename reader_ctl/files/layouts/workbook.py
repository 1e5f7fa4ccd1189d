"""Excel workbooks (.xlsx)."""

import io
import logging
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import date, datetime, time
from itertools import chain, islice
from pathlib import Path
from typing import Any

from reader_ctl.errors import InputError
from reader_ctl.files.layouts import numbered
from reader_ctl.files.layouts.base import (
    HEADER_WITHIN_ROWS,
    NoKeyColumn,
    NumberCell,
    Source,
    Table,
    data_rows,
)
from reader_ctl.files.text import MEGABYTE

_MAX_ROWS = 1_048_576  # Excel's own limit.

log = logging.getLogger(__name__)


def read(source: Source) -> Table | None:
    if not source.data.startswith(b"PK\x03\x04"):
        return None
    import openpyxl

    path = source.path
    file = io.BytesIO(source.data)
    with _reported(path), warnings.catch_warnings(action="ignore"):
        if sum(part.file_size for part in zipfile.ZipFile(file).infolist()) > source.max_bytes:
            raise InputError(f"{path}: over {source.max_bytes / MEGABYTE:g} MB once unpacked")
        sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
    found = []
    for order, sheet in enumerate(s for s in sheets if s.sheet_state == "visible"):
        rows = _rows(path, sheet)
        top = list(islice(rows, HEADER_WITHIN_ROWS))
        for number, cells in top:
            if judged := source.header.judge(cells):
                rank = -judged[0], order, number
                found.append((rank, sheet.title, judged[1], cells, chain(top[number:], rows)))
    for sheet in () if found else sheets[:1]:
        rows = _rows(path, sheet)
        top = list(islice(rows, HEADER_WITHIN_ROWS))
        if (first := numbered.first_data_row(source, top)) is not None:
            return numbered.table_of(source, top, first, rows)
    if not found:
        raise NoKeyColumn(f"{path}: no sheet has a header that names {source.header.need}")
    (_, _, number), title, key, headings, body = min(found, key=lambda entry: entry[0])
    if others := dict.fromkeys(entry[1] for entry in found if entry[1] != title):
        log.warning("%s: only the sheet %s is read, and not %s", path, title, ", ".join(others))
    return Table(path, number, headings, data_rows(path, headings, key, body))


@contextmanager
def _reported(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # The library lets whatever a malformed file causes through.
        raise InputError(
            f"{path}: not an .xlsx workbook, or a damaged one ({error}); save it as .xlsx or CSV"
        ) from error


def _rows(path: Path, sheet: Any) -> Iterator[tuple[int, Sequence[str]]]:
    with _reported(path):
        sheet.reset_dimensions()  # Some programs state them wrongly.
        for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
            if number > _MAX_ROWS:
                raise InputError(f"{path}: more than the limit of {_MAX_ROWS:,} rows")
            yield number, [_text(value) for value in values]


def _text(value: object) -> str:
    if isinstance(value, datetime | time):
        return value.isoformat(timespec="milliseconds" if value.microsecond else "seconds")
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, int | float):
        return NumberCell(value)
    return "" if value is None else str(value).strip()
