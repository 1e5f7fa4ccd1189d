"""Frames over any pyserial URL: finding them in a noisy stream, asking, and giving up in time."""

import errno
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import serial
from pydantic import Field

from reader_ctl.control.devices import DeviceError, InputError, Section
from reader_ctl.control.selftest.bench import wire_log

TRIES = 3
# Fixed, because changing a port's timeout reconfigures it, which over RFC 2217 takes 50 ms.
_POLL_S = 0.002
_STALL_S = 0.05
_MAX_READ_BYTES = 4096

log = logging.getLogger(__name__)


class SerialSettings(Section):
    """`timeout_s` is the time for all tries of one command."""

    port: str = Field(min_length=1)
    baud: int = Field(115200, ge=1200, le=12_000_000)
    timeout_s: float = Field(1.5, ge=0.1, le=60)


class NoAnswer(DeviceError):
    """The port is there, but no valid reply came."""


@dataclass(frozen=True)
class Framing:
    """`size` gives a whole frame's length from its header, or 0 if no frame starts like that."""

    start: int
    header_bytes: int
    size: Callable[[bytes], int]
    is_valid: Callable[[bytes], bool]


class Deframer:
    """Cuts a stream into frames by their length, and slides over whatever fails its check."""

    def __init__(self, framing: Framing) -> None:
        self.framing = framing
        self.skipped_bytes = 0
        self._held = bytearray()

    def feed(self, data: bytes) -> None:
        self._held += data

    def take(self, stalled: bool = False) -> bytes | None:
        """The next valid frame.

        An unfinished frame is waited for, as its data may look like a frame too. Only once the
        stream has `stalled` does a valid frame further on show that its start was noise.
        """
        held, framing = self._held, self.framing
        at = held.find(framing.start)
        unfinished = len(held)
        while at >= 0:
            header = bytes(held[at : at + framing.header_bytes])
            size = framing.size(header) if len(header) == framing.header_bytes else len(held) + 1
            if at + size > len(held):
                unfinished = min(unfinished, at)
                if not stalled:
                    break
            elif size and framing.is_valid(frame := bytes(held[at : at + size])):
                self.skipped_bytes += at
                del held[: at + size]
                return frame
            at = held.find(framing.start, at + 1)
        self.skipped_bytes += unfinished
        del held[:unfinished]
        return None


class SerialLine:
    """An open port. `device` is what errors call the other end."""

    def __init__(self, settings: SerialSettings, framing: Framing, device: str) -> None:
        self.name = f"the {device} on {settings.port}"
        self._settings = settings
        self._frames = Deframer(framing)
        self._heard_s = time.monotonic()
        self._clean_at: int | None = None
        url = settings.port.strip()
        try:
            self._port: Any = serial.serial_for_url(
                url,
                settings.baud,
                timeout=_POLL_S,
                write_timeout=None if url.lower().startswith("rfc2217:") else settings.timeout_s,
                exclusive=True,
            )
        except ValueError as error:
            raise InputError(f"port: {settings.port}: {error}") from error
        except Exception as error:  # Each URL handler has its own kinds, and termios another.
            remedy = {
                errno.EAGAIN: "another program holds the port; close it",
                errno.EBUSY: "another program holds the port; close it",
                errno.EACCES: "no permission; join the group that owns the port, often dialout",
                errno.ENOENT: "there is no such port; check the cable and the rig file",
            }.get(getattr(error, "errno", 0), str(error))
            raise DeviceError(f"cannot open {self.name}: {remedy}") from error

    def close(self) -> None:
        with suppress(OSError):
            self._port.close()

    def expect_clean(self) -> None:
        """Warn of damage from now on. Before, half a frame of an earlier stream was normal."""
        self._clean_at = self._frames.skipped_bytes

    def send(self, frame: bytes) -> None:
        wire_log.debug("> %s: %s", self._settings.port, frame.hex())
        try:
            self._port.write(frame)
        except OSError as error:
            raise self._gone(error) from error

    def receive(self, deadline_s: float) -> bytes | None:
        """The next frame, or None once `time.monotonic()` has passed the deadline."""
        frame = self._frames.take()
        while frame is None:
            left_s = deadline_s - time.monotonic()
            if 0 < left_s < _POLL_S:
                time.sleep(left_s)
            if data := self._read_waiting(wait=left_s >= _POLL_S):
                wire_log.debug("< %s: %s", self._settings.port, data.hex())
                self._frames.feed(data)
                self._heard_s = time.monotonic()
            frame = self._frames.take(stalled=time.monotonic() - self._heard_s > _STALL_S)
            if left_s < _POLL_S:
                break
        if self._clean_at is not None and self._frames.skipped_bytes > self._clean_at:
            self._clean_at = None
            log.warning("%s sent damaged data, which is left out; check the cable", self.name)
        return frame

    def ask(
        self,
        request: bytes,
        is_reply: Callable[[bytes], bool],
        *,
        busy_s: float = 0,
        tries: int = TRIES,
        before_retry: Callable[[], None] = lambda: None,
    ) -> bytes:
        """Send until the reply comes. `is_reply` sees each frame; `busy_s` is working time."""
        skipped = self._frames.skipped_bytes
        wire_s = 10 * (len(request) + 260) / self._settings.baud
        for attempt in range(tries):
            if attempt:
                before_retry()
            self.send(request)
            deadline_s = time.monotonic() + busy_s + wire_s + self._settings.timeout_s / TRIES
            while frame := self.receive(deadline_s):
                if is_reply(frame):
                    return frame
                # What piled up while the host stalled is still read, but not an endless stream.
                if time.monotonic() > deadline_s + _STALL_S:
                    break
        if self._frames.skipped_bytes > skipped:
            raise NoAnswer(
                f"{self.name} answers with damaged frames; check the cable, the driver's name "
                f"and that it runs at {self._settings.baud} baud"
            )
        raise NoAnswer(
            f"{self.name} does not answer; check its power, the cable and that it runs at "
            f"{self._settings.baud} baud"
        )

    def _read_waiting(self, wait: bool) -> bytes:
        try:
            data = bytes(self._port.read(1)) if wait else b""
            while len(data) < _MAX_READ_BYTES and (waiting := self._port.in_waiting):
                data += self._port.read(waiting)
        except OSError as error:
            raise self._gone(error) from error
        return data

    def _gone(self, error: OSError) -> DeviceError:
        return DeviceError(f"lost {self.name}; was it unplugged? ({error})")
