import json
import re
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import binomtest

from lab import simulator, steered, tags_at, write_toml
from reader_ctl import campaign, load_scenario, report, sweep
from reader_ctl.analysis.statistics import wilson_interval
from reader_ctl.files.tags import tags_csv
from reader_ctl.model.link import Links
from reader_ctl.model.tags import Tag, scatter_tags, tag_points

BOOK = steered("paper-hardware", 16)
NEAR = tags_at((3, 70))[0]
TAGS = (NEAR, *scatter_tags(BOOK.scenario, 20, 2))


def swept(folder, book=BOOK, tags=TAGS, seed=0, **room):
    rig = simulator(folder, **room)
    sweep(book, folder / "r.db", rig=rig, tags=tags, sweeps=3, dwell_ms=80, seed=seed, force=True)
    return folder / "r.db"


@pytest.mark.parametrize("seed", range(3))
def test_a_clean_run_names_no_cause_and_finds_the_bearings(tmp_path, seed):
    found = report(swept(tmp_path, seed=seed, rssi_noise_db=1))
    assert not found["causes"] + found["verdict"]["beyond_errors"]
    errors = [abs(t["bearing_deg"] - t["angle_deg"]) for t in found["tags"] if t["reads"]]
    assert len(errors) > 12
    assert np.median(errors) < 1.5


@pytest.mark.parametrize(
    ("room", "expected"),
    [
        ({"loss_db": 2.5}, {"kind": "common_loss", "loss_db": pytest.approx(5, abs=0.6)}),
        ({"detuned_db": {NEAR.epc: 4}}, {"kind": "bad_tag", "epc": NEAR.epc}),
        ({"detuned_db": {NEAR.epc: 40}}, {"kind": "bad_tag", "epc": NEAR.epc}),
        ({"dead_elements": [1]}, {"kind": "dead_element", "element": 1}),
        ({"dead_elements": [6]}, {"kind": "dead_element", "element": 6}),
        ({"mirrored": True}, {"kind": "mirrored_array"}),
        ({"loss_db": 60}, {"kind": "no_reads"}),
    ],
)
def test_a_planted_cause_is_named_alone(tmp_path, room, expected):
    (cause,) = report(swept(tmp_path, **room))["causes"]
    assert {key: cause[key] for key in expected} == expected


def test_a_room_that_differs_shows(tmp_path):
    found = report(swept(tmp_path, floor={"depth_m": 1.2, "reflection": -0.8}, stray_tags=10))
    assert found["verdict"]["missed"]
    assert found["verdict"]["beyond_errors"]
    assert found["verdict"]["unexpected_epcs"] == len(found["unexpected"]) > 0
    assert np.ptp([row["median_db"] for row in found["residuals"]["epc"]]) > 10


def test_the_page_is_offline_and_keeps_text_as_text(cli, tmp_path):
    hostile = "</script><img src=x onerror=alert(1)> $\\bad$"
    run = swept(tmp_path, tags=(replace(NEAR, label=hostile), *TAGS[1:], Tag("ABCD")))
    printed = cli("report", run, "--figures", "figures", "--json").json
    page = Path("r.html").read_text()
    assert "<img src=x" not in page
    assert not re.search(r"""(src|href)=["'](?!data:|#)""", page)
    embedded = json.loads(re.search(r'id="data">(.*?)</script>', page, re.S)[1])
    assert embedded | {"output": printed["output"]} == printed
    assert embedded["tags"][0]["label"] == hostile
    assert embedded["tags"][-1]["status"] == "unread_no_place"
    assert page.index("simulated") < page.index("tags expected") < page.index("<img")
    for kind, mark in (("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")):
        assert Path(f"figures/coverage_map.{kind}").read_bytes().startswith(mark)
    assert cli("report", run).code == cli("report", run, "-o", run, "--force").code == 2


@pytest.mark.parametrize("tags", [(), tags_at((900, 90)), (Tag("ABCD"),)])
def test_thin_runs_still_get_a_page(tmp_path, tags):
    book = steered(load_scenario("lab-915").changed(users=[]), 1)
    found = report(swept(tmp_path, book, tags), tmp_path / "r.html")
    json.dumps(found, allow_nan=False)
    assert (found["verdict"]["tags_read"], found["verdict"]["users_kept_sinr"]) == (0, None)
    assert bool(found["unexpected"]) == (not tags)


def test_turn_on_power_margin_and_range_side_by_side(tmp_path):
    scenario = BOOK.scenario.changed(errors={"phase_deg": 0, "gain_db": 0}, users=[])
    tags = tags_at((6, 90), (10, 60), (1, 120))
    (tmp_path / "t.csv").write_text(tags_csv(tags))
    aimed = steered(scenario, angles_deg=[90, 60, 120])
    aimed.save(tmp_path / "a.json")
    steered(scenario, angles_deg=[30]).save(tmp_path / "b.json")
    keys = {
        "codebook": ["a.json", "b.json"],
        "tags": "t.csv",
        "power_offsets_db": list(range(-12, 1)),
    }
    campaign(write_toml(tmp_path / "p.toml", **keys), tmp_path / "r.db")
    found = report(tmp_path / "r.db", tmp_path / "r.html")
    margins_db = Links(scenario, aimed.beams, tag_points(tags)).margin_db.max(axis=1)
    for tag, margin_db in zip(found["tags"][:2], margins_db, strict=False):
        assert tag["margin_db"] == np.floor(margin_db)
        assert tag["turn_on_dbm"] == pytest.approx(30 - np.floor(margin_db))
        assert 16.85 / 10**0.05 < tag["read_range_m"] <= 16.85
    assert [tag["below_lowest_step"] for tag in found["tags"]] == [False, False, True]
    assert all(row["turn_on_dbm"] == row["predicted_turn_on_dbm"] for row in found["turn_on"])
    assert [part["verdict"]["tags_read"] for part in (found, *found["compared"])] == [3, 1]
    assert "Side by side" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize(("hits", "trials"), [(0, 5), (3, 10), (40, 40)])
def test_the_interval_is_scipys(hits, trials):
    expected = binomtest(hits, trials).proportion_ci(method="wilson")
    assert wilson_interval(np.array(hits), np.array(trials)) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("room", "kinds"), [({"mirrored": True}, ["mirrored_array"]), ({"loss_db": 2.5}, [])]
)
def test_reads_without_rssi_get_a_verdict_and_no_wrong_cause(tmp_path, room, kinds):
    run = swept(tmp_path, **room)
    with closing(sqlite3.connect(run)) as database:
        database.executescript("UPDATE reads SET rssi_dbm = NULL, phase_deg = NULL")
    found = report(run, tmp_path / "r.html")
    assert found["verdict"]["tags_read"] > 8
    assert [cause["kind"] for cause in found["causes"]] == kinds
