import numpy as np
import pytest

from lab import steered
from reader_ctl import InputError, load_codebook, load_scenario
from reader_ctl.files.channels import load_channels
from reader_ctl.files.scenario import save_scenario
from reader_ctl.model.geometry import polar_points, sample_region, user_points
from reader_ctl.model.propagation import channels, check_tags, user_channels
from reader_ctl.model.tags import Tag

LAB = load_scenario("lab-915")
POINTS = polar_points([2, 3, 4, 20, 3], [60, 90, 100, 90, 70], [0, 0, 0, 0, 1])
ARRAYS = {
    "frequency_mhz": 915,
    "tag_points_m": POINTS,
    "tag_channels": 1j * channels(LAB, POINTS),
    "user_times_s": [0, 5],
    "user_points_m": [user_points(LAB), user_points(LAB) + 1],
    "user_channels": [-user_channels(LAB), user_channels(LAB)],
}


def scenario_with(folder, **changes):
    arrays = {name: value for name, value in (ARRAYS | changes).items() if value is not None}
    np.savez(folder / "room.npz", **arrays)
    save_scenario(LAB, folder / "s.toml", force=True)
    text = (folder / "s.toml").read_text().replace('"spherical"', '"file"\nfile = "room.npz"')
    (folder / "s.toml").write_text(text)
    return load_scenario(folder / "s.toml")


def test_a_point_within_a_centimetre_has_its_channel_and_others_are_refused(tmp_path):
    scenario = scenario_with(tmp_path)
    np.testing.assert_allclose(channels(scenario, POINTS + 0.005), ARRAYS["tag_channels"], 1e-6)
    np.testing.assert_allclose(user_channels(scenario), -user_channels(LAB), 1e-6)
    with pytest.raises(InputError, match="no point of the channel file"):
        channels(scenario, POINTS + 0.01)
    with pytest.raises(InputError, match=r"tag AA.* nearest place with a channel is x = 3\.000"):
        check_tags(scenario, [Tag("AA", (3.02, 0, 0))])


def test_the_region_is_sampled_at_the_files_points_inside_it(tmp_path):
    scenario, rng = scenario_with(tmp_path), np.random.default_rng(0)
    places, counts = np.unique(sample_region(scenario, 30, rng), axis=0, return_counts=True)
    assert (places.tolist(), counts.tolist()) == (POINTS[:3].tolist(), [10] * 3)
    shelves = scenario.changed(region={"z_m": [0, 1]})
    assert len(np.unique(sample_region(shelves, 30, rng), axis=0)) == 4


def test_a_codebook_and_a_saved_scenario_need_the_file_no_more(tmp_path):
    scenario, book = scenario_with(tmp_path), steered(LAB, 2)
    type(book)(scenario, book.beams, "steered").save(tmp_path / "book.json")
    save_scenario(scenario, tmp_path / "other/saved.toml")
    (tmp_path / "room.npz").unlink()
    assert load_codebook(tmp_path / "book.json").scenario == scenario
    assert load_scenario(tmp_path / "other/saved.toml") == scenario


def test_it_holds_for_one_frequency_and_one_place_of_each_user(tmp_path):
    scenario = scenario_with(tmp_path)
    with pytest.raises(InputError, match=r"is for 915 MHz, and does not hold at 915\.25 MHz"):
        scenario.at_frequency(915.25)
    with pytest.raises(InputError, match=r"start at: range_m = 4\.000, angle_deg = 135\.000"):
        scenario.changed(users={0: {"range_m": 4.1}})
    assert user_channels(scenario.changed(users=[])).shape == (0, 4)
    assert scenario.changed(channel={"model": "spherical"}) == LAB


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"frequency_mhz": 868}, "is for 868 MHz"),
        ({"frequency_mhz": 915e6}, "frequency_mhz: .* is outside"),
        ({"tag_channels": ARRAYS["tag_channels"].T}, r"expected the shape \(5, M\), not \(4, 5\)"),
        ({"tag_channels": np.ones((5, 2)), "user_channels": np.ones((2, 1, 2))}, "for 2 elements"),
        ({"tag_channels": np.full((5, 4), np.nan)}, "tag_channels: .* not a finite number"),
        ({"tag_channels": np.full((5, 4), -50)}, "not decibels"),
        ({"tag_points_m": np.array([{}], object)}, "tag_points_m: holds pickled objects"),
        ({"tag_points_m": POINTS + 3}, "no point of the channel file lies in the region"),
        ({"user_times_s": None}, "user_times_s: missing"),
        ({"user_times_s": [5, 5]}, "must rise"),
        (dict.fromkeys(["user_times_s", "user_points_m", "user_channels"]), "It has no users"),
    ],
)
def test_a_file_that_does_not_fit_is_refused(tmp_path, changes, complaint):
    with pytest.raises(InputError, match=complaint):
        scenario_with(tmp_path, **changes)


def test_a_damaged_file_gives_its_values_or_our_error(tmp_path):
    np.savez_compressed(path := tmp_path / "room.npz", **ARRAYS)
    whole, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    for at in rng.integers(len(whole), size=100):
        path.write_bytes(whole[:at] + rng.bytes(1) + whole[at + 1 :] * int(at % 5 > 0))
        try:
            assert np.array_equal(load_channels(path).tag_channels, ARRAYS["tag_channels"])
        except InputError:
            refused += 1
    assert refused > 50
