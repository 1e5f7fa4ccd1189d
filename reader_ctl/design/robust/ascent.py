"""Stochastic ascent of the surrogate, over all codewords at once.

A beam's nulls are up to 80 dB below its lobes, so no fixed step size suits it. Steps are measured
instead by how much they change the powers that the objective depends on, in a metric that is
re-estimated for each beam as it moves.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from reader_ctl.design.robust.power import PowerLimits
from reader_ctl.design.robust.surrogate import Slopes, gradient, slopes
from reader_ctl.design.samples import Margins, Samples, Singles

_MOMENTUM = 0.9
_STEPS_PER_METRIC = 8
_METRIC_RATE, _METRIC_SHARPNESS = 0.3, 1
_RIDGE = 0.5  # Limits steps along directions that the sampled channels barely see.
_LIMIT_SHARPNESS = 10  # Against the margins': power limits are corners that the optimum sits in.
# The price starts low and moves slowly: a high one silences beams before they have found nulls.
_FIRST_PRICE, _MAX_EXCESS = 0.005, 5
_PRICES = 1e-4, 1e4


@dataclass(frozen=True)
class Stage:
    """A run of steps, over which sharpness and relative step size move from first to last."""

    steps: int
    sharpness: tuple[float, float]
    step_size: tuple[float, float]
    price_gain: float = 0.003

    def hurried(self, effort: float) -> "Stage":
        return replace(self, steps=round(self.steps * effort), price_gain=self.price_gain / effort)


class Ascent:
    """Holds the weights (1 + U, N, M), each beam's metric (1 + U, N, M, M) and outage's price."""

    def __init__(self, weights: Singles, batches: Iterator[Samples], limits: PowerLimits) -> None:
        self.weights = weights
        self.metric = np.zeros((*weights.shape, weights.shape[2]), complex)
        self.price = _FIRST_PRICE
        self._batches, self._limits = batches, limits

    def run(self, stage: Stage, outage: float, *, hold_sensing: bool = False) -> None:
        """Climb, while the price is steered so that the outage settles at `outage`."""
        momentum = np.zeros_like(self.weights)
        variance = np.zeros((*self.weights.shape[:2], 1))
        sharpnesses = np.geomspace(*stage.sharpness, stage.steps).tolist()
        sizes = np.geomspace(*stage.step_size, stage.steps)
        for step, (sharpness, size) in enumerate(zip(sharpnesses, sizes, strict=True)):
            samples = next(self._batches)
            self.weights, by_load = self._limits.fill(self.weights, _LIMIT_SHARPNESS * sharpness)
            fed_w, by_feed = self._limits.feed(self.weights[0], _LIMIT_SHARPNESS * sharpness)
            margins = Margins(samples, self.weights, fed_w)
            slope = slopes(samples, margins, sharpness, self.price)
            self._steer_price(margins, outage, stage.price_gain)

            uphill = gradient(samples, margins, slope, by_feed)
            # The weights return to full power after each step, so raising the load gains nothing.
            uphill -= _inner(self.weights, uphill).sum(axis=0) * by_load

            # A metric costs about M gradients.
            if step % max(_STEPS_PER_METRIC, self.weights.shape[2]) == 0:
                # Sharp slopes see only the edge of a beam's cover; its inside must not move either.
                soft = slopes(samples, margins, min(sharpness, _METRIC_SHARPNESS), self.price)
                self.metric += _METRIC_RATE * (_metric(samples, soft, self.weights) - self.metric)
                inverse = np.linalg.inv(self.metric)
            momentum += (1 - _MOMENTUM) * (uphill - momentum)
            squared_norm = _inner(uphill, _apply(inverse, uphill))
            variance += max(0.05, 1 / (step + 1)) * (squared_norm - variance)
            direction = _apply(inverse, momentum)
            scale = np.maximum(variance, _inner(momentum, direction)) + 1e-60
            length = _inner(self.weights, _apply(self.metric, self.weights))
            move = size * np.sqrt(length / scale) * direction
            self.weights[int(hold_sensing) :] += move[int(hold_sensing) :]

    def keep(self, codewords: list[int]) -> None:
        self.weights, self.metric = self.weights[:, codewords], self.metric[:, codewords]

    def _steer_price(self, margins: Margins, outage: float, gain: float) -> None:
        read = margins.read >= 1
        lost = np.count_nonzero(read & (margins.users < 1)) / (np.count_nonzero(read) or 1)
        excess = min(float(lost) / outage - 1, _MAX_EXCESS)
        self.price = float(np.clip(self.price * np.exp(gain * excess), *_PRICES))


def _inner(a: Singles, b: Singles) -> Singles:
    return np.asarray((a.conj() * b).real.sum(axis=-1, keepdims=True))


def _apply(matrices: Singles, vectors: Singles) -> Singles:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def _covariance(channel: Singles, slope: Singles) -> Singles:
    """(..., M, M): the channels' outer products, summed with the slopes' sizes (..., D, K)."""
    rows = channel.reshape(len(channel), -1).T.astype(complex, order="C")
    outer = (rows.conj()[:, :, None] * rows[:, None, :]).reshape(len(rows), len(channel) ** 2)
    sizes = np.abs(slope).reshape(*slope.shape[:-2], -1).astype(float)
    summed = (sizes @ outer.view(float)).view(complex)
    return np.reshape(summed, (*sizes.shape[:-1], len(channel), len(channel)))


def _metric(samples: Samples, slope: Slopes, weights: Singles) -> Singles:
    """Per beam, scaled so that the beam's own length is about 1."""
    at_tags = _covariance(samples.tags, np.stack([slope.sensing, slope.comm]))
    metric = _covariance(samples.users, slope.users)
    metric[0] += at_tags[0]
    metric[1:] += at_tags[1]
    metric /= _inner(weights, _apply(metric, weights))[..., None] + 1e-100
    ridge = _RIDGE / (_inner(weights, weights)[..., None] + 1e-100)
    ridge += 1e-13 * np.trace(metric, axis1=2, axis2=3).real[..., None, None]
    return np.asarray(metric + ridge * np.eye(weights.shape[2]))
