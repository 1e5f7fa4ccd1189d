import signal

import numpy as np
import pytest

from bench_device import calls, radiating
from lab import running, steered, tags_at, wait_until, write_toml
from reader_ctl import InputError, calibrate, load_scenario, sweep
from reader_ctl.analysis.calibration.result import Calibration
from reader_ctl.control.devices import Context
from reader_ctl.control.regulation.airtime import Airtime
from reader_ctl.control.regulation.limits import StatedLimits, resolve_limits
from reader_ctl.control.regulation.power import check_beams
from reader_ctl.control.rig.connect import load_rig
from reader_ctl.model.beams import Beams
from reader_ctl.runs.run import load_run

SWEEP = ("sweep", "b.json", "-o", "r.db", "--rig", "bench.toml", "--dwell-ms", 1)


def book(path="b.json", **array):
    steered(load_scenario("lab-915").changed(array=array), 4).save(path)


def limits(region, **stated):
    return resolve_limits(StatedLimits(region=region, **stated), "rig")


def test_nothing_is_touched_without_transmit(cli, bench, tmp_path):
    bench(), book()
    result = cli(*SWEEP)
    assert result.code == 2
    assert "--transmit" in result.err
    assert not calls(tmp_path)
    assert not (tmp_path / "r.db").exists()


def test_the_rig_itself_refuses_without_permission_and_beyond_limits(bench, tmp_path):
    made = steered("lab-915")
    for transmit, beams, message in (
        (False, made.beams, "--transmit"),
        (True, made.beams.scaled(9), "allows"),
    ):
        rig = load_rig(bench(), transmit=transmit)
        rig.prepare(Context(made.scenario))
        with pytest.raises(InputError, match=message):
            rig.upload(beams, 915e6)
        with pytest.raises(InputError, match="not been uploaded"):
            rig.dwell(0, 0, 0.01)
    assert not calls(tmp_path)


def test_a_real_rig_must_name_its_region(bench, tmp_path):
    with pytest.raises(InputError, match="must name its region"):
        load_rig(write_toml(tmp_path / "rig.toml", front_end={"driver": "bench"}))
    with pytest.raises(InputError, match="state max_conducted_dbm"):
        load_rig(bench({"region": "shielded"}))


@pytest.mark.parametrize(
    ("stated", "array", "message"),
    [
        ({"region": "fcc-902"}, {"power_dbm": 31}, "31.00 dBm conducted.* allows 30.00.* by 1 dB"),
        ({"region": "fcc-902"}, {"power_dbm": 29}, r"37\.\d\d dBm EIRP.* allows 36.00"),
        ({"region": "fcc-902", "max_conducted_dbm": 40}, {"power_dbm": 31}, "allows 30.00"),
        ({"region": "fcc-902", "element_gain_dbi": 9}, {}, "EIRP"),
        ({"region": "fcc-902"}, {}, "uses 1 channel.* hopping over 50"),
        ({"region": "etsi-866"}, {}, "915 MHz is outside etsi-866"),
        ({"region": "fcc-2400"}, {"frequency_mhz": 2440, "power_dbm": 30}, r"allows 29\.\d\d"),
    ],
)
def test_beyond_the_limits_nothing_is_uploaded(bench, tmp_path, stated, array, message):
    book(tmp_path / "b.json", **array)
    with pytest.raises(InputError, match=message):
        sweep(
            tmp_path / "b.json",
            tmp_path / "r.db",
            rig=bench(stated),
            transmit=True,
            tags=tags_at((2, 90)),
        )
    assert "upload" not in calls(tmp_path)


def test_a_search_for_unknown_tags_needs_a_hopping_reader_in_the_fcc_band(cli, bench):
    bench({"region": "fcc-902"}), book()
    assert "could overstay" in cli(*SWEEP, "--transmit").err


def test_a_reader_that_hops_may_use_the_fcc_band(cli, bench):
    bench({"region": "fcc-902"}, hops=True), book()
    assert cli(*SWEEP, "--transmit").code == 0


def test_etsi_limits_a_wide_beam():
    array = load_scenario("lab-915").changed(array={"frequency_mhz": 866.3}).array
    narrow = Beams(np.full((1, 4), 0.3, complex), np.zeros((1, 0, 4)))
    check_beams(limits("etsi-866"), [array], narrow)
    with pytest.raises(InputError, match=r"360° wide at 1.22 W ERP.* allows 90°"):
        check_beams(limits("etsi-866"), [array], Beams(np.eye(1, 4, dtype=complex), narrow.comm))


def test_etsi_gets_its_rests():
    airtime, now_s, stretches_s = Airtime(limits("etsi-866"), False, 200e3, False), 0, [0]
    for _ in range(100):
        if rest_s := airtime.rest_before_s(now_s, 0.3, 866.3e6):
            assert rest_s >= 0.1
            stretches_s.append(0)
        airtime.spent(now_s + rest_s, now_s := now_s + rest_s + 0.3, 866.3e6, 0.3)
        stretches_s[-1] += 0.3
    assert 3 < max(stretches_s) <= 4
    with pytest.raises(InputError, match="allows 4 s"):
        airtime.rest_before_s(now_s, 5, 866.3e6)


def test_a_channel_is_free_again_after_the_fcc_window():
    airtime = Airtime(limits("fcc-902"), False, 500e3, False)
    airtime.spent(0, 0.3, 915e6, 0.3)
    assert airtime.rest_before_s(1, 0.3, 916e6) == 0
    with pytest.raises(InputError, match=r"0\.60 s on 915 MHz"):
        airtime.rest_before_s(10, 0.3, 915e6)
    assert airtime.rest_before_s(21, 0.3, 915e6) == 0


def test_a_calibration_cannot_lift_the_power_over_the_limit(cli, bench, tmp_path):
    bench({"region": "licensed", "max_conducted_dbm": 25}), book()
    Calibration(frequency_mhz=915, gain_db=[-6] * 4, phase_deg=[0] * 4).save("c.json")
    assert cli(*SWEEP, "--transmit", "--calibration", "c.json").code == 0
    np.testing.assert_allclose(load_run(tmp_path / "r.db").dwells.power_dbm, 25, atol=0.2)


@pytest.mark.parametrize(
    ("settings", "code", "status", "dwells"),
    [
        ({}, 0, "completed", 4),
        ({"fail_at": [2]}, 1, "failed", 2),
        ({"crash_at": 1}, 1, "failed", 1),
    ],
)
def test_every_ending_is_muted_and_recorded(cli, bench, tmp_path, settings, code, status, dwells):
    bench(**settings), book()
    result = cli(*SWEEP, "--transmit")
    run = load_run(tmp_path / "r.db")
    assert (result.code, run.status, len(run.dwells), len(run.reads)) == (
        code,
        status,
        dwells,
        dwells,
    )
    assert "Traceback" not in result.err
    assert not radiating(tmp_path)


def test_a_mute_that_fails_is_told(cli, bench):
    bench(deaf_to_mute=True), book()
    result = cli(*SWEEP, "--transmit")
    assert result.code == 1
    assert "may still be transmitting" in result.err


@pytest.mark.parametrize(
    "number", [pytest.param(signal.SIGINT, marks=pytest.mark.heavy), signal.SIGTERM]
)
def test_a_signal_mutes(bench, tmp_path, number):
    bench(), book(tmp_path / "b.json")

    def as_in_a_terminal():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    words = (*SWEEP[:-1], 50_000, "--transmit")
    with running(*words, cwd=tmp_path, preexec_fn=as_in_a_terminal) as process:
        wait_until(lambda: radiating(tmp_path))
        process.send_signal(number)
        assert process.wait(30) == 130
    assert not radiating(tmp_path)
    assert load_run(tmp_path / "r.db").status == "interrupted"


def test_doctor_checks_a_plan_without_transmitting(cli, bench, tmp_path):
    bench(), book()
    for offset_db, ok in ((0, True), (9, False)):
        write_toml(
            tmp_path / "p.toml", codebook="b.json", rig="bench.toml", power_offsets_db=offset_db
        )
        result = cli("doctor", "--plan", "p.toml")
        assert (result.code == 0, "FAIL" not in result.out) == (ok, ok)
    assert set(calls(tmp_path)) == {"open", "mute", "close"}


def test_wide_calibration_beams_are_turned_down_for_etsi(tmp_path):
    scenario = load_scenario("lab-915").changed(array={"frequency_mhz": 866.3, "power_dbm": 28})
    rig = write_toml(
        tmp_path / "rig.toml", limits={"region": "etsi-866"}, front_end={"driver": "sim"}
    )
    tags = tags_at((2, 30), (3, 80), (2.5, 150))
    assert calibrate(scenario, tags, rig=rig, dwells=100).dwells == 100


@pytest.mark.parametrize("weight", [np.nan, 1e200])
def test_a_power_that_is_no_number_passes_no_limit(weight):
    array = load_scenario("paper").array
    beams = Beams(np.full((1, array.elements), weight, complex), np.zeros((1, 0, array.elements)))
    with np.errstate(all="ignore"), pytest.raises(InputError, match="not a finite"):
        check_beams(limits("fcc-2400"), [array], beams)


def test_ctrl_z_does_not_freeze_a_beam_on_the_air(bench, tmp_path):
    bench(), book(tmp_path / "b.json")
    with running(*SWEEP[:-1], 200, "--transmit", cwd=tmp_path, process_group=0) as process:
        wait_until(lambda: "select" in calls(tmp_path))
        process.send_signal(signal.SIGTSTP)
        wait_until(lambda: "close" in calls(tmp_path), timeout_s=10)
    assert not radiating(tmp_path)
