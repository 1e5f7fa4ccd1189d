"""The prediction's sampling, against the plain link model and against its own stated error."""

from dataclasses import replace

import numpy as np
import pytest

from lab import steered
from reader_ctl import design_codebook, load_scenario, predict
from reader_ctl.codebooks.prediction import Predictor
from reader_ctl.files.channels import load_channels
from reader_ctl.model.beams import Beams, to_pairs
from reader_ctl.model.channel_table import ChannelTable, Tabulated
from reader_ctl.model.element_errors import draw_errors
from reader_ctl.model.geometry import sample_region
from reader_ctl.model.link import LIMITS, Links
from reader_ctl.model.metrics import coverage, tally
from reader_ctl.model.propagation import user_channels
from reader_ctl.model.samples import Positions, Samples
from reader_ctl.model.sounding import Sounding


@pytest.fixture(autouse=True)
def few_rooms(request, monkeypatch):
    if not request.node.get_closest_marker("heavy"):
        monkeypatch.setattr("reader_ctl.codebooks.prediction.ROOMS", 10)


@pytest.fixture(scope="module")
def book():
    return steered("lab-915", 6, 0.02)


@pytest.mark.parametrize(("copies", "draws", "each"), [(1, 3, 11_000), (90, 21, 37)])
def test_blocks_add_up_to_what_the_link_model_counts(book, copies, draws, each):
    scenario, rng = book.scenario, np.random.default_rng(0)
    beams = book.beams.take(list(range(len(book))) * copies)
    points = sample_region(scenario, draws * each, rng)
    errors = draw_errors(scenario.errors, 4, draws, rng)
    found = tally(Samples.of(Positions.at(scenario, points), each, errors), beams)
    for draw, part in enumerate(np.split(points, draws)):
        links = Links(scenario, beams, part, errors[draw])
        served = links.read & links.users_ok
        assert found.served_by_draw[draw] == pytest.approx(served.any(axis=1).mean(), abs=2e-4)
        lost = (links.read ^ served).sum() / each
        assert found.outage_pairs[draw] == pytest.approx(lost, abs=2e-4)


def test_the_stated_errors_cover_the_scatter_between_seeds(book):
    results = [predict(book, seed=seed) for seed in range(5)]
    for name, stated in results[0].standard_error.items():
        assert 0 < np.std([getattr(result, name) for result in results]) < stated < 0.003


def test_the_figure_by_area_is_that_of_a_region_weighted_by_area(book):
    polar = predict(book)
    by_area = predict(book, book.scenario.changed(region={"weighting": "area"}))
    assert polar.by_area["served"] == pytest.approx(by_area.served, abs=0.003)
    assert by_area.by_area["served"] == pytest.approx(by_area.served)
    assert by_area.served < polar.served - 0.015


def test_a_large_codebook_takes_fewer_samples_and_says_so(book, monkeypatch):
    full, steps = predict(book), []
    monkeypatch.setattr("reader_ctl.codebooks.prediction._WEIGHTS_IN_FULL", 1)
    predictor = Predictor(book, progress=lambda done, total: steps.append(done / total))
    thinned, _ = predictor.prediction(), predictor.phase_error_curve()
    assert thinned.standard_error["outage"] > 1.5 * full.standard_error["outage"]
    assert thinned.served == pytest.approx(full.served, abs=4 * thinned.standard_error["served"])
    assert steps == sorted(steps)
    assert steps[-1] == 1


def test_silent_beams_read_nothing(book):
    result = predict(replace(book, beams=book.beams.scaled(0.0)))
    assert (result.read, result.outage, result.by_area["read"]) == (0, 0, 0)


def test_what_is_lost_and_what_is_served_make_up_the_region(book):
    found = predict(book)
    names = "tag_power", "tag_sir", "reader_sensitivity", "reader_sinr", "user_sinr"
    assert tuple(found.lost_to) == names
    assert found.served + sum(found.lost_to.values()) == pytest.approx(1, abs=1e-9)
    assert found.lost_to["user_sinr"] == pytest.approx(found.read - found.served, abs=1e-9)


@pytest.mark.parametrize(
    ("limit", "changes"),
    [
        ("tag_power", {"tag": {"sensitivity_dbm": 20}}),
        ("tag_sir", {"tag": {"min_sir_db": 100}}),
        ("reader_sensitivity", {"reader": {"sensitivity_dbm": 0}}),
        ("reader_sinr", {"reader": {"min_sinr_db": 100}}),
        ("user_sinr", {"users": {0: {"sinr_db": 100}}}),
    ],
)
def test_the_limit_that_is_tightened_takes_the_blame(book, limit, changes):
    near = book.scenario.changed(region={"max_range_m": 3, "max_angle_deg": 100}).changed(**changes)
    assert coverage(near, book.beams, positions=2000, with_limits=True).lost_to[limit] > 0.95
    links = Links(near, book.beams, np.array([[2.0, 0, 0]]))
    assert list(LIMITS)[links.limits_passed.max()] == limit


def test_the_papers_rule_is_warned_of_only_where_it_limits(book, caplog):
    predict(book)
    predict(book, book.scenario.changed(reader={"min_sinr_db": None, "noise_figure_db": 30}))
    assert not caplog.records
    predict(book, book.scenario.changed(reader={"min_sinr_db": None, "noise_figure_db": 3}))
    (warning,) = caplog.messages
    assert "asks for 36 dB" in warning


def test_time_sharing_serves_the_tags_and_pays_in_rate():
    scenario = load_scenario("lab-915").changed(errors={"phase_deg": 0, "gain_db": 0})
    tags_alone = steered(scenario.changed(users=[]), 3).beams
    (user,) = user_channels(scenario)
    to_user = user.conj() / np.linalg.norm(user) * 0.1
    beams = Beams(np.vstack([tags_alone.sensing, 0 * user]), np.zeros((4, 1, 4), complex))
    assert coverage(scenario, beams, positions=2000).served == 0  # The user never has a turn.

    beams.comm[3] = to_user
    found = coverage(scenario, beams, positions=2000)
    assert (found.served, found.outage) == (found.read, 0)
    assert found.read > 0.5
    snr = abs(user @ to_user) ** 2 / scenario.noise.power_w(7)
    assert found.user_rate == pytest.approx(np.log2(1 + snr) / 4, rel=1e-4)
    assert Links(scenario, beams, np.array([[2.0, 0, 0]])).users_ok.all()


@pytest.mark.heavy
def test_the_range_for_rooms_holds_the_warehouse_and_leads_the_output(cli, reference_data):
    room = load_channels(reference_data / "rooms/warehouse.npz")
    sounding = Sounding(frequency_mhz=915, channels=to_pairs(room.user_channels[0]), error_db=[-40])
    book = design_codebook("hall-915", "zero-forcing", codewords=12, sounding=sounding)
    book.save("b.json")
    truth = book.scenario.changed(channel={"model": "file", "file": room.table().model_dump()})
    in_the_room = predict(book, truth)
    assert in_the_room.served_in_rooms is None
    low, high = predict(book).served_in_rooms
    assert low <= in_the_room.served <= high <= low + 0.3
    assert f"{low:.2f} to {high:.2f}" in cli("predict", "b.json").out.splitlines()[0]


@pytest.mark.heavy
def test_a_design_from_a_channel_file_is_scored_on_points_that_it_did_not_see():
    # Channels that are pure fading: whatever a design learns of one point holds for no other.
    free, rng = load_scenario("hall-915").changed(users=[]), np.random.default_rng(0)

    def faded(count):
        fading = 0.003 * rng.standard_normal((count, 8, 2)) @ [1, 1j]
        nobody = Tabulated(np.zeros((0, 3)), np.zeros((0, 8)))
        table = ChannelTable.of(915, Tabulated(sample_region(free, count, rng), fading), nobody)
        return free.changed(channel={"model": "file", "file": table.model_dump()})

    book = design_codebook(faded(200), codewords=4)
    found, elsewhere = predict(book), predict(book, faded(2000))
    assert "that the design did not see" in found.notes[0]
    assert abs(found.served - elsewhere.served) < 2 * found.standard_error["served"]
    unmarked = predict(replace(book, diagnostics={}))
    assert "designed on the 200 points" in unmarked.notes[0]
    assert unmarked.served > elsewhere.served + 0.1


def test_a_tracked_codebook_is_scored_with_the_beams_that_tracking_makes():
    book = replace(design_codebook("hall-915", "dft", tracked=True), method="robust")
    assert not book.beams.comm.any()
    found = predict(book)
    assert found.served > 0.3 and found.outage < 0.01
    assert found.user_rate > np.log2(1 + 10)
    assert found.caveat is None
    assert "--track-users" in found.notes[0]


def test_a_user_that_tracking_gives_up_is_in_outage_and_not_waiting_its_turn():
    found = predict(design_codebook("hall-915", "dft", tracked=True))  # One beam hits the user.
    assert found.lost_to["user_sinr"] > 0.03 and found.outage > 0.03
    assert len(found.notes) == 1
