"""One dwell's beams, in closed form, from its codeword and a forecast of the users' channels.

docs/sounding.md explains the step. A beam's `shape` is its weights at unit power.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from reader_ctl.codebooks.codebook import Codebook
from reader_ctl.model.beams import Beams
from reader_ctl.model.front_end import as_uploaded, quantise
from reader_ctl.model.geometry import sample_region
from reader_ctl.model.link import Budget
from reader_ctl.model.propagation import channels, tag_to_user_gain, user_paths
from reader_ctl.model.scenario import Scenario, unsounded
from reader_ctl.model.units import Bools, Complexes, Floats, Ints, from_db, power

_SIGMAS = 2.75
"""A complex Gaussian error exceeds this many times its rms once in 2,000 times."""
_FALLBACKS = 1.0, 0.7, 0.4, 0.2, 0.08, 0.02, 0.0
"""The shares of all allowances to try in turn, where the power doesn't reach for the whole."""
_MOST_FOR_USERS = 0.95
"""Of a codeword's power. A user who needs more, even with no margin, is given up."""
_LEAST_MARGIN = from_db(0.2)
"""For the pilots' share of the power, and a converter's rounding."""
_FLOOR_ALLOWANCE = 2.0
"""On noise and backscatter, which come from the scenario and are not measured."""
_NULL_WEIGHT = 3e3
"""How much a user's channel counts against a beam's own shape. ±5 dB changes little."""
_EXACT_NULL_WEIGHT = 1e9
_USER_NULL_WEIGHT = 300.0
"""The same for another user's channel, against the places that a user's beam avoids."""
_USER_BEAM_RIDGE = 0.25
"""Keeps a user's beam efficient, where avoiding the tags would take much power."""
_PLACES = 256
_OWNERSHIP_EXPONENT = 4
"""A place counts half for a codeword that is 0.75 dB below the best one there."""
_ROUNDINGS = 64
"""On an analog board, the best of so many roundings of the sensing beam is taken."""
STILL_ERROR_DB = -48.0
"""What averaging leaves of pilots with an error of −35 dB."""
_TINY = 1e-30


@dataclass(frozen=True, eq=False)
class Forecast:
    """The channels of U users at K instants of the next dwell.

    Attributes:
        comm: (U, K, M) for the users' beams.
        sensing: (U, K, M) for the sensing beam. The same, unless it takes a path of its own.
        variance: (U, K) scales `covariance` for each instant.
        covariance: (U, M, M). The error at a user has the power `variance * w* @ covariance @ w`.
    """

    comm: Complexes
    sensing: Complexes
    variance: Floats
    covariance: Complexes

    @classmethod
    def still(cls, comm: Complexes, sensing: Complexes, relative_error: Floats) -> "Forecast":
        """Of channels (U, M) that stay as they are, with errors (U,) in no special direction."""
        users, elements = comm.shape
        variance = relative_error * power(sensing).mean(axis=1)
        covariance = np.broadcast_to(np.eye(elements, dtype=complex), (users, elements, elements))
        return cls(comm[:, None], sensing[:, None], variance[:, None], covariance)

    def of(self, users: Ints) -> "Forecast":
        if len(users) == len(self.comm):
            return self
        return Forecast(
            self.comm[users], self.sensing[users], self.variance[users], self.covariance[users]
        )


class Formed(NamedTuple):
    """One codeword for the next dwell.

    Attributes:
        margin_db: (U,) the SINR expected at the worst instant, less the required. NaN if unserved.
        given_up: (U,) those whom this codeword should serve, and can't.
    """

    beams: Beams
    margin_db: Floats
    given_up: Bools


@dataclass(frozen=True, eq=False)
class _Users:
    """Those who are served in a dwell. Each array has a row for each of them.

    Attributes:
        rows: Their numbers in the scenario.
        unwanted: (U, 1, 1 + U) how much of each beam's power disturbs each: none of its own.
    """

    rows: Ints
    sinr: Floats
    noise_w: Floats
    residual: Floats
    unwanted: Floats

    @classmethod
    def of(cls, budget: Budget, served: Bools) -> "_Users":
        residual = budget.user_residual[served]
        return cls(
            np.flatnonzero(served),
            budget.user_sinr[served] * _LEAST_MARGIN,
            budget.user_noise_w[served] * _FLOOR_ALLOWANCE,
            residual,
            np.column_stack([residual, 1 - np.eye(len(residual))])[:, None],
        )


class _Demand(NamedTuple):
    """What one dwell asks. `forecast` and `learned_margin` are of `users` alone."""

    users: _Users
    forecast: Forecast
    learned_margin: Floats
    power_w: float
    senses: bool


class _Unreachable(Exception):
    """The power doesn't reach for all. `row` is the user that costs most."""

    def __init__(self, row: int) -> None:
        self.row = row


class BeamFormer:
    """Remakes a codebook's codewords, one dwell at a time. Its cost is the same for any number.

    A baseline stays itself: zero forcing gets exact nulls, and a DFT codebook gets none.

    Args:
        scenario: At the frequency in use. Its room, or else free space, stands for the tags.
        beams: The codewords, at the power that each may use.
        method: The name of the method that designed them.
    """

    def __init__(self, scenario: Scenario, beams: Beams, method: str) -> None:
        self._aims = _unit(beams.sensing)
        self._senses = [bool(beam.any()) for beam in beams.sensing]
        self._powers_w = beams.total_power_w.tolist()
        self._users: dict[bytes, _Users] = {}
        self._method = method
        self._analog = scenario.array.analog
        self._budget = Budget.of(scenario)
        self._places = _Places(unsounded(scenario), beams.sensing)
        self._identity = np.eye(scenario.array.elements)
        self._scheduled = np.ones(beams.comm.shape[:2], bool)
        if method == "time-sharing":
            self._scheduled = beams.scheduled

    def form(
        self, codeword: int, forecast: Forecast, known: Bools, learned_margin: Floats
    ) -> Formed:
        """Serve as many of the users as the power allows.

        Args:
            codeword: Its number in the codebook.
            forecast: For all users. Only the rows of those who are `known` count.
            known: (U,) whose channels are known. The others are given up.
            learned_margin: (U,) a ratio by which each user's required SINR is raised.
        """
        scheduled, power_w = self._scheduled[codeword], self._powers_w[codeword]
        served = known & scheduled
        weights = np.zeros((1, 1 + len(served), len(self._identity)), complex)
        margin_db = np.full(len(served), np.nan)
        weights[0, 0] = self._aims[codeword] * power_w**0.5  # If nobody is served, tags get it all.
        while power_w and served.any():
            if (key := served.tobytes()) not in self._users:
                self._users[key] = _Users.of(self._budget, served)
            rows = (users := self._users[key]).rows
            demand = _Demand(
                users, forecast.of(rows), learned_margin[rows], power_w, self._senses[codeword]
            )
            try:
                beams, margin = self._serving(codeword, demand)
            except _Unreachable as unreachable:
                served[rows[unreachable.row]] = False
                continue
            weights[0, 0] = beams[0]
            weights[0, 1 + rows] = beams[1:]
            margin_db[rows] = 10 * np.log10(margin * _LEAST_MARGIN)
            break
        return Formed(Beams(weights[:, 0], weights[:, 1:]), margin_db, scheduled & ~served)

    def form_all(self, forecast: Forecast, known: Bools, learned_margin: Floats) -> list[Formed]:
        return [self.form(n, forecast, known, learned_margin) for n in range(len(self._aims))]

    def _serving(self, codeword: int, demand: _Demand) -> tuple[Complexes, Floats]:
        """The beams (1 + U, M), sensing first, and the users' margins as ratios."""
        forecast = demand.forecast
        sensing = self._aims[codeword]
        if self._method == "zero-forcing":
            middle = _unit(forecast.sensing.mean(axis=1))
            sensing = self._nulled(sensing, _EXACT_NULL_WEIGHT * middle.conj().T @ middle)
        elif self._method != "dft":
            feared = demand.users.residual * np.minimum(demand.learned_margin, 1)
            at_users = _covariance(forecast.sensing, forecast) * feared[:, None, None]
            sensing = self._nulled(sensing, _NULL_WEIGHT * at_users.sum(axis=0))
        comm = self._user_shapes(forecast, self._places.avoided(codeword))
        return self._powered(demand, sensing, comm)

    def _nulled(self, aim: Complexes, penalty: Complexes) -> Complexes:
        shape = _unit(np.linalg.solve(self._identity + penalty, aim))
        if self._analog is None:
            return shape
        step = np.pi / 2**self._analog.phase_bits
        dither = np.random.default_rng(0).normal(0, step / 2, (_ROUNDINGS, len(aim), 2)) @ [1, 1j]
        dither[0] = 0
        made = _unit(quantise(self._analog, shape * (1 + dither)).weights)
        cost = 1 + ((made.conj() @ penalty) * made).sum(axis=1).real
        return np.asarray(made[np.argmax(power(made @ aim.conj()) / cost)])

    def _user_shapes(self, forecast: Forecast, avoided: Complexes) -> Complexes:
        """(U, M) toward each user, and away from the others and from the covariance `avoided`."""
        toward = forecast.comm.sum(axis=1).conj()
        if self._method == "zero-forcing":
            return _unit(np.linalg.pinv(toward.conj()).T)
        if len(toward) == 1:
            return _unit(np.linalg.solve(avoided, toward.T).T)
        at_users = _covariance(forecast.comm, forecast)
        avoided = avoided + _USER_NULL_WEIGHT * (at_users.sum(axis=0) - at_users)
        return _unit(np.linalg.solve(avoided, toward[..., None])[..., 0])

    def _powered(
        self, demand: _Demand, sensing: Complexes, comm: Complexes
    ) -> tuple[Complexes, Floats]:
        """The least power that gives each user its SINR at every instant. The tags get the rest."""
        users, forecast = demand.users, demand.forecast
        shapes = np.concatenate([sensing[None], comm])
        amplitude = np.abs(forecast.comm @ shapes.T)  # (user, instant, beam)
        if forecast.sensing is not forecast.comm:
            amplitude[..., 0] = np.abs(forecast.sensing @ sensing)
        spread = np.abs(np.vecdot(shapes, shapes @ forecast.covariance.swapaxes(1, 2)))
        error = np.sqrt(forecast.variance[:, :, None] * spread[:, None, :])
        own = amplitude.diagonal(1, 0, 2)  # (instant, user)
        own_error = error.diagonal(1, 0, 2)
        backscatter = self._places.backscatter(sensing)[users.rows, None]

        def interference(sigmas: float) -> Floats:
            """(user, instant, beam) for each watt of that beam."""
            gains = np.square(amplitude + sigmas * error) * users.unwanted
            gains[..., 0] += backscatter
            return np.asarray(gains)

        for share in _FALLBACKS:
            signal = np.square(np.maximum(own - share * _SIGMAS * own_error, own / 3)) + _TINY
            learned = np.minimum(demand.learned_margin**share, demand.learned_margin)
            needed = (users.sinr * learned / signal).T
            coupling = (interference(share * _SIGMAS) * needed[..., None]).max(axis=1)
            against_noise_w = users.noise_w * needed.max(axis=1)
            if (powers_w := _split(demand, coupling, against_noise_w)) is not None:
                unwanted_w = (interference(1) @ powers_w).T + users.noise_w
                margin = (np.square(own) / unwanted_w).min(axis=0) * powers_w[1:] / users.sinr
                return shapes * np.sqrt(powers_w)[:, None], margin
        raise _Unreachable(int(np.argmax(coupling.sum(axis=1) + against_noise_w / demand.power_w)))


def _split(demand: _Demand, coupling: Floats, against_noise_w: Floats) -> Floats | None:
    """(1 + U,) powers such that user u has `coupling[u] @ powers + against_noise_w[u]`, if any."""
    alone = np.array([coupling[:, 0], against_noise_w])
    if len(coupling) > 1:
        alone = np.linalg.lstsq(np.eye(len(coupling)) - coupling[:, 1:], alone.T)[0].T
    per_sensing_w, fixed_w = alone.tolist()
    if not min(fixed_w) > 0:  # The users' beams disturb each other too much.
        return None
    if not demand.senses:
        scale = demand.power_w / sum(fixed_w)
        return np.array([0, *fixed_w]) * scale if scale >= 1 else None
    sensing_w = (demand.power_w - sum(fixed_w)) / (1 + sum(per_sensing_w))
    if not sensing_w >= (1 - _MOST_FOR_USERS) * demand.power_w:
        return None
    return np.array([sensing_w, *(alone[0] * sensing_w + alone[1])])


def _unit(vectors: NDArray[np.complexfloating[Any, Any]]) -> Complexes:
    return np.asarray(vectors / np.sqrt(np.vecdot(vectors, vectors).real + _TINY)[..., None])


def _covariance(path: Complexes, forecast: Forecast) -> Complexes:
    """(U, M, M) so that `w* @ it @ w` is the feared leakage, over the channel's mean power."""
    predicted = path.conj().swapaxes(1, 2) @ path / path.shape[1]
    error = _SIGMAS**2 / 2 * forecast.variance[:, -1, None, None] * forecast.covariance
    return np.asarray((predicted + error) / (predicted.trace(0, 1, 2).real + _TINY)[:, None, None])


class _Places:
    """A sample of the region, as the scenario models it."""

    def __init__(self, scenario: Scenario, sensing: Complexes) -> None:
        points = sample_region(scenario, _PLACES, np.random.default_rng(0))
        self._channels = channels(scenario, points)
        self._directions = _unit(self._channels)
        reflected = _FLOOR_ALLOWANCE * scenario.tag.backscatter_efficiency
        self._to_users = reflected * tag_to_user_gain(scenario, points).T.copy()
        self._gain = power(sensing @ self._directions.T)
        self._best_gain = self._gain.max(axis=0) + _TINY
        self._avoided: dict[int, Complexes] = {}

    def avoided(self, codeword: int) -> Complexes:
        """(M, M) the covariance of the places where this codeword is about the strongest."""
        if codeword not in self._avoided:
            weight = (self._gain[codeword] / self._best_gain) ** _OWNERSHIP_EXPONENT
            elements = self._channels.shape[1]
            found = (self._directions.conj().T * weight) @ self._directions
            found *= elements / (weight.sum() + _TINY)
            self._avoided[codeword] = found + _USER_BEAM_RIDGE * np.eye(elements)
        return self._avoided[codeword]

    def backscatter(self, sensing: Complexes) -> Floats:
        """(U,) the most that one tag reflects to each user at its listed place, for each watt."""
        return np.asarray((self._to_users * power(self._channels @ sensing)).max(axis=1))


def still_room_beams(codebook: Codebook, scenario: Scenario | None = None) -> Beams:
    """What tracking makes of a codebook once it has settled, if nothing moves.

    Args:
        codebook: Of any method.
        scenario: In place of the codebook's. Its users' channels count as measured.
    """
    scenario = scenario or codebook.scenario
    users = len(scenario.users)
    if not users:
        return codebook.beams
    paths = user_paths(scenario)
    forecast = Forecast.still(paths.comm, paths.sensing, np.full(users, from_db(STILL_ERROR_DB)))
    former = BeamFormer(scenario, codebook.beams, codebook.method)
    formed = former.form_all(forecast, np.ones(users, bool), np.ones(users))
    return as_uploaded(scenario.array, Beams.joined([each.beams for each in formed]))
