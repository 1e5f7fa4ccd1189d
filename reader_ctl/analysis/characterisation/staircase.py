"""An adaptive search for the level above which a tag answers, in the manner of QUEST.

Bisection would never recover from one missed read. Here each trial updates a posterior over the
threshold, over how sharp it is, and over how often the reader misses a tag that is on.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from reader_ctl.model.units import Bools, Floats

_STEP_DB = 0.05
_WIDTHS_DB = np.array([0.05, 0.3, 1.0, 2.5])  # From a still room to strong fading.
_MISS_RATES = np.array([0.005, 0.3])  # A reader with time to spare, and one that pauses.
_MISS_PRIOR = np.array([0.9, 0.1])
_STRAY_READ = 0.002  # A late report may be put into the wrong dwell.
_PRIOR_SIGMA_DB = 10.0  # Wide: the scenario's figure only says where to start.
_SPAN_DB = 35.0


class Threshold(NamedTuple):
    """The posterior's median and standard deviation."""

    db: float
    error_db: float


def threshold(levels_db: Floats, read: Bools, expected_db: float) -> Threshold:
    """From trials at these levels. With none it is `expected_db`. It is the best next level too."""
    grid_db = expected_db + np.arange(-_SPAN_DB, _SPAN_DB, _STEP_DB)
    is_on = ndtr((levels_db[:, None, None] - grid_db) / _WIDTHS_DB[:, None])
    answers = _STRAY_READ + (1 - _STRAY_READ - _MISS_RATES[:, None, None, None]) * is_on
    likelihood = np.where(read[:, None, None], answers, 1 - answers).prod(axis=1)
    posterior = _MISS_PRIOR @ likelihood.sum(axis=1)
    posterior *= np.exp(-(((grid_db - expected_db) / _PRIOR_SIGMA_DB) ** 2) / 2)
    posterior /= posterior.sum()
    median_db = grid_db[posterior.cumsum().searchsorted(0.5)]
    return Threshold(float(median_db), float(np.sqrt(posterior @ (grid_db - median_db) ** 2)))
