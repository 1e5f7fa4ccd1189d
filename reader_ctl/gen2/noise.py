"""The noise at an array's receivers, in the band of the tags' replies."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.fft import rfft, rfftfreq

from reader_ctl.gen2.waveform import NdArray

_DIRECTIONS = 256
_UNLUCKY_SHARE = 0.1
_ITERATIONS = 4


def rails(samples: NdArray) -> NdArray:
    """(..., 2M, count) from (..., M, count): every element's I, then every element's Q."""
    return np.concatenate([samples.real, samples.imag], axis=-2)


@dataclass(frozen=True, eq=False)
class Noise:
    """`of_rails` (2M, 2M) is the covariance of a sample's `rails`.

    Phase noise lies at right angles to the leakage that carries it, and a reply is a real waveform.
    So weighting I and Q apart rejects far more of it than complex weights can.
    """

    of_rails: NdArray

    @classmethod
    def white(cls, elements: int) -> Self:
        """Of unit power at each element."""
        return cls(np.eye(2 * elements) / 2)

    @classmethod
    def measured(cls, quiet: NdArray, blf_hz: float, rate_hz: float) -> Self:
        """From (M, count) with neither carrier nor reply."""
        taper = np.hanning(quiet.shape[-1])
        in_band = np.abs(rfftfreq(len(taper), 1 / rate_hz) / blf_hz - 1) < 0.5
        band = rfft(rails(quiet) * taper)[:, in_band]
        found = (band @ band.conj().T).real / (band.shape[1] * (taper @ taper))
        floor = 1e-9 * np.trace(found) + 1e-30  # A dead element has no noise either.
        return cls(found + floor * np.eye(len(found)))

    @cached_property
    def whitener(self) -> NdArray:
        """(2M, 2M) makes the rails' noise that of `white`."""
        return np.asarray(np.linalg.inv(np.linalg.cholesky(2 * self.of_rails)))

    @cached_property
    def covariance(self) -> NdArray:
        """(M, M) of the complex samples."""
        half = len(self.of_rails) // 2
        (ii, iq), (qi, qq) = self.of_rails.reshape(2, half, 2, half).swapaxes(1, 2)
        return np.asarray(ii + qq + 1j * (qi - iq))

    @cached_property
    def _modes(self) -> tuple[NdArray, NdArray]:
        powers, directions = np.linalg.eigh(self.of_rails)
        return powers, directions.T

    def signal_power(self, amplitudes: NdArray, samples: int) -> float:
        """The likeliest power behind (M,) amplitudes that were each fitted to this many samples.

        Phase noise fills a few directions, so a reply can be read in the others and yet be smaller
        than the noise in its own amplitudes. A noisy direction is taken to hold an even share.
        """
        powers, directions = self._modes
        noise = powers / samples
        seen = (directions @ rails(amplitudes[:, None]))[:, 0] ** 2
        share = seen.mean()
        for _ in range(_ITERATIONS):
            weights = (share + noise) ** -2
            share = max(weights @ (seen - noise) / weights.sum(), noise[0])
        trust = share / (share + noise)
        return float(trust @ (trust * seen + noise))

    @property
    def power(self) -> float:
        """Of the white noise that would hinder a reply as much, for all but the unluckiest tenth
        of the ways in which a reply can fall on the elements.
        """
        directions = np.random.default_rng(0).standard_normal((len(self.of_rails), _DIRECTIONS))
        gains = ((self.whitener @ directions) ** 2).sum(axis=0) / (directions**2).sum(axis=0)
        return float(1 / np.quantile(gains, _UNLUCKY_SHARE))
