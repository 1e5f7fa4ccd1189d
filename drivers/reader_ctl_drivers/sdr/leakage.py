"""The transmitter's leakage into the receivers, and the noise that comes with it."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from reader_ctl.gen2.noise import Noise
from reader_ctl.gen2.waveform import Array


@dataclass(frozen=True, eq=False)
class Leakage:
    """Under bare carrier it repeats with the tones' period, whatever the amplifiers and converters
    make of it. So taking away one `period` (M, samples) takes every intermodulation line with it.
    """

    period: Array
    noise: Noise

    @classmethod
    def measured(cls, quiet: Array, period: int, blf_hz: float, rate_hz: float) -> Self:
        """From (M, count) of bare carrier, in whole periods."""
        periods = quiet.reshape(len(quiet), -1, period)
        mean = periods.mean(axis=1, dtype=complex).astype(np.complex64)
        # The mean holds a share of the noise, which it takes from here and adds to other windows.
        scale = math.sqrt((periods.shape[1] + 1) / (periods.shape[1] - 1))
        rest = _less(quiet, np.tile(mean, periods.shape[1])) * scale
        return cls(mean, Noise.measured(rest, blf_hz, rate_hz))

    def cancel(self, windows: Array, starts: Array) -> tuple[Array, Array]:
        """Windows (P, M, count) that start at these samples of the loop, less the leakage.

        Phase noise turns with the leakage as the synthesizers drift. So each window is turned back
        to where the noise was measured, and its drift (P,) is returned too.
        """
        count, period = windows.shape[2], self.period.shape[1]
        repeated = np.tile(self.period, count // period + 2)
        steady = np.stack([repeated[:, first : first + count] for first in starts % period])
        drifts = np.exp(1j * np.angle((windows * steady.conj()).sum(axis=(1, 2))))
        return _less(windows * drifts.conj()[:, None, None], steady), drifts


def _less(heard: Array, steady: Array) -> Array:
    """Along the last axis, less `steady` times a gain that may change evenly."""
    ramp = np.linspace(-(3**0.5), 3**0.5, heard.shape[-1], dtype=np.float32)
    rest = heard - steady
    matches = rest * steady.conj()
    energy = (steady.real**2 + steady.imag**2).sum(axis=-1, keepdims=True) + np.float32(1e-30)
    gain = matches.sum(axis=-1, keepdims=True) + (matches @ ramp)[..., None] * ramp
    return np.asarray(rest - steady * gain / energy)
