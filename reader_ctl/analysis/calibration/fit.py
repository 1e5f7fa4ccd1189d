"""The least-squares fit of the elements' complex gains.

Each tag's constants are projected out, so the unknowns are the gains' real and imaginary parts.
A gain or phase common to all elements can't be seen in the reads, and is pinned by a weak prior.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from reader_ctl.analysis.calibration.observations import Observations
from reader_ctl.model.units import Complexes, Floats, Ints

DB_PER_NEPER = 20 / np.log(10)
PRIOR_WEIGHT = 0.5
_OUTLIER_SIGMAS = 3.0
_LEAST_PHASE_NOISE_RAD = np.radians(1)
_MOST_PHASE_NOISE_RAD = np.radians(25)


@dataclass(frozen=True)
class PhaseModel:
    """Vendors differ in the sign of the phase that they report."""

    sign: int
    noise_rad: float


@dataclass(frozen=True, eq=False)
class Fit:
    """`covariance` is over the gains' real parts, then their imaginary parts."""

    gains: Complexes
    cost: float
    residual_db: Floats
    covariance: Floats


def _centred(values: Floats, groups: Ints, weights: Floats) -> Floats:
    """`values` (K, ...) less their weighted mean within each group."""
    sums = np.zeros((groups.max(initial=0) + 1, *values.shape[1:]))
    np.add.at(sums, groups, (values.T * weights).T)
    totals = np.bincount(groups, weights, len(sums)).clip(1e-300)
    return np.asarray(values - (sums.T / totals).T[groups])


def level_slopes(terms: Complexes, gains: Complexes, passes: int) -> Floats:
    """(..., 2M) the change of the RSSI in dB with each real and imaginary part of the gains."""
    relative = terms / (terms @ gains)[..., None]
    return np.asarray(passes * DB_PER_NEPER * np.concatenate([relative.real, -relative.imag], -1))


def _phase_misfit(data: Observations, gains: Complexes, sign: int) -> Floats:
    """In radians, within ±90°, for each row; zero for a row without phase."""
    left = data.turn * np.exp(-2j * sign * data.passes * np.angle(data.terms @ gains))
    constant = np.bincount(data.track, left.real) + 1j * np.bincount(data.track, left.imag)
    return np.where(left == 0, 0, np.angle(left * constant[data.track].conj()) / 2)


def phase_model(data: Observations, gains: Complexes) -> PhaseModel | None:
    """How the reported phase follows the field, or None if it is absent or doesn't."""
    has_phase = data.turn != 0
    freedom = has_phase.sum() - len(np.unique(data.track[has_phase]))
    if freedom < 4 * len(gains):
        return None
    noise_rad, sign = min(
        (float(np.sqrt((_phase_misfit(data, gains, sign) ** 2).sum() / freedom)), sign)
        for sign in (1, -1)
    )
    if noise_rad > _MOST_PHASE_NOISE_RAD:
        return None
    return PhaseModel(sign, max(noise_rad, _LEAST_PHASE_NOISE_RAD))


def refine(data: Observations, start: Complexes, phase: PhaseModel | None = None) -> Fit:
    """The nearest optimum to `start`."""
    elements = len(start)
    anchor = np.concatenate([start.real, start.imag])
    has_phase = (data.turn != 0).astype(float)

    def gains_of(x: Floats) -> Complexes:
        return np.asarray(x[:elements] + 1j * x[elements:])

    def level_misfit(x: Floats) -> Floats:
        field_db = data.passes * DB_PER_NEPER * np.log(np.abs(data.terms @ gains_of(x)))
        return _centred(data.level_db - field_db, data.tag, data.noise_db**-2)

    def residuals(x: Floats) -> Floats:
        parts = [level_misfit(x) / data.noise_db, PRIOR_WEIGHT * (anchor - x)]
        if phase:
            parts.append(_phase_misfit(data, gains_of(x), phase.sign) / phase.noise_rad)
        return np.concatenate(parts)

    def slopes(x: Floats) -> Floats:
        level = level_slopes(data.terms, gains_of(x), data.passes)
        parts = [
            _centred(level, data.tag, data.noise_db**-2) / data.noise_db[:, None],
            PRIOR_WEIGHT * np.eye(len(x)),
        ]
        if phase:
            # The field's phase and its log magnitude are the two parts of one analytic function.
            turning = np.hstack([-level[:, elements:], level[:, :elements]]) / DB_PER_NEPER
            turning = _centred(turning, data.track, has_phase) * has_phase[:, None]
            parts.append(phase.sign * turning / phase.noise_rad)
        return -np.vstack(parts)

    found = least_squares(
        residuals, anchor, slopes, loss="soft_l1", f_scale=_OUTLIER_SIGMAS, ftol=1e-6, max_nfev=80
    )
    residual_db = level_misfit(found.x)
    freedom = max(len(data) - 2 * elements - len(np.unique(data.tag)), 1)
    # Errors are widened where the data scatter more than assumed, and never narrowed.
    widening = max(((residual_db / data.noise_db) ** 2).sum() / freedom, 1)
    jacobian = slopes(found.x)
    covariance = widening * np.linalg.inv(jacobian.T @ jacobian)
    return Fit(gains_of(found.x), float(found.cost), residual_db, covariance)


def search(data: Observations, rng: np.random.Generator, starts: int = 8) -> Fit:
    """The best fit to the RSSI from several starts, as whole chips may be 180° off."""
    phases = rng.uniform(-np.pi, np.pi, (starts, data.terms.shape[1]))
    phases[0] = 0
    best = min((refine(data, np.exp(1j * start)) for start in phases), key=lambda fit: fit.cost)
    return refine(data, best.gains / np.sqrt(np.mean(np.abs(best.gains) ** 2)))
