"""What sllurp's commands print: each report as a Python list, among other messages."""

import ast
import re
import warnings
from collections.abc import Iterator

from reader_ctl.errors import InputError
from reader_ctl.files.layouts.base import Source, Table
from reader_ctl.files.layouts.records import table_of

_REPORT = re.compile(r"saw tag\(s\): (.*(?:\n .*)*+)")


def read(source: Source) -> Table | None:
    if not _REPORT.search(source.text, 0, 100_000):
        return None
    return table_of(source.path, _reports(source))


def _reports(source: Source) -> Iterator[tuple[int, object]]:
    row, start = 1, 0
    for match in _REPORT.finditer(source.text):
        row = row + source.text.count("\n", start, match.start())
        start = match.start()
        try:
            with warnings.catch_warnings(action="ignore"):
                report = ast.literal_eval(match[1])
        except (ValueError, TypeError, SyntaxError, MemoryError, RecursionError) as error:
            raise InputError(f"{source.path}, row {row}: this report is cut or garbled") from error
        yield row, report
