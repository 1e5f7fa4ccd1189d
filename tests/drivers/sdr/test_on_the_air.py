"""What both radios may put on the emulated air, and what the real ones' traits must not cost."""

import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

from air_meter import metered, sdr_bench
from lab import PROGRAM, steered, tags_at, wait_until, write_toml
from metered_device import longest_stretch_s, most_on_a_channel_s
from reader_ctl.control.rig.emulation import Emulation
from reader_ctl.files.tags import tags_csv
from reader_ctl.runs.run import load_run
from reader_ctl_drivers.emulators import soapy

TAGS = tags_at((2, 85))
RIG = ("--rig", "rig.toml")
SWEEP = ("sweep", "book.json", "-o", "run.db", "--tags", "tags.csv", *RIG)
KINDS = ["fmcomms5", pytest.param("soapy", marks=pytest.mark.heavy)]


@pytest.fixture(autouse=True)
def files(libiio, lab, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    steered(lab, 1).save(tmp_path / "book.json")
    (tmp_path / "tags.csv").write_text(tags_csv(TAGS))


def write_plan(**keys):
    write_toml(Path("plan.toml"), codebook="book.json", rig="rig.toml", tags="tags.csv", **keys)


@pytest.mark.heavy
@pytest.mark.parametrize("kind", KINDS)
def test_no_command_radiates_without_permission(cli, lab, stack, kind):
    tables, antennas = stack.enter_context(sdr_bench(kind, Emulation(lab, TAGS)))
    write_toml(Path("rig.toml"), emulated=True, **tables)
    write_plan()
    booted_w, emitted = antennas.radiated_w(), []
    antennas.listeners.append(emitted.append)
    assert cli("doctor", "--plan", "plan.toml").code == 0
    # Until the first mute, the tone that a board boots with can only get weaker.
    for emission in emitted:
        assert emission.signal.loops
        assert (np.abs(emission.signal.samples) ** 2).mean(axis=1).sum() <= booted_w
    emitted.clear()
    for words, code in (
        (("level", "lab-915", *RIG, "--receive-dbm", -30), 1),
        (("level", "lab-915", *RIG), 2),
        (SWEEP, 2),
        (("campaign", "plan.toml", "-o", "other.db"), 2),
        (("sound", "lab-915", *RIG, "-o", "sounding.json"), 2),
        (("calibrate", "lab-915", *RIG, "--tags", "tags.csv", "-o", "cal.json"), 2),
        (("selftest", "lab-915", *RIG, "-o", "bundle.zip"), 2),
    ):
        assert cli(*words).code == code, words
    assert not any(emission.signal.samples.any() or emission.stray_w for emission in emitted)


def test_each_chip_calibrates_once_in_the_band_and_a_probe_never(testbed, book):
    bed = testbed()
    array = bed.array()
    for device in (array, bed.probe()):
        device.self_test()
    assert not any(chip.calibrations_hz for chip in bed.bench.board.chips)
    for frequency_hz in (915e6, 916e6):
        array.upload(book.beams, frequency_hz)
        array.select(0)
    assert [chip.calibrations_hz for chip in bed.bench.board.chips] == [[915e6], [915e6]]
    (pluto,) = bed.bench.plutos
    assert (pluto.chip.calibrations_hz, pluto.chip.lo_hz["tx"]) == ([], 2.45e9)


def test_a_plain_script_does_set_off_calibration_bursts(testbed):
    import adi

    bed, bursts = testbed(), []
    bed.bench.board.listeners.append(lambda e: e.is_calibration and bursts.append(e))
    sdr = adi.FMComms5(uri=bed.bench.table["uri"])
    sdr.tx_hardwaregain_chan0 = -89.75
    sdr.tx_lo = 915_000_000
    sdr.tx_rf_bandwidth = 2_000_000
    assert len(bursts) == 2
    assert abs(bursts[0].signal.samples[0, 0]) ** 2 > 0.1


@pytest.mark.parametrize("kind", KINDS)
def test_doctor_fails_on_an_unlocked_lo(cli, lab, stack, monkeypatch, kind):
    monkeypatch.setattr("reader_ctl_drivers.sdr.soapy.controls._LOCK_S", 0.05)
    tables, _ = stack.enter_context(sdr_bench(kind, Emulation(lab, TAGS, faults=("lo-unlocked",))))
    result = cli("doctor", "--rig", write_toml(Path("rig.toml"), **tables))
    assert result.code == 1
    assert "does not lock" in result.out


@pytest.mark.heavy
@pytest.mark.parametrize("kind", ["fmcomms5", "soapy"])
@pytest.mark.parametrize("region", ["fcc-902", "etsi-866"])
def test_a_stopped_process_does_not_overstay(lab, tmp_path, kind, region):
    if region == "fcc-902":
        hops = {"frequencies_mhz": (902.75 + np.arange(50) / 2).tolist(), "shuffle": True}
        plan, sending_s = hops | {"dwell_ms": 330}, 0.1
    else:
        lab = lab.changed(array={"frequency_mhz": 866.3})
        plan, sending_s = {"dwell_ms": 3900}, 2.5
    steered(lab, 1).save(tmp_path / "book.json", force=True)
    write_plan(reconnect_s=0, **plan)
    with metered(kind, Emulation(lab, TAGS)) as meter:
        write_toml(Path("rig.toml"), limits={"region": region}, front_end=meter.tables["front_end"])
        command = [*PROGRAM, "campaign", "plan.toml", "-o", "run.db", "--transmit"]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as host:
            try:
                wait_until(lambda: meter.signals)
                for wait_s, sent in ((sending_s, signal.SIGSTOP), (2, signal.SIGCONT)):
                    time.sleep(wait_s)
                    host.send_signal(sent)
                time.sleep(0.5)
            finally:
                host.kill()
    if region == "fcc-902":
        assert 0 < most_on_a_channel_s(20, 250e3, meter.bursts) <= 0.4
    else:
        assert 0 < longest_stretch_s(0.1, meter.bursts) <= 4


@pytest.mark.heavy
def test_lo_leakage_costs_the_user_nothing_unless_the_carrier_is_on_the_lo(cli, lab, book):
    book.save(Path("book.json"), force=True)

    def sinr_db(*faults, **keys):
        with soapy.bench(Emulation(lab, TAGS, faults=faults)) as usrp:
            usrp.tables["front_end"] |= keys
            write_toml(Path("rig.toml"), emulated=True, **usrp.tables)
            assert cli(*SWEEP, "--transmit", "--dwell-ms", 10, "--force").code == 0
            assert usrp.radio.gain_changes_on_air == 0
        return np.nanmedian(load_run(Path("run.db")).user_sinr_db)

    healthy_db = sinr_db()
    assert sinr_db("lo-leakage=-30") > healthy_db - 1
    assert sinr_db("lo-leakage=-40", lo_offset_mhz=0) < healthy_db - 6
