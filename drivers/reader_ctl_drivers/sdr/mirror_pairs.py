"""Detecting a subcarrier together with its mirror image, under commands that are not yet known.

A real envelope puts on one subcarrier the conjugate of what it puts on the other, turned by twice
the carrier's phase. So one combination of a pair holds the commands, and the other is free of them.
Symbols are (frames, symbols, subcarriers), equalised and in rising frequency.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from reader_ctl.gen2.waveform import NdArray
from reader_ctl.model.units import power

_LEAST_LOG_ODDS = -50
"""Smaller odds would be denormal numbers, which are slow."""


@dataclass(frozen=True, eq=False)
class MirrorPairs:
    """`twists` (F, S, pairs) turn a lower subcarrier's conjugate to its upper one's phase."""

    twists: NdArray

    @classmethod
    def of(cls, gains: NdArray, carrier: NdArray) -> Self:
        """`gains` divided the symbols, and `carrier` (F, S) is the sensing carrier's phasor."""
        lower, upper = _halves(gains)
        radians = np.angle(carrier[..., None] ** 2 * (lower * upper).conj())
        return cls(np.asarray(np.cos(radians) + 1j * np.sin(radians), np.complex64))

    def powers(self, symbols: NdArray) -> tuple[NdArray, NdArray]:
        """(F, S, pairs) in the combination that is free of commands, and in the other."""
        lower, upper = _halves(symbols)
        lower = lower.conj() * self.twists
        return power(upper - lower) / 2, power(upper + lower) / 2

    def expected(
        self, symbols: NdArray, points: NdArray, noise: NdArray, commands: NdArray
    ) -> NdArray:
        """The mean of the constellation's `points` that may have been sent.

        `noise` and `commands` are powers, which broadcast to (F, S, pairs).
        """
        lower, upper = (half[..., None] - points for half in _halves(symbols))
        lower = lower.conj() * self.twists[..., None]
        free = (0.5 / noise).astype(np.float32)[..., None]
        spoilt = (0.5 / (noise + commands)).astype(np.float32)[..., None]
        # free |upper - lower|² + spoilt |upper + lower|², for every two points.
        costs = _rails(upper * 2 * (spoilt - free)) @ _rails(lower).swapaxes(-1, -2)
        costs += (power(upper) * (free + spoilt))[..., None]
        costs += (power(lower) * (free + spoilt))[..., None, :]
        least = costs.min(axis=(-2, -1), keepdims=True)
        odds = np.exp(np.maximum(least - costs, _LEAST_LOG_ODDS))
        odds /= odds.sum(axis=(-2, -1), keepdims=True)
        of_lower, of_upper = odds.sum(axis=-2) @ points, odds.sum(axis=-1) @ points
        return np.concatenate([of_lower[..., ::-1], of_upper], axis=-1)


def _halves(symbols: NdArray) -> tuple[NdArray, NdArray]:
    """The lower and the upper subcarriers, each from the carrier outward."""
    pairs = symbols.shape[-1] // 2
    return symbols[..., pairs - 1 :: -1], symbols[..., pairs:]


def _rails(values: NdArray) -> NdArray:
    return np.stack([values.real, values.imag], axis=-1)
