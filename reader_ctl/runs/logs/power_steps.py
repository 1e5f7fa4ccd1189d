"""The powers at which a log's ports sent, as the steps of a survey."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from reader_ctl.errors import InputError
from reader_ctl.model.units import Floats
from reader_ctl.runs.logs.reading import ReaderLog

MAX_POWER_STEPS = 200
"""As in a plan. Readers have about 90 levels."""


def power_steps(
    logs: Sequence[ReaderLog], elements: Sequence[Floats], count: int, usual_dbm: float
) -> list[tuple[Floats, Floats]]:
    """For each log: each step's power at `count` elements (S, count), and each read's step or NaN.

    `elements` gives each read's element. Ports that each kept one power make a single step.
    Otherwise every port is taken to have sent at every power in the log. A power that read nothing
    leaves no row, so a log that has the top of the other logs' ramp is given the rest of it.
    """
    sent = [
        np.where(np.isfinite(own), log.power_dbm.round(2), np.nan)
        for log, own in zip(logs, elements, strict=True)
    ]
    by_element = [
        [_levels(sent_dbm[own == element]) for element in range(count)]
        for sent_dbm, own in zip(sent, elements, strict=True)
    ]
    ramps = [any(len(levels) > 1 for levels in own) for own in by_element]
    ramp_dbm = _levels(np.concatenate([[], *compress(sent, ramps)]))
    found = []
    for log, sent_dbm, own, is_ramp in zip(logs, sent, by_element, ramps, strict=True):
        levels_dbm = _levels(sent_dbm)
        is_top = len(levels_dbm) and np.array_equal(levels_dbm, ramp_dbm[-len(levels_dbm) :])
        if not is_ramp and not is_top:
            silent_dbm = max(levels_dbm, default=usual_dbm)
            step_dbm = [levels[0] if len(levels) else silent_dbm for levels in own]
            found.append((np.array([step_dbm]), np.zeros(len(sent_dbm))))
            continue
        levels_dbm = ramp_dbm if is_top else levels_dbm
        if len(levels_dbm) > MAX_POWER_STEPS:
            raise InputError(
                f"{log.path}: its power takes {len(levels_dbm):,} values, and a survey at most "
                f"{MAX_POWER_STEPS}. If that column is not the power sent, add --column power="
            )
        steps = np.where(np.isnan(sent_dbm), np.nan, levels_dbm.searchsorted(sent_dbm))
        found.append((np.tile(levels_dbm[:, None], count), steps))
    return found


def _levels(sent_dbm: Floats) -> Floats:
    return np.unique(sent_dbm[np.isfinite(sent_dbm)])
