"""Between the rate at which Gen2 is worked on and a board's own, which may be far higher."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import resample, resample_poly

from reader_ctl.errors import InputError
from reader_ctl.gen2.link import Link
from reader_ctl.gen2.waveform import NdArray
from reader_ctl.model.frame import SPACING_HZ


def wanted_rate_hz(link: Link) -> int:
    return 2_000_000 if link.blf_hz <= 320e3 else 4_000_000


@dataclass(frozen=True)
class Baseband:
    """The board sends `up` samples, and receives `down`, for each one at `rate_hz`."""

    rate_hz: int
    up: int
    down: int

    @classmethod
    def of(cls, wanted_hz: int, tx_rate_hz: int, rx_rate_hz: int) -> "Baseband":
        least_hz = int(0.95 * wanted_hz) // SPACING_HZ * SPACING_HZ + SPACING_HZ
        for rate_hz in range(least_hz, 4 * wanted_hz, SPACING_HZ):
            if tx_rate_hz % rate_hz == rx_rate_hz % rate_hz == 0:
                return cls(rate_hz, tx_rate_hz // rate_hz, rx_rate_hz // rate_hz)
        raise InputError(
            f"the board sends {tx_rate_hz / 1e6:g} and receives {rx_rate_hz / 1e6:g} MS/s, which "
            f"no multiple of {SPACING_HZ / 1e3:g} kS/s near {wanted_hz / 1e6:g} MS/s divides; "
            "load a transceiver profile of 122.88 or 245.76 MS/s"
        )

    def to_board(self, loop: NdArray) -> NdArray:
        if self.up == 1:
            return loop
        return np.asarray(resample(loop, loop.shape[-1] * self.up, axis=-1), loop.dtype)

    def from_board(self, capture: NdArray) -> NdArray:
        if self.down == 1:
            return capture
        return np.asarray(resample_poly(capture, 1, self.down, axis=-1), capture.dtype)
