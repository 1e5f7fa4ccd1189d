"""The link budget: whether a tag wakes, whether it is heard, and what the users are left with."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from reader_ctl.model.beams import Beams
from reader_ctl.model.propagation import UserChannels, channels, tag_to_user_gain, user_paths
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.tags import Tag, tag_axes
from reader_ctl.model.units import Bools, Complexes, Floats, Ints, from_db, power, to_db, watts

PerTag: TypeAlias = Any
"""A float, or a column (T, 1) in a budget for listed tags."""

LIMITS = {
    "tag_power": "too little power reaches the tag",
    "tag_sir": "the users' beams jam the tag",
    "reader_sensitivity": "the reply is below the reader's sensitivity",
    "reader_sinr": "the reply's SINR is too low",
    "user_sinr": "a user loses its SINR",
}
"""What a codeword must get past to serve a tag, in the order of the signal's way."""


class Threshold(NamedTuple):
    """A least sensing power: `slope` times the communication power at the tag, plus a floor."""

    slope: PerTag
    floor_w: PerTag


@dataclass(frozen=True, eq=False)
class Budget:
    """A scenario's noise powers and thresholds, linear and in SI. Users' values are (U,).

    It is the one home of the read rule. A tag is awake when its sensing power meets every one of
    `wake`, and read when that also meets every one of `hear`.

    Attributes:
        reader_sinr: The least SINR of a reply.
        reader_sensitivity_w: The least power of a reply.
        paper_rule: Whether `reader_sinr` is the sensitivity over the noise, and so implies it.
        user_residual: The share of the sensing beam's power that each user's receiver leaves.
    """

    power_w: float
    tag_noise_w: float
    tag_sensitivity_w: PerTag
    tag_sinr: PerTag
    tag_sir: PerTag
    backscatter: PerTag
    reader_noise_w: float
    reader_sinr: float
    user_noise_w: Floats
    user_sinr: Floats
    wake: tuple[Threshold, ...]
    reader_sensitivity_w: float
    paper_rule: bool
    user_residual: Floats

    @classmethod
    def of(cls, scenario: Scenario, tags: Sequence[Tag] | None = None) -> "Budget":
        """With `tags`, each has its own figures, in columns (T, 1) to broadcast over codewords."""
        noise_w = scenario.noise.power_w
        tag = scenario.tag
        reader = scenario.reader

        def figure(name: str) -> PerTag:
            if tags is None:
                return getattr(tag, name)
            own = np.array([getattr(each, name) for each in tags], float)[:, None]
            return np.where(np.isnan(own), getattr(tag, name), own)

        sensitivity_w = watts(figure("sensitivity_dbm"))
        sinr = sensitivity_w / noise_w(tag.noise_figure_db)
        sir = from_db(figure("min_sir_db"))
        if reader.min_sinr_db is None:
            reader_sinr = watts(reader.sensitivity_dbm) / noise_w(reader.noise_figure_db)
        else:
            reader_sinr = from_db(reader.min_sinr_db)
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
            backscatter=figure("backscatter_efficiency"),
            reader_noise_w=noise_w(reader.noise_figure_db),
            reader_sinr=reader_sinr,
            user_noise_w=np.array([noise_w(u.noise_figure_db) for u in scenario.users]),
            user_sinr=np.array([from_db(u.sinr_db) for u in scenario.users]),
            wake=wake[tag.model],
            reader_sensitivity_w=watts(reader.sensitivity_dbm),
            paper_rule=reader.min_sinr_db is None,
            user_residual=np.array([from_db(-u.cancellation_db) for u in scenario.users]),
        )

    def sensing_to_wake_w(self, comm_w: Floats) -> Floats:
        """The least sensing power that wakes a tag on which this communication power falls."""
        return _highest(self.wake, comm_w)

    def hear(self, receive_gain: Floats) -> tuple[Threshold, ...]:
        """What the reader asks, with this power gain from tag to receiver. Its SINR is the last."""
        return_gain = np.maximum(self.backscatter * receive_gain, 1e-200)
        noise_at_tag_w = self.tag_noise_w + self.reader_noise_w / return_gain
        sinr = Threshold(self.reader_sinr, self.reader_sinr * noise_at_tag_w)
        if self.paper_rule:
            return (sinr,)
        return Threshold(0.0, self.reader_sensitivity_w / return_gain), sinr

    def sensing_to_be_heard_w(self, comm_w: Floats | float, receive_gain: Floats) -> Floats:
        """The least at which the reader hears it, with this power gain from tag to receiver."""
        return _highest(self.hear(receive_gain), comm_w)

    @property
    def least_reply_w(self) -> float:
        """The weakest reply that the reader hears, with nothing but its own noise beside it."""
        return max(self.reader_sensitivity_w, self.reader_sinr * self.reader_noise_w)

    def scattered_w(self, incident_w: Floats) -> Floats:
        """What a tag sends towards the users, of all the beams that fall on it."""
        return np.asarray(self.backscatter * (incident_w + self.tag_noise_w))


def _highest(thresholds: Sequence[Threshold], comm_w: Floats | float) -> Floats:
    return np.asarray(
        reduce(np.maximum, (slope * comm_w + floor_w for slope, floor_w in thresholds))
    )


def limits_passed(
    sensing: Floats,
    wake: Sequence[Threshold],
    hear: Sequence[Threshold],
    comm: Floats,
    users_ok: Bools,
) -> Ints:
    """How many of the `LIMITS` are passed before the first that is not. All five serve the tag."""
    tests = (
        sensing >= wake[0].floor_w,
        sensing >= _highest(wake, comm),
        sensing >= hear[0].floor_w,
        sensing >= _highest(hear, comm),
        users_ok,
    )
    return np.asarray(np.logical_and.accumulate(tests).sum(axis=0, dtype=np.uint8))


def passes_of(scenario: Scenario, beams: Beams) -> int:
    """How often a reply goes through the sensing beam: twice if the array receives through it."""
    return 1 if scenario.reader.combiner == "mrc" and beams.drive_w is None else 2


class Links:
    """Each of N codewords against a lone tag at each of P points (P, 3). Arrays are (P, N).

    `errors` (M,) multiplies each element's channel, on the way out and on the way back. It leaves
    sounded users alone. `users` (U, M) replaces the users' channels, errors included, and
    `tag_channels` (P, M) saves working out `channels(scenario, points)` again. `tags`, one for
    each point, gives each its own figures and axis.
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
        tags: Sequence[Tag] | None = None,
    ) -> None:
        self._scenario = scenario
        self._beams = beams
        self._points = points
        self._budget = Budget.of(scenario, tags)
        self._errors = errors
        self._users = users
        if tag_channels is None:
            tag_channels = channels(scenario, points, None if tags is None else tag_axes(tags))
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
        return np.asarray(self._budget.backscatter * self._receive_gain * self.sensing_w)

    @cached_property
    def forward_link_margin(self) -> Floats:
        """What the tag gets over what it needs: it is awake from 1 up."""
        return self.sensing_w / self._budget.sensing_to_wake_w(self.comm_w)

    @cached_property
    def reverse_link_margin(self) -> Floats:
        """By what ratio the reply passes the stricter of the reader's sensitivity and SINR."""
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
        """Whether each user keeps its SINR. One that waits for its turn in the sweep does."""
        kept = self.user_sinr >= self._budget.user_sinr
        if not (scheduled := self._beams.scheduled).all():
            signal_w, interference_w = user_powers(
                self._scenario, self._beams, self._errors, users=self._users
            )
            kept |= ~scheduled & (signal_w >= self._budget.user_sinr * interference_w).any(axis=0)
        return np.asarray(kept.all(axis=2))

    @property
    def limits_passed(self) -> Ints:
        """As the function of that name."""
        wake = self._budget.wake
        hear = self._budget.hear(self._receive_gain)
        return limits_passed(self.sensing_w, wake, hear, self.comm_w, self.users_ok)


def user_powers(
    scenario: Scenario,
    beams: Beams,
    errors: Complexes | None = None,
    *,
    users: UserChannels | None = None,
) -> tuple[Floats, Floats]:
    """Each user's own signal, and its noise plus the other beams, with no tag about. (N, U).

    The sensing beam counts by what the user's cancellation leaves of it.
    """
    budget = Budget.of(scenario)
    sensing, comm = users or user_paths(scenario, errors)
    received_w = power(beams.comm @ comm.T)  # (N, beam, user)
    own = np.eye(len(comm), dtype=bool)
    others_w = np.where(own, 0, received_w).sum(axis=1)
    sensing_w = budget.user_residual * power(beams.sensing @ sensing.T)
    return received_w[:, own], others_w + sensing_w + budget.user_noise_w
