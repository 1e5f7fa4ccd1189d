"""Where each part of a burst lies in its capture, told by the transmitters' own leakage.

Dropped samples move all that follows them forward, so each Query is placed by itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import correlate

from reader_ctl.gen2.leakage import least_squares
from reader_ctl.gen2.waveform import NdArray
from reader_ctl.model.units import power

_MAX_MISFIT = 0.08
"""The share of a command's power that may differ from what was sent. Amplifiers near saturation
leave 3%, and another poll's Select leaves over 30%."""
_UNBROKEN_MISFIT = 0.002
"""One sample dropped from its middle would leave more."""
_NOISE_ALLOWANCE = 2.0
_LEAST_SNR = 50.0
"""In energy over a command. Noise alone reaches about 12 at the best of all lags."""
_LEAST_SIGNAL = 0.1
"""In amplitude, of the strongest. A weaker one can't cancel it."""
_DELAY_SIGMAS = 4
_TRIED_SPANS = 3
"""The leakage is learnt from the best of the first few commands, as one may lack samples."""


@dataclass(frozen=True)
class _Match:
    """`delay` is in samples, beyond the whole number at which the two were compared."""

    misfit: float
    is_good: bool
    delay: float
    delay_error: float


def place(
    sent: NdArray, capture: NdArray, spans: Sequence[slice], margin: int, noise: NdArray
) -> list[int | None]:
    """For each span of `sent`, what to add to get its place in `capture`. None if it is broken.

    Args:
        sent: (M, count) as the converters got it.
        capture: (M, count + 2 * margin).
        spans: Commands, in order.
        margin: About where the burst starts in the capture.
        noise: (M,) each receiver's power while nothing is sent.
    """
    fits = []
    for span in spans[:_TRIED_SPANS]:
        fits.append(_Leakage.fitted(sent, capture, span, margin, noise))
        if fits[-1][2].misfit < _UNBROKEN_MISFIT:
            break
    leakage, offset, first = min(fits, key=lambda fit: fit[2].misfit)
    if not first.is_good:
        return [None] * len(spans)
    offsets: list[int | None] = []
    for span in spans:
        match = leakage.match(span, offset)
        tolerance = 0.5 + _DELAY_SIGMAS * (match.delay_error + first.delay_error)
        if not (match.is_good and abs(match.delay - first.delay) < tolerance):
            found = leakage.search(span, -span.start, 2 * margin)
            found += round(np.clip(leakage.match(span, found).delay - first.delay, -1, 1))
            if not leakage.match(span, found).is_good:
                offsets.append(None)
                continue
            offset = found
        offsets.append(offset)
    return offsets


@dataclass(frozen=True, eq=False)
class _Leakage:
    """The receivers' sum with the weights `combiner` hears that of the transmitters by `gains`."""

    sent: NdArray
    capture: NdArray
    combiner: NdArray
    gains: NdArray
    noise: float

    @classmethod
    def fitted(
        cls, sent: NdArray, capture: NdArray, span: slice, margin: int, noise: NdArray
    ) -> tuple["_Leakage", int, _Match]:
        """From one span that lies within `margin` of its place. Also its offset, and its match."""
        carrier = _unit(sent[:, span].mean(axis=1))
        leaked = _unit(capture[:, span.start + margin : span.stop + margin].mean(axis=1))
        rough = cls(sent, capture, leaked.conj(), carrier.conj(), float(power(leaked) @ noise))
        fit = rough._fitted_at(span, rough.search(span, 0, 2 * margin))
        if fit[2].is_good:
            return fit
        # The users' signal may leak so that its correlation cancels that of the commands.
        return rough._fitted_at(span, rough._search_each_signal(span, 2 * margin))

    def _fitted_at(self, span: slice, offset: int) -> tuple["_Leakage", int, _Match]:
        terms = self._varying(span)
        adjoint = terms.conj().T
        matches = self._heard(span.start + offset, span.stop + offset) @ adjoint
        gains = least_squares((terms @ adjoint).astype(complex), matches[None])[0]
        leakage = replace(self, gains=gains)
        return leakage, offset, leakage.match(span, offset)

    def _search_each_signal(self, span: slice, most: int) -> int:
        """Like `search`, whatever the gains: the powers of the sent signals' matches add up."""
        _, sizes, signals = np.linalg.svd(self._varying(span), full_matrices=False)
        heard = self._heard(span.start, span.stop + most)
        strong = signals[sizes >= _LEAST_SIGNAL * sizes[0]]
        matches = [power(correlate(heard, signal, "valid", "fft")) for signal in strong]
        return int(np.sum(matches, axis=0).argmax())

    def _varying(self, span: slice) -> NdArray:
        return np.asarray(self.sent[:, span] - self.sent[:, span].mean(axis=1, keepdims=True))

    def match(self, span: slice, offset: int) -> _Match:
        expected = self._expected(span)
        heard = self._heard(max(span.start + offset, 0), span.stop + offset)
        if len(heard) < len(expected):
            return _Match(np.inf, False, 0.0, 0.0)
        # A small delay subtracts that much of the slope, which is uncorrelated with the signal.
        slope = (expected[2:] - expected[:-2]) / 2
        expected_energy, slope_energy = _energy(expected), _energy(slope)
        gain = complex(np.vdot(expected, heard)) / expected_energy
        lead = complex(np.vdot(slope, heard[1:-1] - gain * expected[1:-1])) / slope_energy
        energy = abs(gain) ** 2 * expected_energy
        error = max(_energy(heard) - energy - abs(lead) ** 2 * slope_energy, 1e-6 * energy + 1e-30)
        snr = energy / error * len(heard)
        if snr < _LEAST_SNR:
            return _Match(np.inf, False, 0.0, 0.0)
        allowed = _MAX_MISFIT * energy + _NOISE_ALLOWANCE * self.noise * len(heard)
        delay_error = (expected_energy / slope_energy / (2 * snr)) ** 0.5
        return _Match(error / energy, error < allowed, -(lead / gain).real, delay_error)

    def search(self, span: slice, least: int, most: int) -> int:
        """The offset in this range at which the span correlates best."""
        expected = self._expected(span)
        heard = self._heard(span.start + least, span.stop + most)
        return least + int(np.abs(correlate(heard, expected, "valid", "fft")).argmax())

    def _expected(self, span: slice) -> NdArray:
        expected = self.gains @ self.sent[:, span]
        return np.asarray(expected - expected.mean())

    def _heard(self, start: int, stop: int) -> NdArray:
        heard = self.combiner @ self.capture[:, start:stop]
        return np.asarray(heard - heard.mean())


def _energy(samples: NdArray) -> float:
    return float(np.vdot(samples, samples).real) + 1e-30


def _unit(vector: NdArray) -> NdArray:
    return np.asarray(vector / (np.linalg.norm(vector) + 1e-30), np.complex64)
