"""JSON Lines and JSON, as from Impinj's R700 and Zebra's IoT Connector."""

import json
import logging
import re
from collections.abc import Iterable, Iterator

from reader_ctl.errors import InputError
from reader_ctl.files.layouts.base import Source, Table
from reader_ctl.files.layouts.records import table_of

# The labels are those of a saved stream of server-sent events.
_BETWEEN = re.compile(r"(?:[\s,]|data:|(?:#|//|event:|id:|retry:).*)*+")
_OPENING = re.compile(r'(?:\[\s*)*+\{\s*["}]')
# Numbers stay text, because a time in nanoseconds has more digits than a float.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)

log = logging.getLogger(__name__)


def read(source: Source) -> Table | None:
    if not _OPENING.match(source.text, _next(source.text, 0)):
        return None
    return table_of(source.path, _with_rounds_joined(_records(source)))


def _with_rounds_joined(records: Iterable[tuple[int, object]]) -> Iterator[tuple[int, object]]:
    """In a stream of MAC events, a read's channel stands in the event that began its round."""
    began: dict[str, object] = {}
    for row, record in records:
        if isinstance(record, dict) and record.get("type") == "RoundStart":
            began = record
        elif isinstance(record, dict) and record.get("type") == "TagReadData":
            record["epc"] = record.pop("data", None)
            if isinstance(levels := record.get("rssi"), list):  # One for each receiver.
                record["rssi"] = next(iter(levels), None)
            if record.get("round") == began.get("round"):
                record.setdefault("freq_MHz", began.get("freq_MHz"))
        yield row, record


def _next(text: str, place: int) -> int:
    between = _BETWEEN.match(text, place)
    return between.end() if between else place


def _records(source: Source) -> Iterator[tuple[int, object]]:
    text = source.text
    start = 0
    end = 0
    row = 1
    while (place := _next(text, end)) < len(text):
        if text[place] in "[]":  # Item by item, so that each has its own row number.
            end = place + 1
            continue
        row = row + text.count("\n", start, place)
        start = place
        try:
            record, end = _DECODER.raw_decode(text, place)
        except (ValueError, RecursionError) as error:
            if row > 1 and "\n" not in text[place:].rstrip():
                log.warning("%s, row %d: the last line is broken, and left out", source.path, row)
                return
            raise InputError(f"{source.path}, row {row}: not valid JSON: {error}") from error
        yield row, record
