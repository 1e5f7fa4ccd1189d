"""Choosing calibration beams: first ones that find the tags, then ones that tell the most."""

import numpy as np

from reader_ctl.analysis.calibration.fit import Fit, level_slopes
from reader_ctl.analysis.calibration.observations import Observations
from reader_ctl.model.beams import Beams
from reader_ctl.model.front_end import at_full_power
from reader_ctl.model.propagation import channels
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Complexes, Floats, power

_CANDIDATES_PER_BEAM = 8
# Deep in a null the RSSI says more about reflections and rounding than about the elements.
_DEEPEST_NULL = 0.15


def perturbed_beams(
    scenario: Scenario,
    points: Floats,
    count: int,
    rng: np.random.Generator,
    gains: Complexes | None = None,
) -> Beams:
    """Beams aimed at each tag in turn, with random phase perturbations from small to large."""
    aims = channels(scenario, points)[np.arange(count) % len(points)]
    perturbation = rng.uniform(0.3, 1.8, (count, 1)) * rng.standard_normal(aims.shape)
    sensing = np.exp(1j * (perturbation - np.angle(aims * (1 if gains is None else gains))))
    comm = np.zeros((count, len(scenario.users), scenario.array.elements), complex)
    return at_full_power(scenario.array, Beams(sensing, comm))


def most_informative_beams(
    scenario: Scenario,
    points: Floats,
    count: int,
    rng: np.random.Generator,
    data: Observations,
    fit: Fit,
) -> Beams:
    """Those of many random beams that, by the fit so far, wake tags and shrink its errors most."""
    pool = perturbed_beams(scenario, points, count * _CANDIDATES_PER_BEAM, rng, fit.gains)
    weakest_w = np.full(len(points), np.inf)
    np.minimum.at(weakest_w, data.tag, power(data.terms @ fit.gains))
    terms = pool.sensing[:, None, :] * channels(scenario, points)
    field_w = power(terms @ fit.gains)
    usable = (field_w > 1.2 * weakest_w) & (field_w > _DEEPEST_NULL * power(terms).sum(axis=2))
    slopes = level_slopes(terms, fit.gains, data.passes) * usable[..., None]
    # What is common to a tag's readings goes into its own constant, and tells nothing.
    slopes -= usable[..., None] * slopes.sum(axis=0) / usable.sum(axis=0).clip(1)[:, None]
    slopes /= np.median(data.noise_db)

    information = np.linalg.inv(fit.covariance)
    chosen: list[int] = []
    while len(chosen) < count:
        worth = ((slopes @ np.linalg.inv(information)) ** 2).sum(axis=(1, 2))
        worth[chosen] = -1
        best = np.argsort(-worth)[: min(max(count // 16, 1), count - len(chosen))]
        rows = slopes[best].reshape(-1, slopes.shape[2])
        information += rows.T @ rows
        chosen += best.tolist()
    return pool.take(chosen)
