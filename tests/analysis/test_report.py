import json
import re
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import binomtest

from lab import steered, tags_at, write_toml
from reader_ctl import InputError, campaign, design_codebook, load_scenario, report
from reader_ctl.analysis.statistics import wilson_interval
from reader_ctl.files.tags import tags_csv
from reader_ctl.model.geometry import range_and_angle
from reader_ctl.model.link import Links
from reader_ctl.model.propagation import channels
from reader_ctl.model.tags import Tag, scatter_tags, tag_points

BOOK = steered("paper-hardware", 16)
NEAR = tags_at((3, 70))[0]
TAGS = (NEAR, *scatter_tags(BOOK.scenario, 20, 2))


@pytest.mark.parametrize("room", [{}, {"floor": {"depth_m": 1.2}, "fading_k_db": 12}])
def test_bearings_of_unlisted_tags_have_errors_near_their_real_ones(swept, room):
    book = steered("lab-915", 8)
    tags = scatter_tags(book.scenario, 80, 0)
    unlist = "DELETE FROM tags WHERE rowid > 20"
    found = report(swept(book, tags, unlist, dwell_ms=250, rssi_noise_db=1, **room))
    true_deg = dict(zip([t.epc for t in tags], range_and_angle(tag_points(tags))[1], strict=True))
    real_deg = np.array([abs(t["bearing_deg"] - true_deg[t["epc"]]) for t in found["unexpected"]])
    stated_deg = np.array([t["bearing_error_deg"] for t in found["unexpected"]])
    assert len(real_deg) > 35
    assert np.median(real_deg) < 4
    assert 0.45 < np.mean(real_deg <= stated_deg) < 0.9
    assert 0.4 < np.median(stated_deg) / np.median(real_deg) < 3


def test_a_room_that_differs_shows(swept):
    found = report(swept(BOOK, TAGS, floor={"depth_m": 1.2, "reflection": -0.8}, stray_tags=10))
    assert found["verdict"]["missed"]
    assert found["verdict"]["beyond_errors"]
    assert found["verdict"]["unexpected_epcs"] == len(found["unexpected"]) > 0
    assert np.ptp([row["median_db"] for row in found["residuals"]["epc"]]) > 10


@pytest.mark.heavy
def test_the_page_is_offline_and_keeps_text_as_text(cli, swept):
    hostile = "</script><img src=x onerror=alert(1)> $\\bad$"
    run = swept(BOOK, (replace(NEAR, label=hostile), *TAGS[1:], Tag("ABCD")))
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
def test_thin_runs_still_get_a_page(swept, tmp_path, tags):
    book = steered(load_scenario("lab-915").changed(users=[]), 1)
    found = report(swept(book, tags), tmp_path / "r.html")
    json.dumps(found, allow_nan=False)
    assert (found["verdict"]["tags_read"], found["verdict"]["users_kept_sinr"]) == (0, None)
    assert bool(found["unexpected"]) == (not tags)
    page = (tmp_path / "r.html").read_text()
    assert "agree" not in page
    assert ("The tags over" in page) == any(tag.position_m for tag in tags)
    assert "predicted pairs" not in page


@pytest.mark.heavy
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
    page = (tmp_path / "r.html").read_text()
    assert "Side by side" in page
    assert "the power step of 0 dB (30.0 dBm), one of 13" in page


def test_antennas_around_a_room_get_no_bearings_or_patterns(swept, tmp_path):
    book = design_codebook("four-ports", "ports")
    tags = scatter_tags(book.scenario, 12, 0)
    found = report(swept(book, tags), tmp_path / "r.html")
    assert [tag["bearing_deg"] for tag in found["tags"]] == [None] * 12
    assert [tag["x_m"] for tag in found["tags"]] == [tag.position_m[0] for tag in tags]
    assert found["fit"]["slope_db_per_decade"] == pytest.approx(40, abs=3)
    assert "Beam patterns" not in (tmp_path / "r.html").read_text()


def test_a_tag_at_the_arrays_centre_is_left_out_of_the_fit(swept):
    tags = tags_at((0, 90), (1, 90), (2, 80), (3, 70))
    assert report(swept(steered("lab-915", 6), tags))["fit"]["places"] == 3


def test_a_channel_file_is_mapped_at_its_own_points(swept, tmp_path):
    free = load_scenario("lab-915").changed(users=[])
    tags = scatter_tags(free, 30, 0)
    points = tag_points(tags)
    np.savez(
        tmp_path / "c.npz",
        frequency_mhz=915,
        tag_points_m=points,
        tag_channels=channels(free, points) / 2,
        user_times_s=[0],
        user_points_m=np.zeros((1, 0, 3)),
        user_channels=np.zeros((1, 0, 4), complex),
    )
    keys = free.model_dump(mode="json", exclude_none=True)
    path = write_toml(tmp_path / "s.toml", **keys | {"channel": {"model": "file", "file": "c.npz"}})
    book = replace(steered(free, 6), scenario=load_scenario(path))
    found = report(swept(book, tags[:20]), tmp_path / "r.html")
    assert not found["causes"] + found["verdict"]["beyond_errors"]
    assert 3 < found["verdict"]["tags_read"] < 20
    assert "at the channel file" in (tmp_path / "r.html").read_text()


@pytest.mark.heavy
def test_beyond_its_limits_a_report_leaves_out_rows_or_is_refused(swept, tmp_path, monkeypatch):
    run = swept(BOOK, scatter_tags(BOOK.scenario, 100, 0), sweeps=1, dwell_ms=50)
    whole = report(run)
    monkeypatch.setattr("reader_ctl.analysis.comparison.MOST_UNREAD_PAIRS", 10)
    monkeypatch.setattr("reader_ctl.analysis.on_air._BLOCK_PAIRS", 500)
    monkeypatch.setattr("reader_ctl.analysis.on_air._CODEWORDS_AT_ONCE", 5)
    monkeypatch.setattr("reader_ctl.analysis.report.page._MOST_JSON_BYTES", 30_000)
    thinned = report(run, tmp_path / "r.html")
    assert thinned["verdict"] == whole["verdict"]
    assert thinned["read_rates"] == [row for row in whole["read_rates"] if row["hits"]]
    unread = len(whole["read_rates"]) - len(thinned["read_rates"])
    assert thinned["left_out"] == {"unread_pairs": unread}
    assert "that leaves out tags" in (tmp_path / "r.html").read_text()
    monkeypatch.setattr("reader_ctl.analysis.report.build.MAX_LINKS", 3000)
    with pytest.raises(InputError, match="is 3,200, and a report takes at most 3,000"):
        report(run)


def test_compare_takes_one_path_and_refuses_what_is_none(swept):
    run = swept(BOOK, TAGS[:4], sweeps=1)
    assert len(report(run, compare=str(run))["compared"]) == 1
    with pytest.raises(InputError, match="compare: expected the path of a file"):
        report(run, compare=3)


@pytest.mark.parametrize(("hits", "trials"), [(0, 5), (3, 10), (40, 40)])
def test_the_interval_is_scipys(hits, trials):
    expected = binomtest(hits, trials).proportion_ci(method="wilson")
    assert wilson_interval(np.array(hits), np.array(trials)) == pytest.approx(expected, abs=1e-6)


def test_steps_that_the_reader_made_equal_give_no_margin(tmp_path):
    steered(BOOK.scenario.changed(users=[]), angles_deg=[90]).save(tmp_path / "b.json")
    (tmp_path / "t.csv").write_text(tags_csv(tags_at((2, 90))))
    keys = {"codebook": "b.json", "tags": "t.csv", "power_offsets_db": [-6, -4, -2, 0]}
    campaign(write_toml(tmp_path / "p.toml", **keys), tmp_path / "r.db")
    with closing(sqlite3.connect(tmp_path / "r.db")) as database, database:
        database.execute("UPDATE dwells SET power_dbm = 18")
    (tag,) = report(tmp_path / "r.db")["tags"]
    assert (tag["turn_on_dbm"], tag["margin_db"], tag["read_range_m"]) == (18, 0, 2)
