from itertools import product

import numpy as np
import pytest

from reader_ctl import InputError, load_scenario
from reader_ctl.model.geometry import (
    element_gain,
    element_positions,
    element_up,
    polar_points,
    sample_region,
)
from reader_ctl.model.propagation import channels, check_tags, user_channels
from reader_ctl.model.propagation.box_room import coupling_matrix, slab_reflection
from reader_ctl.model.tags import Tag

HALL = load_scenario("hall-915")
CORNERS = {"min_m": [-0.5, -8.5, -1.5], "max_m": [12, 9, 2]}


def boxed(scenario=HALL, **keys):
    return scenario.changed(channel={"model": "room", "room": CORNERS | keys})


def error_db(found, true):
    return 20 * np.log10(np.linalg.norm(found - true) / np.linalg.norm(true))


def test_it_matches_the_ray_traced_hall(reference_data):
    traced = np.load(reference_data / "rooms/empty-hall.npz")
    assert error_db(channels(boxed(), traced["tag_points_m"]), traced["tag_channels"]) < -45
    assert error_db(user_channels(boxed()), traced["user_channels"][0]) < -45


def bounced(scenario, point, dipole=None):
    """Each path followed from surface to surface, with its field as a vector in the room."""
    box, array = scenario.channel.room, scenario.array
    low, size = np.array(box.min_m), np.subtract(box.max_m, box.min_m)

    def antenna(heading, up=(0, 0, 1)):
        across = np.cross(up, heading)
        across /= np.linalg.norm(across)
        if array.polarisation == "rhcp":
            return (np.cross(across, heading) - 1j * across) / 2**0.5
        return across if box.polarisation == "horizontal" else np.cross(across, heading)

    total = np.zeros(array.elements, complex)
    for (m, source), cell in product(
        enumerate(element_positions(array)), map(np.array, product(range(-3, 4), repeat=3))
    ):
        if np.abs(cell).sum() > box.reflections:
            continue
        ray = low + cell * size + np.where(cell % 2, low + size - point, point - low) - source
        length = np.linalg.norm(ray)
        heading = ray / length
        up = (0, 0, 1) if dipole is None else element_up(array)[m]
        field = antenna(heading, up) * np.sqrt(element_gain(array, heading[None])[m])
        planes = [(a, k) for a in range(3) for k in range(min(cell[a], 0) + 1, max(cell[a], 0) + 1)]
        planes.sort(key=lambda p: (low + p[1] * size - source)[p[0]] / ray[p[0]])
        for axis, _ in planes:
            normal = np.eye(3)[axis]
            slab = box.surfaces(axis)[int(heading[axis] > 0)]
            te, tm = slab_reflection(slab, array, abs(heading[axis]))
            s = np.cross(heading, normal) / np.linalg.norm(np.cross(heading, normal))
            onward = heading * (1 - 2 * normal)
            field = te * (field @ s) * s + tm * (field @ np.cross(s, heading)) * np.cross(s, onward)
            heading = onward
        turns = length / array.wavelength_m
        receiving = antenna(heading).conj()
        if dipole is not None:
            cosine = heading @ dipole
            receiving = -1.2818 * dipole * np.cos(np.pi / 2 * cosine) / (1 - cosine**2)
        total[m] += field @ receiving * np.exp(-2j * np.pi * turns) / (4 * np.pi * turns)
    return total


@pytest.mark.parametrize("polarisation", ["vertical", "horizontal"])
@pytest.mark.parametrize("pattern", ["isotropic", "cosine"])
def test_it_matches_paths_followed_one_by_one(polarisation, pattern):
    antennas = {
        "elements": 2,
        "pattern": pattern,
        "positions_m": [(0.1, -0.3, 0.4), (6, 5, 1.2)],
        "orientations_deg": [90, (-20, -15)],
    }
    scenario = boxed(
        HALL.changed(array=antennas, region={"z_m": [-1, 1.5]}),
        walls="brick",
        floor="concrete",
        ceiling="metal",
        left={"material": "glass", "thickness_m": 0.01},
        polarisation=polarisation,
    )
    points = sample_region(scenario, 4, np.random.default_rng(0))
    true = np.array([bounced(scenario, point) for point in points])
    assert error_db(channels(scenario, points), true) < -35


@pytest.mark.parametrize("dipole", [None, np.array([0, 1, 2]) / 5**0.5])
def test_so_do_circular_antennas_and_dipoles(dipole):
    array = {"orientations_deg": [60, 90, (100, -50), (130, 10)], "polarisation": "rhcp"}
    scenario, point = boxed(load_scenario("lab-915").changed(array=array)), np.array([3, 1, 0.5])
    assert error_db(channels(scenario, point, dipole), bounced(scenario, point, dipole)) < -55


@pytest.mark.parametrize(("polarisation", "sign"), [("vertical", 1), ("horizontal", -1)])
def test_a_metal_floor_gives_the_textbook_image(polarisation, sign):
    free = HALL.changed(array={"pattern": "isotropic"})
    scenario = boxed(free, walls="vacuum", floor="metal", polarisation=polarisation)
    points = polar_points([3, 7], [60, 100], 0.4)
    true = channels(free, points) + sign * channels(free, points * [1, 1, -1] - [0, 0, 3])
    assert error_db(channels(scenario, points), true) < -50


def test_a_channel_is_the_same_alone_and_among_many():
    scenario = boxed(reflections=1, walls="wood")
    points = sample_region(scenario, 1000, np.random.default_rng(0))
    alone = channels(scenario, points[:2])
    np.testing.assert_allclose(channels(scenario, points)[:2], alone, rtol=1e-4)


def test_no_reflections_leave_free_space_and_the_coupling():
    points, coupling = polar_points([3, 7], [60, 100]), coupling_matrix(HALL.array, -15)
    assert 20 * np.log10(np.abs(coupling[3, 2:6])) == pytest.approx([-15, 0, -15, -21.02], abs=0.01)
    coupled = channels(boxed(reflections=0, coupling_db=-15), points)
    np.testing.assert_allclose(coupled, channels(HALL, points) @ coupling)


def test_the_walls_bound_the_region_and_the_tags():
    small = boxed(max_m=[6, 4, 2])
    assert (sample_region(small, 500, np.random.default_rng(0)) <= [6, 4, 2]).all()
    with pytest.raises(InputError, match=r"tag BB, at x = 7\.000.* is outside the room"):
        check_tags(small, [Tag("AA", (2, 0, 0)), Tag("BB", (7, 0, 0)), Tag("CC")])


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"walls": "concret"}, "walls: unknown material; did you mean concrete"),
        ({"floor": {"permittivity": 4}}, "both permittivity and conductivity_s_m"),
        ({"min_m": [13, 0, 0]}, "min_m must be below max_m"),
        ({"min_m": [-1, -9, 0.5]}, "element 0, at .* is outside the room"),
        ({"max_m": [3, 9, 2]}, r"users\[0\], at .* is outside the room"),
    ],
)
def test_a_wrong_box_is_refused(keys, complaint):
    with pytest.raises(InputError, match=complaint):
        boxed(**keys)
