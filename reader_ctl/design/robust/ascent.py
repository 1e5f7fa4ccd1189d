"""Stochastic gradient ascent of the surrogate, over all codewords at once.

A beam's nulls are up to 80 dB below its lobes, so no fixed step size suits it. Steps are measured
instead by how much they change the powers that the objective depends on, in a metric that is
re-estimated for each beam as it moves.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from reader_ctl.design.robust.power import PowerLimits
from reader_ctl.design.robust.rounding import round_to_states
from reader_ctl.design.robust.surrogate import Derivatives, derivatives, gradient
from reader_ctl.design.scoring import has_rare_outages
from reader_ctl.model.bound.constraints import hears_through_beam
from reader_ctl.model.samples import Margins, Positions, Samples, Singles

_DRAWS_PER_BATCH = 128
_TAGS_PER_DRAW = 8
_BATCHES_AT_ONCE = 16  # Drawing has a fixed cost.
_MOMENTUM = 0.9
_STEPS_PER_METRIC = 14
_METRIC_RATE = 0.3  # The weight of each new estimate of the metric.
_METRIC_SHARPNESS = 1
_RIDGE = 0.5  # Limits steps along directions that the sampled channels barely see.
_LIMIT_SHARPNESS = 10  # Against the margins': power limits are corners that the optimum sits in.
# The penalty starts low and moves slowly: a high one silences beams before they have found nulls.
_FIRST_PENALTY = 0.005
_MAX_EXCESS = 5  # Caps what one bad batch adds to the penalty.
_MAX_PENALTY = 1e4
# Coverage hardly moves with outage, so the penalty stays high enough that using up the whole limit
# would cost at least this much `served` for each read of a position.
_LEAST_COST = 5e-5


@dataclass(frozen=True)
class Stage:
    """A run of steps, over which sharpness and relative step size move from first to last."""

    steps: int
    sharpness: tuple[float, float]
    step_size: tuple[float, float]
    penalty_gain: float = 0.003

    def scaled(self, effort: float) -> "Stage":
        steps = max(round(self.steps * effort), 1)
        return replace(self, steps=steps, penalty_gain=self.penalty_gain / effort)


class Ascent:
    """Holds the weights (1 + U, N, M), each beam's metric (1 + U, N, M, M) and outage's penalty."""

    def __init__(
        self,
        weights: Singles,
        positions: Positions,
        max_outage: float,
        rng: np.random.Generator,
        on_step: Callable[[int], None] = lambda codewords: None,
    ) -> None:
        self.weights = weights
        self.metric = np.zeros((*weights.shape, weights.shape[2]), complex)
        self.penalty = self._least_penalty = max(_FIRST_PENALTY, _LEAST_COST / max_outage)
        # Random errors make outage heavy-tailed, so it then needs more room below its limit.
        self.target_outage = max_outage * (0.95 if has_rare_outages(positions.scenario) else 0.5)
        self._first_free = 0
        self._scenario = positions.scenario
        self._on_step = on_step
        self._batches = _batches(positions, rng)
        self._limits = PowerLimits(positions.scenario.array, rng)

    def run(self, stage: Stage) -> tuple[float, float]:
        """Ascend, and steer the penalty towards `target_outage`. Returns `served` and `outage`."""
        counts = np.zeros(3)
        momentum = np.zeros_like(self.weights)
        variance = np.zeros((*self.weights.shape[:2], 1))
        sharpnesses = np.geomspace(*stage.sharpness, stage.steps).tolist()
        sizes = np.geomspace(*stage.step_size, stage.steps)
        through_beam = hears_through_beam(self._scenario)
        for step, (sharpness, size) in enumerate(zip(sharpnesses, sizes, strict=True)):
            samples = next(self._batches)
            self.weights, by_load = self._limits.fill(self.weights, _LIMIT_SHARPNESS * sharpness)
            fed_w, by_feed = self._limits.feed(self.weights[0], _LIMIT_SHARPNESS * sharpness)
            margins = Margins(samples, self.weights, fed_w if through_beam else None)
            by = derivatives(samples, margins, sharpness, self.penalty)
            counts += self._steer_penalty(margins, stage.penalty_gain)

            uphill = gradient(samples, margins, by, by_feed)
            # The weights return to full power after each step, so raising the load gains nothing.
            uphill -= _inner(self.weights, uphill).sum(axis=0) * by_load

            # A metric costs about M gradients.
            if step % max(_STEPS_PER_METRIC, self.weights.shape[2]) == 0:
                # A sharp objective sees only the edge of a beam's cover; its inside matters too.
                soft = derivatives(
                    samples, margins, min(sharpness, _METRIC_SHARPNESS), self.penalty
                )
                self.metric += _METRIC_RATE * (_metric(samples, soft, self.weights) - self.metric)
                inverse = np.linalg.inv(self.metric)
            momentum += (1 - _MOMENTUM) * (uphill - momentum)
            squared_norm = _inner(uphill, _apply(inverse, uphill))
            variance += max(0.05, 1 / (step + 1)) * (squared_norm - variance)
            direction = _apply(inverse, momentum)
            scale = np.maximum(variance, _inner(momentum, direction)) + 1e-60
            length = _inner(self.weights, _apply(self.metric, self.weights))
            move = size * np.sqrt(length / scale) * direction
            self.weights[self._first_free :] += move[self._first_free :]
            self._on_step(self.weights.shape[1])
        served, reads, lost = counts.tolist()
        return served / stage.steps, lost / max(reads, 1)

    def round_sensing(self) -> bool:
        """Put the sensing beams on the board's states and hold them. False without a board."""
        if states := self._scenario.array.analog:
            for beam, metric in zip(self.weights[0], self.metric[0], strict=True):
                beam[:] = round_to_states(states, beam, metric)
            self._first_free = 1
        return states is not None

    def keep(self, codewords: list[int]) -> None:
        self.weights = self.weights[:, codewords]
        self.metric = self.metric[:, codewords]

    def _steer_penalty(self, margins: Margins, gain: float) -> tuple[float, int, int]:
        """Returns the batch's `served`, its reads, and those of them that cost a user its SINR."""
        read = margins.read >= 1
        served = read & (margins.users >= 1)
        reads = int(np.count_nonzero(read))
        lost = reads - int(np.count_nonzero(served))
        excess = min(lost / max(reads, 1) / self.target_outage - 1, _MAX_EXCESS)
        penalty = self.penalty * math.exp(gain * excess)
        self.penalty = min(max(penalty, self._least_penalty), _MAX_PENALTY)
        return np.count_nonzero(served.any(axis=0)) / served[0].size, reads, lost


def _batches(positions: Positions, rng: np.random.Generator) -> Iterator[Samples]:
    draws = _BATCHES_AT_ONCE * _DRAWS_PER_BATCH
    while True:
        samples = Samples.draw(positions, draws, _TAGS_PER_DRAW, rng)
        for first in range(0, draws, _DRAWS_PER_BATCH):
            yield samples.part(slice(first, first + _DRAWS_PER_BATCH))


def _inner(a: Singles, b: Singles) -> Singles:
    return np.asarray(np.vecdot(a, b).real[..., None])


def _apply(matrices: Singles, vectors: Singles) -> Singles:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def _weighted(sizes: Singles, matrices: Singles) -> Singles:
    """(..., M, M): matrices (S, M, M) summed with real weights (..., S)."""
    count, side, _ = matrices.shape
    summed = sizes.astype(float) @ matrices.reshape(count, side**2).view(float)
    return np.reshape(summed.view(complex), (*sizes.shape[:-1], side, side))


def _metric(samples: Samples, by: Derivatives, weights: Singles) -> Singles:
    """The channels' covariance, weighted by how much each matters. A beam's length is about 1."""
    codewords, elements = weights.shape[1:]
    rows = samples.tags.reshape(elements, -1).T.astype(complex, order="C")
    sizes = np.abs([by.sensing, by.comm]).reshape(2 * codewords, -1)
    at_tags = _weighted(sizes, rows.conj()[:, :, None] * rows[:, None, :])
    sizes = np.abs(by.users).mean(axis=3)
    metric = np.empty((*weights.shape, elements), complex)
    for beams, paths, tags in (
        (slice(1), samples.user_sensing, at_tags[:codewords]),
        (slice(1, None), samples.user_comm, at_tags[codewords:]),
    ):
        rows = paths.swapaxes(0, 1).astype(complex)
        metric[beams] = tags + _weighted(sizes[beams], rows.conj() @ rows.swapaxes(1, 2))
    metric /= _inner(weights, _apply(metric, weights))[..., None] + 1e-100
    ridge = _RIDGE / (_inner(weights, weights)[..., None] + 1e-100)
    ridge += 1e-13 * np.trace(metric, axis1=2, axis2=3).real[..., None, None]
    return np.asarray(metric + ridge * np.eye(elements))
