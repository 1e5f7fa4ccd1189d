"""The rows on an SQLite file's pages, found without its tables' trees or its schema.

SQLite itself loses every row below a broken page, which in a file that is cut short may be all.
The layout is that of sqlite.org/fileformat2.html.
"""

import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

Value = int | float | str | None

_USUAL_PAGE_BYTES = 4096
_LOG_HEADER_BYTES, _FRAME_HEADER_BYTES = 32, 24
_TABLE_LEAF = b"\x0d"
_REAL, _ZERO, _ONE, _FIRST_STRING = 7, 8, 9, 12
_NUMBER_BYTES = 0, 1, 2, 3, 4, 6, 8, 8, 0, 0


def rows(path: Path) -> Iterator[tuple[int, list[Value]]]:
    """The rowid and values of each row of any table. A text that leaves its page is cut there."""
    data = memoryview(path.read_bytes())
    size = int.from_bytes(data[16:18])
    if size.bit_count() != 1 or size < 512:
        size = _USUAL_PAGE_BYTES
    pages = {n: data[start : start + size] for n, start in enumerate(range(0, len(data), size), 1)}
    with suppress(OSError):
        pages |= _logged(Path(f"{path.resolve()}-wal").read_bytes(), size)
    _remove_free(pages)
    for page in map(bytes, pages.values()):
        if page.startswith(_TABLE_LEAF):
            for place in range(8, 8 + 2 * min(int.from_bytes(page[3:5]), size // 6), 2):
                with suppress(IndexError, ValueError, struct.error):
                    yield _row(page, int.from_bytes(page[place : place + 2]), size)


def _logged(log: bytes, size: int) -> dict[int, memoryview]:
    """The committed pages of a write-ahead log."""
    committed: dict[int, memoryview] = {}
    pending = {}
    frame_bytes = _FRAME_HEADER_BYTES + size
    for start in range(_LOG_HEADER_BYTES, len(log) - frame_bytes + 1, frame_bytes):
        frame = memoryview(log)[start : start + frame_bytes]
        if frame[8:16] == log[16:24]:  # With other salts, it is from before the last checkpoint.
            pending[int.from_bytes(frame[:4])] = frame[_FRAME_HEADER_BYTES:]
            if any(frame[4:8]):
                committed |= pending
                pending = {}
    return committed


def _remove_free(pages: dict[int, memoryview]) -> None:
    """A free page may still hold rows that were deleted."""
    trunk = pages.pop(int.from_bytes(pages.pop(1, b"")[32:36]), None)
    while trunk and (count := int.from_bytes(trunk[4:8])) < len(trunk) // 4:
        for place in range(8, 8 + 4 * count, 4):
            pages.pop(int.from_bytes(trunk[place : place + 4]), None)
        trunk = pages.pop(int.from_bytes(trunk[:4]), None)


def _row(page: bytes, place: int, size: int) -> tuple[int, list[Value]]:
    length, place = _varint(page, place)
    rowid, start = _varint(page, place)
    header_bytes, place = _varint(page, start)
    at = start + header_bytes
    values: list[Value] = []
    while place < start + min(header_bytes, 100):
        kind, place = _varint(page, place)
        count = (kind - _FIRST_STRING) // 2 if kind >= _FIRST_STRING else _NUMBER_BYTES[kind]
        values.append(_value(kind, page[at : at + count]))
        at += count
    overflows = length > size - 35
    if at != start + length or (at > len(page) and not overflows):
        raise ValueError("the row is garbled or cut")
    return rowid, values


def _value(kind: int, data: bytes) -> Value:
    if kind >= _FIRST_STRING:
        return data.decode(errors="replace")
    if kind == _REAL:
        return float(struct.unpack(">d", data)[0])
    if kind in (_ZERO, _ONE):
        return kind - _ZERO
    return int.from_bytes(data, signed=True) if kind else None


def _varint(page: bytes, start: int) -> tuple[int, int]:
    """The number, and where it ends. None of a run's takes all nine bytes."""
    value = 0
    for place in range(start, start + 8):
        value = value << 7 | page[place] & 0x7F
        if page[place] < 0x80:
            return value, place + 1
    raise ValueError("the number is too long")
