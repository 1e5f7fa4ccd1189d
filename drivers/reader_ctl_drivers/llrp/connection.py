"""One LLRP connection: requests and their responses, keepalives, and the watchdog.

sllurp encodes and decodes every message. Its client is left out, because that client's state
machine drops the connection over a report that comes at an unexpected moment, and its thread
swallows errors.
"""

import logging
import socket
import struct
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn

from reader_ctl.errors import DeviceError, InputError

Fields = dict[str, Any]

_HEADER = struct.Struct(">HII")
_MAX_MESSAGE_BYTES = 1 << 22
_UNASKED = {61: "RO_ACCESS_REPORT", 63: "READER_EVENT_NOTIFICATION"}
_KEEPALIVE = 62


class Refused(DeviceError):
    """The reader understood a request and turned it down. The connection is still good."""


def message_class() -> Any:
    try:
        from sllurp.llrp import LLRPMessage
    except ImportError as error:
        raise InputError(
            "the llrp driver needs sllurp, an optional extra because it is licensed under the "
            "GPL-3.0; install it with: pip install 'sllurp>=3.0.5,<3.1'"
        ) from error
    # It logs tracebacks for what it then raises, and we put into words.
    logging.getLogger("sllurp").setLevel(logging.CRITICAL)
    return LLRPMessage


def text(value: bytes) -> str:
    """A string from the reader, safe to print."""
    return "".join(c for c in value.decode(errors="replace") if c.isprintable())[:300]


class Connection:
    """`on_unasked` gets the name and fields of each report and event, in the order they came.

    Any failure but `Refused` closes it for good.
    """

    def __init__(
        self, host: str, port: int, timeout_s: float, on_unasked: Callable[[str, Fields], None]
    ) -> None:
        self.name = f"the reader at {host}:{port}"
        self.is_open = True
        self._message = message_class()
        self._timeout_s, self._on_unasked = timeout_s, on_unasked
        self._held, self._last_id = bytearray(), 0
        self._response: tuple[int, Fields] | None = None
        try:
            self._socket = socket.create_connection((host, port), timeout_s)
        except (OSError, UnicodeError) as error:
            raise DeviceError(
                f"cannot reach {self.name}: {error}; check its address, and that LLRP is enabled"
            ) from error
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._heard_s = time.monotonic()

    def close(self) -> None:
        self.is_open = False
        with suppress(OSError):
            self._socket.close()

    def request(self, name: str, **fields: Any) -> Fields:
        message_id = self.send(name, **fields)
        self.await_(lambda: bool(self._response and self._response[0] == message_id), name)
        assert self._response is not None
        response = self._response[1]
        status = response.get("LLRPStatus", {})
        if status.get("StatusCode") != "Success":
            cause = text(status.get("ErrorDescription", b"")) or status.get("StatusCode")
            raise Refused(f"{self.name} refused {name}: {cause or 'no reason given'}")
        return response

    def send(self, name: str, **fields: Any) -> int:
        self._last_id = self._last_id % 0xFFFFFFFF + 1
        self._write(self._message(msgdict={name: {**fields, "ID": self._last_id}}).msgbytes)
        return self._last_id

    def await_(self, done: Callable[[], bool], what: str) -> None:
        if not self.listen(self._timeout_s, done):
            self._fail(f"did not answer {what} within {self._timeout_s:g} s")

    def listen(self, duration_s: float, done: Callable[[], bool] = lambda: False) -> bool:
        """Handle what arrives until `done`, or for `duration_s`. Returns whether it was done."""
        end_s = time.monotonic() + duration_s
        while not done():
            now_s = time.monotonic()
            self._receive(min(end_s, self._heard_s + self._timeout_s) - now_s)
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
        except (TimeoutError, BlockingIOError):
            if time.monotonic() - self._heard_s >= self._timeout_s:
                self._fail(
                    f"has been silent for {self._timeout_s:g} s; check the network and its power"
                )
            return
        except OSError as error:
            self._fail(f"dropped the connection ({error.strerror})")
        if not data:
            self._fail("dropped the connection")
        self._heard_s = time.monotonic()
        self._held += data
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
        try:
            self._socket.settimeout(self._timeout_s)
            self._socket.sendall(data)
        except OSError as error:
            self._fail(f"dropped the connection ({error.strerror or error})")

    def _fail(self, what: str) -> NoReturn:
        self.close()
        raise DeviceError(f"{self.name} {what}")
