import subprocess
import sys

import pytest

from reader_ctl import DeviceError, campaign, sweep
from reader_ctl.runs.run import load_run
from reader_ctl_drivers.llrp import dwells, timing

QUICK = {"reader": {"timeout_s": 0.6}, "front_end": {"timeout_s": 0.6, "watchdog_s": 0.6}}


def placed_rightly(run, tags):
    codewords = run.dwells.codeword[run.reads.dwell]
    return [tags[codeword].epc for codeword in codewords] == list(run.reads.epc)


@pytest.mark.parametrize(
    ("kind", "fault", "complaint"),
    [
        ("llrp", "drop", "dropped the connection"),
        pytest.param("llrp", "silent", "silent for|did not answer", marks=pytest.mark.heavy),
        ("llrp", "corrupt", "not LLRP"),
        ("llrp", "overheat", "temperature too high"),
        ("llrp", "no-antenna", "no antenna on port 1"),
        pytest.param("mercury", "silent", "does not answer", marks=pytest.mark.heavy),
        ("mercury", "unplug", "unplugged"),
        ("mercury", "overheat", "too hot"),
        ("mercury", "no-antenna", "finds no antenna"),
        pytest.param("m100", "silent", "does not answer", marks=pytest.mark.heavy),
        pytest.param("m100", "unplug", "unplugged", marks=pytest.mark.heavy),
        pytest.param("mercury", "board-unplug", "board .* unplugged", marks=pytest.mark.heavy),
        pytest.param(
            "mercury", "board-silent", "board .* does not answer", marks=pytest.mark.heavy
        ),
        ("mercury", "board-reset", "restarted"),
    ],
)
def test_a_fault_ends_a_sweep_muted_with_earlier_reads_kept(
    bench, eventually, monkeypatch, tmp_path, kind, fault, complaint
):
    for module in (dwells, timing):  # A reader that is cut off stops this long after its dwell.
        monkeypatch.setattr(module, "OVERRUN_S", 0.2)
    rig = bench(kind, fault, **QUICK if "silent" in fault or "board" in fault else {})
    with pytest.raises(DeviceError, match=complaint):
        sweep(rig.book, tmp_path / "run.db", rig=rig.path, sweeps=3, dwell_ms=40, transmit=True)
    if fault.startswith("board"):
        eventually(lambda: not rig.air.board_is_open)
    assert not rig.air.board_is_open
    eventually(lambda: not rig.air.reader_is_on)
    run = load_run(tmp_path / "run.db")
    assert run.status == "failed"
    assert len(run.dwells) >= 3
    assert len(run.reads)
    assert placed_rightly(run, rig.tags)


@pytest.mark.parametrize(
    ("kind", "fault"),
    [
        *(("llrp", f) for f in ("stale-rospec", "wrong-clock@0", "split", "no-stop-trigger")),
        *(("llrp", f) for f in ("intruder", "no-rospec-id", "board-split", "board-corrupt")),
        *(("mercury", f) for f in ("streaming", "wrong-clock@0", "split", "corrupt")),
        *(("m100", f) for f in ("streaming", "late-report@0", "split", "corrupt")),
    ],
)
def test_a_fault_that_is_ridden_out_moves_no_read(bench, kind, fault):
    rig = bench(kind, fault, **QUICK if "corrupt" in fault else {})
    logs = rig.sweep(6)
    assert all(read.dwell is not None for read in rig.check_placed(logs))
    assert logs[4].reads or logs[5].reads
    assert not rig.air.reader_is_on


@pytest.mark.parametrize(
    ("kind", "fault"),
    [
        ("llrp", "drop"),
        pytest.param("mercury", "overheat", marks=pytest.mark.heavy),
        pytest.param("m100", "unplug", marks=pytest.mark.heavy),
        pytest.param("llrp", "board-reset", marks=pytest.mark.heavy),
    ],
)
def test_a_campaign_reconnects_and_logs_every_dwell(bench, brief_faults, tmp_path, kind, fault):
    rig = bench(kind, fault)
    rig.book.save(tmp_path / "book.json")
    plan = tmp_path / "plan.toml"
    plan.write_text('codebook = "book.json"\nrig = "rig.toml"\nsweeps = 2\ndwell_ms = 30\n')
    summary = campaign(plan, tmp_path / "run.db", transmit=True)
    run = load_run(summary.run)
    assert (summary.dwells, summary.gaps) == (8, 1)
    assert run.reads.dwell.max() > 4
    assert placed_rightly(run, rig.tags)


@pytest.mark.parametrize("kind", ["llrp", "mercury", "m100"])
def test_ctrl_c_within_a_dwell_leaves_reader_and_board_off(bench, eventually, monkeypatch, kind):
    virtual = bench(kind)
    rig = virtual.rig()
    reader = rig.parts.reader
    if kind == "llrp":
        link, step = reader._link, "_receive"
    else:
        link, step = reader._module.line, "_read_waiting"
    undisturbed = getattr(link, step)

    def interrupted(*args, **kwargs):
        if virtual.air.reader_is_on:
            monkeypatch.setattr(link, step, undisturbed)
            raise KeyboardInterrupt
        return undisturbed(*args, **kwargs)

    monkeypatch.setattr(link, step, interrupted)
    with pytest.raises(KeyboardInterrupt):
        rig.dwell(0, 0, 0.3 if kind == "mercury" else 50)  # Its timed read is waited out.
    assert virtual.air.board_is_open
    rig.mute()
    assert not virtual.air.board_is_open
    eventually(lambda: not virtual.air.reader_is_on)


@pytest.mark.heavy
def test_after_sigkill_board_and_reader_stop_by_themselves(bench, eventually, tmp_path):
    rig = bench("llrp", front_end={"watchdog_s": 0.6})
    rig.book.save(tmp_path / "book.json")
    words = "sweep book.json --rig rig.toml -o run.db --sweeps 100 --dwell-ms 300 --transmit"
    with subprocess.Popen(
        [sys.executable, "-m", "reader_ctl", *words.split()], cwd=tmp_path
    ) as host:
        while not (rig.air.reader_is_on and rig.air.board_is_open):
            with pytest.raises(subprocess.TimeoutExpired):
                host.wait(0.02)
        host.kill()
    eventually(lambda: not rig.air.board_is_open and not rig.air.reader_is_on)


@pytest.mark.parametrize(("kind", "fault"), [("llrp", "stale-rospec"), ("m100", "streaming")])
def test_opening_stops_a_reader_that_was_left_transmitting(bench, kind, fault):
    virtual = bench(kind, fault)
    assert virtual.air.reader_is_on
    virtual.rig(upload=False).open()
    assert not virtual.air.reader_is_on


@pytest.mark.parametrize(
    ("kind", "complaint"),
    [("llrp", "another client holds"), ("m100", "reader: .* another program holds")],
)
def test_a_second_client_is_turned_away_and_the_first_goes_on(bench, kind, complaint):
    virtual = bench(kind)
    first = virtual.rig()
    with pytest.raises(DeviceError, match=complaint):
        virtual.rig()
    assert first.dwell(0, 0, 0.08).reads


@pytest.mark.parametrize("kind", ["llrp", "mercury", "m100"])
def test_mute_and_close_are_safe_at_any_time(bench, kind):
    virtual = bench(kind)
    rig = virtual.rig(upload=False)
    for step in (rig.mute, rig.close, rig.open, rig.open, rig.mute, rig.close, rig.close, rig.mute):
        step()
        assert not virtual.air.board_is_open
        assert not virtual.air.reader_is_on
