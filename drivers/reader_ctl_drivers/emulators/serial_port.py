"""The device's end of an emulated serial port: a pseudo-terminal, and the faults of a cable."""

import os
import select
import termios
import threading
import time
import tty
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from reader_ctl_drivers.emulators.faults import Faults
from reader_ctl_drivers.serial_line import Deframer

# The longest that an emulator's thread waits before it looks for faults and for its own end.
TICK_S = 0.02


class PowerOff(Exception):
    """Ends an emulated device's thread."""


def write_in_pieces(write: Callable[[bytes], object], data: bytes) -> None:
    at = 0
    while at < len(data):
        size = 1 + (at * at + len(data)) % 13
        write(data[at : at + size])
        at += size
        time.sleep(5e-5)


class SerialPort:
    """`path` is a link that outlives unplugging, as those in /dev/serial/by-id do.

    It has the faults unplug, silent, corrupt and split, with `prefix` before their names. A
    UART hears only noise unless the host has set it to 115200 baud.
    """

    def __init__(
        self, path: Path, faults: Faults, off: threading.Event, prefix: str = "", uart: bool = True
    ) -> None:
        self.path = path
        self._faults = faults
        self._off = off
        self._prefix = prefix
        self._uart = uart
        self._ends: tuple[int, int] | None = None
        self._plug_in()

    def _plug_in(self) -> None:
        # Holding the host's end open too keeps the terminal alive between clients.
        device, host = self._ends = os.openpty()
        tty.setraw(host)
        os.set_blocking(device, False)
        self.path.symlink_to(os.ttyname(host))

    def close(self) -> None:
        self.path.unlink(missing_ok=True)
        for end in self._ends or ():
            os.close(end)
        self._ends = None

    def _has(self, fault: str) -> bool:
        return self._faults.holds(self._prefix + fault)

    def read(self, wait_s: float) -> bytes:
        """What has arrived; it may return early with nothing."""
        if self._off.is_set():
            raise PowerOff
        wait_s = min(max(wait_s, 0), TICK_S)
        if self._has("unplug"):
            self.close()
        elif self._ends is None:
            self._plug_in()
        if self._ends is None:
            time.sleep(wait_s)
            return b""
        if not select.select([self._ends[0]], [], [], wait_s)[0]:
            return b""
        data = os.read(self._ends[0], 4096)
        garbled = self._uart and termios.tcgetattr(self._ends[1])[5] != termios.B115200
        return b"" if garbled or self._has("silent") else data

    def frames(
        self, deframer: Deframer, wait_s: float, heard: Callable[[bytes], bytes] = bytes
    ) -> Iterator[bytes]:
        """`heard` gives the part of what arrives that the device takes in."""
        data = self.read(wait_s)
        deframer.feed(heard(data))
        while frame := deframer.take(stalled=not data and wait_s >= TICK_S):
            yield frame

    def write(self, frame: bytes) -> None:
        if self._ends is None or self._has("silent") or self._has("unplug"):
            return
        if self._faults.once(self._prefix + "corrupt"):
            # A flipped bit, and then the start of a long frame that never comes.
            frame = frame[:-3] + bytes([frame[-3] ^ 0x10]) + frame[-2:]
            frame += frame[:1] + (b"\xf0" if frame[0] == 0xFF else b"\x01\x00\x00\x3f")
        if self._has("split"):
            write_in_pieces(self._write, frame)
        else:
            self._write(frame)

    def _write(self, data: bytes) -> None:
        assert self._ends is not None
        with suppress(BlockingIOError):  # What nobody reads is lost, as on a wire.
            os.write(self._ends[0], data)
