import numpy as np
import pandas as pd
import pytest

from reader_ctl import InputError, load_reads, load_scenario
from reader_ctl.runs.run import load_run
from reader_ctl.runs.survey import survey

A, B = "300833B2DDD9014000000004", "E2801160600002054CC2096F"
SITE = load_scenario("lab-915").changed(array={"elements": 2}, users=[])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "near.csv").write_text(f"epc,antenna,rssi\n{A},1,-50\n{A},2,-51\n{B},2,-60\n")
    (tmp_path / "far.csv").write_text(f"epc,antenna,rssi\n{A},2,-62\n{A},3,-70\n")
    (tmp_path / "gone.csv").write_text("epc,antenna,rssi\n")
    return tmp_path


def tags(*rows):
    return pd.DataFrame(rows, columns=["log", "epc", "x_m", "y_m"])


def test_a_moved_tag_has_a_place_for_each_log(folder, caplog):
    listed = tags(("NEAR", A, 1, 0), ("C:\\lab\\far.csv", A, 2, 0), (None, A, 9, 0), ("", B, 3, 1))
    done = survey(SITE, ["near.csv", "far.csv", "gone.csv"], "r.db", tags=listed, antennas=[2, 1])
    assert (done.reads, done.epcs, done.placed, done.dwells) == (5, 2, 4, 6)
    assert "far.csv: reads on port 3 count for no element" in caplog.text
    run = load_run(folder / "r.db")
    assert run.is_survey and run.status == "completed"
    places = {
        (t.epc, sweep): t.position_m[0] for t, sweep in zip(run.tags, run.tag_sweeps, strict=True)
    }
    assert places == {(A, 0): 1, (A, 1): 2, (A, 2): 9, (B, -1): 3}
    assert [run.tags[t].position_m[0] for t in run.reads["tag"][:4]] == [1, 1, 3, 2]
    np.testing.assert_allclose(run.uploads[0].beams.element_power_w, np.eye(2) * 10**-0.6)
    reads = load_reads("r.db")
    assert reads.epc.tolist() == [A, A, B, A, A]
    assert reads.antenna.tolist() == [1, 2, 2, 2, 3]
    assert reads.codeword.tolist() == [1, 0, 0, 0, pd.NA]


def test_reads_with_no_time_export_with_none(cli, folder):
    survey(SITE, "near.csv", "r.db", tags=tags(("", A, 1, 0)))
    for name, load in (("r.csv", pd.read_csv), ("r.parquet", pd.read_parquet)):
        assert cli("export", "r.db", "-o", name, "--json").json["reads"] == 3
        assert load(name).time.isna().all()
    (folder / "timed.csv").write_text(f"time,epc\n1772620000.1,{A}\n")
    assert "no dwells with times" in cli("import", "timed.csv", "--into", "r.db").err


@pytest.mark.parametrize(
    ("logs", "options", "message"),
    [
        (["near.csv"], {"antennas": [1]}, "2 element"),
        (["near.csv"], {"antennas": [1, 1]}, "a port of its own"),
        (["near.csv"], {"antennas": [5, 6]}, "theirs are 1, 2"),
        (["near.csv", "./near.csv"], {}, "given twice"),
        (["near.csv"], {"columns": ["antenna="]}, "no column gives the antenna"),
        (["near.csv"], {"tags": tags(("other.csv", A, 1, 0))}, "names none of these logs"),
        (["near.csv"], {"tags": tags(("near", A, 1, 0), ("near.csv", A, 2, 0))}, "another place"),
        (["near.csv", "missing.csv"], {}, "missing.csv: cannot be read"),
        (["gone.csv"], {}, "all are empty"),
        (["near.csv"], {"tags": 3}, "expected a tag list"),
    ],
)
def test_a_refused_survey_leaves_nothing(folder, logs, options, message):
    before = set(folder.iterdir())
    with pytest.raises(InputError, match=message):
        survey(SITE, logs, "r.db", **({"tags": tags(("", A, 1, 0))} | options))
    assert set(folder.iterdir()) == before


def test_a_log_that_contradicts_the_scenario_is_told_of(folder, caplog):
    (folder / "log.csv").write_text(f"epc,ant,tx power,frequency\n{A},1,30,866.3\n")
    survey(SITE, "log.csv", "r.db", tags=tags(("", B, 1, 0)))
    kept = " ".join(e.detail.get("message", "") for e in load_run(folder / "r.db").events)
    for warning in ("states 30 dBm", "another band", "no log has a read on port 2", "no listed"):
        assert warning in caplog.text and warning in kept


def test_a_resting_tags_small_phase_is_in_the_unit_of_the_other_logs(folder):
    for name, phase in (("a.csv", 2.5), ("b.csv", 170.5)):
        (folder / name).write_text(f"epc,ant,phase\n{A},1,{phase}\n")
    survey(SITE, ["a.csv", "b.csv"], "r.db", tags=tags(("", A, 1, 0)))
    assert load_reads("r.db").phase_deg.tolist() == [2.5, 170.5]


def test_the_zebra_logs_give_their_counts(cli, reference_data):
    data = reference_data / "survey"
    words = "--tags", data / "tags.csv", "--antennas", "2,1", "-o", "r.db", "--json"
    result = cli("survey", data / "scenario.toml", *sorted(data.glob("*.csv")), *words)
    assert [result.json[key] for key in ("logs", "reads", "epcs")] == [21, 3162, 9]
    assert "epc = idHex" in result.err and "warning" not in result.err
    listed = load_reads("r.db").query("epc == '000233B2DDD9014000000000'")
    assert listed.groupby(["antenna", "codeword"]).size().to_dict() == {(1, 1): 546, (2, 0): 488}
