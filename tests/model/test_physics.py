import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lab import steered, tags_at
from reader_ctl import design_codebook, load_scenario
from reader_ctl.model.beams import Beams
from reader_ctl.model.geometry import (
    element_positions,
    in_region,
    polar_points,
    range_and_angle,
    sample_region,
)
from reader_ctl.model.link import Budget, Links
from reader_ctl.model.metrics import coverage
from reader_ctl.model.propagation import channels
from reader_ctl.model.tags import scatter_tags, tag_points
from reader_ctl.model.units import to_db
from reader_ctl_drivers.sim.room import Room, RoomSettings


@pytest.mark.parametrize("model", ["plane", "spherical"])
@pytest.mark.parametrize("method", ["benders", "robust", "zero-forcing"])
def test_a_beam_for_60_degrees_peaks_there_by_path_lengths_alone(model, method):
    scenario = load_scenario("paper").changed(
        users=[],
        channel={"model": model},
        region={"min_angle_deg": 59.5, "max_angle_deg": 60.5, "min_range_m": 15, "max_range_m": 18},
    )
    (weights,) = design_codebook(scenario, method, codewords=1).beams.sensing
    wavelength = 299_792_458 / 2.4e9
    element_y = (np.arange(8) - 3.5) * wavelength / 2
    angles = np.radians(np.arange(0, 181))[:, None]
    paths = np.hypot(16 * np.sin(angles), -16 * np.cos(angles) - element_y)
    assert np.abs(np.exp(-2j * np.pi * paths / wavelength) / paths @ weights).argmax() == 60


def test_the_budget_has_the_papers_thresholds():
    budget = Budget.of(load_scenario("paper"))
    assert to_db(budget.tag_sinr) == pytest.approx(78.8, abs=0.05)
    assert to_db(budget.reader_noise_w) + 30 == pytest.approx(-97.29, abs=0.01)


def test_one_element_follows_friis():
    scenario = load_scenario("lab-915").changed(array={"elements": 1}, users=[])
    beams = Beams(np.ones((1, 1), complex), np.zeros((1, 0, 1), complex))
    links = Links(scenario, beams, polar_points([2], 90))
    # 30 dBm and 3 dBi, less 37.70 dB for 2 m at 915 MHz; back again with 16% reflected.
    assert to_db(links.sensing_w[0, 0]) + 30 == pytest.approx(-4.70, abs=0.01)
    assert to_db(links.rssi_w[0, 0]) + 30 == pytest.approx(-4.70 - 34.70 - 7.96, abs=0.02)


def test_the_spherical_channel_becomes_the_plane_one_far_away():
    plane = load_scenario("paper").changed(array={"rows": 2, "pattern": "cosine"})
    points = polar_points(900, [20, 75, 140], 100)
    far = channels(plane.changed(channel={"model": "spherical"}), points)
    np.testing.assert_allclose(far, channels(plane, points), rtol=2e-3)


@given(
    channel=st.sampled_from(["plane", "spherical"]),
    tag=st.sampled_from(["sinr", "envelope"]),
    combiner=st.sampled_from(["mrc", "transmit"]),
    users=st.integers(0, 3),
    rows=st.sampled_from([1, 2]),
    seed=st.integers(0, 1000),
)
def test_the_room_and_the_prediction_agree(channel, tag, combiner, users, rows, seed):
    scenario = load_scenario("paper-hardware").changed(
        array={"rows": rows, "pattern": "cosine"},
        channel={"model": channel},
        tag={"model": tag},
        reader={"combiner": combiner},
        users=[{"range_m": 4 + u, "angle_deg": 140 - 45 * u, "sinr_db": 10} for u in range(users)],
    )
    beams, tags = steered(scenario, 3).beams, scatter_tags(scenario, 30, seed)
    room = Room(scenario, tags, RoomSettings(), seed)
    links = Links(scenario, beams, tag_points(tags), room.element_gains)
    for n, (sensing, comm) in enumerate(zip(beams.sensing, beams.comm, strict=True)):
        receive = sensing / np.linalg.norm(sensing) if combiner == "transmit" else None
        echoes = room.illuminate(sensing, comm, 2.4e9, receive=receive)
        assert (echoes.readable == links.read[:, n]).all()
        np.testing.assert_allclose(np.abs(echoes.reply) ** 2, links.rssi_w[:, n], rtol=1e-6)
        if (awake := links.forward_link_margin[:, n] >= 1).any():
            np.testing.assert_allclose(echoes.user_sinr, links.user_sinr[awake, n].min(0), 1e-6)


def test_metrics_match_the_zero_forcing_reference():
    scored = coverage(load_scenario("paper-hardware"), steered("paper-hardware", 24, 0.02).beams)
    assert scored.served == pytest.approx(0.890, abs=0.006)
    assert scored.outage == pytest.approx(0.070, abs=0.012)


def test_with_no_users_all_that_is_read_is_served():
    book = steered(load_scenario("paper-hardware").changed(users=[]))
    scored = coverage(book.scenario, book.beams, positions=4000, draws=8)
    assert scored.read == scored.served > 0.8
    assert scored.outage == 0


def test_positions_at_the_array_and_at_a_user_give_finite_values():
    book = steered("paper")
    links = Links(book.scenario, book.beams, tag_points(tags_at((0, 0), (5, 135))))
    assert np.isfinite(links.margin_db).all()
    assert np.isfinite(links.user_sinr).all()


@pytest.mark.parametrize(("weighting", "median_m"), [("polar", 8.35), ("area", 16.7 / 2**0.5)])
def test_sampling_follows_the_weighting(weighting, median_m):
    scenario = load_scenario("paper").changed(region={"weighting": weighting})
    range_m, _ = range_and_angle(sample_region(scenario, 4000, np.random.default_rng(0)))
    assert np.median(range_m) == pytest.approx(median_m, abs=0.05)


def test_a_polygon_and_the_keepout_cut_the_region():
    corners = [[1, -3], [5, -3], [5, 4], [1, 4]]
    scenario = load_scenario("lab-915").changed(region={"polygon_m": corners})
    points = np.array([[3, 0, 0], [6, 0, 0], [2.9, 2.9, 0]], float)
    assert in_region(scenario, points).tolist() == [True, False, False]


def test_a_retune_leaves_the_elements_in_place():
    scenario = load_scenario("lab-915")
    np.testing.assert_allclose(
        element_positions(scenario.at_frequency(865.7).array), element_positions(scenario.array)
    )
