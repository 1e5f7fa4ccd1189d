"""The beamformer board: the shipped firmware, run on fake pins that drive fake parts."""

import builtins
import math
import time
from collections import deque
from contextlib import suppress
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from reader_ctl.files.profiles import FIRMWARE_CONFIGS
from reader_ctl.model.front_end import state_gains
from reader_ctl.model.units import Complexes
from reader_ctl_drivers.beamformer.profile import BoardProfile
from reader_ctl_drivers.emulators.air import Air
from reader_ctl_drivers.emulators.faults import Faults
from reader_ctl_drivers.emulators.serial_port import SerialPort

FIRMWARE = FIRMWARE_CONFIGS / "beamformer"
_TICKS_PERIOD = 1 << 30  # MicroPython's millisecond counter wraps here.
_FIRST_LATCH = 100


class _Reset(Exception):
    """The supply dipped."""


class Part:
    """A phase shifter or attenuator: it takes the last bits on the bus when its latch rises."""

    def __init__(self, layout: str, gains: Complexes) -> None:
        self._layout = layout.split()[::-1]
        self._gains = gains.tolist()
        self.gain: complex = self._gains[0]

    def latch(self, bus: int) -> None:
        code = 0
        for place, name in enumerate(self._layout):
            bit = bus >> place & 1
            if name[0] == "D":
                code |= bit << int(name[1])
            elif bit != int(name):
                return  # Not its address.
        self.gain = self._gains[code] if code < len(self._gains) else 0


class VirtualBoard:
    """Only wiring.py is changed, as a lab would, to give the board its number of elements."""

    def __init__(self, port: SerialPort, profile: BoardProfile, air: Air, faults: Faults) -> None:
        self._port = port
        self._air = air
        self._faults = faults
        self._elements = air.room.scenario.array.elements
        phases, losses = state_gains(profile.states)
        self._parts = [
            part
            for _ in range(self._elements)
            for part in (Part(profile.words.phase, phases), Part(profile.words.attenuation, losses))
        ]
        self._bus = 0
        self._levels = dict[int, int]()
        self._received: deque[int] = deque()

    def run(self) -> None:
        while True:
            with suppress(_Reset):
                self._boot()

    def _boot(self) -> None:
        # The counter starts a second before it wraps, so that every run crosses that.
        epoch_s = time.monotonic() + 1
        modules: dict[str, Any] = {
            "machine": SimpleNamespace(
                Pin=self._pin_class(),
                SPI=lambda bus, **_: SimpleNamespace(write=self._shift),
                WDT=lambda timeout: SimpleNamespace(feed=lambda: None),
            ),
            "micropython": SimpleNamespace(kbd_intr=lambda character: None),
            "select": SimpleNamespace(
                POLLIN=1, poll=lambda: SimpleNamespace(register=lambda *_: None, poll=self._poll)
            ),
            "sys": SimpleNamespace(
                stdin=SimpleNamespace(buffer=SimpleNamespace(read=self._read)),
                stdout=SimpleNamespace(buffer=SimpleNamespace(write=self._port.write)),
            ),
            "time": SimpleNamespace(
                ticks_ms=lambda: math.floor((time.monotonic() - epoch_s) * 1e3) % _TICKS_PERIOD,
                ticks_diff=lambda later, earlier: (later - earlier) % _TICKS_PERIOD,
            ),
            "binascii": __import__("binascii"),
            "struct": __import__("struct"),
        }
        wiring = self._wiring = modules["wiring"] = _execute("wiring", "wiring", modules)
        wiring.LATCHES = [(pin, pin + 1) for pin in range(_FIRST_LATCH, self._last_latch, 2)]
        modules["board"] = _execute("board", "board", modules)
        _execute("main", "__main__", modules)

    @property
    def _last_latch(self) -> int:
        return _FIRST_LATCH + len(self._parts)

    def _pin_class(self) -> type:
        drive = self._drive

        class Pin:
            IN = 0
            OUT = 1
            PULL_UP = 1

            def __init__(self, number: int, mode: int = IN, pull: int = 0, value: int = 0) -> None:
                self._number = number
                self._pulled = pull
                if mode == self.OUT:
                    drive(number, value)

            def value(self, level: int | None = None) -> int:
                if level is not None:
                    drive(self._number, level)
                return self._pulled

        return Pin

    def _shift(self, data: bytes) -> None:
        self._bus = (self._bus << 8 * len(data) | int.from_bytes(data)) & 0xFFFFFFFF

    def _drive(self, pin: int, level: int) -> None:
        if self._levels.get(pin, 0) == level:
            return
        self._levels[pin] = level
        if level and _FIRST_LATCH <= pin < self._last_latch:
            self._parts[pin - _FIRST_LATCH].latch(self._bus)
        if self._levels.get(self._wiring.RF_ENABLE):
            pairs = np.array([part.gain for part in self._parts]).reshape(-1, 2)
            self._air.set_gains(pairs.prod(axis=1) / math.sqrt(self._elements))
        elif pin == self._wiring.RF_ENABLE:
            self._air.set_gains(None)

    def _poll(self, timeout_ms: int) -> bool:
        end_s = time.monotonic() + timeout_ms / 1e3
        while not self._received:
            if self._faults.once("board-reset"):
                raise _Reset
            left_s = end_s - time.monotonic()
            self._received += self._port.read(left_s)
            if left_s <= 0:
                break
        return bool(self._received)

    def _read(self, count: int) -> bytes:
        return bytes(self._received.popleft() for _ in range(count))


def _execute(file: str, name: str, modules: dict[str, Any]) -> Any:
    """Run one of the firmware's files, which can import `modules` and nothing else."""
    module = ModuleType(name)
    path = FIRMWARE / f"{file}.py"
    vars(module)["__builtins__"] = vars(builtins) | {"__import__": lambda name, *_: modules[name]}
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module
