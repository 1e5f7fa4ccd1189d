import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from benchmarks import places as bench
from lab import simulator, steered, write_toml
from reader_ctl import InputError, campaign, load_scenario, locate, survey, sweep
from reader_ctl.files.tags import as_tags, full_tags_csv
from reader_ctl.model.tags import scatter_tags, tag_points

BOOK = steered("lab-915", 8)
TAGS = scatter_tags(BOOK.scenario, 70, 1)
TRUTH = pd.DataFrame(tag_points(TAGS), columns=["x_m", "y_m", "z_m"]).assign(
    epc=[tag.epc for tag in TAGS]
)[20:]
BOX = {"min_m": [-1, -9, -1.3], "max_m": [10, 8.5, 2.4]}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("locate")
    rig = simulator(folder, box=BOX, rssi_db_per_db=0.7, loss_db=1)
    sweep(BOOK, folder / "run.db", rig=rig, tags=TAGS, sweeps=3, dwell_ms=200)
    return folder / "run.db"


def test_the_command_places_tags_in_a_room_that_it_does_not_know(run, cli, tmp_path):
    (tmp_path / "known.csv").write_text(full_tags_csv(TAGS[:20]))
    words = "locate", run, "--references", "known.csv", "-o", "places.csv", "--json"
    assert cli(*words).json["origin"] == "simulated"
    places = pd.read_csv("places.csv", dtype={"epc": str})
    assert list(places)[:6] == ["epc", "log", "x_m", "y_m", "z_m", "radius_m"]
    found = bench.scored(places, TRUTH, "epc")
    assert found.error_m.median() < 0.8
    assert found.held.mean() >= 0.75
    assert found.radius_m.median() < 4 * found.error_m.median()
    assert len(as_tags("places.csv")) == len(places)
    assert cli(*words).code == 2
    assert cli(*words, "--force").code == 0
    assert "this is a tag list" in cli(*words[:5], "known.csv", "--force").err


def test_the_runs_own_places_are_never_used(run, tmp_path):
    (moved := tmp_path / "moved.db").write_bytes(run.read_bytes())
    with closing(sqlite3.connect(moved)) as database:
        database.executescript("UPDATE tags SET y_m = -y_m; DELETE FROM tags WHERE rowid > 40")
    pd.testing.assert_frame_equal(*(locate(r, references=TAGS[:20]) for r in (run, moved)))


def test_with_no_reference_the_radii_are_wider_and_still_hold(run, caplog):
    blind, fitted = (bench.scored(locate(run, references=r), TRUTH, "epc") for r in ((), TAGS[:20]))
    assert caplog.text.count("too few") == 1
    assert blind.radius_m.median() > fitted.radius_m.median()
    assert blind.held.mean() > 0.8


def test_references_that_cannot_serve_are_refused(run):
    with pytest.raises(InputError, match="no tag has a place"):
        locate(run, references=[replace(TAGS[0], position_m=None)])
    with pytest.raises(InputError, match="none of the references was read"):
        locate(run, references=[replace(TAGS[0], epc="ABCD")])


@pytest.mark.parametrize("sign", [1, -1])
def test_phase_across_channels_gives_range_whatever_the_cable_and_the_sign(tmp_path, sign):
    BOOK.save(tmp_path / "book.json")
    (tmp_path / "tags.csv").write_text(full_tags_csv(TAGS[:45]))
    rig = simulator(tmp_path, rssi_spread_db=4)
    plan = {"codebook": "book.json", "tags": "tags.csv", "rig": rig.name, "dwell_ms": 100}
    hops = [903, 907, 914, 922, 927]
    campaign(
        write_toml(tmp_path / "p.toml", **plan, frequencies_mhz=hops), run := tmp_path / "r.db"
    )

    def error_m(sql):
        with closing(sqlite3.connect(run)) as database:
            database.executescript(f"UPDATE reads SET phase_deg = {sql}")
        return bench.scored(locate(run, references=TAGS[:20]), TRUTH, "epc").error_m.median()

    cable = "720 * 7.3 * frequency_mhz / 299.79"
    assert error_m(f"{sign} * (phase_deg - {cable}) + 180 * (rowid % 6 = 0)") < 0.15
    assert error_m("NULL") > 0.25


def test_a_survey_places_each_tag_once_for_each_log(tmp_path):
    site = load_scenario("lab-915").changed(array={"elements": 2}, users=[])
    for name, rssi in (("=near.csv", -35), ("far.csv", -55)):
        (tmp_path / name).write_text(f"epc,ant,rssi\nAAAA,1,{rssi}\nAAAA,2,{rssi}\nBBBB,1,-50\n")
    logs = [tmp_path / "=near.csv", tmp_path / "far.csv"]
    survey(site, logs, tmp_path / "r.db", tags=pd.DataFrame({"epc": ["BBBB"]}))
    places = locate(tmp_path / "r.db", tmp_path / "places.csv").set_index(["epc", "log"])
    assert len(places) == 4
    range_m = np.hypot(places.x_m, places.y_m)
    assert 1.5 * range_m["AAAA", "=near.csv"] < range_m["AAAA", "far.csv"]
    assert "AAAA,'=near.csv" in (tmp_path / "places.csv").read_text()


@pytest.mark.heavy
def test_the_real_grid(reference_data, tmp_path):
    found = list(bench.real_grid(reference_data, tmp_path))
    assert len(found[0][1]) == 36
    assert found[0][1].error_m.median() <= 0.12
    for name, places in found:
        assert places.held.mean() >= 0.8, name
    assert found[0][1].radius_m.median() < 0.3


def test_a_tag_that_a_session_has_silenced_is_not_taken_to_be_out_of_the_beam(tmp_path, caplog):
    rig = simulator(tmp_path, {"session": 2, "target": "single"})
    sweep(BOOK, tmp_path / "r.db", rig=rig, tags=TAGS, dwell_ms=200)
    found = bench.scored(locate(tmp_path / "r.db", references=TAGS[:20]), TRUTH, "epc")
    assert "under one beam only" in caplog.text
    assert found.held.mean() >= 0.8
    assert abs((found.y_m - found.y_m_true).mean()) < 0.5
