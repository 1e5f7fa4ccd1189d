"""The spectrum of the samples that a radio would send, against a jurisdiction's limits.

Traces are taken as on a spectrum analyser in max hold, so a short command counts in full.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.fft import fft, fftfreq, fftshift, next_fast_len
from scipy.signal.windows import blackmanharris

from reader_ctl.control.regulation.limits import ELSEWHERE, Limits
from reader_ctl.control.regulation.power import DIPOLE_GAIN, eirp_w
from reader_ctl.errors import InputError
from reader_ctl.model.beams import Beams
from reader_ctl.model.scenario import AntennaArray
from reader_ctl.model.units import Floats, to_db, watts

_BANDWIDTH_RESOLUTION_HZ = 5e3
_WINDOW_BINS = 2.0
"""The noise bandwidth of a Blackman-Harris window."""
_BLOCK_SAMPLES = 2**20


class Emission:
    """A radio's signal, as the loops of samples that its weights multiply.

    Args:
        loops: One period of the sensing beam's envelope, then one of each user's waveform. A
            sample of magnitude 1 sends the power of the weight. Their lengths may differ.
    """

    def __init__(self, limits: Limits, loops: Sequence[NDArray[Any]], rate_hz: float) -> None:
        self._limits = limits
        self._loops = loops
        self._rate_hz = rate_hz

    @cached_property
    def bandwidth_hz(self) -> float:
        return bandwidth_hz(self._loops, self._rate_hz)

    def breach(self, array: AntennaArray, beams: Beams | None = None) -> str:
        """The figure, the limit and the remedy, or "" if the signal fits.

        Without `beams`, each loop is taken at the most that the array may radiate.
        """
        return self._too_wide() or self._over_the_mask(array, beams)

    def check(self, array: AntennaArray, beams: Beams | None = None) -> None:
        if breach := self.breach(array, beams):
            raise InputError(breach)

    def _too_wide(self) -> str:
        allowed_khz = self._limits.max_bandwidth_khz
        if allowed_khz is None or self.bandwidth_hz <= allowed_khz * 1e3:
            return ""
        own_hz = bandwidth_hz(self._loops[:1], self._rate_hz)
        return (
            f"the signal's 20 dB bandwidth is {self.bandwidth_hz / 1e3:.0f} kHz, and "
            f"{self._limits.region} allows {allowed_khz:g} kHz. "
            f"{_remedy(users=own_hz <= allowed_khz * 1e3)}, or {ELSEWHERE}"
        )

    def _over_the_mask(self, array: AntennaArray, beams: Beams | None) -> str:
        if (mask := self._limits.mask) is None:
            return ""
        offsets_hz, traces = self._traces
        corners_khz, corners_dbm = np.array(mask.erp_dbm).T
        allowed_dbm = np.interp(np.abs(offsets_hz) / 1e3, corners_khz, corners_dbm, left=np.inf)
        # Amplitudes add, as the beams may peak in one direction.
        erp_w = self._eirp_by_loop_w(array, beams) / DIPOLE_GAIN
        excess_db = -np.inf
        codeword = 0
        line = 0
        for index, row in enumerate(erp_w):
            over_db = to_db((np.sqrt(row) @ traces) ** 2) + 30 - allowed_dbm
            if over_db.max() > excess_db:
                excess_db = over_db.max()
                codeword = index
                line = int(over_db.argmax())
        if excess_db <= 0:
            return ""
        loop = (np.sqrt(erp_w[codeword]) * traces[:, line]).argmax()
        return (
            f"{'the signal' if beams is None else f'codeword {codeword}'} would send "
            f"{allowed_dbm[line] + excess_db:.1f} dBm ERP in {mask.resolution_khz:g} kHz at "
            f"{offsets_hz[line] / 1e3:+.0f} kHz from the carrier, and {self._limits.region} allows "
            f"{allowed_dbm[line]:.1f} dBm. {_remedy(users=loop > 0)}, lower the power by "
            f"{math.ceil(excess_db * 10) / 10:g} dB, or {ELSEWHERE}"
        )

    @cached_property
    def _traces(self) -> tuple[Floats, Floats]:
        """The offsets (F,), and each loop's amplitude (K, F) in the mask's resolution."""
        assert self._limits.mask
        resolution_hz = self._limits.mask.resolution_khz * 1e3
        traces = [max_hold(loop, self._rate_hz, resolution_hz) for loop in self._loops]
        return traces[0][0], np.sqrt([trace for _, trace in traces])

    def _eirp_by_loop_w(self, array: AntennaArray, beams: Beams | None) -> Floats:
        """(N, K) of each beam alone, in its strongest direction."""
        if beams is None:
            gain_dbi = max(array.element_gain_dbi, self._limits.element_gain_dbi or -math.inf)
            coherent_dbm = array.power_dbm + gain_dbi + to_db(float(array.elements))
            cap_dbm = math.inf if self._limits.max_eirp_dbm is None else self._limits.max_eirp_dbm
            return np.full((1, len(self._loops)), watts(min(coherent_dbm, cap_dbm)))
        alone = [beams.sensing, *beams.comm.swapaxes(0, 1)][: len(self._loops)]
        return np.stack(
            [eirp_w(self._limits, array, Beams(weights, beams.comm[:, :0])) for weights in alone], 1
        )


def _remedy(users: bool) -> str:
    return "Design with fewer users or none" if users else "Choose a longer tari_us"


def bandwidth_hz(loops: Sequence[NDArray[Any]], rate_hz: float) -> float:
    """The span of all that lies within 20 dB of a loop's own peak, about the carrier.

    Each loop is its own reference, because in the sensing beam's null a user's is all there is.
    """
    furthest_hz = 0.0
    for loop in loops:
        offsets_hz, trace = max_hold(loop, rate_hz, _BANDWIDTH_RESOLUTION_HZ)
        strong_hz = offsets_hz[trace > trace.max() / 100]
        furthest_hz = np.abs(strong_hz).max(initial=furthest_hz)
    return 2 * float(furthest_hz)


def max_hold(loop: NDArray[Any], rate_hz: float, resolution_hz: float) -> tuple[Floats, Floats]:
    """Rising offsets from the carrier, and the greatest power in `resolution_hz` at each."""
    width = round(_WINDOW_BINS * rate_hz / resolution_hz)
    window = blackmanharris(width, sym=False)
    bins = next_fast_len(2 * width)  # Padded, so that a line between two bins loses only 0.2 dB.
    looped = np.resize(loop, len(loop) + width - 1)
    frames = np.lib.stride_tricks.sliding_window_view(looped, width)[:: max(width // 6, 1)]
    window = (window / window.sum()).astype(np.float32)
    peak = np.zeros(bins)
    for block in np.array_split(frames, 1 + len(frames) * bins // _BLOCK_SAMPLES):
        peak = np.maximum(peak, np.abs(fft(block * window, bins)).max(axis=0, initial=0))
    return fftshift(fftfreq(bins, 1 / rate_hz)), fftshift(peak**2)
