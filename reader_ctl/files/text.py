"""The one place where a user's bytes become text."""

import codecs
import logging
import stat
from pathlib import Path

from reader_ctl.errors import InputError
from reader_ctl.files.inputs import note_input

MEGABYTE = 1_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

log = logging.getLogger(__name__)


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """The file's content. From now on it counts as one of the command's inputs."""
    note_input(path)
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path}: this is a folder, not a file")
        data = b""
        if status.st_size <= max_bytes:
            with path.open("rb") as file:
                data = file.read(max_bytes + 1)  # A pipe states no size.
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    except ValueError as error:
        raise InputError(f"{str(path)!r}: this is not a file's name") from error
    if max(status.st_size, len(data)) > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes / MEGABYTE:g} MB")
    return data


def read_text(path: Path, max_bytes: int) -> str:
    return text_of(path, read_bytes(path, max_bytes))


def text_of(path: Path, data: bytes) -> str:
    """The file's text with plain newlines, whichever common encoding it was saved in."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(
            f"{path}: this is a workbook or an archive; save it as text, or a table as .xlsx"
        )
    text = _decode(path, data)
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file")
    return _tidied(text)


def decode_head(head: bytes) -> str:
    """The start of any file as text, for a look at what it is."""
    return _tidied(head.decode(_encoding(head), errors="replace"))


def _tidied(text: str) -> str:
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    head = data[:400]
    if encoding == "utf-8" and head.count(0) > len(head) // 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return encoding


def _decode(path: Path, data: bytes) -> str:
    encoding = _encoding(data)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8" or 0 in data:
            raise InputError(f"{path}: not text, or damaged at byte {error.start}") from error
        # Keys, numbers and EPCs are ASCII in every code page, so only labels can be affected.
        line = data.count(b"\n", 0, error.start) + 1
        log.warning("%s, line %d: not UTF-8, so read as Windows-1252", path, line)
        return data.decode("cp1252", errors="replace")


def as_cell(text: str) -> str:
    """For a CSV file: a spreadsheet would run a cell that starts like a formula."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
