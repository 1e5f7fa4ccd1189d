"""Sampled tags and errors, and the link margins of a whole codebook on them.

This is the link budget of `model.link`, rearranged to score millions of samples: channels are
computed once, in single precision, and in units of each threshold.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reader_ctl.model.beams import Beams
from reader_ctl.model.element_errors import draw_errors, draw_user_channels
from reader_ctl.model.geometry import range_and_angle
from reader_ctl.model.link import Budget, Threshold, limits_passed
from reader_ctl.model.propagation import (
    UserChannels,
    sampled_channels,
    tag_to_user_gain,
    user_paths,
)
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Bools, Complexes, Floats, Ints

Singles = NDArray[Any]
"""Real or complex, in single precision."""

_TINY, _HUGE = 1e-15, 1e22  # Their ratio is within single precision.
_PAIRS_PER_BLOCK = 60_000  # Keeps the working arrays in the processor's cache.
_LEAST_BLOCK, _LEAST_TAGS_PER_BLOCK = 128, 16
_POINTS_PER_BLOCK = 4096


@dataclass(frozen=True, eq=False)
class Positions:
    """P places for a tag, with their channels. Any run of them covers the region evenly.

    Attributes:
        tags: (M, P) channels, scaled so that a tag's sensitivity is a power of 1.
        backscatter: (U, P) what a unit of power at the tag adds at each user, whose noise is 1.
        area: (P,) weights that turn a share of the positions into a share of the area.
    """

    scenario: Scenario
    budget: Budget
    tags: Singles
    backscatter: Singles
    area: Floats

    @classmethod
    def at(cls, scenario: Scenario, points: Floats) -> "Positions":
        budget = Budget.of(scenario)
        blocks = np.array_split(points, 1 + len(points) // _POINTS_PER_BLOCK)
        tags = np.concatenate([sampled_channels(scenario, b) for b in blocks], dtype=np.complex64)
        tags /= budget.tag_sensitivity_w**0.5
        backscatter = tag_to_user_gain(scenario, points) / budget.user_noise_w
        backscatter *= budget.backscatter * budget.tag_sensitivity_w
        polar = scenario.region.weighting == "polar"
        return cls(
            scenario,
            budget,
            np.ascontiguousarray(tags.T),
            backscatter.T.astype(np.float32, order="C"),
            range_and_angle(points)[0] if polar else np.ones(len(points)),
        )

    def __len__(self) -> int:
        return len(self.area)

    def within(self, scenario: Scenario) -> "Positions":
        """For a scenario that differs only in its errors, its sounding or its users' `sinr_db`."""
        return replace(self, scenario=scenario, budget=Budget.of(scenario))


@dataclass(frozen=True, eq=False)
class Samples:
    """D draws of the errors, each with K of the positions.

    Attributes:
        index: (K, D) into the positions.
        errors: (M, D) of the elements, as the tags see them.
        user_sensing: (M, U, D) channels of the sensing beam, after the user's cancellation,
            scaled so that a user's noise is 1.
        user_comm: The same for the users' beams.
    """

    positions: Positions
    index: Ints
    errors: Singles
    user_sensing: Singles
    user_comm: Singles

    @classmethod
    def draw(
        cls, positions: Positions, draws: int, each: int, rng: np.random.Generator
    ) -> "Samples":
        scenario = positions.scenario
        errors = draw_errors(scenario.errors, scenario.array.elements, draws, rng)
        users = draw_user_channels(scenario, errors, rng)
        return cls.of(positions, each, errors, users, int(rng.integers(len(positions))))

    @classmethod
    def of(
        cls,
        positions: Positions,
        each: int,
        errors: Complexes,
        users: UserChannels | None = None,
        first: int = 0,
    ) -> "Samples":
        """For known element errors (D, M). The positions are dealt out in turn from `first`."""
        sensing, comm = users or user_paths(positions.scenario, errors)

        def scaled(paths: Complexes) -> Singles:
            paths = paths / np.sqrt(positions.budget.user_noise_w)[:, None]
            paths = np.broadcast_to(paths, (len(errors), *paths.shape[-2:]))
            return paths.T.astype(np.complex64, order="C")

        index = (first + np.arange(each)[:, None] + each * np.arange(len(errors))) % len(positions)
        if (positions.budget.user_residual < 1).any():
            sensing = sensing * np.sqrt(positions.budget.user_residual)[:, None]
        user_comm = scaled(comm)
        user_sensing = user_comm if sensing is comm else scaled(sensing)
        return cls(positions, index, errors.T.astype(np.complex64), user_sensing, user_comm)

    @property
    def scenario(self) -> Scenario:
        return self.positions.scenario

    @cached_property
    def tags(self) -> Singles:
        """(M, K, D) channels, errors included."""
        tags = self.positions.tags.take(self.index, axis=1)
        tags *= self.errors[:, None]
        return tags

    @cached_property
    def backscatter(self) -> Singles:
        """(U, K, D)."""
        return self.positions.backscatter.take(self.index, axis=1)

    def part(self, draws: slice, tags: slice = slice(None)) -> "Samples":
        by_draw = (a[..., draws] for a in (self.errors, self.user_sensing, self.user_comm))
        return Samples(self.positions, self.index[tags, draws], *by_draw)

    def blocks(self, codewords: int) -> Iterator[tuple[slice, "Samples"]]:
        """In parts of a size that suits so many codewords, each with the draws that it has."""
        each, draws = self.index.shape
        size = max(_PAIRS_PER_BLOCK // codewords, _LEAST_BLOCK)
        tags_step = min(each, max(_LEAST_TAGS_PER_BLOCK, size // draws))
        draws_step = size // tags_step
        for first in range(0, draws, draws_step):
            some = slice(first, first + draws_step)
            for tag in range(0, each, tags_step):
                yield some, self.part(some, slice(tag, tag + tags_step))


def stacked(beams: Beams) -> Singles:
    """(1 + U, N, M): the sensing beams, then each user's."""
    return np.concatenate([beams.sensing[None], beams.comm.swapaxes(0, 1)])


def unstacked(weights: Singles) -> Beams:
    weights = weights.astype(complex)
    return Beams(weights[0], weights[1:].swapaxes(0, 1))


def squared(amplitude: Singles) -> Singles:
    magnitude: Singles = np.abs(amplitude)
    magnitude *= magnitude
    return magnitude


def _received(weights: Singles, channel: Singles) -> Singles:
    product = weights.reshape(-1, len(channel)) @ channel.reshape(len(channel), -1)
    return np.asarray(product.reshape(*weights.shape[:-1], *channel.shape[1:]))


class Margins:
    """Each requirement as a ratio that passes from 1 up, for N codewords: (N, K, D).

    `weights` is (1 + U, N, M). `fed_w` (N,) is the power fed into each sensing beam if replies
    come back through it, and None with maximum-ratio combining.

    Attributes:
        thresholds: The slope against the communication power and the value of each least sensing
            power: `Budget.wake`, then `Budget.hear`.
        signal: (U, N, D) of each user.
        interference: (U, N, D) each user's noise and the other beams.
        disturbance: (U, N, K, D) each user's noise, interference and backscatter.
    """

    def __init__(self, samples: Samples, weights: Singles, fed_w: Singles | None) -> None:
        budget = samples.positions.budget
        unit_w = budget.tag_sensitivity_w
        weights = weights.astype(np.complex64, copy=False)
        self.at_tags = _received(weights, samples.tags)
        powers = squared(self.at_tags)
        self.sensing = powers[0]
        self.sensing += _TINY
        comm = powers[1] if len(powers) == 2 else powers[1:].sum(axis=0)
        self._comm = comm

        self.through_beam = fed_w is not None
        if fed_w is None:
            receive_gain = squared(samples.tags).sum(axis=0) + _TINY
        else:
            receive_gain = self.sensing / fed_w.astype(np.float32).clip(_TINY)[:, None, None]
        self._wake = [Threshold(slope, floor_w / unit_w) for slope, floor_w in budget.wake]
        # Each of the reader's floors is a constant plus a term that falls with the receive gain.
        self._hear = []
        self._return_terms = []
        for slope, floors_w in budget.hear(np.array([np.inf, unit_w])):
            constant, at_unit_gain = (floors_w / unit_w).tolist()
            self._return_terms.append(min(at_unit_gain - constant, _HUGE) / receive_gain)
            self._hear.append(Threshold(slope, self._return_terms[-1] + constant))
        self.thresholds = [
            (slope, slope * comm + floor) for slope, floor in self._wake + self._hear
        ]
        self.threshold = reduce(np.maximum, (value for _, value in self.thresholds))
        self.read = self.sensing / self.threshold

        self.at_users = np.concatenate(
            [
                _received(weights[:1], samples.user_sensing),
                _received(weights[1:], samples.user_comm),
            ]
        )
        from_beams = squared(self.at_users)
        user = np.arange(len(weights) - 1)
        self.signal = from_beams[1 + user, :, user] + _TINY
        from_beams[1 + user, :, user] = 1  # Its noise takes the place of its own beam.
        self.interference = from_beams.sum(axis=0).swapaxes(0, 1)
        incident = self.sensing + comm
        incident += budget.tag_noise_w / unit_w
        self.disturbance = samples.backscatter[:, None] * incident
        self.disturbance += self.interference[:, :, None]
        allowed = self.signal / budget.user_sinr.astype(np.float32)[:, None, None]
        self.each_user = allowed[:, :, None] / self.disturbance
        self.users = (
            self.each_user[0] if len(user) == 1 else self.each_user.min(axis=0, initial=_HUGE)
        )

    def limits_passed(self, users_ok: Bools) -> Ints:
        """As `link.limits_passed`."""
        return limits_passed(self.sensing, self._wake, self._hear, self._comm, users_ok)

    @property
    def return_term(self) -> Singles:
        """The part of `threshold` that is inversely proportional to the receive gain."""
        readers = self.thresholds[-len(self._return_terms) :]
        terms = [
            np.where(value == self.threshold, term, 0)
            for term, (_, value) in zip(self._return_terms, readers, strict=True)
        ]
        return np.asarray(reduce(np.maximum, terms))
