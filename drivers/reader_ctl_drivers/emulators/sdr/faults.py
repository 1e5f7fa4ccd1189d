"""The faults that both emulated radios can have, and what each does to the samples."""

import math
import time
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy.signal import lfilter

from reader_ctl.control.rig.emulation import Emulation
from reader_ctl.errors import InputError
from reader_ctl.files.documents import suggestion
from reader_ctl.gen2.waveform import NdArray
from reader_ctl.model.units import Complexes, from_db

_FLAGS = ("dc-correction", "phase-jumps", "lo-unlocked")
_RANGES = {
    "frequency-offset": ("HZ", -100_000, 100_000),
    "lo-leakage": ("DBFS", -100, 0),
    "stall": ("S", 0.001, 60),
}
_DEAD = ("dead-tx", "dead-rx")
_HEALTHY_DBFS = (-75, -65)
"""A calibrated radio's LO leakage and DC offset."""
_FIRST_BOARD = 2
"""Channels. The rest are on a second board or chip."""
_DC_CORRECTION_S = 1e-3
_STALLS_EVERY = 4
_MOST_CHANNELS = 8


@dataclass(eq=False)
class Faults:
    """By default there is none, and the radio is ideal.

    Attributes:
        flags: The faults that take no value.
        frequency_offset_hz: Of the second board against the first. With two elements or one, it
            is that of the receivers against the transmitters.
        lo_leakage_dbfs: At each transmitter's LO.
        dc_offset_dbfs: In each receiver.
        stall_s: Every fourth capture is held for so long, starting with the second.
    """

    elements: int = 1
    seed: int = 0
    flags: set[str] = field(default_factory=set)
    dead_tx: set[int] = field(default_factory=set)
    dead_rx: set[int] = field(default_factory=set)
    frequency_offset_hz: float = 0.0
    lo_leakage_dbfs: float = -math.inf
    dc_offset_dbfs: float = -math.inf
    stall_s: float = 0.0

    def __post_init__(self) -> None:
        self._rng = np.random.default_rng([self.seed, 10])
        self._leakage_turns, self._dc_turns = np.exp(
            2j * np.pi * self._rng.random((2, _MOST_CHANNELS, 1))
        )
        self._jumping = int(self._rng.integers(min(1, self.elements - 1), self.elements))
        self._quarter_turns = 0
        self._captures = 0
        self._has_sent = False

    @classmethod
    def of(cls, emulation: Emulation, own: Collection[str]) -> Self:
        """Those that the user asked for, on a healthy radio that varies with the seed."""
        faults = cls(emulation.scenario.array.elements, emulation.seed)
        healthy_dbfs = np.random.default_rng([emulation.seed, 11]).uniform(*_HEALTHY_DBFS, 2)
        faults.lo_leakage_dbfs, faults.dc_offset_dbfs = healthy_dbfs.tolist()
        for text in emulation.faults:
            try:
                faults._add(text, (*_FLAGS, *own))
            except ValueError as error:
                raise InputError(f"--fault {text.strip()}: {error}") from error
        return faults

    def _add(self, text: str, flags: Collection[str]) -> None:
        name, equals, value = (part.strip() for part in text.lower().partition("="))
        name = name.replace("_", "-")
        if name in flags:
            if equals:
                raise ValueError(f"{name} takes no value")
            self.flags.add(name)
        elif name in _DEAD:
            if not (value.isdecimal() and int(value) < self.elements):
                raise ValueError(
                    f"expected {name}=N, with an element from 0 to {self.elements - 1}"
                )
            (self.dead_tx if name == "dead-tx" else self.dead_rx).add(int(value))
        elif name == "frequency-offset":
            self.frequency_offset_hz = _number(name, value)
        elif name == "lo-leakage":
            self.lo_leakage_dbfs = _number(name, value)
        elif name == "stall":
            self.stall_s = _number(name, value)
        else:
            known = sorted((*flags, *_DEAD, *_RANGES))
            raise ValueError(f"not for this rig; {suggestion(name, known)}")

    def reopen(self) -> None:
        """A program has opened the radio, perhaps more than once before it sends."""
        if "phase-jumps" in self.flags and self._has_sent:
            self._has_sent = False
            self._quarter_turns += int(self._rng.integers(1, 4))

    def hold_capture(self) -> None:
        """Called before each capture is delivered."""
        self._captures += 1
        if self.stall_s and self._captures % _STALLS_EVERY == 2:
            time.sleep(self.stall_s)

    def leakage(self, channels: int, at_least_dbfs: float = -math.inf) -> Complexes:
        """(channels, 1) what each transmitter adds at its LO, where 1 is full scale."""
        amplitude = from_db(max(self.lo_leakage_dbfs, at_least_dbfs) / 2)
        return np.asarray(amplitude * self._leakage_turns[:channels], np.complex64)

    def transmitted(self, samples: NdArray, start_s: float, rate_hz: float) -> NdArray:
        """(M, count) at the antennas, changed in place."""
        self._has_sent = self._has_sent or bool(samples.any())
        samples[sorted(self.dead_tx)] = 0
        if self._quarter_turns % 4:
            samples[self._jumping] *= 1j ** (self._quarter_turns % 4)
        if self.frequency_offset_hz and self.elements > _FIRST_BOARD:
            samples[_FIRST_BOARD:] *= self._drift(start_s, rate_hz, samples.shape[1])
        return samples

    def received(self, field: NdArray, start_s: float, rate_hz: float) -> NdArray:
        """(M, count) from the antennas, changed in place. A dead cable leaves the noise."""
        if self.frequency_offset_hz:
            first = _FIRST_BOARD if self.elements > _FIRST_BOARD else 0
            field[first:] *= self._drift(start_s, rate_hz, field.shape[1]).conj()
        field[sorted(self.dead_rx)] = 0
        return field

    def dc_offset(self, channels: int) -> Complexes:
        """(channels, 1) in the receivers' samples, where 1 is full scale."""
        return np.asarray(
            from_db(self.dc_offset_dbfs / 2) * self._dc_turns[:channels], np.complex64
        )

    def _drift(self, start_s: float, rate_hz: float, count: int) -> NdArray:
        cycles = self.frequency_offset_hz * (start_s + np.arange(count) / rate_hz)
        return np.asarray(np.exp(2j * np.pi * (cycles % 1)), np.complex64)


class DcCorrection:
    """A loop that takes the mean away, and keeps its state from one block to the next."""

    def __init__(self) -> None:
        self._state: NdArray | None = None

    def __call__(self, samples: NdArray, rate_hz: float) -> NdArray:
        pole = math.exp(-1 / (_DC_CORRECTION_S * rate_hz))
        if self._state is None:
            self._state = -samples[:, :1].astype(complex)
        corrected, self._state = lfilter([1, -1], [1, -pole], samples, zi=self._state)
        return np.ascontiguousarray(corrected, np.complex64)


def _number(name: str, text: str) -> float:
    unit, least, most = _RANGES[name]
    try:
        value = float(text.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        value = math.nan
    if not least <= value <= most:
        raise ValueError(f"expected {name}={unit}, from {least:g} to {most:g}")
    return value
