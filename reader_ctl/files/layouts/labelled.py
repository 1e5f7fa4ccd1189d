"""Lines that label each value, as an Alien reader's do: `Tag:E200 3411, Count:3, Ant:0`."""

import io
import re
from collections.abc import Iterator
from itertools import islice

from reader_ctl.files.layouts.base import COMMENT, HEADER_WITHIN_ROWS, Source, Table
from reader_ctl.files.layouts.records import table_of

_LABEL = re.compile(
    r"(?:(?:^|[,;\t|]) ?([A-Za-z][A-Za-z_ ()]{0,30})| ([A-Za-z][A-Za-z_]{0,30}) ?)[:=]"
)


def read(source: Source) -> Table | None:
    top = [fields for _, fields in islice(_lines(source.text[:100_000]), HEADER_WITHIN_ROWS)]
    # Most lines must be so, or a title above an ordinary table would pass.
    if 2 * sum(len(f) > 1 and bool(source.header.judge(list(f))) for f in top) <= len(top):
        return None
    return table_of(source.path, _lines(source.text))


def _lines(text: str) -> Iterator[tuple[int, dict[str, str]]]:
    for number, line in enumerate(io.StringIO(text), 1):
        if (line := line.strip()) and not line.startswith((*COMMENT, "(No Tags)")):
            parts = _LABEL.split(line)
            labels = [(a or b).strip() for a, b in zip(parts[1::3], parts[2::3], strict=True)]
            values = [value.strip(" ,;") for value in parts[3::3]]
            yield number, dict(zip(labels, values, strict=True))
