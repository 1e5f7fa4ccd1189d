"""One user's channel from what it received under known beams, by alternating projections.

A receiver with its own clock knows no absolute phase, and one that reports SINR knows no phase at
all. Each step takes the amplitudes nearest to the present channel's that agree with the
measurements, and then the channel that fits those best (Gerchberg and Saxton).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from reader_ctl.model.units import Bools, Complexes, Floats, Ints, power

Method = Literal["amplitude", "power", "sinr"]

_STARTS = 12
_SEARCH_STEPS, _MOST_STEPS = 150, 3000
_SETTLED = 1e-5


@dataclass(frozen=True, eq=False)
class Measurements:
    """K codewords, as one user received them.

    Attributes:
        weights: (K, B, M) of each beam: the user's own, the sensing beam, then the other users'.
        received: (K, 2) amplitudes of the first two beams, or (K,) linear SINR.
        repeat: (K,) the pass that each belongs to.
        two_paths: The sensing beam reaches the antennas by a path, and a clock, of its own.
    """

    weights: Complexes
    received: Complexes | Floats
    repeat: Ints
    two_paths: bool

    @property
    def method(self) -> Method:
        return "sinr" if self.received.ndim == 1 else "power" if self.two_paths else "amplitude"

    @property
    def is_off_scale(self) -> bool:
        """Too few SINRs lie between the lowest and the highest one to fix the channel."""
        if self.method != "sinr":
            return False
        sinr = self.received.real
        unknowns = self.weights.shape[2] * (1 + self.two_paths)
        between = (sinr.min() < sinr) & (sinr < sinr.max())
        return bool(between.sum() < 3 * (unknowns - 1))


@dataclass(frozen=True, eq=False)
class Estimate:
    """`channels` is (paths, M), the users' path first. From SINR it has an arbitrary scale.

    `relative_error` is the expected squared error over the squared length, of the worse path.
    `misfit` is the share of the received power that the channel leaves unexplained.
    """

    channels: Complexes
    relative_error: float
    misfit: float


def estimate_channel(data: Measurements) -> Estimate:
    """The error comes from leaving out each pass in turn (the jackknife)."""
    elements = data.weights.shape[2]
    everything = np.ones(len(data.repeat), bool)
    unknowns = elements * (1 + data.two_paths)
    real, imag = np.random.default_rng(0).standard_normal((2, _STARTS, unknowns))
    solve = _solver(data, everything)
    found, misfit = solve(real + 1j * imag, _SEARCH_STEPS * data.weights.shape[1])
    best, misfit = solve(found[[misfit.argmin()]], _MOST_STEPS)
    channels = best.reshape(-1, elements)
    passes = np.unique(data.repeat)
    partial = [_solver(data, data.repeat != left_out)(best, _MOST_STEPS)[0] for left_out in passes]
    errors = [relative_difference(channels, each.reshape(-1, elements)) for each in partial]
    variance = np.sum(errors, axis=0) * (len(passes) - 1) / len(passes)
    return Estimate(channels, float(variance.max()), float(misfit[0]))


def relative_difference(reference: Complexes, other: Complexes) -> Floats:
    """The squared distance between channels (..., M) at their best common phase, as a share."""
    own = power(reference).sum(axis=-1)
    overlap = np.abs((reference.conj() * other).sum(axis=-1))
    distance = (own + power(other).sum(axis=-1) - 2 * overlap).clip(0)
    return np.asarray(distance / own.clip(1e-300))


def _solver(
    data: Measurements, kept: Bools
) -> Callable[[Complexes, int], tuple[Complexes, Floats]]:
    """A function from starts (S, unknowns) to where they end, and their relative misfits (S,)."""
    rows = data.weights[kept].copy()
    received = data.received[kept]
    if data.method == "sinr":  # Both sides of the ratio then weigh alike.
        typical = max(float(np.median(data.received.real)), 1e-12)
        rows[:, 0] /= np.sqrt(typical)
        received = received / typical
    else:
        rows = rows[:, :2]
    if data.two_paths:
        is_sensing = (np.arange(rows.shape[1]) == 1)[:, None]
        rows = np.concatenate([rows * ~is_sensing, rows * is_sensing], axis=2)
    forward = rows.reshape(-1, rows.shape[2]).T
    back = np.linalg.pinv(forward)
    project = _PROJECTIONS[data.method]

    def solve(channels: Complexes, steps: int) -> tuple[Complexes, Floats]:
        for _ in range(steps):
            amplitudes = channels @ forward
            wanted = project(amplitudes.reshape(len(channels), *rows.shape[:2]), received)
            wanted = wanted.reshape(amplitudes.shape)
            before = channels
            channels = wanted @ back
            if data.method == "sinr":
                channels /= np.linalg.norm(channels, axis=1, keepdims=True).clip(1e-300)
            if np.abs(channels - before).max() <= _SETTLED * np.abs(channels).max():
                break
        return channels, power(amplitudes - wanted).sum(1) / power(amplitudes).sum(1).clip(1e-300)

    return solve


def _phase(values: Complexes) -> Complexes:
    return np.asarray(values / np.abs(values).clip(1e-300))


def _onto_amplitudes(amplitudes: Complexes, received: Complexes | Floats) -> Complexes:
    return np.asarray(received * _phase((received.conj() * amplitudes).sum(axis=2, keepdims=True)))


def _onto_powers(amplitudes: Complexes, received: Complexes | Floats) -> Complexes:
    return np.asarray(np.abs(received) * _phase(amplitudes))


def _onto_sinr(amplitudes: Complexes, sinr: Complexes | Floats) -> Complexes:
    # Noise is left out: a sounding's sensing beam is far above it.
    told = np.arctan(np.sqrt(sinr.real))
    own = np.abs(amplitudes[..., 0])
    rest = np.linalg.norm(amplitudes[..., 1:], axis=2)
    # A receiver's scale has ends, so its lowest and highest readings are only bounds.
    angle = np.arctan2(own, rest).clip(
        np.where(told == told.min(), 0, told), np.where(told == told.max(), np.pi / 2, told)
    )
    length = own * np.sin(angle) + rest * np.cos(angle)
    wanted = amplitudes * (length * np.cos(angle) / rest.clip(1e-300))[..., None]
    wanted[..., 0] = length * np.sin(angle) * _phase(amplitudes[..., 0])
    return np.asarray(wanted)


_PROJECTIONS = {"amplitude": _onto_amplitudes, "power": _onto_powers, "sinr": _onto_sinr}
