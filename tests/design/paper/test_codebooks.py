import numpy as np
import pytest

from reader_ctl import design_codebook
from reader_ctl.codebooks.codebook import load_codebook
from reader_ctl.design.paper.benders.codebook import design_benders
from reader_ctl.design.paper.point import design_point
from reader_ctl.errors import DesignError, InputError
from reader_ctl.model.front_end import as_uploaded, load
from reader_ctl.model.geometry import in_region, polar_points
from reader_ctl.model.link import Links
from reader_ctl.model.metrics import coverage


def between(scenario, first_deg, last_deg):
    return scenario.changed(region={"min_angle_deg": first_deg, "max_angle_deg": last_deg})


def assert_keeps_its_word(book):
    """Limits, users and covered points, by the link model and as the front end would send it."""
    scenario = book.scenario
    sent = as_uploaded(scenario.array, book.beams)
    assert sent.sensing == pytest.approx(book.beams.sensing, rel=1e-9)
    assert load(scenario.array, book.beams) == pytest.approx(1 - 5e-10, abs=5e-10)
    for index, note in enumerate(book.codeword_diagnostics):
        points = polar_points(*np.transpose(note["grid"]), scenario.region.z_m)
        links = Links(scenario, sent.take([index]), points)
        assert in_region(scenario, points).all()
        assert links.users_ok.all()
        assert np.flatnonzero(links.read).tolist() == note["covered"]
        assert 0 < len(note["covered"]) <= note["lower_bound"] <= note["upper_bound"]
        assert note["gap"] == note["upper_bound"] - note["lower_bound"]
        assert (note["status"] == "optimal") == (note["gap"] == 0)
        assert len(note["rank"]) == 1 + len(scenario.users)


# The last two columns are from an independent prototype with a greedy search, so not optima.
@pytest.mark.heavy
@pytest.mark.parametrize(
    ("sector_deg", "least_read", "read", "served"),
    [(5, 0.87, 0.875, 0.799), (2, 0.90, 0.904, 0.832), (1, 0.905, 0.910, 0.841)],
)
def test_the_papers_codebooks(paper, sector_deg, least_read, read, served):
    book = design_benders(paper, sector_deg=sector_deg, time_limit_s=600, jobs=1)
    assert len(book) == 180 / sector_deg
    assert book.diagnostics["closed_sectors"] >= 0.95 * len(book)
    assert_keeps_its_word(book)
    score = coverage(paper, book.beams, positions=50_000)
    assert score.read >= least_read
    assert read - 0.005 <= score.read <= read + 0.02
    assert served - 0.005 <= score.served <= served + 0.02
    erring = paper.changed(errors={"phase_deg": 2, "gain_db": 0.2})
    assert coverage(erring, book.beams, positions=20_000, draws=100).read < 0.25


def test_the_papers_baseline(paper, caplog):
    book = design_point(paper)
    assert len(book) == 180
    assert [s["sector_deg"] for s in book.diagnostics["skipped_sectors"]] == [[135, 135]]
    assert "no codeword for 135°: the users' SINR binds" in caplog.text
    score = coverage(paper, book.beams, positions=50_000)
    assert (score.read, score.served) == pytest.approx((0.574, 0.003), abs=0.005)


def test_benders_on_every_kind_of_scenario(any_scenario, tmp_path):
    steps = []
    book = design_benders(
        between(any_scenario, 100, 105),
        sector_deg=3,
        time_limit_s=600,
        jobs=1,
        progress=lambda *step: steps.append(step),
    )
    book.save(tmp_path / "book.json")
    assert_keeps_its_word(load_codebook(tmp_path / "book.json"))
    assert [note["sector_deg"] for note in book.codeword_diagnostics] == [[100, 103], [103, 105]]
    assert all(len(n["covered"]) >= 0.85 * len(n["grid"]) for n in book.codeword_diagnostics)
    assert steps == [(1, 2), (2, 2)]


def test_point_targeting_on_every_kind_of_scenario(any_scenario):
    scenario = between(any_scenario, 100, 105)
    book = design_point(scenario, sector_deg=3)
    sent = as_uploaded(scenario.array, book.beams)
    assert sent.sensing == pytest.approx(book.beams.sensing, rel=1e-9)
    assert load(scenario.array, book.beams).max() <= 1
    notes = book.codeword_diagnostics
    targets = polar_points(
        [n["target_range_m"] for n in notes], [100, 103, 105], scenario.region.z_m
    )
    links = Links(scenario, sent, targets)
    assert np.diag(links.users_ok).all()
    assert np.diag(links.read).tolist() == [note["target_read"] for note in notes]
    assert np.diag(links.read).all() or scenario.array.analog


def test_vectors_recover_what_a_relaxation_of_higher_rank_covered(paper):
    scenario = between(paper, 100, 115).changed(
        tag={"model": "envelope"}, array={"max_eirp_dbm": 33}
    )
    book = design_benders(scenario, sector_deg=15, time_limit_s=600, jobs=1)
    (note,) = book.codeword_diagnostics
    assert note["rank"][0] > 1
    assert len(note["covered"]) >= 0.97 * note["upper_bound"]
    assert_keeps_its_word(book)


def test_a_time_limit_leaves_the_best_codeword_and_its_gap(paper, caplog):
    book = design_benders(between(paper, 125, 130), time_limit_s=1e-9, jobs=1)
    (note,) = book.codeword_diagnostics
    assert (note["status"], note["upper_bound"]) == ("time limit", 60)
    assert "time limit" in caplog.text
    assert_keeps_its_word(book)


def test_sectors_outside_a_polygon_are_reported(paper, caplog):
    corners = [(2, -0.1), (6, -0.3), (6, 0.3), (2, 0.1)]
    book = design_benders(between(paper, 80, 95).changed(region={"polygon_m": corners}), jobs=1)
    (skipped,) = book.diagnostics["skipped_sectors"]
    assert skipped["sector_deg"] == [80, 85]
    assert "polygon" in skipped["reason"]
    assert "no codeword for 80° to 85°" in caplog.text
    assert_keeps_its_word(book)


@pytest.mark.parametrize("design", [design_benders, design_point])
@pytest.mark.parametrize(
    ("changes", "binding"),
    [
        ({"users": [{"range_m": 900, "angle_deg": 135, "sinr_db": 60}]}, "users' SINR"),
        ({"array": {"elements": 1}}, "users' SINR"),
        ({"tag": {"sensitivity_dbm": 0}}, "tag.sensitivity_dbm"),
        ({"reader": {"sensitivity_dbm": -30}}, "reader.sensitivity_dbm"),
        ({"array": {"max_eirp_dbm": 10}}, "max_eirp_dbm"),
        (
            {
                "array": {"analog": {"phase_bits": 1, "max_attenuation_db": 0}},
                "users": [{"range_m": 5, "angle_deg": 135, "sinr_db": 40}],
            },
            "array.analog",
        ),
    ],
)
def test_an_impossible_scenario_says_what_binds(paper, design, changes, binding):
    scenario = between(paper, 70, 71).changed(region={"min_range_m": 4}, **changes)
    with pytest.raises(DesignError, match=binding):
        design(scenario)


@pytest.mark.parametrize(
    "options",
    [{"sector_deg": d} for d in (0, 1e-300, 181, np.nan)] + [{"time_limit_s": 0}, {"jobs": 0}],
)
def test_bad_options_are_refused(paper, options):
    with pytest.raises(InputError):
        design_codebook(paper, "benders", **options)
