"""The known sequence of each user, and the measurement of its SINR.

A sequence is a sum of tones, and no two users share one. A receiver can therefore tell them apart
with no timing and no channel estimate, and the array can cancel their leakage exactly.
"""

import numpy as np
from scipy.signal.windows import blackmanharris

from reader_ctl.errors import InputError
from reader_ctl.gen2.backscatter import DRIFT, ReplyFormat
from reader_ctl.gen2.waveform import Array

SPACING_HZ = 80_000
# In the order in which they are dealt out. The default link leaves the last four unused.
_TONES_HZ = tuple(sign * step * SPACING_HZ for step in (1, 2, 4, 5, 6, 3) for sign in (1, -1))
_HALF_BAND_HZ = 500e3
_LINE_BINS = 5
_PHASE_TRIALS = 200


def dealt_hz(user: int, users: int) -> tuple[int, ...]:
    return _TONES_HZ[user::users]


def tones_hz(user: int, users: int, form: ReplyFormat) -> tuple[int, ...]:
    """Those of a user's tones that no tag's subcarrier, or its double, can come near."""
    share = form.tolerance + DRIFT
    tones = tuple(
        tone
        for tone in dealt_hz(user, users)
        if all(abs(abs(tone) / (harmonic * form.blf_hz) - 1) > share for harmonic in (1, 2))
    )
    if not tones:
        raise InputError(
            f"with replies at {form.blf_hz / 1e3:g} kHz no tone is left for user {user} of "
            f"{users}; at blf_khz = 250 there is room for 8 users"
        )
    return tones


def sequence(tones: tuple[int, ...], rate_hz: int) -> Array:
    """One period, of unit power, with phases that keep its peak low."""
    waves = np.exp(2j * np.pi * np.outer(tones, np.arange(rate_hz // SPACING_HZ)) / rate_hz)
    turns = np.random.default_rng(0).random((_PHASE_TRIALS, len(tones)))
    trials = np.exp(2j * np.pi * turns) @ waves / np.sqrt(len(tones))
    return np.asarray(trials[np.abs(trials).max(axis=1).round(9).argmin()])


def measure_sinr(samples: Array, rate_hz: float, carrier_hz: float, user: int, users: int) -> float:
    """The power in a user's tones over all else within 1 MHz, the sensing carrier included.

    The carrier may lie up to half the tones' spacing from `carrier_hz`, as crystals differ.
    """
    count = len(samples)
    spectrum = np.fft.fftshift(np.abs(np.fft.fft(samples * blackmanharris(count))) ** 2)

    def bins(offsets_hz: Array) -> Array:
        return np.asarray(np.rint((carrier_hz + offsets_hz) / rate_hz * count) + count // 2, int)

    reach = int(SPACING_HZ / 2 / rate_hz * count)
    slips = np.arange(-reach, reach)
    slip = slips[spectrum[bins(np.array([0, *_TONES_HZ])) + slips[:, None]].sum(axis=1).argmax()]
    low, high = bins(np.array([-_HALF_BAND_HZ, _HALF_BAND_HZ])) + slip
    own = np.zeros(count, bool)
    line = np.arange(-_LINE_BINS, _LINE_BINS + 1)
    own[bins(np.array(dealt_hz(user, users)))[:, None] + slip + line] = True
    # The noise under the tones belongs to the rest. The median of its bins is ln 2 of their mean.
    under = np.median(spectrum[low:high]) / np.log(2) * own.sum()
    wanted = max(spectrum[own].sum() - under, 0)
    return float(wanted / max(spectrum[low:high][~own[low:high]].sum() + under, 1e-300))
