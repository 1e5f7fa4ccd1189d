"""The powers at which a log's ports sent, as the steps of a survey."""

import numpy as np

from reader_ctl.errors import InputError
from reader_ctl.model.units import Floats
from reader_ctl.runs.logs.reading import ReaderLog

MAX_POWER_STEPS = 200
"""As in a plan. Readers have about 90 levels."""


def power_steps(
    logged: ReaderLog, elements: Floats, count: int, usual_dbm: float
) -> tuple[Floats, Floats]:
    """Each step's power at each of `count` elements (S, count), and each read's step or NaN.

    `elements` gives each read's element. Ports that each kept one power make a single step.
    Otherwise every port is taken to have sent at every power in the log.
    """
    sent_dbm = logged.power_dbm.round(2)
    known = np.isfinite(sent_dbm) & np.isfinite(elements)
    levels_dbm = np.unique(sent_dbm[known])
    if len(levels_dbm) > MAX_POWER_STEPS:
        raise InputError(
            f"{logged.path}: its power takes {len(levels_dbm):,} values, and a survey at most "
            f"{MAX_POWER_STEPS}. If that column is not the power sent, add --column power="
        )
    by_element = [np.unique(sent_dbm[known & (elements == element)]) for element in range(count)]
    if all(len(own) < 2 for own in by_element):
        silent_dbm = max(levels_dbm, default=usual_dbm)
        step_dbm = [own[0] if len(own) else silent_dbm for own in by_element]
        return np.array([step_dbm]), np.zeros(len(elements))
    steps = np.where(known, levels_dbm.searchsorted(sent_dbm), np.nan)
    return np.tile(levels_dbm[:, None], count), steps
