"""How far RSSI lies from free space's, as the reference tags show it: universal kriging.

An offset, a slope with range and an offset for each antenna are fitted. What is left is fading,
which holds near a reference and is unknown elsewhere, and scatter from tag to tag.
"""

from dataclasses import dataclass, fields
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from reader_ctl.analysis.on_air import evenly
from reader_ctl.model.units import Bools, Floats, Ints

_OFFSET_DB, _SLOPE_DB_PER_DECADE, _ANTENNA_OFFSET_DB = 10.0, 8.0, 2.0
"""Prior deviations. Cables and readers differ by many dB, and real slopes run from 18 to 40."""
_UNFITTED_OFFSET_DB = 3.0
"""With no reference the scenario must be trusted this far, or there would be no range at all."""
_DEVIATIONS_DB = np.array([0.1, 0.25, 0.5, 1.0, 1.5, 2.2, 3.2, 4.5, 7.0])
_USUAL_FADING_DB, _USUAL_SCATTER_DB, _LOG_SPREAD = 2.5, 1.0, 0.9
"""Log-normal priors. Public surveys have 2 to 3.5 dB in all."""
_FADING_LENGTHS = (0.3, 0.5, 1.0)
"""In wavelengths. A row of references may suggest more, but says nothing of the next row."""
_UNCORRELATED_LENGTHS = 6
"""From there on the correlation is under 0.0004, and is not worked out."""
_MOST_FOR_SPREAD = 60


@dataclass(frozen=True, eq=False)
class Residuals:
    """One for each reference and antenna: (N, 3) points, and the rest (N,)."""

    reference: Ints
    antenna: Ints
    points: Floats
    range_m: Floats
    residual_db: Floats
    variance_db2: Floats

    def take(self, rows: Ints | Bools) -> "Residuals":
        return Residuals(*(getattr(self, field.name)[rows] for field in fields(self)))


class Spread(NamedTuple):
    fading_db: float
    fading_length_m: float
    scatter_db: float


def fit_spread(known: Residuals, antennas: int, wavelength_m: float) -> Spread:
    """The posterior means, so that few references leave it near the prior."""
    known = known.take(evenly(len(known.antenna), _MOST_FOR_SPREAD))
    lengths_m = wavelength_m * np.array(_FADING_LENGTHS)
    cases = np.array(list(product(_DEVIATIONS_DB, lengths_m, _DEVIATIONS_DB)))
    fading_db, length_m, scatter_db = cases.T[:, :, None, None]
    same = known.antenna[:, None] == known.antenna
    basis = _basis(known.range_m, known.antenna, antennas, known)
    covariance = fading_db**2 * same * _correlation(cdist(known.points, known.points), length_m)
    covariance += np.eye(len(same)) * (scatter_db**2 + known.variance_db2) + basis @ basis.T
    solved = np.linalg.solve(covariance, known.residual_db[:, None])[..., 0]
    cost = np.linalg.slogdet(covariance)[1] + solved @ known.residual_db
    for values, usual in ((cases[:, 0], _USUAL_FADING_DB), (cases[:, 2], _USUAL_SCATTER_DB)):
        cost += (np.log(values / usual) / _LOG_SPREAD) ** 2
    weight = np.exp((cost.min() - cost) / 2) * _log_widths(cases[:, 0]) * _log_widths(cases[:, 2])
    return Spread(*np.sqrt(weight @ cases**2 / weight.sum()).tolist())


def _log_widths(deviations_db: Floats) -> Floats:
    return np.asarray(np.interp(deviations_db, _DEVIATIONS_DB, np.gradient(np.log(_DEVIATIONS_DB))))


def krige(
    known: Residuals, spread: Spread, points: Floats, range_m: Floats
) -> tuple[Floats, Floats]:
    """The residual's mean in dB and its variance, (P, A), at points (P, 3) with ranges (P, A)."""
    antennas = range_m.shape[1]
    fading_db2 = spread.fading_db**2
    basis = _basis(known.range_m, known.antenna, antennas, known)

    def fading(distance_m: Floats) -> Floats:
        return fading_db2 * _correlation(distance_m, spread.fading_length_m)

    same = known.antenna[:, None] == known.antenna
    covariance = fading(cdist(known.points, known.points)) * same
    inverse = np.linalg.inv(covariance + np.diag(spread.scatter_db**2 + known.variance_db2))
    trend_covariance = np.linalg.inv(np.eye(basis.shape[1]) + basis.T @ inverse @ basis)
    trend = trend_covariance @ basis.T @ inverse @ known.residual_db
    mean_db, variance_db2 = np.empty((2, *range_m.shape))
    for antenna in range(antennas):
        own = known.antenna == antenna
        distance_m = cdist(points, known.points[own])
        near = distance_m < _UNCORRELATED_LENGTHS * spread.fading_length_m
        shared = np.zeros(near.shape)
        shared[near] = fading(distance_m[near])
        weights = shared @ inverse[np.ix_(own, own)]
        used = [0, 1, 2 + antenna]
        here = _basis(range_m[:, antenna], np.zeros(len(points), int), 1, known)
        unexplained = here - weights @ basis[np.ix_(own, used)]
        mean_db[:, antenna] = weights @ known.residual_db[own] + unexplained @ trend[used]
        of_trend = (unexplained @ trend_covariance[np.ix_(used, used)] * unexplained).sum(axis=1)
        variance_db2[:, antenna] = fading_db2 - (weights * shared).sum(axis=1) + of_trend
    return mean_db, variance_db2 + spread.scatter_db**2


def _basis(range_m: Floats, antenna: Ints, antennas: int, known: Residuals) -> Floats:
    """(N, 2 + antennas), scaled so that each coefficient has a prior deviation of 1."""
    fitted = len(known.range_m) > 0
    usual_m = known.range_m if fitted else range_m
    decades = np.log10(range_m) - (np.log10(usual_m).mean() if len(usual_m) else 0)
    offset = np.full(len(range_m), _OFFSET_DB if fitted else _UNFITTED_OFFSET_DB)
    own = _ANTENNA_OFFSET_DB * (antenna[:, None] == np.arange(antennas))
    return np.column_stack([offset, _SLOPE_DB_PER_DECADE * decades, own])


def _correlation(distance_m: Floats, length_m: Floats | float) -> Floats:
    """Matérn's, of order 3/2."""
    scaled = np.sqrt(3) * distance_m / length_m
    return np.asarray((1 + scaled) * np.exp(-scaled))
