"""The reader's two needs, a user's cancellation, and tags with figures of their own."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lab import steered, tags_at
from reader_ctl import load_scenario
from reader_ctl.model.beams import Beams
from reader_ctl.model.bound.coverage import bound
from reader_ctl.model.geometry import sample_region
from reader_ctl.model.link import Links, user_powers
from reader_ctl.model.metrics import coverage, tally
from reader_ctl.model.samples import Positions, Samples
from reader_ctl.model.tags import tag_model, tag_points
from reader_ctl.model.units import to_db

LAB = load_scenario("lab-915")
BEAMS = steered(LAB, 6).beams
POINTS = sample_region(LAB, 300, np.random.default_rng(0))


@settings(max_examples=40)
@given(
    key=st.sampled_from(["noise_figure_db", "bandwidth_mhz", "temperature_k"]),
    quiet=st.floats(1, 30),
    more=st.floats(0, 30),
    min_sinr_db=st.floats(-5, 30),
    sensitivity_dbm=st.floats(-100, -60),
    combiner=st.sampled_from(["mrc", "transmit"]),
)
def test_more_noise_never_helps(key, quiet, more, min_sinr_db, sensitivity_dbm, combiner):
    reader = {"min_sinr_db": min_sinr_db, "sensitivity_dbm": sensitivity_dbm, "combiner": combiner}

    def served(value):
        table = "reader" if key == "noise_figure_db" else "noise"
        scenario = LAB.changed(reader=reader).changed(**{table: {key: value}})
        links = Links(scenario, BEAMS, POINTS)
        return links.read & links.users_ok

    assert not (served(quiet + more) & ~served(quiet)).any()


def test_on_the_lab_preset_served_never_rises_with_the_noise_figure():
    def served(**reader):
        scenarios = (LAB.changed(reader=reader | {"noise_figure_db": nf}) for nf in (3, 15, 25, 45))
        return [coverage(s, BEAMS, positions=4000, draws=40).served for s in scenarios]

    assert served() == sorted(served(), reverse=True)
    assert served()[0] > served()[-1]
    assert served(min_sinr_db=None)[0] < served(min_sinr_db=None)[2]


@pytest.mark.parametrize(
    ("sensitivity_dbm", "noise_figure_db", "least_dbm"), [(-75, 15, -75), (-100, 25, -78.98)]
)
def test_a_reply_must_pass_both_the_sensitivity_and_the_sinr(
    sensitivity_dbm, noise_figure_db, least_dbm
):
    # The noise in 1 MHz is −113.98 dBm, and the preset asks for 10 dB over that and the figure.
    reader = {"sensitivity_dbm": sensitivity_dbm, "noise_figure_db": noise_figure_db}
    alone = LAB.changed(users=[], reader=reader)
    links = Links(alone, Beams(BEAMS.sensing, BEAMS.comm[:, :0]), POINTS)
    needed_dbm = to_db(links.rssi_w / links.reverse_link_margin) + 30
    assert needed_dbm == pytest.approx(least_dbm, abs=0.01)


@pytest.mark.parametrize("combiner", ["mrc", "transmit"])
def test_the_sampled_rule_is_the_link_models(combiner):
    reader = {"sensitivity_dbm": -62, "noise_figure_db": 38, "combiner": combiner}
    scenario = LAB.changed(reader=reader, tag={"min_sir_db": 3}, users={0: {"cancellation_db": 6}})
    errors = np.exp(0.1j * np.arange(4) ** 2)
    samples = Samples.of(Positions.at(scenario, POINTS), len(POINTS), errors[None])
    found = tally(samples, BEAMS, with_limits=True)
    furthest = Links(scenario, BEAMS, POINTS, errors).limits_passed.max(axis=1)
    shares = np.bincount(furthest, minlength=6) / len(POINTS)
    assert [*found.lost_to.values(), found.served] == pytest.approx(shares, abs=1e-9)
    assert found.lost_to["reader_sensitivity"] > 0 < found.lost_to["reader_sinr"]


def test_cancellation_removes_the_sensing_beam_but_not_the_backscatter():
    cancelling = LAB.changed(users={0: {"cancellation_db": 20}})
    at_the_user = Beams(BEAMS.comm[:1, 0] * 3, BEAMS.comm[:1])
    (_, before_w), (_, after_w) = (user_powers(s, at_the_user) for s in (LAB, cancelling))
    assert to_db(before_w / after_w) == pytest.approx(20, abs=0.01)
    nulled = [Links(s, BEAMS, POINTS).user_sinr for s in (LAB, cancelling)]
    np.testing.assert_allclose(*nulled)
    assert bound(cancelling, positions=500) >= bound(LAB, positions=500)


def test_a_listed_tag_is_judged_as_a_scenario_of_such_tags_would_be():
    plain, deaf, dim, fussy, turned = tags_at((3, 60), (4, 80), (5, 100), (2, 120), (3, 70))
    tags = [
        plain,
        replace(deaf, sensitivity_dbm=-9),
        replace(dim, backscatter_efficiency=0.001),
        replace(fussy, min_sir_db=0),
        replace(turned, axis=(0, 3, 1)),
    ]
    together = Links(LAB, BEAMS, tag_points(tags), tags=tags)
    usual = Links(LAB, BEAMS, tag_points(tags))
    for row, tag in enumerate(tags):
        alone = Links(LAB.changed(tag=tag_model(LAB, tag)), BEAMS, tag_points([tag]))
        np.testing.assert_allclose(together.margin_db[row], alone.margin_db[0])
        np.testing.assert_allclose(together.user_sinr[row], alone.user_sinr[0])
        assert np.allclose(together.margin_db[row], usual.margin_db[row]) == (tag is plain)
