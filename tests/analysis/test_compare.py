import sqlite3
from contextlib import closing

import pytest

from lab import simulator, steered, write_toml
from reader_ctl import campaign, report, sweep
from reader_ctl.analysis.report.build import build_report
from reader_ctl.files.tags import tags_csv
from reader_ctl.model.tags import scatter_tags

BOOK = steered("lab-915", 6)
TAGS = scatter_tags(BOOK.scenario, 25, 1)


def run(folder, name, book=BOOK, seed=0, **room):
    path = folder / f"{name}.db"
    sweep(book, path, rig=simulator(folder, **room), tags=TAGS, sweeps=2, dwell_ms=120, seed=seed)
    return path


def test_a_loss_is_real_and_a_repeat_is_not(tmp_path):
    first = run(tmp_path, "first")
    others = [run(tmp_path, "again", seed=1), run(tmp_path, "lossy", seed=2, loss_db=1.5)]
    found = build_report([first, *others], None, None, False)
    again, lossy = (part["differences"] for part in found.data["compared"])
    assert not any(each["real"] for each in again.values())
    assert again["rssi_db"]["low"] < 0 < again["rssi_db"]["high"]
    assert lossy["rssi_db"]["real"]
    assert lossy["rssi_db"]["low"] < -3 < lossy["rssi_db"]["high"] < 0
    verdicts = found.data["verdict"], found.data["compared"][1]["verdict"]
    for key in ("tags_read", "read_rate"):
        assert lossy[key]["difference"] == pytest.approx(
            verdicts[1][key] - verdicts[0][key], abs=2e-3
        )
    assert "again.db, steered shows no difference beyond chance" in found.text


@pytest.mark.heavy
def test_a_difference_at_one_frequency_is_found_there(tmp_path):
    BOOK.save(tmp_path / "b.json")
    (tmp_path / "t.csv").write_text(tags_csv(TAGS))
    keys = {"frequencies_mhz": [905, 925], "power_offsets_db": [-3, 0], "dwell_ms": 120}
    plan = write_toml(tmp_path / "p.toml", codebook="b.json", tags="t.csv", **keys)
    for name in "ab":
        campaign(plan, tmp_path / f"{name}.db")
    with closing(sqlite3.connect(tmp_path / "b.db")) as database, database:
        database.execute("UPDATE reads SET rssi_dbm = rssi_dbm - 2 WHERE frequency_mhz > 915")
    (part,) = report(tmp_path / "a.db", compare=tmp_path / "b.db")["compared"]
    found = {r["frequency_mhz"]: r["rssi_db"] for r in part["differences_by_frequency"]}
    assert [(f["difference"], f["real"]) for f in (found[905], found[925])] == [
        (0, False),
        (-2, True),
    ]
    assert found[905]["high"] > 0.4  # Another run may have other element errors.
    assert [row["power_offset_db"] for row in part["differences_by_power_step"]] == [-3, 0]


def test_a_poor_run_that_agrees_with_its_prediction_is_not_green(tmp_path, monkeypatch):
    monkeypatch.setattr("reader_ctl.analysis.report.page.FIGURES", ())
    narrow = run(tmp_path, "narrow", steered(BOOK.scenario, angles_deg=[90]))
    found = report(run(tmp_path, "wide"), tmp_path / "r.html", compare=narrow)
    assert found["compared"][0]["differences"]["tags_read"]["real"]
    page = (tmp_path / "r.html").read_text()
    assert 'class="real bad"' in page
    assert page.count('class="verdict"') == 2
