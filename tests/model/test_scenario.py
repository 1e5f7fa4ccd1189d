import numpy as np
import pytest

from reader_ctl import InputError, load_scenario
from reader_ctl.files.scenario import save_scenario
from reader_ctl.model.beams import Beams, to_pairs
from reader_ctl.model.element_errors import draw_errors, draw_user_channels
from reader_ctl.model.front_end import peak_eirp_w
from reader_ctl.model.geometry import in_region, polar_points, range_and_angle, sample_region
from reader_ctl.model.link import Links, user_powers
from reader_ctl.model.propagation import channels, user_channels
from reader_ctl.model.sounding import Sounding
from reader_ctl.model.units import power, to_db

USERS = [{"range_m": 4, "angle_deg": angle, "sinr_db": 10} for angle in (135, 60)]
LAB = load_scenario("lab-915").changed(users=USERS, reader={"min_sinr_db": None})
COMM, SENSING = 0.01 * np.eye(4)[:2] + 0j, 0.02j * np.eye(4)[2:]
SOUNDED = LAB.changed(
    sounding=Sounding(
        frequency_mhz=915,
        channels=to_pairs(COMM),
        sensing_channels=to_pairs(SENSING),
        error_db=(-20, -30),
    )
)
ALL_ROUND = LAB.changed(
    array={
        "pattern": "cosine",
        "positions_m": [(-3, 0, 0), (3, 0, 0), (0, -3, 0), (0, 3, 2)],
        "orientations_deg": [90, 270, 180, (0, -33.69)],
    },
    region={"min_angle_deg": -180, "max_angle_deg": 180, "max_range_m": 2.5, "z_m": [-1, 0.5]},
    users=[{"range_m": 2, "angle_deg": -100, "sinr_db": 10}],
)


def test_each_beam_reaches_a_sounded_user_by_its_own_path_and_errors_touch_only_the_tags():
    beams, errors = Beams(np.array([[5, 5, 1, 2j]]), np.array([[[3, 0, 9, 9], [1, 2, 9, 9]]])), 2j
    signal_w, others_w = user_powers(SOUNDED, beams, np.full(4, errors))
    np.testing.assert_allclose([signal_w[0], others_w[0]], [[9e-4, 4e-4], [5e-4, 16e-4]], 1e-6)
    plain, erring = (Links(SOUNDED, beams, polar_points([3], 90), e) for e in (None, errors))
    np.testing.assert_allclose(erring.sensing_w, 4 * plain.sensing_w)


def test_users_are_drawn_with_the_soundings_error_or_else_the_elements():
    rng = np.random.default_rng(0)
    errors = draw_errors(LAB.errors, 4, 2000, rng)
    for drawn, sounded in zip(
        draw_user_channels(SOUNDED, errors, rng), (SENSING, COMM), strict=True
    ):
        relative = power(drawn - sounded).sum(axis=2).mean(axis=0) / power(sounded).sum(axis=1)
        assert to_db(relative) == pytest.approx([-20, -30], abs=0.2)
    modelled = draw_user_channels(LAB, errors, rng)
    np.testing.assert_allclose(modelled.sensing[7], user_channels(LAB) * errors[7])


def test_a_sounding_is_kept_only_while_it_applies():
    asking_more = SOUNDED.changed(array={"power_dbm": 20}, users={1: {"sinr_db": 20}})
    assert asking_more.sounding == SOUNDED.at_frequency(915).sounding == SOUNDED.sounding
    second = SOUNDED.changed(users=USERS[1:]).sounding
    assert (second.sensing.tolist(), second.error_db) == (SENSING[1:].tolist(), (-30,))
    for other in (
        SOUNDED.at_frequency(915.25),
        SOUNDED.changed(array={"spacing_wavelengths": 0.6}),
        SOUNDED.changed(users={0: {"range_m": 4.01}}),
        SOUNDED.changed(users=[]),
    ):
        assert other.sounding is None


def test_one_user_can_be_changed():
    first, second = LAB.changed(users={1: {"sinr_db": 3}}).users
    assert (first, second.angle_deg, second.sinr_db) == (LAB.users[0], 60, 3)


@pytest.mark.parametrize(
    ("sections", "complaint"),
    [
        ({"users": {"sinr_db": 3}}, "changes by number"),
        ({"users": {2: {"sinr_db": 3}}}, "there is no user 2"),
        ({"users": {0: {"sinr": 3}}}, r"users\[0\]\.sinr: unknown key; did you mean sinr_db"),
        ({"arary": {}}, "did you mean array"),
        ({"array": 4}, "array: "),
        ({"region": {"z_m": [1, 0]}}, r"region\.z_m: expected a height or \[low, high\]"),
        ({"region": {"z_m": True}}, "expected a height"),
        ({"region": {"min_angle_deg": -10}}, "behind the array.*orientations_deg"),
        ({"users": {0: {"angle_deg": 200}}}, "behind the array"),
        ({"array": {"orientations_deg": [90]}}, "1 directions for 4 elements"),
        ({"channel": {"model": "room"}}, "go together"),
        ({"channel": {"model": "file", "file": "a.npz"}}, "use load_scenario"),
        ({"sounding": SOUNDED.sounding, "users": USERS[:1]}, "2 in the sounding but 1"),
        ({"sounding": SOUNDED.sounding, "array": {"elements": 8}}, "is for 4 elements"),
        ({"sounding": SOUNDED.sounding, "array": {"frequency_mhz": 868}}, "is for 915 MHz"),
    ],
)
def test_a_wrong_change_is_refused_in_plain_words(sections, complaint):
    with pytest.raises(InputError, match=complaint):
        LAB.changed(**sections)


@pytest.mark.parametrize(
    ("scenario", "file_format"),
    [
        (load_scenario("paper-hardware").changed(users=[], array={"analog": {}}), 1),
        (LAB.changed(region={"polygon_m": [(1, -1), (5, 0), (1, 2)], "z_m": [1, 1]}), 1),
        (LAB.changed(channel={"model": "room", "room": {"min_m": [-9] * 3, "max_m": [9] * 3}}), 2),
        (SOUNDED, 2),
        (ALL_ROUND, 2),
        (LAB.changed(reader={"min_sinr_db": 0}), 3),
        (LAB.changed(users={1: {"cancellation_db": 20}}), 3),
        (LAB.changed(tag={"orientation": [0, 1, 1]}, array={"polarisation": "Circular"}), 3),
    ],
)
def test_a_saved_scenario_loads_back_equal(tmp_path, scenario, file_format):
    save_scenario(scenario, tmp_path / "s.toml")
    assert load_scenario(tmp_path / "s.toml") == scenario
    assert scenario.file_format == file_format
    with pytest.raises(InputError, match="exists already"):
        save_scenario(scenario, tmp_path / "s.toml")


def test_a_volume_all_round_is_filled_evenly():
    points = sample_region(ALL_ROUND.changed(users=[]), 4000, np.random.default_rng(0))
    places = np.column_stack([range_and_angle(points)[1], points[:, 2]])
    counts, _ = np.histogramdd(places, (4, 2), [(-180, 180), (-1, 0.5)])
    assert counts == pytest.approx(np.full((4, 2), 500), abs=10)
    assert ALL_ROUND.region.height_m == -0.25


def test_a_span_of_angles_may_cross_180_degrees():
    scenario = ALL_ROUND.changed(region={"min_angle_deg": 150, "max_angle_deg": 240})
    inside = in_region(scenario, polar_points(1.2, [140, 170, -170, -110, 0]))
    assert inside.tolist() == [False, True, True, False, False]


def test_each_antenna_has_its_peak_gain_where_it_faces():
    centre = np.zeros((1, 3))
    even = channels(ALL_ROUND.changed(array={"pattern": "isotropic"}), centre)
    np.testing.assert_allclose(channels(ALL_ROUND, centre), even, 1e-6)
    assert np.abs(channels(ALL_ROUND, np.array([[5.0, 0, 0]]))[0, 1]) < 1e-4
    alone = Beams(np.eye(4) + 0j, np.zeros((4, 0, 4), complex))
    assert to_db(peak_eirp_w(ALL_ROUND.array, alone)) == pytest.approx([3] * 4, abs=1e-6)
    nearly_alone = Beams(alone.sensing + 1e-9, alone.comm)
    assert to_db(peak_eirp_w(ALL_ROUND.array, nearly_alone)) == pytest.approx([3] * 4, abs=1e-6)


def test_a_two_sided_pattern_turns_with_its_antenna():
    table = {"pattern": "table", "pattern_table": [(-90, -20), (0, 0), (90, 0)]}
    one = {"elements": 1, "positions_m": [(0, 0, 0)], "orientations_deg": [270], **table}
    left, right = channels(ALL_ROUND.changed(array=one), polar_points(2, [315, 225]))[:, 0]
    assert to_db(power(right / left)) == pytest.approx(-10)


def test_antennas_round_a_room_refuse_the_plane_wave(tmp_path):
    save_scenario(ALL_ROUND.changed(channel={"model": "plane"}), tmp_path / "s.toml")
    with pytest.raises(InputError, match='set model = "spherical"'):
        load_scenario(tmp_path / "s.toml")
