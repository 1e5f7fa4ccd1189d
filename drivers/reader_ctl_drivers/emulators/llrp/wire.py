"""LLRP 1.0.1 on the reader's side, written apart from sllurp so that the two check each other."""

import struct
from enum import IntEnum
from typing import Any

IMPINJ, ZEBRA = 25882, 161
HEADER = struct.Struct(">HII")
CUSTOM = 1023
PARAMETER_ERROR, FIELD_ERROR, UNSUPPORTED_MESSAGE, UNSUPPORTED_VERSION = 100, 101, 109, 110
DEVICE_ERROR = 401


class Message(IntEnum):
    GET_CAPABILITIES = 1
    GET_CONFIG = 2
    SET_CONFIG = 3
    CLOSE_RESPONSE = 4
    CLOSE = 14
    ADD_ROSPEC = 20
    DELETE_ROSPEC = 21
    START_ROSPEC = 22
    STOP_ROSPEC = 23
    ENABLE_ROSPEC = 24
    DISABLE_ROSPEC = 25
    GET_ROSPECS = 26
    DELETE_ACCESSSPEC = 41
    REPORT = 61
    KEEPALIVE = 62
    EVENT = 63
    ENABLE_EVENTS = 64
    KEEPALIVE_ACK = 72
    ERROR = 100


class Parameter(IntEnum):
    """An Impinj extension is numbered 2000 plus its subtype, and one of Zebra's 4000 plus it."""

    UTC_TIMESTAMP = 128
    GENERAL_CAPABILITIES = 137
    SENSITIVITY_ENTRY = 139
    ANTENNA_PROTOCOLS = 140
    GPIO_CAPABILITIES = 141
    LLRP_CAPABILITIES = 142
    REGULATORY_CAPABILITIES = 143
    BAND_CAPABILITIES = 144
    POWER_ENTRY = 145
    FREQUENCY_INFORMATION = 146
    HOP_TABLE = 147
    FIXED_FREQUENCY_TABLE = 148
    ROSPEC = 177
    BOUNDARY = 178
    START_TRIGGER = 179
    STOP_TRIGGER = 182
    AISPEC = 183
    AISPEC_STOP_TRIGGER = 184
    INVENTORY_SPEC = 186
    KEEPALIVE_SPEC = 220
    ANTENNA_PROPERTIES = 221
    ANTENNA_CONFIGURATION = 222
    RECEIVER = 223
    TRANSMITTER = 224
    REPORT_SPEC = 237
    CONTENT_SELECTOR = 238
    TAG_REPORT = 240
    EPC_DATA = 241
    EVENT_SPEC = 244
    EVENT_STATE = 245
    EVENT_DATA = 246
    ROSPEC_EVENT = 249
    BUFFER_WARNING_EVENT = 250
    EXCEPTION_EVENT = 252
    ANTENNA_EVENT = 255
    CONNECTION_EVENT = 256
    STATUS = 287
    MODE_TABLE = 328
    MODE_ENTRY = 329
    INVENTORY_COMMAND = 330
    FILTER = 331
    MASK = 332
    AWARE_FILTER_ACTION = 333
    UNAWARE_FILTER_ACTION = 334
    RF_CONTROL = 335
    SINGULATION = 336
    AWARE_TARGET = 337
    EPC_MEMORY_SELECTOR = 348
    SEARCH_MODE = 2023
    IMPINJ_SELECTOR = 2050
    ENABLE_PHASE = 2052
    ENABLE_FINE_RSSI = 2053
    PHASE = 2056
    FINE_RSSI = 2057
    ZEBRA_SELECTOR = 4708
    ZEBRA_PHASE = 4709


P = Parameter
Parsed = dict[Parameter, list[tuple[Any, ...]]]

# The fields of each parameter that a client may send. What follows them is further parameters.
_FIELDS = {
    P.ROSPEC: "IBB",
    P.BOUNDARY: "",
    P.START_TRIGGER: "B",
    P.STOP_TRIGGER: "BI",
    P.AISPEC: "HH",  # One antenna.
    P.AISPEC_STOP_TRIGGER: "BI",
    P.INVENTORY_SPEC: "HB",
    P.KEEPALIVE_SPEC: "BI",
    P.ANTENNA_CONFIGURATION: "H",
    P.RECEIVER: "H",
    P.TRANSMITTER: "HHH",
    P.REPORT_SPEC: "BH",
    P.CONTENT_SELECTOR: "H",
    P.EVENT_SPEC: "",
    P.EVENT_STATE: "HB",
    P.INVENTORY_COMMAND: "B",
    P.FILTER: "B",
    P.MASK: "BHH",
    P.AWARE_FILTER_ACTION: "BB",
    P.UNAWARE_FILTER_ACTION: "B",
    P.AWARE_TARGET: "B",
    P.ZEBRA_SELECTOR: "I",
    P.RF_CONTROL: "HH",
    P.SINGULATION: "BHI",
    P.EPC_MEMORY_SELECTOR: "B",
    P.SEARCH_MODE: "H",
    P.IMPINJ_SELECTOR: "",
    P.ENABLE_PHASE: "H",
    P.ENABLE_FINE_RSSI: "H",
}
_EXTENSIONS = {IMPINJ: 2000, ZEBRA: 4000}


class Refusal(Exception):
    def __init__(self, reason: str, code: int = PARAMETER_ERROR) -> None:
        super().__init__(reason)
        self.code = code


def message(kind: int, message_id: int, body: bytes = b"") -> bytes:
    return HEADER.pack(1 << 10 | kind, HEADER.size + len(body), message_id) + body


def pack(kind: Parameter, layout: str = "", *values: int | bytes, then: bytes = b"") -> bytes:
    body = struct.pack(">" + layout, *values) + then
    for vendor, first in reversed(_EXTENSIONS.items()):
        if kind >= first:
            return struct.pack(">HHII", CUSTOM, 12 + len(body), vendor, kind - first) + body
    return struct.pack(">HH", kind, 4 + len(body)) + body


def string(text: str) -> bytes:
    return len(text.encode()).to_bytes(2) + text.encode()


def status(code: int = 0, reason: str = "") -> bytes:
    return pack(P.STATUS, "H", code, then=string(reason))


def parse(data: bytes, extensions: int | None) -> Parsed:
    """The fields of every parameter in `data`, with the extensions of that vendor.

    An AISpec's last field holds its own parameters, and a mask's its bits. All others are found
    however deep they lie.
    """
    found: Parsed = {}
    pending = [data]
    while pending:
        if not (data := pending.pop()):
            continue
        number, size = struct.unpack_from(">HH", data)
        if not 4 <= size <= len(data):
            raise Refusal(f"parameter {number} has a wrong length")
        body = data[4:size]
        if number == CUSTOM:
            vendor, subtype = struct.unpack_from(">II", body)
            if vendor != extensions:
                raise Refusal("extensions are not enabled")
            number = _EXTENSIONS[vendor] + subtype
            body = body[8:]
        if number not in _FIELDS:
            raise Refusal(f"parameter {number} is not supported")
        fields = struct.Struct(">" + _FIELDS[P(number)])
        values = fields.unpack_from(body)
        rest = body[fields.size :]
        pending.append(data[size:])
        if number == P.AISPEC:
            values += (parse(rest, extensions),)
        elif number == P.MASK:
            values += (rest,)
        else:
            pending.append(rest)
        found.setdefault(P(number), []).append(values)
    return found
