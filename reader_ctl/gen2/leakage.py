"""Cancelling the transmitters' leakage into the receivers, given the samples that were sent."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg.blas import cherk

from reader_ctl.gen2.waveform import NdArray

TAP_REACH = 1
"""A model sees this many samples to each side, for the filters and a delay between samples."""
_AMPLIFIER_ORDERS = 3
"""Powers of the envelope's swing. They model an amplifier 3 dB from saturation."""
_RIDGE = 1e-6
"""Of each term's energy. Below this, 32-bit sums can't tell the terms apart."""
_REWEIGHTINGS = 3
"""Each takes some 30 dB off what a strong reply does to the other segments."""
_SETTLED = 0.2
"""The weights have settled once none changes by more than this share."""


@dataclass(frozen=True, eq=False)
class Cancelled:
    """Segments of bare carrier, less their leakage.

    Attributes:
        rest: (S, M, n) noise and replies.
        carriers: (S, M) the leaked carrier that each had.
        drifts: (S,) how far the synthesizers had turned since the first. Phase noise turns with
            the leakage, so `rest` and `carriers` are turned back by this.
    """

    rest: NdArray
    carriers: NdArray
    drifts: NdArray

    @property
    def powers(self) -> NdArray:
        """(S,) of `rest`, summed over the elements."""
        return _powers(self.rest)


def cancel(sent: NdArray, heard: NdArray) -> Cancelled:
    """Fit one model of the leakage to all segments, by weighted least squares.

    A segment weighs the less the more it leaves unexplained, so that no tag's reply is fitted
    into another tag's segment.

    Args:
        sent: (S, M, n + 2 * TAP_REACH) under bare carrier.
        heard: (S, M, n) at the same times.
    """
    taper = np.hanning(heard.shape[2]).astype(np.complex64)  # It keeps the users' signal out.
    carriers = heard @ (taper / taper.sum())
    drifts = np.exp(1j * np.angle(carriers @ carriers[0].conj()))
    leaked = _detrended((heard - carriers[..., None]) * drifts.conj()[:, None, None])
    terms, grams = _terms_and_grams(sent.astype(np.complex64, copy=False).tobytes(), sent.shape)
    weights = np.ones(len(heard))
    rest = leaked.copy()
    for _ in range(_REWEIGHTINGS):
        matches = [(own.conj() @ each.T).conj() for own, each in zip(rest, terms, strict=True)]
        fit = least_squares(np.tensordot(weights, grams, 1), np.tensordot(weights, matches, 1))
        for own, each in zip(rest, terms, strict=True):
            own -= fit @ each
        rest = _detrended(rest)
        powers = _powers(rest) + 1e-30
        weights, earlier = powers.min() / powers, weights
        if np.abs(np.log(weights / earlier)).max() < _SETTLED and earlier.min() < 1:
            break
    return Cancelled(_less_changes(rest, leaked - rest), carriers / drifts[:, None], drifts)


@lru_cache(maxsize=2)
def _terms_and_grams(samples: bytes, shape: tuple[int, ...]) -> tuple[list[NdArray], NdArray]:
    """Those of each segment. A roll call repeats its burst, so they are worth keeping."""
    sent = np.frombuffer(samples, np.complex64).reshape(shape)
    # One segment at a time, its terms stay in the processor's cache.
    level = _power(sent[0]).mean(axis=1, keepdims=True)
    terms = [_less_mean(model_terms(segment, level)) for segment in sent]
    grams = np.array([cherk(1, each.T, trans=2) for each in terms], complex).conj()
    grams += np.triu(grams, 1).conj().swapaxes(1, 2)
    return terms, grams


def model_terms(sent: NdArray, level: NdArray) -> NdArray:
    """(K, n) whose weighted sum each receiver hears: every element's samples, their first two
    differences, and what its amplifier adds around the power `level` (M, 1)."""
    before = sent[:, :-2]
    now = sent[:, 1:-1]
    after = sent[:, 2:]
    terms = np.empty((3 + _AMPLIFIER_ORDERS, *now.shape), np.complex64)
    terms[0] = now
    np.subtract(after, before, out=terms[1])
    np.subtract(after - now, now - before, out=terms[2])
    swing = (_power(now) / (level + np.float32(1e-30)) - 1).astype(np.complex64)
    distortion = now
    for order in range(_AMPLIFIER_ORDERS):
        distortion = np.multiply(distortion, swing, out=terms[3 + order])
    return terms.reshape(-1, now.shape[1])


def _less_mean(terms: NdArray) -> NdArray:
    terms -= terms @ np.full((terms.shape[1], 1), 1 / terms.shape[1], np.complex64)
    return terms


def least_squares(gram: NdArray, matches: NdArray) -> NdArray:
    """(M, K) weights, from the terms' products with each other (K, K) and with the samples."""
    energies = gram.diagonal().real
    ridge = np.diag(_RIDGE * energies + 1e-12 * energies.max() + 1e-30)
    return np.linalg.solve((gram + ridge).T, matches.T).T.astype(np.complex64)


def _power(samples: NdArray) -> NdArray:
    return np.asarray(samples.real**2 + samples.imag**2)


def _powers(segments: NdArray) -> NdArray:
    rails = segments.reshape(len(segments), -1).view(np.float32)
    return np.asarray(np.einsum("sn,sn->s", rails, rails) / segments.shape[2], float)


def _ramp(count: int) -> NdArray:
    """Of zero mean and unit power."""
    ramp = np.arange(count, dtype=np.float32) - (count - 1) / 2
    return np.asarray(ramp / ramp.std())


def _detrended(segments: NdArray) -> NdArray:
    """Without the carrier, which may drift within a segment."""
    ramp = _ramp(segments.shape[-1])
    trends = np.array([np.ones_like(ramp), ramp], np.complex64)
    rows = segments.reshape(-1, len(ramp))
    return np.asarray(rows - (rows @ trends.T / len(ramp)) @ trends).reshape(segments.shape)


def _less_changes(rest: NdArray, model: NdArray) -> NdArray:
    """In each segment the leakage may have a gain of its own, which changes evenly."""
    ramp = _ramp(rest.shape[-1])
    matches = rest * model.conj()
    energy = _power(model).sum(axis=-1, keepdims=True) + np.float32(1e-30)
    gain = matches.sum(axis=-1, keepdims=True) + (matches @ ramp)[..., None] * ramp
    return np.asarray(rest - model * (gain / energy))
