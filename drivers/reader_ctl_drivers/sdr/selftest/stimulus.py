"""The test burst, and what its capture shows of each path from a transmitter to a receiver.

All elements send a short marker, by whose edge a radio without timestamps finds the burst. A silent
slot follows. In each further slot one element sends the carrier and three tones. The tones give
gain, delay and frequency whatever happens at DC, where LO leakage and DC correction act.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.fft import fft, fftfreq

from reader_ctl.gen2.waveform import NdArray
from reader_ctl.model.units import power
from reader_ctl_drivers.sdr.edges import MARGIN_S, RAMP_S

SLOT_S = 1.6e-3
MARKER_S = 0.5e-3
_SPACING_HZ = 18e3
_TONES_HZ = _SPACING_HZ * np.array([-5, 2, 3])
"""Inside ETSI's channel. No two gaps are alike, so no frequency offset maps them onto another."""
DELAY_RANGE_S = 1 / _SPACING_HZ
"""Delays are known up to multiples of this."""
_SHARE = 1 / (1 + len(_TONES_HZ))
_GUARD_S = RAMP_S + 0.15e-3
"""At each end of a slot: its ramp, and the capture's uncertain timing."""
_MAX_OFFSET_HZ = 110e3
_DELAY_STEPS = 64


def stimulus(elements: int, slot_s: float, rate_hz: float) -> NdArray:
    """(M, count) with peaks of at most 1."""
    times_s = np.arange(round(slot_s * rate_hz)) / rate_hz
    inside = np.minimum(times_s, slot_s - times_s) / RAMP_S
    gate = np.sin(np.pi / 2 * inside.clip(0, 1)) ** 2
    slot = _SHARE * gate * (1 + np.exp(2j * np.pi * np.outer(_TONES_HZ, times_s)).sum(axis=0))
    # Together the markers are no stronger, in any direction, than one element's slot.
    marker_s = np.arange(round(MARKER_S * rate_hz)) / rate_hz
    fading = np.sin(np.pi / 2 * ((MARKER_S - marker_s) / RAMP_S).clip(0, 1)) ** 2
    head = np.tile(fading * np.exp(2j * np.pi * _TONES_HZ[1] * marker_s) / elements, (elements, 1))
    slots = np.kron(np.eye(elements, elements + 1, 1), slot)
    # The radio makes its ramps of the burst's other end, so that must lead into the marker.
    return np.hstack([head, slots, head[:, :0:-1].conj()]).astype(np.complex64)


@dataclass(frozen=True, eq=False)
class Paths:
    """Arrays are (receivers, transmitters), and some have an axis for a slot's two halves first.

    Attributes:
        gains: From full scale at a transmitter to full scale at a receiver.
        snr: Of the gains, against the noise while muted.
        delays_s: (2, R, T).
        offsets_hz: What a transmitter's carrier is received at.
        carrier_droop: How much the carrier changes through the slot, against its proper amplitude.
        silence: (R, count) during the silent slot, less the receivers' own DC offsets.
    """

    gains: NdArray
    snr: NdArray
    delays_s: NdArray
    offsets_hz: NdArray
    carrier_droop: NdArray
    silence: NdArray

    @classmethod
    def of(
        cls, capture: NdArray, muted: NdArray, rate_hz: float, slot_s: float, amplitude: float
    ) -> Self:
        """`amplitude` is what the stimulus was multiplied by."""
        half = int((slot_s - 2 * _GUARD_S) * rate_hz / 2)
        origins_s = MARGIN_S + MARKER_S + slot_s * np.arange(len(capture) + 1)
        starts = np.rint((origins_s + _GUARD_S) * rate_hz)
        slots = capture[:, starts.astype(int)[:, None] + np.arange(2 * half)]
        slots = slots - muted.mean(axis=1)[:, None, None]
        # From each slot's own start, which lies between samples.
        late_s = starts / rate_hz - origins_s
        times_s = late_s[1:, None] + np.arange(2 * half) / rate_hz
        coarse_hz = _coarse_offsets_hz(slots[:, 1:], rate_hz)
        centred = slots[:, 1:] * np.exp(-2j * np.pi * coarse_hz[..., None] * times_s)
        halves = [_gain_and_delay(centred[..., n], times_s[:, n]) for n in np.s_[:half, half:]]
        (first, first_delay_s), (second, second_delay_s) = halves
        turns = np.angle(second * first.conj())
        gains = (first * np.exp(0.5j * turns) + second * np.exp(-0.5j * turns)) / 2
        # A Hann window has two thirds of the samples' worth.
        error = muted.var(axis=1)[:, None] / (2 * half * len(_TONES_HZ) * 2 / 3) + 1e-30
        edge = min(half, round(0.5e-3 * rate_hz))
        early, late = (_tapered_mean(centred[..., n]) for n in np.s_[:edge, -edge:])
        late = late * np.exp(-1j * turns * (2 * half - edge) / half)
        return cls(
            gains=gains / (amplitude * _SHARE),
            snr=power(gains) / error,
            delays_s=np.stack([first_delay_s, second_delay_s]),
            offsets_hz=coarse_hz + turns * rate_hz / (2 * np.pi * half),
            carrier_droop=np.abs(late - early) / (np.abs(gains) + 1e-30),
            silence=slots[:, 0],
        )


def _tapered_mean(samples: NdArray) -> NdArray:
    taper = np.hanning(samples.shape[-1])
    return np.asarray(samples @ taper / taper.sum())


def _coarse_offsets_hz(slots: NdArray, rate_hz: float) -> NdArray:
    """At which the weakest of the tones is strongest. No single line, however strong, can win."""
    size = 8 * slots.shape[-1]
    spectra = np.abs(fft(slots * np.hanning(slots.shape[-1]), size))
    shifts = np.rint(_TONES_HZ * size / rate_hz).astype(int)
    weakest = np.min([np.roll(spectra, -shift, axis=-1) for shift in shifts], axis=0)
    offsets_hz = fftfreq(size, 1 / rate_hz)
    weakest[..., np.abs(offsets_hz) > _MAX_OFFSET_HZ] = 0
    return np.asarray(offsets_hz[weakest.argmax(axis=-1)])


def _gain_and_delay(samples: NdArray, times_s: NdArray) -> tuple[NdArray, NdArray]:
    """From (R, T, count) at the times (T, count). The gain's phase is the carrier's."""
    tones = np.stack(
        [_tapered_mean(samples * np.exp(-2j * np.pi * hz * times_s)) for hz in _TONES_HZ], axis=-1
    )
    trials_s = (np.arange(_DELAY_STEPS) / _DELAY_STEPS - 0.5) * DELAY_RANGE_S
    matches = tones @ np.exp(2j * np.pi * np.outer(_TONES_HZ, trials_s))
    delay_s = trials_s[np.abs(matches).argmax(axis=-1)]
    rest = tones * np.exp(2j * np.pi * _TONES_HZ * delay_s[..., None])
    # The tones' frequencies sum to zero, so what is left of the delay is their phases' slope.
    phases = np.angle(rest * rest.sum(axis=-1, keepdims=True).conj())
    delay_s = delay_s - phases @ _TONES_HZ / (2 * np.pi * _TONES_HZ @ _TONES_HZ)
    gain = (tones * np.exp(2j * np.pi * _TONES_HZ * delay_s[..., None])).mean(axis=-1)
    # On a dead path, the search over frequency can put one tone on a line, such as an LO's.
    weakest = np.abs(tones).min(axis=-1)
    return np.where(weakest < np.abs(gain) / 2, weakest, gain), delay_s
