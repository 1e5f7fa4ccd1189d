"""What a capture at a user's place holds: the carrier, each user's tones, and the rest."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.fft import fft
from scipy.ndimage import maximum_filter1d
from scipy.signal.windows import blackmanharris

from reader_ctl.gen2.waveform import Array
from reader_ctl.runs.records import Reception
from reader_ctl_drivers.sdr.tones import HALF_BAND_HZ, SPACING_HZ, TonePlan, tone_plans

MAX_OFFSET_HZ = 45e3
"""How far a carrier may lie from where the probe's own crystal puts it."""
_PADDING = 8
"""Bins for each sample, so that a line between two of them loses only 0.01 dB."""
_LOBE_BINS = 4 * _PADDING
_ANCHORS = 32
_CARRIERS = 8
_LINE_OVER_MEDIAN = 4
_TIE = 1e-3
_CLICK_SAMPLES = 16
_CLICK_RATIO = 3


def is_unbroken(samples: Array, rate_hz: float, carrier_hz: float) -> bool:
    """False if samples were dropped, which makes one click far outside the signal's band."""
    notch = np.poly([np.exp(2j * np.pi * carrier_hz / rate_hz)] * 4).astype(np.complex64)
    count = len(samples) - len(notch) + 1
    clicks = np.sort(np.abs(sum(tap * samples[k:][:count] for k, tap in enumerate(notch[::-1]))))
    return bool(clicks[-1] <= _CLICK_RATIO * clicks[-_CLICK_SAMPLES])


@cache
def _window(count: int) -> Array:
    window = blackmanharris(count, sym=False)
    return np.asarray(window / window.sum(), np.float32)


@dataclass(frozen=True)
class _Fit:
    """Bins of the grid's centre, of each user's tones (U, T), and of the carrier."""

    plan: TonePlan
    centre: int
    tones: Array
    carrier: int


class UserSignal:
    """Finds the array's signal whatever the probe's frequency error, timing and tone plan.

    `carrier_hz` is where the carrier would lie if the two radios' crystals agreed.
    """

    def __init__(self, samples: Array, rate_hz: float, carrier_hz: float, users: int) -> None:
        count = len(samples)
        padded, weighted = np.zeros(_PADDING * count, np.complex64), samples * _window(count)
        # Phases count from the window's middle, where an error of frequency doesn't turn them.
        padded[np.arange(count) - count // 2] = weighted
        self._bins_per_hz = len(padded) / rate_hz
        reach = round((HALF_BAND_HZ + MAX_OFFSET_HZ + SPACING_HZ) * self._bins_per_hz)
        bins = round(carrier_hz * self._bins_per_hz) + np.arange(-reach, reach)
        self._spectrum = fft(padded, overwrite_x=True)[bins]
        self._level = np.abs(self._spectrum).astype(float)
        self._fit = self._locate(reach, users)

    def reception(self, user: int) -> Reception:
        """In the samples' unit. The phases agree only if the carrier is the array's own."""
        plan, heard = self._fit.plan, self._spectrum[self._fit.tones]
        matched, steps = heard * plan.amplitudes.conj(), plan.steps
        # A delay turns each tone in proportion to its step. Neighbours give that turn without
        # ambiguity, and each user's whole span then gives it finely.
        turn = np.angle(np.vdot(matched[:, ::2], matched[:, 1::2]))
        aligned = matched * np.exp(-1j * turn * steps)
        left = np.angle(aligned * aligned.sum(axis=1, keepdims=True).conj())
        weights = np.abs(heard) ** 2 + 1e-30
        arms = steps - np.average(steps, axis=1, weights=weights, keepdims=True)
        turn += (weights * arms * left).sum() / (weights * arms**2).sum()
        own = matched[user] @ np.exp(-1j * turn * steps[user])
        return Reception(complex(self._spectrum[self._fit.carrier]), complex(own))

    def sinr(self, user: int) -> float:
        """The power in a user's tones over all else in the band, the carrier included."""
        reach = round(HALF_BAND_HZ * self._bins_per_hz)
        first = self._fit.centre - reach
        band = self._level[first : first + 2 * reach] ** 2
        own = np.zeros(len(band), bool)
        own[self._fit.tones[user, :, None] - first + np.arange(-_LOBE_BINS, _LOBE_BINS + 1)] = True
        # The noise under the tones belongs to the rest. The median of its bins is ln 2 of the mean.
        under = np.median(band) / np.log(2) * own.sum()
        return float(max(band[own].sum() - under, 0) / max(band[~own].sum() + under, 1e-300))

    def _locate(self, nominal: int, users: int) -> _Fit:
        """The plan and the grid that, with one carrier, explain the most power."""
        level, step = self._level, SPACING_HZ * self._bins_per_hz
        reach, band = (round(hz * self._bins_per_hz) for hz in (MAX_OFFSET_HZ, HALF_BAND_HZ))
        peaks = np.flatnonzero(level == maximum_filter1d(level, 2 * _PADDING + 1))
        peaks = peaks[np.abs(peaks - nominal) < band + reach]
        peaks = peaks[np.argsort(-level[peaks])]
        floor = _LINE_OVER_MEDIAN * np.median(level[::_PADDING])
        peaks = peaks[: max(int((level[peaks] > floor).sum()), 1)]
        # A bin close to a line stands for that line. The skirt of a strong one stands for nothing.
        line_at, line_level = np.arange(len(level)), np.zeros(len(level))
        close = peaks[:, None] + np.arange(-_PADDING // 2, _PADDING // 2 + 1)
        line_at[close], line_level[close] = peaks[:, None], level[peaks, None]

        shifts = np.arange(-(reach // step) - 1, reach // step + 2) * step
        anchors = peaks[:_ANCHORS] - np.rint((peaks[:_ANCHORS] - nominal) / step) * step
        anchors = anchors[np.unique(anchors // 2, return_index=True)[1]]
        centres = (anchors[:, None] + shifts).ravel()
        centres = centres[np.abs(centres - nominal) <= reach]
        plans = tone_plans(users)
        places = centres[:, None, None, None] + np.array([plan.steps for plan in plans]) * step
        tones = line_at[np.rint(places).astype(int)]
        explained = ((line_level[tones] * plans[0].magnitudes).sum(axis=3) ** 2).sum(axis=2)

        # The carrier may be a separate reader's, off the grid; where it needn't be, it isn't.
        carriers = peaks[np.abs(peaks - nominal) <= reach][:_CARRIERS]
        centres = line_at[np.rint(centres).astype(int)]
        free = (tones[..., None] != carriers).all(axis=(2, 3))
        gains = free * level[carriers] ** 2
        gains = gains + _TIE * np.minimum(gains, explained[..., None] + 1e-9 * gains) * (
            centres[:, None, None] == carriers
        )
        total = explained + gains.max(axis=2, initial=0)
        best = np.unravel_index(total.argmax(), total.shape)
        centre = int(centres[best[0]])
        carrier = int(carriers[gains[best].argmax()]) if gains[best].any() else centre
        return _Fit(plans[best[1]], centre, tones[best], carrier)
