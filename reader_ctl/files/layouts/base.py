"""What every layout takes and gives."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from reader_ctl.errors import InputError
from reader_ctl.files.text import text_of

HEADER_WITHIN_ROWS = 50
MAX_COLUMNS = 2000
COMMENT = ("//", "#")

_ERROR_CELL = re.compile(r"#(N/?[AV]|[A-Z/0]+[!?]|#+)")

Rows = Iterable[tuple[int, Sequence[str]]]
"""Each row's number in the file, and its cells."""


class NoKeyColumn(InputError):
    """Nothing names the column that every row must fill."""


class NumberCell(str):
    """A cell that a spreadsheet holds as a number, so that it has lost any leading zeros."""

    __slots__ = ()


@dataclass(frozen=True)
class Header:
    """How to know the header among titles and data.

    Attributes:
        judge: For a row that could be the header, how much it is like one, and the index of the
            column that every row must fill. Otherwise None.
        need: What a header must name, and the remedy, as the end of a message.
        has_epcs: Every row has an EPC, by which it is known even under no header.
        key_place: The EPC's column, from 0, if the user has given it by its place.
    """

    judge: Callable[[Sequence[str]], tuple[int, int] | None]
    need: str
    has_epcs: bool = False
    key_place: int | None = None


@dataclass(frozen=True)
class Source:
    path: Path
    data: bytes
    header: Header
    max_bytes: int

    @cached_property
    def text(self) -> str:
        return text_of(self.path, self.data)


@dataclass(frozen=True)
class Table:
    """`rows` can be gone through once, and a row may end early.

    Attributes:
        decimal_comma: A comma in a number can only mark its decimals.
        mixed: Its rows are records of several kinds, such as reads among heartbeats.
        ends_mid_line: Its writer may have been stopped in the last row.
    """

    path: Path
    header_row: int
    headings: Sequence[str]
    rows: Rows
    decimal_comma: bool = False
    mixed: bool = False
    ends_mid_line: bool = False


def plain(heading: str) -> str:
    """Without case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", heading.lower().replace("°", "deg"))


def is_epc(cell: str, least_digits: int = 16) -> bool:
    """Hex, perhaps in groups. By default it must be too long to be a time or a count."""
    digits = re.sub(r"^b?['\"]|^0x|['\"]$|[ :-]", "", cell.strip(), flags=re.IGNORECASE)
    is_hex = len(digits) >= least_digits and re.fullmatch("(?:[0-9A-Fa-f]{4})+", digits)
    return bool(is_hex) and not (digits.isdigit() and least_digits > 4 and len(digits) < 24)


def place_heading(index: int) -> str:
    """For a column that has none."""
    return f"column {index + 1}"


def data_rows(
    path: Path, headings: Sequence[str], key: int, rows: Rows
) -> Iterator[tuple[int, Sequence[str]]]:
    """Without empty rows, rows of dashes, comments, and the header where files were joined."""
    named = [plain(heading) for heading in headings if plain(heading)]
    key_heading = plain(headings[key])
    length = len(headings[key].strip())
    for number, cells in rows:
        if not "".join(cells).strip().strip(" -–—=") or _is_comment(cells, key == 0):
            continue
        keyed = cells[key].strip() if key < len(cells) else ""
        if len(keyed) == length and plain(keyed) == key_heading:
            if [plain(cell) for cell in cells if plain(cell)] != named:
                raise InputError(
                    f"{path}, row {number}: another header begins; split the file here"
                )
            continue
        yield number, cells


def _is_comment(cells: Sequence[str], leads_with_key: bool) -> bool:
    """Neither a spreadsheet's #N/A nor a label such as #1 may make a row vanish."""
    first = cells[0].strip()
    if not first.startswith(COMMENT) or _ERROR_CELL.fullmatch(first):
        return False
    return leads_with_key or not "".join(cells[1:]).strip() or first.startswith(("//", "# "))
