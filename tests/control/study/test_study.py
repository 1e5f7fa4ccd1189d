import csv
import json
from pathlib import Path

import pytest

from reader_ctl import InputError, design_codebook, load_scenario
from reader_ctl.control.study import run
from reader_ctl.control.study.grid import load_cases
from reader_ctl.control.study.scoring import run_case
from reader_ctl.control.study.summary import points_of
from reader_ctl.model.metrics import coverage

SMALL = """scenario = "lab-915"
methods = ["dft", "ports"]
seeds = 2
[vary]
"users.0.sinr_db" = [0, 99]
"""
BOX = '[front_end]\ndriver = "sim"\n[front_end.room]\nloss_db = {}\n'
BOX += "box = {{ min_m = [-1, -7, -1.5], max_m = [9, 7, 2], reflections = 1 }}\n"


def written(folder, text, name="study.toml"):
    (folder / name).write_text(text)
    return folder / name


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    run.study(written(folder, SMALL), folder / "out", jobs=1)
    return folder / "out"


@pytest.fixture
def no_page(monkeypatch):
    monkeypatch.setattr("reader_ctl.control.study.page.write_page", lambda *arguments: None)


def test_each_case_is_a_row_and_an_infeasible_one_has_its_cause(done):
    with (done / "results.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert ",".join(rows[0]) == "users.0.sinr_db,method,seed,read,served,outage,user_rate,status"
    over = "over the outage limit of 0.01"
    statuses = [row["status"].partition(":")[0] for row in rows[::2]]
    assert statuses == ["ok", over, "infeasible", over]
    assert (rows[4]["served"], "the users' SINR binds" in rows[4]["status"]) == ("", True)
    scenario = load_scenario("lab-915").changed(users={0: {"sinr_db": 0}})
    alone = coverage(scenario, design_codebook(scenario, "dft").beams, positions=40_000, seed=9)
    assert float(rows[0]["served"]) == pytest.approx(alone.served, abs=0.015)
    assert float(rows[0]["user_rate"]) == pytest.approx(alone.user_rate, abs=0.05)
    assert "not measured" in (done / "study.html").read_text()
    assert b"/Type3" not in (done / "curves.pdf").read_bytes()


def test_a_study_that_was_killed_does_only_what_is_left(done, tmp_path, monkeypatch, no_page):
    *kept, last = (done / "cases.jsonl").read_text().splitlines()
    written(tmp_path, "\n".join([*kept, last[:40]]), "cases.jsonl")
    cases = []
    monkeypatch.setattr(run, "run_case", lambda case: cases.append(case) or run_case(case))
    for _ in range(2):
        run.study(written(tmp_path, SMALL), tmp_path, jobs=1)
    assert [case.digest for case in cases] == [json.loads(last)["case"]]
    assert (tmp_path / "results.csv").read_text() == (done / "results.csv").read_text()


def test_other_results_are_kept(done, tmp_path):
    with pytest.raises(InputError, match="holds 4 cases that this study doesn't have"):
        run.study(written(tmp_path, SMALL.replace("99", "3")), done)
    written(tmp_path, "my,own\n1,2\n", "results.csv")
    with pytest.raises(InputError, match="kept even with --force"):
        run.study(tmp_path / "study.toml", tmp_path, force=True)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('"users.0.snir_db" = [1]', "snir_db: unknown key; did you mean sinr_db"),
        ('"users.1.sinr_db" = [1]', "1 is no entry of this list"),
        ('"array.elements" = [4, 0]', "array.elements = 0"),
        ('"array.elements.x" = [4]', "is a value, and has no keys"),
        ("codeword = [4]", "did you mean codewords"),
        ("codewords = [4, 4]", "given twice"),
        ("codewords = []", "the list is empty"),
        ('codewords = ["4"]', "--codewords is from 1"),
        ("max_outage = [2]", "--max-outage is a share"),
        ("time_limit_s = [2]", "applies only to benders"),
        ("seed = [1]", "above \\[vary\\]"),
        ('rig = ["real.toml"]', "is not the simulator"),
        (f"codewords = {list(range(1, 2000))}", "15,992 cases, and the limit is 10,000"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_is_refused_before_any_work(tmp_path, line, message):
    written(tmp_path, '[remote]\naddress = "tcp://127.0.0.1:1"\n', "real.toml")
    with pytest.raises(InputError, match=f"study.toml: .*{message}"):
        run.study(written(tmp_path, f"{SMALL}{line}\n"), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_keys_may_be_written_in_the_usual_ways(tmp_path):
    text = 'scenario = "lab-915"\nmethods = "DFT"\n[vary]\narray.elements = [6]\n'
    text += '"users[*].sinr_db" = 3\ndrift-db = [-30]\n'
    (case,) = load_cases(written(tmp_path, text))
    assert list(case.values) == ["array.elements", "users[*].sinr_db", "drift-db"]
    assert (case.scenario.array.elements, case.scenario.users[0].sinr_db) == (6, 3)
    assert case.options == {"max_outage": 0.01, "drift_db": -30}


def test_with_a_rig_a_case_is_sounded_and_scored_in_its_room(tmp_path):
    for loss_db in (0, 10):
        written(tmp_path, BOX.format(loss_db), f"{loss_db}.toml")
    text = 'scenario = "lab-915"\nmethods = ["dft"]\n[vary]\nrig = ["0.toml", "10.toml"]\n'
    cases = load_cases(written(tmp_path, text))
    with run._log_levels_restored():
        (_, plain), (_, lossy) = map(run_case, cases)
    assert plain.status == "ok"  # Unsounded, the walls would cost the user most reads.
    assert 0 < lossy.read < 0.7 * plain.read
    written(tmp_path, BOX.format(1), "0.toml")
    assert load_cases(tmp_path / "study.toml")[0].digest != cases[0].digest


def test_a_tracked_baseline_says_so_and_is_scored_with_its_users_beams(tmp_path):
    text = 'scenario = "lab-915"\nmethods = "zero-forcing"\n[vary]\ntracked = true\ncodewords = 8'
    (case,) = load_cases(written(tmp_path, text))
    with run._log_levels_restored():
        _, outcome = run_case(case)
    assert (case.name, outcome.status) == ("tracked zero-forcing", "ok")
    assert outcome.served > 0.7
    assert outcome.user_rate > 3.4


def test_error_bars_are_students_intervals():
    rows = [
        {"method": "a", "status": "ok", "read": x, "served": x, "outage": 0, "user_rate": 1}
        for x in (0.4, 0.5, 0.6)
    ]
    (point,) = points_of(rows, [])
    assert point.half_widths["served"] == pytest.approx(4.303 * 0.1 / 3**0.5, rel=1e-3)


@pytest.mark.heavy
def test_processes_and_a_cluster_give_the_same_files(done, cli):
    from distributed import LocalCluster

    written(Path(), SMALL)
    assert cli("study", "study.toml", "-o", "a", "--jobs", 2, "--json").json["cases"] == 8
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    ) as local:
        assert cli("study", "study.toml", "-o", "b", "--dask", local.scheduler_address).code == 0
        assert sum(worker.state.executed_count for worker in local.workers.values()) > 0
    for name in ("results.csv", "curves.svg"):
        assert len({Path(folder, name).read_bytes() for folder in (done, "a", "b")}) == 1
