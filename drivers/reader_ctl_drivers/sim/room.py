"""The simulated room that the simulator and the emulators share.

It has its own link budget and its own free space, so that it and the prediction check each other.
Only a box or a channel file comes from `propagation`.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Self

import numpy as np

from reader_ctl.control.rig.emulation import Emulation
from reader_ctl.errors import InputError
from reader_ctl.files.documents import validate
from reader_ctl.model.geometry import sample_region, sampled_axes, tabulated_region
from reader_ctl.model.propagation import check_tags
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.tags import FIGURES, Tag, tag_points, with_random_axes
from reader_ctl.model.units import (
    LIGHT_SPEED_M_S,
    Bools,
    Complexes,
    Floats,
    from_db,
    power,
    watts,
)
from reader_ctl_drivers.sim.settings import RoomSettings as RoomSettings
from reader_ctl_drivers.sim.site import load_site, wave

_SAME_INSTANT_S = 1e-9
_INSTANTS_AT_ONCE = 256  # Bounds the memory that a long dwell takes.


@dataclass(frozen=True, eq=False)
class Paths:
    """Amplitude gains, the same in both directions: (T, M), (U, M) and (T, U)."""

    tags: Complexes
    users: Complexes
    tag_to_user: Complexes


@dataclass(frozen=True, eq=False)
class UserLinks:
    """At times (K,) on the room's clock, beside the worst awake tag. The others are (K, U).

    `users_share` is the share of the noise and interference that is other users' beams.
    """

    times_s: Floats
    sinr: Floats
    users_share: Floats


@dataclass(frozen=True, eq=False)
class Illumination:
    """Under one codeword, per tag (T,). `reply` is the amplitude after the combiner, in √W."""

    powered: Bools
    awake: Bools
    readable: Bools
    reply: Complexes
    users: UserLinks

    @property
    def user_sinr(self) -> Floats:
        """(U,) each user's least."""
        return np.asarray(self.users.sinr.min(axis=0))


class Room:
    """Tags, users and an imperfect array. All that is hidden follows from the seed.

    Attributes:
        seed: That of the hardware and the tags: the room's own, or else the run's.
        tags: Those that have a place, and then the strays.
        element_gains: (M,) the hidden errors.
        reflection: (T,) amplitude of each tag's modulated reply over what falls on it, at turn-on.
        elapsed_s: The clock by which users move. Unless replaced, it starts with the room.
    """

    def __init__(
        self,
        scenario: Scenario,
        tags: Sequence[Tag],
        settings: RoomSettings,
        seed: int,
        folder: Path = Path(),
    ) -> None:
        self.scenario = scenario
        self.settings = settings
        self._seed = seed
        site = load_site(scenario, settings, folder)
        self.site = site.with_walkers(settings.walks, settings.people)
        check_tags(self.site.scenario, tags)
        made_s = time.monotonic()
        self.elapsed_s: Callable[[], float] = lambda: time.monotonic() - made_s
        seed = self.seed = seed if settings.seed is None else settings.seed
        strays = self.site.strays(settings.stray_tags, seed + 1_000_003)
        placed = (*(tag for tag in tags if tag.position_m), *strays)
        self.tags = with_random_axes(scenario, placed, np.random.default_rng([seed, 11]))
        figures = {name: _figure(scenario, self.tags, name) for name in FIGURES}
        self._sensitivity_w = from_db(figures["sensitivity_dbm"] - 30)
        self._least_sir = from_db(figures["min_sir_db"])
        self.epcs = [tag.epc for tag in self.tags]
        elements = scenario.array.elements
        count = len(self.tags)

        errors = settings.errors or scenario.errors
        gain, turn = np.random.default_rng([seed, 1]).standard_normal((2, elements))
        self.element_gains: Complexes = 10 ** (errors.gain_db * gain / 20) * np.exp(
            1j * np.radians(errors.phase_deg * turn)
        )
        if any(element >= elements for element in settings.dead_elements):
            raise InputError(f"room.dead_elements: the elements are numbered 0 to {elements - 1}")
        self.element_gains[list(settings.dead_elements)] = 0

        rng = np.random.default_rng([seed, 2])
        detuning_db = np.abs(rng.standard_normal(count)) * settings.detuning_spread_db
        for epc, loss_db in settings.detuned_db.items():
            if epc.upper() not in self.epcs:
                raise InputError(f"room.detuned_db: {epc.upper()} is not a tag with a place")
            detuning_db[self.epcs.index(epc.upper())] += loss_db
        self._tuning = 10 ** (-detuning_db / 20)
        strength = from_db(rng.standard_normal(count) * settings.rssi_spread_db)
        self.reflection: Complexes = np.sqrt(figures["backscatter_efficiency"] * strength) * np.exp(
            2j * np.pi * rng.random(count)
        )
        self._tag_points = tag_points(self.tags)
        self._without_people: dict[float, Complexes] = {}
        self._latest_users = 0.0, np.zeros(0), np.zeros(0, complex)
        self._traced = lru_cache(maxsize=64)(self._trace)  # Enough for a hopping reader's channels.

    @classmethod
    def of(cls, emulation: Emulation) -> Self:
        settings = validate(RoomSettings, dict(emulation.room), "the emulated rig", "room")
        return cls(emulation.scenario, emulation.tags, settings, emulation.seed, emulation.folder)

    @property
    def user_state(self) -> int:
        """Which of the channel file's states holds now."""
        return int(self.site.user_states(np.array([self.elapsed_s()]))[0])

    def paths(self, frequency_hz: float, moment: int = 0, at_s: float | None = None) -> Paths:
        """The channels now, or at `at_s` on the room's clock, with the elements' errors.

        Fading, if any, is drawn anew for each `moment`.
        """
        if self.site.is_still:
            steady = self._traced(frequency_hz, 0.0)
        else:
            steady = self._trace(frequency_hz, self.elapsed_s() if at_s is None else at_s)
        if self.settings.fading_k_db is None:
            return steady
        at_tags, at_users = self._fading(moment)
        return Paths(steady.tags * at_tags, steady.users * at_users, steady.tag_to_user)

    def user_channels(self, frequency_hz: float, times_s: Floats, moment: int = 0) -> Complexes:
        """(K, U, M) as `paths` gives them, at times (K,) on the room's clock."""
        if self.site.is_still:
            steady = self._traced(frequency_hz, 0.0).users[None].repeat(len(times_s), axis=0)
        else:
            steady = self._moving_users(frequency_hz, times_s)
        return steady if self.settings.fading_k_db is None else steady * self._fading(moment)[1]

    def _moving_users(self, frequency_hz: float, times_s: Floats) -> Complexes:
        """A dwell's pilots mostly fall on instants that were just worked out for its SINR."""
        known_hz, known_s, known = self._latest_users
        if known_hz == frequency_hz and len(known_s):
            rows = np.searchsorted(known_s, times_s - _SAME_INSTANT_S).clip(max=len(known_s) - 1)
            if (np.abs(known_s[rows] - times_s) < _SAME_INSTANT_S).all():
                return np.asarray(known[rows])
        found = self._to_users(frequency_hz, times_s, self.site.user_points(times_s))
        self._latest_users = frequency_hz, times_s.copy(), found.copy()
        return found

    def sample_places(self, count: int, frequency_hz: float) -> tuple[Floats, Complexes]:
        """Places (P, 3) spread over the region, and the channels (P, M) of tags put there at 0 s.

        A channel file has fewer than `count` if that is all of its points.
        """
        site = self.site
        if site.moves:
            count = min(count, len(tabulated_region(site.scenario)))
        points = sample_region(site.scenario, count, np.random.default_rng([self._seed, 13]))
        axes = sampled_axes(self.scenario, points)
        if axes is None:
            axes = np.tile(_usual_axis(self.scenario), (count, 1))
        field = site.tag_channels(points, axes, frequency_hz)
        field = field + self._ground_echo(points, frequency_hz, axes)
        field += site.scattered(np.zeros(1), points[None], frequency_hz)[0]
        return points, self._through_cables(field)

    def _fading(self, moment: int) -> tuple[Complexes, Complexes]:
        """Rician factors on the tags' channels (T, M) and the users' (U, M)."""
        assert self.settings.fading_k_db is not None
        k = from_db(self.settings.fading_k_db)
        shape = len(self.tags) + len(self.scenario.users), self.scenario.array.elements, 2
        scatter = np.random.default_rng([self._seed, 3, moment]).standard_normal(shape) @ [1, 1j]
        factors = (np.sqrt(k) + scatter / np.sqrt(2)) / np.sqrt(k + 1)
        return factors[: len(self.tags)], factors[len(self.tags) :]

    def _trace(self, frequency_hz: float, at_s: float) -> Paths:
        times_s = np.array([at_s])
        users = self.site.user_points(times_s)
        between_m = np.linalg.norm(self._tag_points[:, None] - users[0], axis=2)
        return Paths(
            self._to_tags(frequency_hz, at_s),
            self._to_users(frequency_hz, times_s, users)[0],
            wave(between_m, between_m, frequency_hz) * self._tuning[:, None],
        )

    def _to_tags(self, frequency_hz: float, at_s: float) -> Complexes:
        site = self.site
        tags = self._tag_points
        tuning = self._tuning[:, None]
        if frequency_hz not in self._without_people:
            usual = _usual_axis(self.scenario)
            axes = np.array([tag.axis or usual for tag in self.tags], float).reshape(-1, 3)
            field = site.tag_channels(tags, axes, frequency_hz)
            field = field + self._ground_echo(tags, frequency_hz, axes)
            self._without_people[frequency_hz] = self._through_cables(field) * tuning
        if not site.people:
            return self._without_people[frequency_hz]
        scattered = site.scattered(np.array([at_s]), tags[None], frequency_hz)[0]
        return self._without_people[frequency_hz] + self._through_cables(scattered) * tuning

    def _to_users(self, frequency_hz: float, times_s: Floats, points: Floats) -> Complexes:
        field = self.site.user_channels(times_s, points, frequency_hz)
        if self.site.people:
            field = field + self.site.scattered(times_s, points, frequency_hz)
        if self.settings.ground:
            echo = self._ground_echo(points.reshape(-1, 3), frequency_hz)
            field = field + np.reshape(echo, field.shape)
        return self._through_cables(field)

    def _ground_echo(
        self, points: Floats, frequency_hz: float, axes: Floats | None = None
    ) -> Complexes | float:
        """(P, M) by way of the ground plane, if there is one."""
        if not (ground := self.settings.ground):
            return 0.0
        images = points * [1, 1, -1] - [0, 0, 2 * ground.depth_m]
        image_axes = None if axes is None else axes * [-1, -1, 1]
        return ground.reflection * self.site.direct_ray(images, frequency_hz, image_axes)

    def _through_cables(self, field: Complexes) -> Complexes:
        feed = self.element_gains * 10 ** (-self.settings.loss_db / 20)
        return np.asarray(field[..., :: -1 if self.settings.mirrored else 1] * feed)

    def reflection_at(self, incident_w: Floats) -> Complexes:
        """(T,) `reflection` under this power (T,): a tag with power to spare may reflect less."""
        spare = np.maximum(incident_w / self._sensitivity_w, 1)
        return np.asarray(self.reflection * spare ** ((self.settings.rssi_db_per_db - 1) / 2))

    def awake(self, sensing_w: Floats, comm_w: Floats) -> Bools:
        """Which tags work, given the sensing and communication power that falls on each."""
        tag = self.scenario.tag
        needed_w = self._sensitivity_w
        if tag.model == "sinr":
            noise_w = self.scenario.noise.power_w(tag.noise_figure_db)
            return sensing_w * noise_w >= needed_w * (comm_w + noise_w)
        return (sensing_w >= needed_w) & (sensing_w >= self._least_sir * comm_w)

    def illuminate(
        self,
        sensing: Complexes,
        comm: Complexes,
        frequency_hz: float,
        *,
        receive: Complexes | None = None,
        moment: int = 0,
        span_s: tuple[float, float] | None = None,
        pilot_w: float = 0.0,
    ) -> Illumination:
        """Send weights (M,) and (U, M), and listen.

        An analog array listens through the gains `receive` (M,). Without them the elements are
        combined ideally, and the phase is that at element 0. Over a `span_s` on the room's clock,
        the tags have the channels of its middle, and each user has its least SINR. `pilot_w` is
        what each element sends as pilots.
        """
        scenario = self.scenario
        span_s = span_s or (self.elapsed_s(),) * 2
        to_tags = self._to_tags(frequency_hz, sum(span_s) / 2)
        if self.settings.fading_k_db is not None:
            to_tags = to_tags * self._fading(moment)[0]
        noise_w = scenario.noise.power_w
        incident = to_tags @ sensing
        sensing_w = power(incident)
        comm_w = power(to_tags @ comm.T).sum(axis=1)
        if pilot_w:
            comm_w += pilot_w * power(to_tags).sum(axis=1)
        awake = self.awake(sensing_w, comm_w)

        if receive is None:
            way_back = np.linalg.norm(to_tags, axis=1) * np.exp(1j * np.angle(to_tags[:, 0]))
        else:
            way_back = to_tags @ receive
        reflection = self.reflection_at(sensing_w + comm_w)
        return_path = reflection * way_back
        unwanted_w = comm_w + noise_w(scenario.tag.noise_figure_db)
        heard = self._heard(power(return_path * incident), power(return_path) * unwanted_w)
        scattered_w = power(reflection) * (sensing_w + unwanted_w) * awake

        times_s = self.site.instants_s(*span_s)
        parts = []
        for first in range(0, len(times_s), _INSTANTS_AT_ONCE):
            some_s = times_s[first : first + _INSTANTS_AT_ONCE]
            users = self.user_channels(frequency_hz, some_s, moment)
            worst_tag_w = self._worst_backscatter_w(scattered_w, frequency_hz, some_s)
            parts.append(self._user_powers(users @ sensing, users @ comm.T, worst_tag_w))
        own_w, other_users_w, disturbance_w = np.concatenate(parts, axis=1)
        return Illumination(
            powered=sensing_w + comm_w >= self._sensitivity_w,
            awake=awake,
            readable=awake & heard,
            reply=return_path * incident,
            users=UserLinks(times_s, own_w / disturbance_w, other_users_w / disturbance_w),
        )

    def _heard(self, reply_w: Floats, interference_w: Floats) -> Bools:
        """The interference is what else the tag reflects, as it reaches the reader."""
        reader = self.scenario.reader
        noise_w = self.scenario.noise.power_w(reader.noise_figure_db)
        sensitivity_w = watts(reader.sensitivity_dbm)
        if reader.min_sinr_db is None:  # The paper's rule: interference raises the sensitivity.
            return np.asarray(reply_w >= sensitivity_w * (1 + interference_w / noise_w))
        sinr = reply_w / (noise_w + interference_w)
        return np.asarray((reply_w >= sensitivity_w) & (sinr >= from_db(reader.min_sinr_db)))

    def _worst_backscatter_w(
        self, scattered_w: Floats, frequency_hz: float, times_s: Floats
    ) -> Floats:
        """(K, U) the most that a user receives of what one tag scatters (T,)."""
        awake = np.flatnonzero(scattered_w)
        tags = self._tag_points[awake]
        users = self.site.user_points(times_s)
        squared_m2 = (users**2).sum(axis=2)[..., None] + (tags**2).sum(axis=1) - 2 * users @ tags.T
        unit_gain_m2 = (LIGHT_SPEED_M_S / frequency_hz / (4 * np.pi)) ** 2
        gain = unit_gain_m2 / squared_m2.clip(unit_gain_m2)
        return np.asarray((gain * (scattered_w * self._tuning**2)[awake]).max(axis=2, initial=0))

    def user_sinr(
        self, sensing: Complexes, comm: Complexes, scattered_w: Floats, cancel: bool = True
    ) -> Floats:
        """(..., U) from what each user gets of the sensing beam, the users' beams and the tags.

        Those are (..., U), (..., U, beam) and (..., U). A receiver that cancels removes part of
        the sensing beam, and none of the backscatter.
        """
        own_w, _, disturbance_w = self._user_powers(sensing, comm, scattered_w, cancel)
        return np.asarray(own_w / disturbance_w)

    def _user_powers(
        self, sensing: Complexes, comm: Complexes, scattered_w: Floats, cancel: bool = True
    ) -> tuple[Floats, Floats, Floats]:
        """Each user's own beam, the other users' beams, and all of its noise and interference."""
        users = self.scenario.users
        noise_w = np.array([self.scenario.noise.power_w(user.noise_figure_db) for user in users])
        sensing_w = power(sensing)
        if cancel:
            sensing_w = sensing_w / from_db(np.array([user.cancellation_db for user in users]))
        is_own = np.eye(len(users), comm.shape[-1], dtype=bool)
        own_w = power(comm).sum(axis=-1, where=is_own)
        others_w = power(comm).sum(axis=-1, where=~is_own)
        return own_w, others_w, others_w + sensing_w + scattered_w + noise_w

    def measured(self, replies: Complexes, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """RSSI in dBm and phase in degrees, 0 to 360, as a receiver reports them: with noise."""
        level, turn = rng.standard_normal((2, len(replies)))
        rssi_dbm = 20 * np.log10(np.abs(replies)) + 30 + level * self.settings.rssi_noise_db
        phase_deg = np.degrees(np.angle(replies)) + turn * self.settings.phase_noise_deg
        return rssi_dbm, phase_deg % 360


def _figure(scenario: Scenario, tags: Sequence[Tag], name: str) -> Floats:
    """(T,) each tag's own value, or else the scenario's."""
    own = (getattr(tag, name) for tag in tags)
    return np.array([getattr(scenario.tag, name) if v is None else v for v in own], float)


def _usual_axis(scenario: Scenario) -> tuple[float, ...]:
    """NaN for matched tags."""
    orientation = scenario.tag.orientation
    return orientation if isinstance(orientation, tuple) else (np.nan,) * 3
