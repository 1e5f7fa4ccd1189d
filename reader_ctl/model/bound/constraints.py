"""What a tag and the users ask of the beams, as inequalities that are linear in power."""

from dataclasses import dataclass, replace

import numpy as np

from reader_ctl.model.array import AntennaArray
from reader_ctl.model.beams import Beams
from reader_ctl.model.front_end import best_state_gain, load
from reader_ctl.model.link import Budget
from reader_ctl.model.propagation import sampled_channels, tag_to_user_gain, user_channels
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Bools, Complexes, Floats, Ints, power, watts

HEADROOM = 1 + 1e-9
"""Designs ask for this much more than they need, so that rounding cannot fail them."""

_LEAST_GAIN = 1e-100


@dataclass(frozen=True, eq=False)
class SinrConstraints:
    """For a lone tag at each of P points, with every channel scaled to unit length.

    Let s and c be the sensing and the summed communication power along `tag`. The tag is read
    when s ≥ slope·c + min_power on each of K lines: `Budget.wake`, then `Budget.hear`. A user keeps
    its link when signal / sinr ≥ the other beams + coupling·(s + c) + noise, along its own channel.

    Attributes:
        tag: (P, M).
        tag_gain: (P,) squared length of the real channel.
        slopes: (K,).
        min_power_w: (P, K).
        users: (U, M).
        user_sinr: (U,).
        backscatter_coupling: (P, U).
        noise_w: (P, U).
        board_gain: Of an analog board's best state, which replies cross; 1 without a board.
    """

    tag: Complexes
    tag_gain: Floats
    slopes: Floats
    min_power_w: Floats
    users: Complexes
    user_sinr: Floats
    backscatter_coupling: Floats
    noise_w: Floats
    board_gain: float
    budget: Budget

    @classmethod
    def of(cls, scenario: Scenario, points: Floats) -> "SinrConstraints":
        """With the maximum-ratio combiner, which no other betters; see `with_combiner`."""
        budget = Budget.of(scenario)
        tag, tag_gain = unit_length(sampled_channels(scenario, points))
        users, user_gain = unit_length(user_channels(scenario))
        readers = [(line.slope, 0.0) for line in budget.hear(tag_gain)]
        slopes, min_powers_w = np.array([*budget.wake, *readers]).T
        scatter = budget.backscatter * tag_to_user_gain(scenario, points)
        return cls(
            tag,
            tag_gain,
            slopes * HEADROOM,
            min_powers_w * HEADROOM / tag_gain[:, None],
            users,
            budget.user_sinr * HEADROOM,
            scatter * tag_gain[:, None] / user_gain,
            (budget.user_noise_w + scatter * budget.tag_noise_w) / user_gain,
            best_state_gain(scenario.array.analog) if scenario.array.analog else 1.0,
            budget,
        ).with_combiner(np.ones(len(points)))

    def __len__(self) -> int:
        return len(self.tag)

    def with_combiner(self, efficiency: Floats) -> "SinrConstraints":
        """With a combiner that collects this share (P,) of what maximum-ratio combining would."""
        budget = self.budget
        receive_gain = self.board_gain * self.tag_gain * np.maximum(efficiency, 1e-30)
        heard_w = [line.floor_w * HEADROOM / self.tag_gain for line in budget.hear(receive_gain)]
        wake_w = self.min_power_w[:, : len(budget.wake)]
        return replace(self, min_power_w=np.column_stack([wake_w, *heard_w]))

    def take(self, points: Ints | Bools) -> "SinrConstraints":
        fields = ("tag", "tag_gain", "min_power_w", "backscatter_coupling", "noise_w")
        return replace(self, **{name: getattr(self, name)[points] for name in fields})

    @property
    def receivers(self) -> Complexes:
        """(P, 1 + U, M): the tag, then the users."""
        users = np.broadcast_to(self.users, (len(self), *self.users.shape))
        return np.concatenate([self.tag[:, None], users], axis=1)

    @property
    def reader_limited(self) -> Bools:
        """Where hearing the tag takes more sensing power than waking it, with no leakage."""
        return np.asarray(self.to_hear_w > self.min_power_w[:, : len(self.budget.wake)].max(axis=1))

    @property
    def to_hear_w(self) -> Floats:
        """(P,) the sensing power at which the reader hears the tag, with no leakage."""
        return np.asarray(self.min_power_w[:, len(self.budget.wake) :].max(axis=1))

    def shortfall(self, sensing_w: Floats, comm_w: Floats) -> Floats:
        """(P,) by what ratio all beams must grow for the tag to be read; infinite if none does."""
        spare_w = sensing_w[:, None] - self.slopes * comm_w[:, None]
        ratio = np.divide(
            self.min_power_w, spare_w, out=np.full(spare_w.shape, np.inf), where=spare_w > 0
        )
        return np.asarray(ratio.max(axis=1))

    def balance(
        self, directions: Complexes, slope: Floats, min_power_w: Floats
    ) -> tuple[Floats, Floats]:
        """A (P, B, B) and b (P, B) such that powers p along `directions` (P, B, M) need A·p ≥ b.

        Row 0 is the tag's line with this `slope` and `min_power_w` (P,); the others are the users.
        """
        gains = power(self.receivers @ directions.swapaxes(1, 2))
        matrix = -gains
        matrix[:, 0] *= slope[:, None]
        own = np.arange(gains.shape[1])
        matrix[:, own, own] = gains[:, own, own] / np.append(1, self.user_sinr)
        matrix[:, 1:] -= self.backscatter_coupling[:, :, None] * gains[:, :1]
        return matrix, np.column_stack([min_power_w, self.noise_w])


@dataclass(frozen=True, eq=False)
class Designs:
    """One codeword per point. Where there is none within the power limits, its weights are zero."""

    beams: Beams
    feasible: Bools

    @classmethod
    def within(cls, array: AntennaArray, weights: Complexes) -> "Designs":
        """From weights (P, 1 + U, M), sensing first, that are zero where a method found none."""
        if not len(weights):
            return cls(as_beams(weights), np.zeros(0, bool))
        used = load(array, as_beams(weights))
        feasible = (used > 0) & (used <= 1)
        return cls(as_beams(weights * feasible[:, None, None]), feasible)


def as_beams(weights: Complexes) -> Beams:
    """From (N, 1 + U, M), sensing first."""
    return Beams(weights[:, 0], weights[:, 1:])


def unit_length(vectors: Complexes) -> tuple[Complexes, Floats]:
    """Vectors (..., M) scaled to unit length, and their squared lengths."""
    gain = np.maximum(power(vectors).sum(axis=-1), _LEAST_GAIN)
    return vectors / np.sqrt(gain)[..., None], gain


def total_limit_w(array: AntennaArray) -> float:
    """The most that all elements together may send."""
    if array.element_power_dbm is None:
        return watts(array.power_dbm)
    return min(watts(array.power_dbm), array.elements * watts(array.element_power_dbm))


def hears_through_beam(scenario: Scenario) -> bool:
    """Whether replies are combined by the sensing weights, as behind any analog board."""
    return scenario.reader.combiner == "transmit" or scenario.array.analog is not None
