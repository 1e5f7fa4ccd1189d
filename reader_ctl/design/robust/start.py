"""Where the optimiser starts."""

import numpy as np

from reader_ctl.design.baselines.zero_forcing import steered_beams
from reader_ctl.design.users import keep_users
from reader_ctl.model.beams import Beams
from reader_ctl.model.link import Budget
from reader_ctl.model.propagation import user_channels
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import DB_PER_NEPER, Complexes, power

_MARGIN = 6
_LEAST_LEAKAGE = 1e-3  # However good the nulls are, tags reflect about this much to a user.


def starting_beams(scenario: Scenario, aims: Complexes) -> Beams:
    """Zero forcing along channels (N, M), with the users above noise and what errors leak."""
    budget, errors, sounding = Budget.of(scenario), scenario.errors, scenario.sounding
    variance = np.radians(errors.phase_deg) ** 2 + (errors.gain_db / DB_PER_NEPER) ** 2
    leakage = np.maximum(sounding.relative_error if sounding else variance, _LEAST_LEAKAGE)
    leakage /= scenario.array.elements
    snr = budget.power_w * power(user_channels(scenario)).sum(axis=1) / budget.user_noise_w
    need = _MARGIN * float(budget.user_sinr @ (leakage + 1 / snr))
    return keep_users(scenario, steered_beams(scenario, aims, need / (1 + need), null_tag=True))
