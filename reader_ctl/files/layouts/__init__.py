"""The ways in which a file may lay out a table. A new one is a module here, named in `_LAYOUTS`.

Each has `read(source: Source) -> Table | None`, and gives None for a file that is not its kind.
"""

from importlib import import_module
from pathlib import Path

from reader_ctl.files.layouts.base import HEADER_WITHIN_ROWS, Header, NoKeyColumn, Source, Table
from reader_ctl.files.text import read_bytes

_LAYOUTS = ("workbook", "json_records", "xml_records", "sllurp_console", "labelled", "delimited")


def open_table(path: Path, header: Header, max_bytes: int) -> Table:
    source = Source(path, read_bytes(path, max_bytes), header, max_bytes)
    for name in _LAYOUTS:
        table: Table | None = import_module(f"{__name__}.{name}").read(source)
        if table:
            return table
    raise NoKeyColumn(
        f"{path}: no header in the first {HEADER_WITHIN_ROWS} lines names {header.need}"
    )
