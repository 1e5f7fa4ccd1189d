"""Random errors: of the elements' gains and phases, and of the users' channels."""

import numpy as np

from reader_ctl.model.propagation import UserChannels, user_paths
from reader_ctl.model.scenario import Errors, Scenario
from reader_ctl.model.units import Complexes, power


def draw_errors(errors: Errors, elements: int, draws: int, rng: np.random.Generator) -> Complexes:
    """(draws, M) complex factors by which real elements differ from ideal ones."""
    gain, phase = rng.standard_normal((2, draws, elements))
    amplitude = 10 ** (gain * errors.gain_db / 20)
    return np.asarray(amplitude * np.exp(1j * np.radians(phase * errors.phase_deg)))


def draw_user_channels(
    scenario: Scenario, errors: Complexes, rng: np.random.Generator
) -> UserChannels:
    """(draws, U, M) what the users' channels may really be, beside element errors (draws, M).

    A sounding has measured those errors, so its own uncertainty takes their place. Only then is
    `rng` used.
    """
    sounding = scenario.sounding
    if sounding is None:
        return user_paths(scenario, errors)

    def around(channels: Complexes) -> Complexes:
        variance = (sounding.relative_error * power(channels).mean(axis=1))[:, None]
        noise = rng.standard_normal((len(errors), *channels.shape, 2)) @ [1, 1j]
        return np.asarray(channels + np.sqrt(variance / 2) * noise)

    comm = around(sounding.comm)
    return UserChannels(around(sounding.sensing) if sounding.sensing_channels else comm, comm)
