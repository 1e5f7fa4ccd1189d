"""Sampled tags and element errors, and the link margins of a whole codebook on them.

This is the link budget of `model.link`, rearranged for designers that score thousands of
candidates: channels are computed once, in single precision, and in units of each threshold.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reader_ctl.model.beams import Beams
from reader_ctl.model.bound.constraints import hears_through_beam
from reader_ctl.model.element_errors import draw_errors
from reader_ctl.model.geometry import sample_region
from reader_ctl.model.link import Budget
from reader_ctl.model.propagation import channels, tag_to_user_gain, user_channels
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Bools, Complexes, Floats

Singles = NDArray[Any]
"""Real or complex, in single precision."""

_TINY = 1e-15
_PAIRS_PER_BLOCK = 60_000  # Keeps the working arrays in the processor's cache.
_CHECK_DRAWS = 1000
DEFAULT_CODEWORDS = 24


def default_max_outage(scenario: Scenario) -> float:
    """A sounding knows the users so well that a tenth of the outage costs next to nothing."""
    return 0.01 if scenario.sounding is None else 0.001


def design_rng(seed: int) -> np.random.Generator:
    """A stream apart from the one that a prediction draws from, whatever the two seeds."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1,)))


@dataclass(frozen=True, eq=False)
class Samples:
    """D draws of the element errors, each with K tag positions of its own.

    Attributes:
        tags: (M, D, K) channels, scaled so that a tag needs a power of 1.
        users: (M, D, U) channels, scaled so that a user's noise is 1.
        scatter: (U, D, K) the noise that a unit of power at the tag adds at each user.
    """

    scenario: Scenario
    tags: Singles
    users: Singles
    scatter: Singles

    @classmethod
    def draw(cls, scenario: Scenario, draws: int, each: int, rng: np.random.Generator) -> "Samples":
        points = sample_region(scenario, draws * each, rng).reshape(draws, each, 3)
        errors = draw_errors(scenario.errors, scenario.array.elements, draws, rng)
        return cls.at(scenario, points, errors)

    @classmethod
    def at(cls, scenario: Scenario, points: Floats, errors: Complexes) -> "Samples":
        """For points (D, K, 3) and element errors (D, M)."""
        budget, errors = Budget.of(scenario), errors[:, None, :]
        blocks = np.array_split(points, 1 + points.shape[1] * errors.size // _PAIRS_PER_BLOCK)
        tags = np.concatenate([channels(scenario, b) for b in blocks], dtype=np.complex64)
        tags *= errors / np.sqrt(budget.tag_sensitivity_w)
        users = user_channels(scenario) * errors / np.sqrt(budget.user_noise_w)[:, None]
        scatter = tag_to_user_gain(scenario, points) / budget.user_noise_w
        scatter *= budget.backscatter * budget.tag_sensitivity_w
        return cls(
            scenario,
            np.moveaxis(tags, 2, 0).astype(np.complex64, order="C"),
            np.moveaxis(users, 2, 0).astype(np.complex64, order="C"),
            np.moveaxis(scatter, 2, 0).astype(np.float32, order="C"),
        )

    def split(self, draws: int) -> Iterator["Samples"]:
        """In consecutive parts of that many draws. Each part covers the region evenly."""
        for start in range(0, self.tags.shape[1], draws):
            parts = (a[:, start : start + draws] for a in (self.tags, self.users, self.scatter))
            yield Samples(self.scenario, *map(np.ascontiguousarray, parts))


def stacked(beams: Beams) -> Singles:
    """(1 + U, N, M): the sensing beams, then each user's."""
    return np.concatenate([beams.sensing[None], beams.comm.swapaxes(0, 1)])


def unstacked(weights: Singles) -> Beams:
    weights = weights.astype(complex)
    return Beams(weights[0], weights[1:].swapaxes(0, 1))


def squared(amplitude: Singles) -> Singles:
    return np.asarray(np.abs(amplitude) ** 2)


def _received(weights: Singles, channel: Singles) -> Singles:
    product = weights.reshape(-1, len(channel)) @ channel.reshape(len(channel), -1)
    return np.asarray(product.reshape(*weights.shape[:-1], *channel.shape[1:]))


class Margins:
    """Each requirement as a ratio that passes from 1 up, for N codewords: (N, D, K).

    `weights` is (1 + U, N, M), and `fed_w` (N,) is the power fed into each sensing beam.
    """

    def __init__(self, samples: Samples, weights: Singles, fed_w: Singles) -> None:
        scenario, budget = samples.scenario, Budget.of(samples.scenario)
        weights = weights.astype(np.complex64)
        self.at_tags = _received(weights, samples.tags)
        powers = squared(self.at_tags)
        self.sensing = powers[0] + _TINY
        self.comm = powers[1:].sum(axis=0) + 1 / budget.tag_sinr  # The tag's noise included.

        self.reader_noise = budget.reader_noise_w / budget.backscatter / budget.tag_sensitivity_w**2
        if hears_through_beam(scenario):
            self.reader_noise *= fed_w.astype(np.float32)[:, None, None] / self.sensing
        else:
            self.reader_noise /= squared(samples.tags).sum(axis=0) + _TINY
        self.hear_need = budget.reader_sinr * (self.comm + self.reader_noise)
        if scenario.tag.model == "sinr":
            self.wake_need = budget.tag_sinr * self.comm
        else:
            self.wake_need = np.maximum(budget.tag_sir * powers[1:].sum(axis=0), 1)
        self.read = self.sensing / np.maximum(self.wake_need, self.hear_need)

        # Users' values are (U, N, D); their ratios are (U, N, D, K).
        self.at_users = _received(weights, samples.users)
        heard = np.moveaxis(squared(self.at_users), 3, 0)
        own = np.eye(len(heard), len(weights), 1, dtype=np.float32)[:, :, None, None]
        self.signal = (heard * own).sum(axis=1) + _TINY
        self.clutter = (heard * (1 - own)).sum(axis=1) + 1
        allowed = self.signal / budget.user_sinr.astype(np.float32)[:, None, None]
        self.incident = self.sensing + self.comm
        self.disturbance = self.clutter[..., None] + samples.scatter[:, None] * self.incident
        self.each_user = allowed[..., None] / self.disturbance
        self.users = self.each_user.min(axis=0, initial=1e15)


@dataclass(frozen=True)
class Score:
    """The floor and the ceiling lie three standard errors from the means.

    With element errors, that is the standard error of a later check on 1000 draws of them.
    """

    served: float
    served_floor: float
    outage: float
    outage_ceiling: float

    def rank(self, max_outage: float) -> tuple[float, float]:
        """Greater is better: first the outage limit, then coverage."""
        excess = max(self.outage_ceiling - max_outage, 0) if self.served else np.inf
        return -excess, self.served


def held_out(scenario: Scenario, max_outage: float, rng: np.random.Generator) -> Samples:
    """Enough samples to tell whether a codebook keeps `max_outage`."""
    draws = int(np.clip(40 / max_outage, 4000, 12_000))
    return Samples.draw(scenario, draws, 50, rng)


def outcomes(samples: Samples, beams: Beams) -> Iterator[tuple[Bools, Bools]]:
    """Which codewords read and which serve each tag, as (N, D, K), a few draws at a time."""
    weights = stacked(beams)
    fed_w = squared(beams.sensing).sum(axis=1) if beams.drive_w is None else beams.drive_w
    for block in samples.split(max(1, _PAIRS_PER_BLOCK // (samples.tags.shape[2] * len(beams)))):
        margins = Margins(block, weights, fed_w)
        read = margins.read >= 1
        yield read, read & (margins.users >= 1)


def score(samples: Samples, beams: Beams) -> Score:
    by_draw = [
        (served.any(axis=0).mean(axis=1), read.sum(axis=(0, 2)), (read ^ served).sum(axis=(0, 2)))
        for read, served in outcomes(samples, beams)
    ]
    covered, pairs, lost = np.concatenate(by_draw, axis=1)
    mean_pairs = max(pairs.mean(), _TINY)
    served, outage = float(covered.mean()), float(lost.mean() / mean_pairs)
    # The error is taken over draws, since one bad array loses its user in all reads at once.
    outage_spread = float(np.std(lost - outage * pairs) / mean_pairs)
    reach = 3 / (_CHECK_DRAWS if samples.scenario.errors.present else len(covered)) ** 0.5
    return Score(
        served, served - reach * float(covered.std()), outage, outage + reach * outage_spread
    )
