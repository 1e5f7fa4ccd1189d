"""Where the optimiser starts."""

import numpy as np

from reader_ctl.design.baselines.zero_forcing import steered_beams
from reader_ctl.design.drift import error_variance
from reader_ctl.design.users import keep_users
from reader_ctl.model.beams import Beams
from reader_ctl.model.link import Budget
from reader_ctl.model.propagation import user_channels
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Complexes, power

_MARGIN = 6
_LEAST_LEAKAGE = 1e-3  # However good the nulls are, tags reflect about this much to a user.


def starting_beams(scenario: Scenario, aims: Complexes) -> Beams:
    """Zero forcing along channels (N, M), with the users above noise and what errors leak."""
    budget = Budget.of(scenario)
    sounding = scenario.sounding
    variance = sounding.relative_error if sounding else error_variance(scenario.errors)
    leakage = np.maximum(variance * budget.user_residual, _LEAST_LEAKAGE)
    leakage /= scenario.array.elements
    snr = budget.power_w * power(user_channels(scenario)).sum(axis=1) / budget.user_noise_w
    need = _MARGIN * float(budget.user_sinr @ (leakage + 1 / snr))
    return keep_users(scenario, steered_beams(scenario, aims, need / (1 + need), null_tag=True))
