"""The link budget: whether a tag wakes, whether it is heard, and what the users are left with."""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from reader_ctl.model.beams import Beams
from reader_ctl.model.propagation import UserChannels, channels, tag_to_user_gain, user_paths
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Bools, Complexes, Floats, from_db, power, to_db, watts


class Threshold(NamedTuple):
    """A least sensing power: `slope` times the communication power at the tag, plus a floor."""

    slope: float
    floor_w: float


@dataclass(frozen=True, eq=False)
class Budget:
    """A scenario's noise powers and thresholds, linear and in SI. Users' values are (U,).

    It holds the tag's rules. A tag is awake when its sensing power meets every one of `wake`, and
    read when that also meets `sensing_to_be_heard_w`.
    """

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
    wake: tuple[Threshold, ...]

    @classmethod
    def of(cls, scenario: Scenario) -> "Budget":
        noise_w, tag, reader = scenario.noise.power_w, scenario.tag, scenario.reader
        sensitivity_w = watts(tag.sensitivity_dbm)
        sinr, sir = sensitivity_w / noise_w(tag.noise_figure_db), from_db(tag.min_sir_db)
        wake = {
            "sinr": (Threshold(sinr, sensitivity_w),),
            "envelope": (Threshold(0.0, sensitivity_w), Threshold(sir, 0.0)),
        }
        return cls(
            power_w=watts(scenario.array.power_dbm),
            tag_noise_w=noise_w(tag.noise_figure_db),
            tag_sensitivity_w=sensitivity_w,
            tag_sinr=sinr,
            tag_sir=sir,
            backscatter=tag.backscatter_efficiency,
            reader_noise_w=noise_w(reader.noise_figure_db),
            reader_sinr=watts(reader.sensitivity_dbm) / noise_w(reader.noise_figure_db),
            user_noise_w=np.array([noise_w(u.noise_figure_db) for u in scenario.users]),
            user_sinr=np.array([from_db(u.sinr_db) for u in scenario.users]),
            wake=wake[tag.model],
        )

    def sensing_to_wake_w(self, comm_w: Floats) -> Floats:
        """The least sensing power that wakes a tag on which this communication power falls."""
        return reduce(np.maximum, (slope * comm_w + floor_w for slope, floor_w in self.wake))

    def sensing_to_be_heard_w(self, comm_w: Floats | float, receive_gain: Floats) -> Floats:
        """The least at which the reader hears it, with this power gain from tag to receiver.

        Its slope in `comm_w` is `reader_sinr`.
        """
        return_gain = np.maximum(self.backscatter * receive_gain, 1e-200)
        return self.reader_sinr * (comm_w + (self.tag_noise_w + self.reader_noise_w / return_gain))

    def scattered_w(self, incident_w: Floats) -> Floats:
        """What a tag sends towards the users, of all the beams that fall on it."""
        return self.backscatter * (incident_w + self.tag_noise_w)


def passes_of(scenario: Scenario, beams: Beams) -> int:
    """How often a reply goes through the sensing beam: twice if the array receives through it."""
    return 1 if scenario.reader.combiner == "mrc" and beams.drive_w is None else 2


class Links:
    """Each of N codewords against a lone tag at each of P points (P, 3). Arrays are (P, N).

    `errors` (M,) multiplies each element's channel, on the way out and on the way back. It leaves
    sounded users alone. `users` (U, M) replaces the users' channels, errors included, and
    `tag_channels` (P, M) saves working out `channels(scenario, points)` again.
    """

    def __init__(
        self,
        scenario: Scenario,
        beams: Beams,
        points: Floats,
        errors: Complexes | None = None,
        *,
        users: UserChannels | None = None,
        tag_channels: Complexes | None = None,
    ) -> None:
        self._scenario, self._beams, self._points = scenario, beams, points
        self._budget = Budget.of(scenario)
        self._errors, self._users = errors, users
        if tag_channels is None:
            tag_channels = channels(scenario, points)
        if errors is not None:
            tag_channels = tag_channels * errors
        self.sensing_w: Floats = power(tag_channels @ beams.sensing.T)
        self.comm_w: Floats = np.zeros_like(self.sensing_w)
        for user in range(beams.comm.shape[1]):
            self.comm_w += power(tag_channels @ beams.comm[:, user].T)
        if passes_of(scenario, beams) == 1:
            receive_gain = power(tag_channels).sum(axis=1, keepdims=True)
        else:
            fed_w = power(beams.sensing).sum(axis=1) if beams.drive_w is None else beams.drive_w
            receive_gain = self.sensing_w / np.maximum(fed_w, 1e-300)
        self._receive_gain: Floats = receive_gain

    @property
    def rssi_w(self) -> Floats:
        """The backscattered sensing power after the combiner."""
        return self._budget.backscatter * self._receive_gain * self.sensing_w

    @cached_property
    def forward_link_margin(self) -> Floats:
        """What the tag gets over what it needs: it is awake from 1 up."""
        return self.sensing_w / self._budget.sensing_to_wake_w(self.comm_w)

    @cached_property
    def reverse_link_margin(self) -> Floats:
        """The reader's SINR over its threshold."""
        return self.sensing_w / self._budget.sensing_to_be_heard_w(self.comm_w, self._receive_gain)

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
        signal_w, interference_w = user_powers(
            self._scenario, self._beams, self._errors, users=self._users
        )
        scattered_w = self._budget.scattered_w(self.sensing_w + self.comm_w)
        path = tag_to_user_gain(self._scenario, self._points)
        return signal_w / (interference_w + scattered_w[:, :, None] * path[:, None, :])

    @property
    def users_ok(self) -> Bools:
        return np.asarray((self.user_sinr >= self._budget.user_sinr).all(axis=2))


def user_powers(
    scenario: Scenario,
    beams: Beams,
    errors: Complexes | None = None,
    *,
    users: UserChannels | None = None,
) -> tuple[Floats, Floats]:
    """Each user's own signal, and its noise plus the other beams, with no tag about. (N, U)."""
    sensing, comm = users or user_paths(scenario, errors)
    received_w = power(beams.comm @ comm.T)  # (N, beam, user)
    own = np.eye(len(comm), dtype=bool)
    others_w = np.where(own, 0, received_w).sum(axis=1) + power(beams.sensing @ sensing.T)
    return received_w[:, own], others_w + Budget.of(scenario).user_noise_w
