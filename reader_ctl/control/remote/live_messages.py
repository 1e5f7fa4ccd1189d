"""What a viewer relies on in each message of the live stream. Other keys and types may come."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from reader_ctl.errors import InputError
from reader_ctl.files.documents import validate

_Count = Annotated[int, Field(ge=0, lt=2**63)]


class _Message(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False)


class _Codebook(_Message):
    name: str
    beam_deg: list[float]


class _Run(_Message):
    run: str
    origin: str
    dwells: _Count
    tags: list[str]
    expected: list[str]
    user_sinr_db: list[float]
    codebooks: list[_Codebook]


class _Read(_Message):
    epc: str


class _Dwell(_Message):
    number: _Count
    codebook: _Count
    codeword: _Count
    start_s: float
    end_s: float
    power_dbm: float
    frequency_mhz: float
    user_sinr_db: list[float | None]
    reads: list[_Read]
    margin_db: list[float | None] = []
    given_up: list[bool] = []


class _Sounding(_Message):
    dwell: _Count
    reason: Literal["start", "retune", "reconnect", "sinr"]
    users: list[_Count]
    raised: list[_Count]
    margin_db: list[float]
    cost_s: float


class _Warning(_Message):
    message: str


class _Fault(_Message):
    cause: str
    status: str = "reconnecting"


class _End(_Fault):
    status: str


_MODELS: dict[str, type[_Message]] = {
    "run": _Run,
    "dwell": _Dwell,
    "sounding": _Sounding,
    "warning": _Warning,
    "fault": _Fault,
    "end": _End,
}


def check_live_message(message: dict[str, Any], header: dict[str, Any]) -> None:
    """`header` is the last `run` message, if one has come."""
    if not isinstance(kind := message.get("type"), str):
        raise InputError("a message has no type")
    if kind in _MODELS:
        validate(_MODELS[kind], message, f"a {kind} message")
    if kind == "dwell" and header and not has_codeword(header, message):
        raise InputError("a dwell names a codeword that the run doesn't have")


def has_codeword(header: dict[str, Any], dwell: dict[str, Any]) -> bool:
    book = header["codebooks"][dwell["codebook"] :][:1]
    return bool(book and dwell["codeword"] < len(book[0]["beam_deg"]))
