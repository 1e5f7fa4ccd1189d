"""EPCs as people and programs write them."""

import base64
import re
from binascii import crc_hqx

from reader_ctl.errors import InputError
from reader_ctl.files.cells import Column
from reader_ctl.files.columns import Columns
from reader_ctl.files.headings import Role
from reader_ctl.files.layouts.base import NumberCell

EPC = Role(
    "epc",
    names="epc hex, epc, id hex, tag id, uii, electronic product code",
    vague="tag, id, rfid",
    neutral="96 128 code string number no report read reads tags",
    never="tid length len bits count prefix filter mask uri urn unique total crc type name ascii "
    "antenna ant reader rospec spec",
    units={"hex": "", "base64": ""},
)

_WRAPPED = re.compile(r"""(?:[bB]|=)?(['"])(.*)\1|'(.*)""")
_CRC_RESIDUE = 0x1D0F
_RETYPE = "format the column as text, then enter or import the EPCs again"


def take_epcs(columns: Columns) -> list[str]:
    """Each row's EPC, as upper-case hex."""
    epcs = columns.take(EPC, _epcs)
    columns.require(EPC)
    if epcs is None and columns.rows:
        raise InputError(
            f"{columns.path}: the column {columns.candidates[EPC][0].heading} is empty"
        )
    likeliest = columns.candidates[EPC][0]
    if (
        epcs
        and likeliest in columns.unfit
        and columns.taken[EPC].meaning.vague > likeliest.meaning.vague
    ):
        raise InputError(f"{columns.path}, {columns.unfit[likeliest]}")  # Or `id` would stand in.
    return epcs or []


def _epcs(column: Column) -> list[str]:
    # An R700's `epc` is base64, in which 96 bits take 16 characters.
    is_r700 = {"inventory", "event"} <= column.meaning.words and column.unit is None
    if is_r700 and not all(re.fullmatch(r"[0-9A-Fa-f]{24,}", cell) for cell in column.cells):
        column.unit = "base64"
    if column.unit == "base64":
        return column.parsed(_from_base64)
    column.unit = None
    return column.parsed(_from_hex)


def _from_base64(written: str) -> str:
    try:
        data = base64.b64decode(
            written.rstrip("=") + "=" * (-len(written.rstrip("=")) % 4), b"-_", validate=True
        )
    except ValueError as error:
        raise ValueError(f"the EPC {written[:40]!r} is not base64") from error
    return _from_hex("0x" + data.hex())


def _from_hex(written: str) -> str:
    if not written:
        raise ValueError("it has no EPC; start a row that is only a note with #")
    wrapped = _WRAPPED.fullmatch(written)
    text = ((wrapped[2] or wrapped[3] or "") if wrapped else written).upper()
    if isinstance(written, NumberCell) or re.fullmatch(r"\d+([.,]\d+E\+?|E\+)\d+|\d+[.,]0+", text):
        raise ValueError(
            f"a spreadsheet turned the EPC into the number {written} and lost its digits; {_RETYPE}"
        )
    epc = re.sub(r"^0X|[\s:-]", "", text)
    if not re.fullmatch(r"[0-9A-F]{1,124}", epc):
        raise ValueError(f"the EPC {written[:40]!r} is not 4 to 124 hex digits")
    if len(epc) % 4:
        raise ValueError(
            f"the EPC {written} has {len(epc)} digits, but EPCs come in groups of 4; "
            f"if a spreadsheet dropped leading zeros, {_RETYPE}"
        )
    return _without_pc_and_crc(epc)


def _without_pc_and_crc(digits: str) -> str:
    """Some readers log a tag's whole reply. The PC's length and the CRC must both fit."""
    reply = bytes.fromhex(digits)
    words = reply[0] >> 3
    if words and len(reply) == 2 * words + 4 and crc_hqx(reply, 0xFFFF) == _CRC_RESIDUE:
        return digits[4:-4]
    return digits
