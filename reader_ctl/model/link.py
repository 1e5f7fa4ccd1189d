"""The link budget: whether a tag wakes, whether it is heard, and what the users are left with."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reader_ctl.model.beams import Beams
from reader_ctl.model.propagation import channels, tag_to_user_gain, user_channels
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Bools, Complexes, Floats, from_db, power, to_db, watts


@dataclass(frozen=True, eq=False)
class Budget:
    """A scenario's noise powers and thresholds, linear and in SI. Users' values are (U,)."""

    power_w: float
    tag_noise_w: float
    tag_sensitivity_w: float
    tag_sinr: float
    tag_sir: float
    backscatter: float
    reader_noise_w: float
    reader_sinr: float
    user_noise_w: Floats
    user_sinr: Floats

    @classmethod
    def of(cls, scenario: Scenario) -> "Budget":
        noise_w, tag, reader = scenario.noise.power_w, scenario.tag, scenario.reader
        return cls(
            power_w=watts(scenario.array.power_dbm),
            tag_noise_w=noise_w(tag.noise_figure_db),
            tag_sensitivity_w=watts(tag.sensitivity_dbm),
            tag_sinr=watts(tag.sensitivity_dbm) / noise_w(tag.noise_figure_db),
            tag_sir=from_db(tag.min_sir_db),
            backscatter=tag.backscatter_efficiency,
            reader_noise_w=noise_w(reader.noise_figure_db),
            reader_sinr=watts(reader.sensitivity_dbm) / noise_w(reader.noise_figure_db),
            user_noise_w=np.array([noise_w(u.noise_figure_db) for u in scenario.users]),
            user_sinr=np.array([from_db(u.sinr_db) for u in scenario.users]),
        )


def passes_of(scenario: Scenario, beams: Beams) -> int:
    """How often a reply goes through the sensing beam: twice if the array receives through it."""
    return 1 if scenario.reader.combiner == "mrc" and beams.drive_w is None else 2


class Links:
    """Each of N codewords against a lone tag at each of P points (P, 3). Arrays are (P, N).

    `errors` (M,) multiplies each element's channel, on the way out and on the way back.
    """

    def __init__(
        self, scenario: Scenario, beams: Beams, points: Floats, errors: Complexes | None = None
    ) -> None:
        self._scenario, self._beams, self._points = scenario, beams, points
        self._budget = Budget.of(scenario)
        self._errors = np.ones(scenario.array.elements, complex) if errors is None else errors
        tag_channels = channels(scenario, points) * self._errors
        self.sensing_w: Floats = power(tag_channels @ beams.sensing.T)
        self.comm_w: Floats = np.zeros_like(self.sensing_w)
        for user in range(beams.comm.shape[1]):
            self.comm_w += power(tag_channels @ beams.comm[:, user].T)
        if passes_of(scenario, beams) == 1:
            receive_gain = power(tag_channels).sum(axis=1, keepdims=True)
        else:
            fed_w = power(beams.sensing).sum(axis=1) if beams.drive_w is None else beams.drive_w
            receive_gain = self.sensing_w / np.maximum(fed_w, 1e-300)
        self._return_gain: Floats = self._budget.backscatter * receive_gain

    @property
    def rssi_w(self) -> Floats:
        """The backscattered sensing power after the combiner."""
        return self._return_gain * self.sensing_w

    @cached_property
    def forward_link_margin(self) -> Floats:
        """What the tag gets over what it needs: it is awake from 1 up."""
        budget = self._budget
        if self._scenario.tag.model == "sinr":
            return self.sensing_w / (budget.tag_sinr * (self.comm_w + budget.tag_noise_w))
        return self.sensing_w / np.maximum(budget.tag_sensitivity_w, budget.tag_sir * self.comm_w)

    @cached_property
    def reverse_link_margin(self) -> Floats:
        """The reader's SINR over its threshold."""
        budget = self._budget
        clutter_w = self._return_gain * (self.comm_w + budget.tag_noise_w) + budget.reader_noise_w
        return self.rssi_w / (budget.reader_sinr * clutter_w)

    @property
    def read(self) -> Bools:
        return (self.forward_link_margin >= 1) & (self.reverse_link_margin >= 1)

    @property
    def margin_db(self) -> Floats:
        """By how much the weaker of the two links passes, or fails if negative."""
        return to_db(np.minimum(self.forward_link_margin, self.reverse_link_margin))

    @cached_property
    def user_sinr(self) -> Floats:
        """(P, N, U), while the tag at that point backscatters."""
        budget = self._budget
        signal_w, clutter_w = user_powers(self._scenario, self._beams, self._errors)
        scattered_w = budget.backscatter * (self.sensing_w + self.comm_w + budget.tag_noise_w)
        path = tag_to_user_gain(self._scenario, self._points)
        return signal_w / (clutter_w + scattered_w[:, :, None] * path[:, None, :])

    @property
    def users_ok(self) -> Bools:
        return np.asarray((self.user_sinr >= self._budget.user_sinr).all(axis=2))


def user_powers(
    scenario: Scenario, beams: Beams, errors: Complexes | None = None
) -> tuple[Floats, Floats]:
    """Each user's own signal, and its noise plus the other beams, with no tag about. (N, U)."""
    channel = user_channels(scenario) * (1 if errors is None else errors)
    received_w = power(beams.comm @ channel.T)  # (N, beam, user)
    own = np.eye(len(channel), dtype=bool)
    others_w = np.where(own, 0, received_w).sum(axis=1) + power(beams.sensing @ channel.T)
    return received_w[:, own], others_w + Budget.of(scenario).user_noise_w
