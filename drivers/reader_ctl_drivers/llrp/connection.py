"""One LLRP connection: requests and their responses, keepalives, and the watchdog.

sllurp encodes and decodes every message. Its client is left out, because that client's state
machine drops the connection over a report that comes at an unexpected moment, and its thread
swallows errors.
"""

import math
import re
import socket
import ssl
import struct
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn

from reader_ctl.control.selftest.bench import wire_log
from reader_ctl.errors import DeviceError
from reader_ctl_drivers.llrp.codec import message_class

Fields = dict[str, Any]

_HEADER = struct.Struct(">HII")
_MAX_MESSAGE_BYTES = 1 << 22
_UNASKED = {61: "RO_ACCESS_REPORT", 63: "READER_EVENT_NOTIFICATION"}
_KEEPALIVE, _GET_ROSPECS, _GET_ROSPECS_RESPONSE = 62, 26, 36
_ROSPEC, _ACTIVE = 177, 2
_TLS_RECORDS = (b"\x15\x03", b"\x16\x03")
_BUSY = re.compile("busy|try again|in progress|not ready", re.I)
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.005, 0.1
_SLOW_REQUEST_S = 0.002
"""Five such requests would take a fifth of a 50 ms dwell."""

ROSPEC_STATES = "GET_ROSPECS_RESPONSE"


class Refused(DeviceError):
    """The reader understood a request and turned it down. The connection is still good."""

    @property
    def is_busy(self) -> bool:
        return bool(_BUSY.search(str(self).partition(" refused ")[2]))


def text(value: bytes) -> str:
    """A string from the reader, safe to print."""
    return "".join(c for c in value.decode(errors="replace") if c.isprintable())[:300]


class Connection:
    """`on_unasked` gets the name and fields of each report and event, in the order they came.

    Any failure but `Refused` closes it for good.

    Attributes:
        may_be_tls: Nothing has come that a TLS server would not send.
        latency_s: The least time that a request for a ROSpec has taken. The host can only add.
    """

    def __init__(
        self,
        connected: socket.socket,
        name: str,
        timeout_s: float,
        on_unasked: Callable[[str, Fields], None],
    ) -> None:
        self.name = name
        self.timeout_s = timeout_s
        self.is_open = True
        self.may_be_tls = True
        self._socket = connected
        self._on_unasked = on_unasked
        self._message = message_class()
        self._held = bytearray()
        self._last_id = 0
        self._response: tuple[int, Fields] | None = None
        self._heard_s = time.monotonic()
        self.latency_s = math.inf

    @property
    def is_slow(self) -> bool:
        return _SLOW_REQUEST_S < self.latency_s < math.inf

    def close(self) -> None:
        self.is_open = False
        with suppress(OSError):
            self._socket.close()

    def request(self, name: str, **fields: Any) -> Fields:
        """A refusal is tried once more, and one for being busy until the timeout."""
        with suppress(Refused):
            return self._request_once(name, fields)
        give_up_s = time.monotonic() + self.timeout_s
        pause_s = _FIRST_PAUSE_S
        while True:
            try:
                return self._request_once(name, fields)
            except Refused as refusal:
                if not refusal.is_busy or time.monotonic() > give_up_s:
                    raise
            self.listen(pause_s)
            pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)

    def _request_once(self, name: str, fields: Fields) -> Fields:
        sent_s = time.monotonic()
        message_id = self.send(name, **fields)
        self.await_(lambda: bool(self._response and self._response[0] == message_id), name)
        if name.endswith("_ROSPEC"):
            self.latency_s = min(self.latency_s, time.monotonic() - sent_s)
        assert self._response is not None
        response = self._response[1]
        status = response.get("LLRPStatus", {})
        if status.get("StatusCode") != "Success":
            cause = text(status.get("ErrorDescription", b"")) or status.get("StatusCode")
            raise Refused(f"{self.name} refused {name}: {cause or 'no reason given'}")
        return response

    def send(self, name: str, **fields: Any) -> int:
        self._write(self._message(msgdict={name: {**fields, "ID": self._next_id()}}).msgbytes)
        return self._last_id

    def ask_for_rospec_states(self) -> None:
        """The answer, if any, goes to `on_unasked`. sllurp has neither message."""
        self._write(_HEADER.pack(1 << 10 | _GET_ROSPECS, _HEADER.size, self._next_id()))

    def _next_id(self) -> int:
        self._last_id = self._last_id % 0xFFFFFFFF + 1
        return self._last_id

    def await_(self, done: Callable[[], bool], what: str) -> None:
        if not self.listen(self.timeout_s, done):
            self._fail(f"did not answer {what} within {self.timeout_s:g} s")

    def listen(self, duration_s: float, done: Callable[[], bool] = lambda: False) -> bool:
        """Handle what arrives until `done`, or for `duration_s`. Returns whether it was done."""
        end_s = time.monotonic() + duration_s
        while not done():
            now_s = time.monotonic()
            self._receive(min(end_s, self._heard_s + self.timeout_s) - now_s)
            if now_s >= end_s:
                return done()
        return True

    def _receive(self, wait_s: float) -> None:
        # Sockets round a timeout up to whole milliseconds, which would stretch every dwell.
        if 0 < wait_s < 1e-3:
            time.sleep(wait_s)
        try:
            self._socket.settimeout(max(wait_s - 1e-3, 0))
            data = self._socket.recv(1 << 16)
        except (TimeoutError, BlockingIOError, ssl.SSLWantReadError):
            if time.monotonic() - self._heard_s >= self.timeout_s:
                self._fail(
                    f"has been silent for {self.timeout_s:g} s; check the network and its power"
                )
            return
        except OSError as error:
            self._fail(f"dropped the connection ({error.strerror})")
        if not data:
            self._fail("dropped the connection")
        self._heard_s = time.monotonic()
        wire_log.debug("< %s", data.hex())
        self._held += data
        self.may_be_tls &= self._held.startswith(_TLS_RECORDS)
        while len(self._held) >= _HEADER.size:
            kind, size, message_id = _HEADER.unpack_from(self._held)
            if kind >> 10 not in (1, 2) or not _HEADER.size <= size <= _MAX_MESSAGE_BYTES:
                self._fail(f"sent bytes that are not LLRP ({self._held[:10].hex(' ')})")
            if len(self._held) < size:
                break
            message = bytes(self._held[:size])
            del self._held[:size]
            self._handle(kind & 0x3FF, message_id, message)

    def _handle(self, kind: int, message_id: int, message: bytes) -> None:
        if kind == _KEEPALIVE:
            self._write(self._message(msgdict={"KEEPALIVE_ACK": {"ID": message_id}}).msgbytes)
        elif kind == _GET_ROSPECS_RESPONSE:
            self._on_unasked(ROSPEC_STATES, {"Active": _active_rospecs(message[_HEADER.size :])})
        elif kind in _UNASKED or message_id == self._last_id:
            try:
                ((name, fields),) = self._message(msgbytes=message).msgdict.items()
                if kind in _UNASKED:
                    self._on_unasked(name, fields)
                elif "LLRPStatus" in fields:
                    self._response = message_id, fields
            except DeviceError:
                raise
            except Exception as error:  # sllurp lets struct's, key and type errors through.
                self._fail(f"sent a damaged message of type {kind} ({error!r})")

    def _write(self, data: bytes) -> None:
        if not self.is_open:
            raise DeviceError(f"the connection to {self.name} is closed")
        wire_log.debug("> %s", data.hex())
        try:
            self._socket.settimeout(self.timeout_s)
            self._socket.sendall(data)
        except OSError as error:
            self._fail(f"dropped the connection ({error.strerror or error})")

    def _fail(self, what: str) -> NoReturn:
        self.close()
        raise DeviceError(f"{self.name} {what}")


def _active_rospecs(parameters: bytes) -> set[int]:
    active = set()
    at = 0
    while at + 10 <= len(parameters):
        kind, size, number, _, state = struct.unpack_from(">HHIBB", parameters, at)
        if (kind, state) == (_ROSPEC, _ACTIVE):
            active.add(number)
        at += max(size, 4)
    return active
