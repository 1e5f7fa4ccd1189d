"""An allowance for users' channels that change after they were sounded or modelled."""

import numpy as np

from reader_ctl.model.beams import to_pairs
from reader_ctl.model.propagation import user_channels
from reader_ctl.model.scenario import Errors, Scenario
from reader_ctl.model.sounding import Sounding
from reader_ctl.model.units import DB_PER_NEPER, from_db, to_db


def error_variance(errors: Errors) -> float:
    """The mean square of an element's small complex error."""
    return float(np.radians(errors.phase_deg) ** 2 + (errors.gain_db / DB_PER_NEPER) ** 2)


def with_drift(scenario: Scenario, drift_db: float) -> Scenario:
    """With a random change of this relative power added to each user's channel error.

    Modelled channels are treated as a sounding whose error is that of the elements.
    """
    if scenario.sounding:
        errors_db = to_db(scenario.sounding.relative_error + from_db(drift_db))
        wider = scenario.sounding.model_copy(update={"error_db": tuple(errors_db.tolist())})
        return scenario.with_sounding(wider)
    error_db = min(float(to_db(error_variance(scenario.errors) + from_db(drift_db))), 0)
    modelled = {
        "frequency_mhz": scenario.array.frequency_mhz,
        "channels": to_pairs(user_channels(scenario)),
        "error_db": [error_db] * len(scenario.users),
    }
    return scenario.with_sounding(Sounding.model_validate(modelled))
