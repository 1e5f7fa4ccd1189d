"""What every method has in common, and the plain ones."""

import json

import numpy as np
import pytest

from reader_ctl import InputError, design_codebook, load_codebook, load_scenario, predict
from reader_ctl.errors import DesignError
from reader_ctl.files.channels import ChannelFile
from reader_ctl.files.scenario import save_scenario
from reader_ctl.model.geometry import polar_points, sample_region, user_points
from reader_ctl.model.link import Links
from reader_ctl.model.metrics import coverage
from reader_ctl.model.propagation import channels, user_channels
from reader_ctl.model.units import power, watts

ROOM = {"model": "room", "room": {"min_m": [-1, -7, -1.5], "max_m": [9, 7, 2]}}


@pytest.fixture(scope="module")
def lab():
    return load_scenario("lab-915")


@pytest.fixture(scope="module")
def shelves(lab):
    return lab.changed(channel=ROOM, region={"z_m": [-1, 1]})


@pytest.fixture(scope="module")
def tabulated(shelves):
    points = sample_region(shelves, 1500, np.random.default_rng(0))
    users = np.zeros(1), user_points(shelves)[None], user_channels(shelves)[None]
    file = ChannelFile(915, points, channels(shelves, points), *users)
    return shelves.changed(channel={"model": "file", "file": file.table()})


def test_each_port_is_one_element_at_full_power(lab, caplog):
    book = design_codebook(lab.changed(users=[]), "ports")
    np.testing.assert_allclose(power(book.beams.sensing), watts(24) * np.eye(4))
    assert not caplog.records
    assert not design_codebook(lab, "ports").beams.comm.any()
    assert "no beams for the users" in caplog.text
    with pytest.raises(InputError, match="the array sets the size"):
        design_codebook(lab, "ports", codewords=3)


def test_the_dft_beams_are_a_butler_matrixs(lab):
    sensing = design_codebook(lab.changed(users=[]), "dft").beams.sensing
    np.testing.assert_allclose(sensing @ sensing.conj().T, watts(24) * np.eye(4), atol=1e-9)
    angles_deg = np.arange(0, 180, 0.1)
    peaks = power(channels(lab, polar_points(500, angles_deg)) @ sensing.T).argmax(axis=0)
    np.testing.assert_allclose(angles_deg[peaks], [41.4, 75.5, 104.5, 138.6], atol=0.1)
    planar = lab.changed(array={"elements": 8, "rows": 2})
    assert np.linalg.matrix_rank(design_codebook(planar, "dft", codewords=16).beams.sensing) == 8
    with pytest.raises(InputError, match="multiple of the array's 2 rows"):
        design_codebook(planar, "dft", codewords=5)


@pytest.mark.heavy
@pytest.mark.parametrize("method", ["robust", "zero-forcing"])
@pytest.mark.parametrize("site", ["shelves", "tabulated"])
def test_a_design_for_a_room_holds_on_other_points_of_it(request, shelves, site, method, tmp_path):
    design_codebook(request.getfixturevalue(site), method, codewords=3).save(tmp_path / "book.json")
    prediction = predict(tmp_path / "book.json")
    points = sample_region(shelves, 5000, np.random.default_rng(1))
    links = Links(shelves, load_codebook(tmp_path / "book.json").beams, points)
    assert prediction.caveat is None
    assert 0.4 < prediction.served < prediction.bound
    served = (links.read & links.users_ok).any(axis=1).mean()
    assert served == pytest.approx(prediction.served, abs=0.04)


@pytest.mark.parametrize("method", ["benders", "point"])
def test_the_papers_methods_say_that_they_assumed_free_space(tabulated, method, caplog):
    narrow = tabulated.changed(region={"min_angle_deg": 80, "max_angle_deg": 84})
    book = design_codebook(narrow, method, codewords=2, jobs=1 if method == "benders" else -1)
    assert f"{method} assumed free space, not the scenario's channel.file" in caplog.text
    assert "all tags are at z = 0 m" in caplog.text
    assert book.scenario == narrow


def test_reach_says_that_it_assumed_free_space(cli, shelves):
    save_scenario(shelves, "room.toml")
    result = cli("reach", "room.toml", "--json")
    assert "reach assumed free space" in result.err
    assert result.json == cli("reach", "lab-915", "--json").json


def test_own_weights_take_no_design_option(cli):
    np.save("own.npy", 0.1 * np.array([[1, 1j, -1, -1j]]))
    design = "design", "lab-915", "-o", "book.json"
    assert cli(*design, "--weights", "own.npy", "--conjugate").code == 0
    assert load_codebook("book.json").beams.sensing[0, 1] == pytest.approx(-0.1j)
    assert "--codewords has no use" in cli(*design, "--weights", "own.npy", "--codewords", 2).err
    assert "only to --weights" in cli(*design, "--conjugate").err


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: design_codebook("lab-951"), "did you mean lab-915"),
        (lambda: design_codebook({"array": {}}), "expected a scenario.*not dict"),
        (lambda: design_codebook("lab-915", None), "no design method"),
        (lambda: design_codebook("lab-915", codewords=2.5), "--codewords is from"),
        (lambda: design_codebook("lab-915", max_outage="1%"), "--max-outage is a share"),
        (lambda: design_codebook("lab-915", seed=-1), "seed is a whole number"),
        (lambda: design_codebook("lab-915", sounding=[1]), "expected a sounding"),
        (lambda: load_codebook("lab-915"), "a scenario, not a codebook"),
        (lambda: predict(load_scenario("lab-915")), "expected a codebook.*not Scenario"),
    ],
)
def test_wrong_input_is_named(call, words):
    with pytest.raises(InputError, match=words):
        call()


def test_a_plain_codebook_stays_in_the_first_format():
    document = design_codebook("paper-hardware", "ports").to_document()
    assert document["format"] == 1
    assert "null" not in json.dumps(document)


def test_dft_reads_tags_even_if_it_cannot_serve_the_users(lab, caplog):
    greedy = lab.changed(users=[lab.users[0].model_dump() | {"sinr_db": 60, "range_m": 500}])
    beams = design_codebook(greedy, "dft").beams
    assert beams.sensing == pytest.approx(
        design_codebook(lab.changed(users=[]), "dft").beams.sensing
    )
    assert not beams.comm.any()
    assert "serves none" in caplog.text


def test_dft_serves_the_users_with_its_beams_unchanged(lab):
    alone, book = (design_codebook(s, "dft") for s in (lab.changed(users=[]), lab))
    turned_down = book.beams.sensing / alone.beams.sensing
    np.testing.assert_allclose(turned_down, turned_down[:, :1].real.repeat(4, axis=1), atol=1e-9)
    scored = coverage(lab, book.beams, positions=40_000)
    assert scored.served > 0.15
    assert scored.outage < 0.012


def test_time_sharing_gives_the_users_the_fewest_dwells_that_carry_their_rate(lab):
    scenario = lab.changed(users={0: {"sinr_db": 30}})
    book = design_codebook(scenario, "time-sharing", codewords=6)
    for_tags, for_users = book.beams.sensing.any(axis=1), book.beams.scheduled[:, 0]
    assert for_users.tolist() == (~for_tags).tolist() == [False, False, True] * 2
    scored = coverage(scenario, book.beams, positions=20_000)
    assert scored.user_rate / 2 < np.log2(1001) <= scored.user_rate
    assert (scored.outage, scored.served) == (0, scored.read)
    assert book.to_document()["format"] == 3
    with pytest.raises(DesignError, match="leaves none of 1 dwells for the tags"):
        design_codebook(lab, "time-sharing", codewords=1)


@pytest.mark.parametrize("method", ["zero-forcing", "dft"])
def test_a_tracked_codebook_has_no_nulls_and_says_what_it_is(lab, method, tmp_path):
    design_codebook(lab, method, codewords=4, tracked=True).save(tmp_path / "book.json")
    book = load_codebook(tmp_path / "book.json")
    assert (book.tracked, book.name(), book.scenario) == (True, f"tracked {method}", lab)
    assert not book.beams.comm.any()
    alone = design_codebook(lab.changed(users=[]), method, codewords=4)
    np.testing.assert_array_equal(book.beams.sensing, alone.beams.sensing)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drift_db": 20}, "as in --drift-db -25"),
        ({"drift_db": -20, "tracked": True}, "--drift-db has no use with --tracked"),
        (
            {"method": "benders", "tracked": True},
            "--tracked applies only to robust and zero-forcing",
        ),
    ],
)
def test_drift_and_tracking_are_refused_where_they_mean_nothing(lab, options, message):
    with pytest.raises(InputError, match=message):
        design_codebook(lab, **options)


def test_a_user_who_cancels_leaves_more_for_the_tags(lab):
    lab = lab.changed(reader={"min_sinr_db": None})  # Under this rule a user costs the most.
    cancelling = lab.changed(users={0: {"cancellation_db": 20}})
    aware, unaware = (design_codebook(s, "dft").beams for s in (cancelling, lab))
    gained, before = (coverage(cancelling, b, positions=20_000) for b in (aware, unaware))
    assert gained.served > before.served + 0.2
    assert gained.outage < 0.012
