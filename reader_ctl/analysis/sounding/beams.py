"""The beams that find a channel's shape, and those that find its strength from SINR."""

import numpy as np

from reader_ctl.analysis.sounding.fit import Method
from reader_ctl.model.beams import Beams
from reader_ctl.model.front_end import as_uploaded, at_full_power
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Complexes, Floats, from_db, power, to_db

CREDIBLE_STRENGTH_DB = 20
"""How far a room may move a user's channel from the scenario's."""
_BACK_OFF_DB = 10  # All beams are equally strong, so their peaks add up. Noise is far below.
_STRENGTH_SNR_DB = np.array([15.0, 25.0])


def codewords_per_pass(scenario: Scenario, method: Method, two_paths: bool) -> int:
    """The less that a measurement tells, the more of them it takes."""
    per_element = {"amplitude": 1, "power": 3, "sinr": 6 if two_paths else 3}[method]
    return per_element * max(scenario.array.elements, 4)


def sounding_beams(
    scenario: Scenario, count: int, two_paths: bool, rng: np.random.Generator
) -> Beams:
    """Rows of DFT matrices under a random taper and phases, which are near orthogonal."""
    elements = scenario.array.elements
    users = len(scenario.users)
    shape = (-(-count // elements), 1 + users, elements)
    taper = rng.uniform(0.5, 1, shape) * np.exp(2j * np.pi * rng.random(shape))
    rows = rng.permuted(np.broadcast_to(np.arange(elements), shape), axis=2)
    weights = np.fft.fft(np.eye(elements))[rows] * taper[:, :, None]
    weights = weights.swapaxes(1, 2).reshape(-1, 1 + users, elements)[:count]
    back_off = from_db(-_BACK_OFF_DB)
    if two_paths:  # A reader can't be turned far down.
        weights[:, 1:] *= np.sqrt(back_off / users)
    beams = at_full_power(scenario.array, Beams(weights[:, 0], weights[:, 1:]))
    return beams if two_paths else beams.scaled(back_off)


def _noise_w(scenario: Scenario, user: int) -> float:
    return scenario.noise.power_w(scenario.users[user].noise_figure_db)


def strength_beams(scenario: Scenario, channel: Complexes, user: int) -> Beams:
    """One user's beam alone, and so weak that its SINR is its strength over the noise."""
    comm = np.zeros((len(_STRENGTH_SNR_DB), len(scenario.users), len(channel)), complex)
    amplitude = np.sqrt(from_db(_STRENGTH_SNR_DB) * _noise_w(scenario, user))
    comm[:, user] = amplitude[:, None] * channel.conj() / power(channel).sum()
    return as_uploaded(scenario.array, Beams(0 * comm[:, 0], comm))


def strength(
    scenario: Scenario, channel: Complexes, user: int, made: Beams, sinr: Floats
) -> float | None:
    """The real channel's power over this one's, unless something else than noise set the SINR."""
    expected = power(made.comm[:, user] @ channel) / _noise_w(scenario, user)
    gains_db = to_db(sinr) - to_db(expected)
    if np.ptp(gains_db) <= 1 and abs(gains_db.mean()) <= CREDIBLE_STRENGTH_DB:
        return from_db(float(gains_db.mean()))
    return None
