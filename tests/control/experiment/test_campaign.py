import multiprocessing
import random
import resource
import signal
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pandas as pd
import pytest

from bench_device import radiating
from lab import running, simulator, steered, tags_at, wait_until, write_toml
from reader_ctl import DeviceError, InputError, campaign, load_reads, report
from reader_ctl.files.tags import tags_csv
from reader_ctl.runs.lock import is_being_written, writing
from reader_ctl.runs.run import load_run


def plan(folder, **keys):
    for name, count in (("a.json", 6), ("b.json", 4)):
        steered("paper-hardware", count).save(folder / name, force=True)
    (folder / "tags.csv").write_text(tags_csv(tags_at((2, 50), (3, 80), (5, 100), (4, 20))))
    return write_toml(folder / "plan.toml", **{"codebook": "a.json", "tags": "tags.csv", **keys})


def logged(run):
    if not run.exists():
        return 0
    with closing(sqlite3.connect(f"file:{run}?mode=ro", uri=True)) as database:
        return database.execute("SELECT count(*) FROM dwells").fetchone()[0]


def test_a_plan_covers_each_combination_in_seeded_order(tmp_path):
    keys = {"codebook": ["a.json", "b.json"], "sweeps": 2, "shuffle": True}
    keys |= {"power_offsets_db": [0, -3], "frequencies_mhz": [2400, 2450]}
    orders = []
    for name, seed in (("x", 1), ("y", 1), ("z", 2)):
        assert campaign(plan(tmp_path, seed=seed, **keys), tmp_path / name).dwells == 80
        orders.append(load_run(tmp_path / name).sweeps)
    assert orders[0] == orders[1] != orders[2]
    assert len(set(orders[0])) == 16
    by_offset = load_reads(tmp_path / "x").groupby("power_offset_db").power_dbm.mean()
    assert by_offset[0] - by_offset[-3] == pytest.approx(3, abs=0.02)


@pytest.mark.heavy
@pytest.mark.parametrize(("session", "kills"), [(0, 50), (1, 4)])
def test_killed_at_random_moments_it_ends_as_if_never_stopped(tmp_path, session, kills):
    simulator(tmp_path, {"session": session, "target": "single"}, fading_k_db=10)
    path = plan(
        tmp_path, rig="rig.toml", sweeps=6 * kills, power_offsets_db=[0, -4], shuffle=True, seed=5
    )
    run, rng = tmp_path / "killed.db", random.Random(0)
    total = campaign(path, tmp_path / "whole.db").dwells
    # A fork server saves each victim the second that importing takes.
    processes = multiprocessing.get_context("forkserver")
    processes.set_forkserver_preload(
        ["reader_ctl.control.experiment.campaign", "reader_ctl_drivers.sim.driver"]
    )
    for kill in range(kills):
        before = logged(run)
        victim = processes.Process(target=campaign, args=(path, run), kwargs={"resume": True})
        victim.start()
        if kill % 3:  # The others die while starting up.
            while victim.is_alive() and logged(run) == before:
                time.sleep(0.0005)
        time.sleep(rng.uniform(0, 0.002 if kill % 3 else 0.02))
        victim.kill()
        victim.join()
        assert victim.exitcode in (-signal.SIGKILL, 0)
    assert campaign(path, run, resume=True).gaps >= kills // 4
    whole, killed = (load_run(tmp_path / name).dwells for name in ("whole.db", "killed.db"))
    assert len(killed) == total
    pd.testing.assert_frame_equal(
        killed[["id", "sweep", "codeword"]], whole[["id", "sweep", "codeword"]]
    )
    whole, killed = (load_reads(tmp_path / name) for name in ("whole.db", "killed.db"))
    pd.testing.assert_frame_equal(killed.drop(columns="time"), whole.drop(columns="time"))


def test_resume_refuses_a_changed_plan_and_names_the_change(tmp_path):
    run = tmp_path / "r.db"
    campaign(plan(tmp_path), run)
    assert campaign(plan(tmp_path, reconnect_s=5), run, resume=True).dwells == 6
    with pytest.raises(InputError, match="dwell_ms changed"):
        campaign(plan(tmp_path, dwell_ms=20), run, resume=True)
    path = plan(tmp_path)
    (tmp_path / "tags.csv").write_text(tags_csv(tags_at((2, 51))))
    with pytest.raises(InputError, match="tags changed"):
        campaign(path, run, resume=True)


def test_one_writer_at_a_time_and_a_report_meanwhile(tmp_path):
    simulator(tmp_path, {"real_time": True})
    path, run = plan(tmp_path, rig="rig.toml", sweeps=5000, dwell_ms=30), tmp_path / "r.db"
    with running("campaign", path, "-o", run) as first:
        assert "at least 15 min" in first.stderr.readline()
        wait_until(lambda: logged(run) > 6)
        for options in ({"resume": True}, {"force": True}):
            with pytest.raises(InputError, match="another process is writing"):
                campaign(path, run, **options)
        meanwhile = report(run)
        assert meanwhile["run"]["status"] == "running"
        wait_until(lambda: logged(run) > meanwhile["run"]["dwells"])
    assert load_run(run).status == "killed"


def test_a_fault_becomes_a_gap_and_not_a_miss(bench, tmp_path):
    path = plan(tmp_path, rig=bench(fail_at=[2, 4]).name, dwell_ms=1)
    assert campaign(path, tmp_path / "r.db", transmit=True).reads == 6
    found = report(tmp_path / "r.db")
    assert [gap["cause"] for gap in found["run"]["gaps"]] == ["bench: cable pulled"] * 2
    assert all(gap["duration_s"] >= 0.2 for gap in found["run"]["gaps"])
    assert {row["dwells"] for row in found["read_rates"]} == {1}


def test_reconnecting_has_its_bound(bench, tmp_path):
    path = plan(tmp_path, rig=bench(fail_at=[2], stays_away=True).name, dwell_ms=1, reconnect_s=0.5)
    with pytest.raises(DeviceError, match=r"no answer \(gave up after 0.5 s\)"):
        campaign(path, tmp_path / "r.db", transmit=True)
    assert not radiating(tmp_path)
    bench()
    assert campaign(path, tmp_path / "r.db", transmit=True, resume=True).reads == 6


def test_a_full_disk_stops_the_run_muted_and_readable(bench, tmp_path):
    path, run = plan(tmp_path, rig=bench().name, dwell_ms=0.1, sweeps=100), tmp_path / "r.db"

    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, 400_000))

    with running("campaign", path, "-o", run, "--transmit", preexec_fn=small_disk) as process:
        assert process.wait(60) == 1
        assert "cannot be written" in process.stderr.read()
    assert not radiating(tmp_path)
    assert 0 < len(load_reads(run)) < 600
    assert campaign(path, run, resume=True, transmit=True).reads == 600


def test_an_oversized_plan_is_refused_at_once(tmp_path):
    with pytest.raises(InputError, match="at most 10,000,000 dwells"):
        campaign(plan(tmp_path, sweeps=1_000_000, power_offsets_db=[0, -1]), tmp_path / "r.db")


def test_a_mute_that_fails_before_reconnecting_is_told(bench, tmp_path, caplog):
    rig = bench(fail_at=[2], stays_away=True, deaf_to_mute=True)
    path = plan(tmp_path, rig=rig.name, dwell_ms=1, reconnect_s=0.3)
    with pytest.raises(DeviceError, match="gave up"):
        campaign(path, tmp_path / "r.db", transmit=True)
    assert caplog.text.count("may still be transmitting") == 1


def test_one_outage_is_one_gap_however_often_it_is_resumed(bench, tmp_path):
    for fail_at in (0, 2):
        run = tmp_path / f"{fail_at}.db"
        rig = bench(fail_at=[fail_at], stays_away=True)
        path = plan(tmp_path, rig=rig.name, dwell_ms=1, reconnect_s=0.01)
        for _ in range(2):
            with pytest.raises(DeviceError, match="gave up"):
                campaign(path, run, transmit=True, resume=True)
        bench()
        assert campaign(path, run, transmit=True, resume=True).gaps == 1
        assert all(event.end_s for event in load_run(run).events if event.kind == "gap")


def test_a_writer_that_waited_for_the_lock_really_holds_it(tmp_path):
    run = tmp_path / "r.db"

    def second():
        with suppress(InputError), writing(run):  # On a loaded machine it may give up waiting.
            time.sleep(0.05)
            return is_being_written(run)
        return True

    with ThreadPoolExecutor() as pool:
        with writing(run):
            held = pool.submit(second)
            time.sleep(0.05)
        assert held.result()
    assert not list(tmp_path.iterdir())
