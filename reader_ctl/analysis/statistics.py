"""Small estimators that the report's parts share."""

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from reader_ctl.model.units import Floats

OUTLIER_SIGMAS = 4.0
"""Noise puts one value in 30,000 this far to one side."""
_Z_95 = 1.959964
_LEAST_SPAN = 0.01  # Tags on an arc or a ray differ only by rounding.


def wilson_interval(hits: Floats, trials: Floats) -> tuple[Floats, Floats]:
    """The 95% interval of a rate. It stays honest at 0 and at 1, where most read rates lie."""
    centre = hits + _Z_95**2 / 2
    spread = _Z_95 * np.sqrt(hits * (trials - hits) / trials + _Z_95**2 / 4)
    total = trials + _Z_95**2
    return ((centre - spread) / total).clip(0, 1), ((centre + spread) / total).clip(0, 1)


def robust_sigma(values: Floats) -> float:
    """A standard deviation that a few wild values don't move."""
    return float(1.4826 * np.median(np.abs(values - np.median(values))))


def normal_limit(tail: float) -> float:
    """The value that a standard normal variable exceeds with this chance."""
    return float(-ndtri(tail))


def student_limit(tail: float, freedom: float) -> float:
    """The value that Student's t exceeds with this chance."""
    return float(-stdtrit(max(freedom, 1), tail))


def residuals_by(pairs: pd.DataFrame, key: str, bins: int = 0) -> pd.DataFrame:
    """The RSSI residual's median, quartiles and count for each value or bin of `key`."""
    known = pairs.dropna(subset=["residual_db"])
    groups = known[key]
    if bins and len(known) and np.ptp(groups) < _LEAST_SPAN:
        groups = pd.Series(groups.mean(), known.index, name=key)
    elif bins and len(known):
        edges = np.histogram_bin_edges(groups, bins)
        index = np.digitize(groups, edges[1:-1])
        groups = pd.Series((edges[index] + edges[index + 1]) / 2, known.index, name=key)
    residuals = known["residual_db"].astype(float).groupby(groups)
    return pd.DataFrame(
        {
            "median_db": residuals.median(),
            "low_db": residuals.quantile(0.25),
            "high_db": residuals.quantile(0.75),
            "pairs": residuals.size(),
        }
    ).reset_index()
