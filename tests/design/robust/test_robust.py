"""The robust method, judged by the model on positions and errors that it never saw."""

import numpy as np
import pytest

from reader_ctl import design_codebook, load_scenario
from reader_ctl.design.robust import codebook, infeasibility
from reader_ctl.design.robust.rounding import round_to_states
from reader_ctl.design.robust.search import Design
from reader_ctl.design.scoring import Score
from reader_ctl.design.users import sinr_margin_without_tags
from reader_ctl.errors import DesignError
from reader_ctl.model.array import AnalogStates
from reader_ctl.model.front_end import as_uploaded, load, quantise
from reader_ctl.model.metrics import coverage


def judged(book):
    """Its coverage, once it is shown to be fit for upload."""
    scenario = book.scenario
    beams = as_uploaded(scenario.array, book.beams)
    np.testing.assert_allclose(beams.sensing, book.beams.sensing, atol=1e-12)
    assert load(scenario.array, book.beams).max() <= 1
    assert sinr_margin_without_tags(scenario, beams).min() >= 1
    return coverage(scenario, beams, positions=200_000, draws=1000)


@pytest.mark.parametrize(
    ("preset", "codewords", "served"),
    [("paper-hardware", 24, 0.898), pytest.param("paper", 36, 0.873, marks=pytest.mark.heavy)],
)
def test_presets_are_served_within_the_outage_limit(preset, codewords, served):
    book = design_codebook(load_scenario(preset), codewords=codewords)
    result = judged(book)
    assert len(book) == codewords
    assert result.served >= served
    assert result.outage <= 0.01


def test_it_beats_zero_forcing_at_the_same_outage_limit(lab, lab_book):
    robust, baseline = judged(lab_book), judged(design_codebook(lab, "zero-forcing", codewords=4))
    assert robust.served > baseline.served + 0.02 > 0.6
    assert max(robust.outage, baseline.outage) <= 0.01


BOARD = {
    "array": {"analog": {"phase_bits": 4, "attenuation_step_db": 1}, "element_power_dbm": 17},
    "reader": {"combiner": "transmit"},
}
CEILING = {
    "array": {"elements": 8, "rows": 2, "pattern": "cosine", "max_eirp_dbm": 33},
    "region": {"z_m": -1, "polygon_m": [(1, -4), (7, -4), (7, 2), (3, 5), (1, 5)]},
    "users": [{"range_m": 4, "angle_deg": angle, "sinr_db": 5} for angle in (50, 135)],
}
SCATTERED = {
    "array": {
        "positions_m": [(0, -0.3, 0), (0.05, -0.1, 0.1), (0, 0.1, 0), (-0.05, 0.25, 0.05)],
        "pattern": "table",
        "pattern_table": [(0, 0), (60, -4), (180, -25)],
    }
}


@pytest.mark.heavy
@pytest.mark.parametrize("change", [BOARD, CEILING, SCATTERED], ids=["board", "planar", "free"])
def test_it_honours_the_front_end(lab, change):
    scenario = lab.changed(**change)
    robust = judged(design_codebook(scenario, codewords=4))
    baseline = design_codebook(scenario, "zero-forcing", codewords=4).beams
    assert robust.outage <= 0.01
    assert robust.served > coverage(scenario, baseline, positions=40_000).served + 0.02


@pytest.mark.heavy
def test_a_tighter_outage_limit_is_kept(lab, lab_book):
    strict = judged(design_codebook(lab, codewords=4, max_outage=0.001))
    assert strict.outage <= 0.001 < judged(lab_book).outage
    assert strict.served > 0.7


@pytest.mark.parametrize(("enough", "found"), [(1, 1), (8, 8), (9, 9), (37, 37), (51, 50)])
def test_the_fewest_codewords_are_found(enough, found):
    def design(size):
        served = 0.9 if size >= enough else 0.5
        return Design([None] * size, Score(served, served, 0, 0))

    assert len(codebook.fewest(design, 50, 0.8, 0.01).beams) == found


def test_rounding_keeps_a_null_that_plain_quantisation_fills():
    rng, states = np.random.default_rng(0), AnalogStates(phase_bits=4, attenuation_step_db=1)
    user = np.exp(2j * np.pi * rng.random(8))
    beam = np.exp(2j * np.pi * rng.random(8))
    beam -= user.conj() * (user @ beam) / 8
    made = round_to_states(states, beam, np.eye(8) + 100 * np.outer(user.conj(), user))
    np.testing.assert_allclose(quantise(states, made[None]).weights[0], made)
    assert abs(user @ made) < abs(user @ quantise(states, beam[None]).weights[0]) / 5
    assert abs(np.vdot(made, beam)) > 0.98 * np.linalg.norm(made) * np.linalg.norm(beam)


def user(angle_deg, range_m=4, sinr_db=10):
    return {"range_m": range_m, "angle_deg": angle_deg, "sinr_db": sinr_db}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"users": [user(60), user(120, 900, 60)]}, r"dB more power_dbm.*users\[1\]"),
        ({"users": [user(60, 900, 40)], "array": {"max_eirp_dbm": 20}}, "dB more max_eirp_dbm"),
        ({"users": [user(30), user(90), user(90)]}, r"users\[1\] and users\[2\] look most alike"),
        ({"region": {"min_range_m": 12, "max_range_m": 15}}, "tag.sensitivity_dbm binds"),
    ],
)
def test_an_impossible_scenario_names_what_binds(lab, change, words):
    with pytest.raises(DesignError, match=words):
        design_codebook(lab.changed(**change))


def test_a_target_beyond_reach_says_what_would_help(lab, monkeypatch):
    monkeypatch.setattr(infeasibility, "_EFFORT", 0.2)
    scenario = lab.changed(users=[], region={"max_range_m": 14})
    with pytest.raises(DesignError, match=r"(?s)transmit power.*with power_dbm 10 dB higher"):
        design_codebook(scenario, codewords=4, target_served=0.9)


@pytest.mark.heavy
def test_ideal_tags_behind_real_errors_are_told_apart_from_other_causes(lab, monkeypatch):
    monkeypatch.setattr(infeasibility, "_EFFORT", 0.4)
    words = infeasibility.what_binds(lab.changed(tag={"model": "sinr"}), 2, 0.01, seed=0)
    assert "a tag tolerates" in words
    assert 'with tag model = "envelope"' in words
