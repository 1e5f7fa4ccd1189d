"""Designs for a sounding, scored by the plain link model on the true channels."""

import numpy as np
import pytest

from reader_ctl import InputError, design_codebook, load_codebook, load_scenario, predict
from reader_ctl.design.robust.search import Design
from reader_ctl.design.scoring import Score
from reader_ctl.files.channels import load_channels
from reader_ctl.files.sounding import SoundingFile
from reader_ctl.model.beams import to_pairs
from reader_ctl.model.element_errors import draw_errors
from reader_ctl.model.front_end import as_uploaded
from reader_ctl.model.geometry import sample_region
from reader_ctl.model.link import Links
from reader_ctl.model.propagation import UserChannels, user_channels
from reader_ctl.model.scenario import Errors
from reader_ctl.model.units import from_db, power

BOX = {"min_m": [-0.5, -8.5, -1.5], "max_m": [12, 9, 2], "coupling_db": -15}


def sounded(scenario, comm, sensing=None, seed=0):
    """The true channels with an error of −40 dB."""
    rng = np.random.default_rng(seed)

    def measured(true):
        noise = rng.standard_normal((*true.shape, 2)) @ [1, 1j]
        return to_pairs(true + noise * np.sqrt(1e-4 / 2 * power(true).mean(axis=1, keepdims=True)))

    return SoundingFile(
        frequency_mhz=scenario.array.frequency_mhz,
        channels=measured(comm),
        sensing_channels=None if sensing is None else measured(sensing),
        error_db=[-40] * len(comm),
    )


def scored(room, book, points=None, **true):
    """`served` and `outage` in the room, which the design did not see."""
    if points is None:
        points = sample_region(room, 8000, np.random.default_rng(1))
    links = Links(room, as_uploaded(room.array, book.beams), points, **true)
    served = links.read & links.users_ok
    return served.any(axis=1).mean(), 1 - served.sum() / links.read.sum()


@pytest.fixture(scope="module")
def hall():
    return load_scenario("hall-915")


@pytest.fixture(scope="module")
def room(hall):
    return hall.changed(channel={"model": "room", "room": BOX})


@pytest.fixture(scope="module")
def sounding(room):
    return sounded(room, user_channels(room))


@pytest.fixture(scope="module")
def free_space_book(hall):
    return design_codebook(hall, codewords=12)


@pytest.fixture(scope="module")
def sounded_book(hall, sounding):
    return design_codebook(hall, codewords=12, sounding=sounding)


def test_a_sounding_wins_back_the_room(room, free_space_book, sounded_book):
    assert scored(room, free_space_book)[1] > 0.2
    served, outage = scored(room, sounded_book)
    assert served > 0.93
    assert outage <= 0.001
    assert predict(sounded_book).served == pytest.approx(served, abs=0.03)


@pytest.mark.parametrize("left_by_calibration", [Errors(), Errors(phase_deg=5, gain_db=0.5)])
def test_the_ray_traced_warehouse_is_served(hall, reference_data, left_by_calibration):
    traced = load_channels(reference_data / "rooms/warehouse.npz")
    gains = draw_errors(left_by_calibration, 8, 1, np.random.default_rng(2))
    users = traced.user_channels[0] * gains
    book = design_codebook(hall, codewords=12, sounding=sounded(hall, users))
    true = {"users": UserChannels(users, users), "tag_channels": traced.tag_channels[8:] * gains}
    served, outage = scored(hall, book, traced.tag_points_m[8:], **true)
    assert served >= 0.96
    assert outage <= 0.001
    assert predict(book).served == pytest.approx(served, abs=0.03)


@pytest.mark.heavy
def test_a_sounding_takes_the_place_of_the_element_errors_for_the_users():
    scenario, rng = load_scenario("paper-hardware"), np.random.default_rng(3)
    book = design_codebook(scenario, sounding=sounded(scenario, user_channels(scenario)))
    served, outage = scored(scenario, book, sample_region(scenario, 40_000, rng))
    assert served >= 0.907
    assert outage <= 0.001
    rough = predict(book, book.scenario.changed(errors={"phase_deg": 20}))
    assert rough.read < served - 0.02
    assert rough.outage < 0.001
    vague = book.scenario.sounding.model_copy(update={"error_db": (-20,)})
    assert predict(book, scenario.changed(sounding=vague)).outage > 0.1


@pytest.mark.heavy
@pytest.mark.parametrize("method", ["robust", "zero-forcing"])
def test_each_path_of_an_analog_rig_has_its_own_channel(room, hall, method):
    board = {"analog": {"phase_bits": 6, "attenuation_step_db": 0.5}}
    sensing = user_channels(room)
    comm = sensing * np.exp(1j * np.random.default_rng(4).normal(0, 0.5, 8))
    both = sounded(hall, comm, sensing)
    book = design_codebook(hall.changed(array=board), method, codewords=8, sounding=both)
    assert scored(room.changed(array=board), book, users=UserChannels(sensing, comm))[1] <= 0.002
    assert scored(room.changed(array=board), book, users=UserChannels(comm, sensing))[1] > 0.5
    with pytest.raises(InputError, match="needs one channel per user"):
        design_codebook(hall, "point", sounding=both)


@pytest.mark.parametrize(
    ("served_if_tight", "asked", "limit"),
    [(0.5, None, 0.01), (0.72, None, 0.0002), (0.5, 0.0002, 0.0002)],
)
def test_only_the_default_limit_gives_way_where_it_costs_too_much(
    sounded_book, monkeypatch, caplog, served_if_tight, asked, limit
):
    def search(scenario, codewords, max_outage, seed, on_progress):
        served = 0.8 if max_outage == 0.01 else served_if_tight
        return Design(sounded_book.beams, Score(served, served, 0, 0))

    monkeypatch.setattr("reader_ctl.design.robust.codebook.search", search)
    book = design_codebook(sounded_book.scenario, codewords=12, max_outage=asked)
    assert book.diagnostics["max_outage"] == limit
    assert ("costs too much" in caplog.text) == (limit == 0.01)


@pytest.mark.heavy
def test_the_commands_carry_a_sounding_and_say_when_they_have_none(cli, lab):
    sounded(lab, user_channels(lab)).save("users.json")
    design = "design", "lab-915", "--codewords", 4
    assert "only in free space" in cli(*design, "-o", "plain.json").out
    assert "only in free space" in cli("predict", "plain.json").out
    assert cli("predict", "plain.json", "--sounding", "users.json", "--json").json["caveat"] is None
    result = cli(*design, "--sounding", "users.json", "-o", "book.json", "--json").json
    assert (result["caveat"], result["diagnostics"]["max_outage"]) == (None, 0.0002)
    assert "only in free space" not in cli("predict", "book.json").out
    assert load_codebook("book.json").scenario.sounding.error_db == (-40,)
    for name, version in (("book.json", 2), ("plain.json", 1)):
        papers_rule = load_codebook(name).scenario.changed(reader={"min_sinr_db": None})
        assert papers_rule.file_format == version


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"array": {"frequency_mhz": 866}}, "915 MHz"),
        ({"array": {"elements": 4}}, "8 elements"),
        ({"users": []}, "number of users is 1"),
    ],
)
def test_a_sounding_of_another_set_up_is_refused(hall, sounding, tmp_path, change, words):
    sounding.save(tmp_path / "users.json")
    with pytest.raises(InputError, match=f"users.json: .*{words}"):
        design_codebook(hall.changed(**change), sounding=tmp_path / "users.json")


def test_a_design_for_drift_keeps_the_user_whose_channel_has_changed(room, sounding, sounded_book):
    book = design_codebook(sounded_book.scenario, codewords=12, drift_db=-25)
    true, rng = user_channels(room), np.random.default_rng(6)
    changes = rng.standard_normal((40, *true.shape, 2)) @ [1, 1j]
    drifted = true + changes * np.sqrt(from_db(-25) / 2 * power(true).mean())
    points = sample_region(room, 200, rng)
    allowed, unaware = (
        np.mean([scored(room, b, points, users=UserChannels(u, u))[1] for u in drifted])
        for b in (book, sounded_book)
    )
    assert allowed < 0.02 < 0.1 < unaware
    assert book.scenario.sounding.error_db == pytest.approx([-24.86], abs=0.01)
