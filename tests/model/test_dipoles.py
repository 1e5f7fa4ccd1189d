"""Dipoles and polarisation against textbook figures. tests/tracing holds them to Sionna RT's."""

import numpy as np
import pytest

from lab import BOX
from reader_ctl import InputError, load_scenario
from reader_ctl.model.geometry import sample_region
from reader_ctl.model.propagation import channels, matched_channels, sampled_channels, user_channels
from reader_ctl.model.units import power, to_db

ONE = load_scenario("lab-915").changed(array={"elements": 1})
AHEAD = np.array([4.0, 0, 0])


def turned(polarisation, orientation, scenario=ONE):
    return scenario.changed(array={"polarisation": polarisation}, tag={"orientation": orientation})


def gain_db(scenario, point=AHEAD):
    return to_db(power(channels(scenario, point) / matched_channels(scenario, point))).item()


@pytest.mark.parametrize("model", ["plane", "spherical"])
@pytest.mark.parametrize(
    ("polarisation", "orientation", "expected_db"),
    [
        ("vertical", "z", 2.15),
        ("horizontal", "Y", 2.15),
        ("vertical", [0, 1, 1], -0.85),
        ("vertical", [1, 0, 1], -1.88),  # A half-wave dipole is 4.04 dB down at 45°.
        ("circular", "z", -0.85),
        ("lhcp", [0, 2, 1], -0.85),
        ("vertical", "y", -300),
        ("rhcp", "x", -300),
        ("rhcp", "matched", 0),
        ("vertical", "random", -3.01),
    ],
)
def test_a_tag_ahead_gets_the_textbook_gain(model, polarisation, orientation, expected_db):
    scenario = turned(polarisation, orientation).changed(channel={"model": model})
    assert gain_db(scenario) == pytest.approx(expected_db, abs=0.02)
    np.testing.assert_allclose(user_channels(scenario), user_channels(ONE))


def test_a_right_handed_field_turns_clockwise_as_seen_from_behind():
    up, left = (channels(turned("rhcp", axis), AHEAD) for axis in "zy")
    assert np.angle(left / up, deg=True) == pytest.approx(90)  # It points left before it points up.


def test_a_circular_antenna_on_the_ceiling_reads_level_tags_below_it():
    down = ONE.changed(array={"positions_m": [(3, 0, 2)], "orientations_deg": [(90, -90)]})
    for axis in "xy":
        found_db = gain_db(turned("rhcp", axis, down), np.array([3.0, 0, 0]))
        assert found_db == pytest.approx(-0.85, abs=0.02)


@pytest.mark.parametrize("polarisation", ["vertical", "rhcp"])
def test_tags_at_random_get_half_the_power_on_average(polarisation):
    scenario = turned(polarisation, "random")
    points = sample_region(scenario, 20_000, np.random.default_rng(0))
    gains = power(sampled_channels(scenario, points) / channels(ONE, points))
    assert gains.mean() == pytest.approx(0.5, abs=0.01)
    assert gains.max() == pytest.approx(1.643 if polarisation == "vertical" else 0.82, abs=0.01)


@pytest.mark.parametrize(("polarisation", "sign"), [("vertical", 1), ("horizontal", -1)])
def test_a_metal_floor_mirrors_the_antenna(polarisation, sign):
    free = turned(polarisation, [1, 2, 3])
    room = BOX | {"walls": "vacuum", "floor": "metal"}
    image = free.changed(array={"positions_m": [(0, 0, -3)]})
    points = np.array([[3, 1, 0.4], [7, -2, -1]])
    found = channels(free.changed(channel={"model": "room", "room": room}), points)
    true = channels(free, points) + sign * channels(image, points)
    np.testing.assert_allclose(found, true, rtol=0.01)


def test_a_wrong_orientation_and_two_polarisations_are_refused():
    for orientation in ("fixed", [0, 0, 0], [1, 2], 90):
        with pytest.raises(InputError, match=r"tag\.orientation: expected .* axis of fixed tags"):
            turned("vertical", orientation)
    room = {"model": "room", "room": BOX | {"polarisation": "horizontal"}}
    with pytest.raises(InputError, match="remove the room's"):
        turned("rhcp", "z").changed(channel=room)
