"""The designer's fast link budget and its gradient, against the model and finite differences."""

from itertools import product

import numpy as np
import pytest

from reader_ctl.design.baselines.zero_forcing import aim_channels, steered_beams
from reader_ctl.design.robust.power import PowerLimits
from reader_ctl.design.robust.surrogate import derivatives, gradient
from reader_ctl.design.scoring import design_rng
from reader_ctl.model.beams import to_pairs
from reader_ctl.model.element_errors import draw_errors
from reader_ctl.model.front_end import as_uploaded, at_full_power, load
from reader_ctl.model.geometry import sample_region
from reader_ctl.model.link import Budget, Links, passes_of
from reader_ctl.model.metrics import region_positions
from reader_ctl.model.samples import Margins, Positions, Samples, stacked, unstacked
from reader_ctl.model.sounding import Sounding
from reader_ctl.model.units import power

TWO_USERS = [
    {"range_m": 4, "angle_deg": 135, "sinr_db": 10},
    {"range_m": 6, "angle_deg": 50, "sinr_db": 3, "noise_figure_db": 12},
]
TWO_PATHS = Sounding(
    frequency_mhz=915,
    channels=to_pairs(0.01 * np.exp(1j * np.array([[0, 2, 3, 5]]))),
    sensing_channels=to_pairs(0.008 * np.exp(1j * np.array([[0, 1, 4, 4]]))),
    error_db=[-25],
)
VARIANTS = {
    "sounded on two paths": {"sounding": TWO_PATHS},
    "box": {"channel": {"model": "room", "room": {"min_m": [-1, -8, -1], "max_m": [9, 8, 2]}}},
    "envelope": {},
    "no users": {"users": []},
    "two users": {"users": TWO_USERS, "array": {"elements": 6}},
    "sinr tags": {"tag": {"model": "sinr", "sensitivity_dbm": -95}},
    "weak reader": {"reader": {"sensitivity_dbm": -50}},
    "two reader needs": {"reader": {"sensitivity_dbm": -55, "min_sinr_db": 22}},
    "cancelling": {"users": {0: {"cancellation_db": 20}}},
    "transmit": {"reader": {"combiner": "transmit", "sensitivity_dbm": -50}},
}


def some_beams(scenario):
    aims = aim_channels(scenario, 5, even_in_cosine=False)
    return at_full_power(scenario.array, steered_beams(scenario, aims, 0.02, null_tag=False))


def random_like(weights):
    rng = np.random.default_rng(1)
    noise = rng.normal(size=weights.shape) + 1j * rng.normal(size=weights.shape)
    return noise * np.linalg.norm(weights, axis=-1, keepdims=True)


@pytest.mark.parametrize("change", [*VARIANTS.values(), {"array": {"analog": {"phase_bits": 4}}}])
def test_margins_are_the_models(lab, change):
    scenario, rng = lab.changed(**change), np.random.default_rng(0)
    beams = as_uploaded(scenario.array, some_beams(scenario))
    points = sample_region(scenario, 200, rng)
    errors = draw_errors(scenario.errors, scenario.array.elements, 1, rng)
    fed_w = power(beams.sensing).sum(axis=1) if beams.drive_w is None else beams.drive_w
    samples = Samples.of(Positions.at(scenario, points), len(points), errors)
    margins = Margins(samples, stacked(beams), fed_w if passes_of(scenario, beams) == 2 else None)
    links = Links(scenario, beams, points, errors[0])
    read = np.minimum(links.forward_link_margin, links.reverse_link_margin)
    np.testing.assert_allclose(margins.read[..., 0].T, read, rtol=2e-3)
    users = links.user_sinr / Budget.of(scenario).user_sinr
    np.testing.assert_allclose(margins.each_user[..., 0].T, users, rtol=2e-3)


@pytest.mark.parametrize("change", VARIANTS.values(), ids=VARIANTS)
def test_gradient_matches_finite_differences(lab, change):
    scenario, sharpness, penalty = lab.changed(**change), 2.0, 0.3
    rng, through_beam = np.random.default_rng(0), scenario.reader.combiner == "transmit"
    samples = Samples.draw(region_positions(scenario, 400, rng), 400, 1, rng)
    limits = PowerLimits(scenario.array, np.random.default_rng(0))
    weights = stacked(some_beams(scenario))

    def margins_of(samples, weights):
        return Margins(samples, weights, limits.feed(weights[0], 10)[0] if through_beam else None)

    def objective(weights):
        """For each sample: its value, and which side of each minimum and maximum it is on."""
        margins = margins_of(samples, weights)
        read, kept = (
            1 / (1 + ratio.astype(float) ** -sharpness) for ratio in (margins.read, margins.users)
        )
        both = np.minimum(read, kept)
        sides = [
            both == both.max(axis=0),
            read < kept,
            *(value == margins.threshold for _, value in margins.thresholds),
            *(margins.each_user == margins.users),
        ]
        value = both.max(axis=0) - penalty * (read * (1 - kept)).sum(axis=0)
        return value[0], np.reshape(sides, (-1, 400))

    slopes = np.zeros((*weights.shape, 400), complex)
    is_smooth = np.ones(400, bool)
    for index, unit in product(np.ndindex(weights.shape), (1, 1j)):
        step = np.zeros_like(weights)
        size = 1e-4 * np.linalg.norm(weights[index[:2]])
        step[index] = size * unit
        (above, sides_above), (below, sides_below) = map(
            objective, (weights + step, weights - step)
        )
        slopes[index] += unit * (above - below) / (4 * size * sharpness)
        is_smooth &= (sides_above == sides_below).all(axis=0)

    # A sample whose step crosses a kink has no derivative there. All entries count for the rest.
    assert is_smooth.mean() > 0.95
    smooth = samples.part(np.flatnonzero(is_smooth))
    margins, by_feed = margins_of(smooth, weights), limits.feed(weights[0], 10)[1]
    found = gradient(smooth, margins, derivatives(smooth, margins, sharpness, penalty), by_feed)
    for beam, expected in zip(found, slopes[..., is_smooth].sum(axis=-1), strict=True):
        assert np.linalg.norm(beam - expected) < 0.005 * np.linalg.norm(expected)


@pytest.mark.parametrize("cap", [{}, {"element_power_dbm": 15}, {"max_eirp_dbm": 28}])
def test_power_limits_fill_the_front_end_and_know_their_slope(lab, cap):
    array = lab.changed(array=cap).array
    limits = PowerLimits(array, np.random.default_rng(0))
    weights, by_load = limits.fill(random_like(stacked(some_beams(lab))), 3000)
    np.testing.assert_allclose(load(array, unstacked(weights)), 1, rtol=1e-5)
    step = 1e-6 * random_like(weights)[:, ::-1]
    rise = np.log(load(array, unstacked(weights + step)) / load(array, unstacked(weights)))
    np.testing.assert_allclose(2 * (by_load.conj() * step).real.sum(axis=(0, 2)), rise, atol=1e-7)


def test_designers_never_draw_what_a_prediction_draws():
    assert design_rng(0).random() != np.random.default_rng(0).random()
