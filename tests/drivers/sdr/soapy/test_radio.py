"""The driver through the real SoapySDR library. Only the emulator's module is ever loaded."""

import signal
import subprocess
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from lab import PROGRAM, await_ready, running, tags_at, wait_until, write_toml
from reader_ctl import check_rig
from reader_ctl.control.devices import Beams, Context, Dwell
from reader_ctl.control.regulation.limits import StatedLimits, resolve_limits
from reader_ctl.control.rig.emulation import Emulation
from reader_ctl.errors import DeviceError, InputError
from reader_ctl.files.tags import tags_csv
from reader_ctl_drivers.emulators.soapy import bench, build
from reader_ctl_drivers.emulators.soapy.usrp import RX, TX
from reader_ctl_drivers.sdr.soapy import controls
from reader_ctl_drivers.sdr.soapy.driver import ArraySettings, SoapyArray
from reader_ctl_drivers.sdr.soapy.library import Handle, Stream
from reader_ctl_drivers.sdr.soapy.settings import parse_args

pytestmark = pytest.mark.heavy

TAGS = tags_at((2, 90), (2, 80))
BROADSIDE = Beams(np.full((1, 4), 0.2 + 0j), np.zeros((1, 1, 4), complex))
DWELL = Dwell(0, 0, 1e-3, 915e6, 24)
SWEEP = ["sweep", "book.json", "-o", "run.db", "--rig", "rig.toml", "--tags", "tags.csv"]


@pytest.fixture
def usrp(lab, book, stack, tmp_path):
    running = stack.enter_context(bench(Emulation(lab, TAGS)))
    write_toml(tmp_path / "rig.toml", **running.tables)
    (tmp_path / "tags.csv").write_text(tags_csv(TAGS))
    book.save(tmp_path / "book.json")
    return running


@pytest.fixture
def connect(usrp, lab, stack):
    def start(context=None, **changes):
        table = usrp.tables["front_end"] | changes
        del table["driver"]
        start.last = array = SoapyArray(ArraySettings(**table), Path())
        stack.callback(array.close)
        array.open()
        array.prepare(context or Context(lab, TAGS))
        array.upload(BROADSIDE, 915e6)
        return array

    return start


def epcs_read(array):
    array.select(0)
    return {read.epc for read in array.read(DWELL)}


def test_the_rig_that_emulate_writes_keeps_the_contract_from_another_process(lab, tmp_path):
    (tmp_path / "tags.csv").write_text(tags_csv(TAGS))
    words = ["emulate", "lab-915", "--kind", "soapy", "--tags", "tags.csv", "--rig-out", "rig.toml"]
    with running(*words, cwd=tmp_path) as emulator:
        await_ready(emulator)
        check_rig(tmp_path / "rig.toml", lab, TAGS, transmit=True)


def test_the_watts_asked_for_are_on_the_air_and_the_settings_are_read_back(usrp, connect):
    array, antennas = connect(), usrp.radio.antennas
    assert antennas.radiated_w() == 0
    array.select(0)
    assert antennas.radiated_w() == pytest.approx(0.16, rel=0.01)
    state = array.snapshot()
    assert state["tx_lo_hz"] == state["rx_lo_hz"] == [915e6] * 4
    assert state["rx_antenna"] == ["RX2"] * 4
    assert (state["clock_source"], state["rx_dc_correction"]) == ("external", [None] * 4)
    assert not any(chain.cancels_dc for chain in usrp.radio.chains[RX])
    array.mute()
    assert antennas.radiated_w() == 0


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("late", "a late burst"),
        ("underflow", "a transmit underflow"),
        ("overflow", "a receive overflow"),
        ("lost-packet", "packets were lost"),
    ],
)
def test_a_stream_fault_is_repeated_or_an_error_and_never_a_missing_tag(
    usrp, connect, caplog, fault, cause
):
    array = connect()
    usrp.radio.faults[fault] = 1
    assert epcs_read(array) == {tag.epc for tag in TAGS}
    assert cause in caplog.text
    usrp.radio.faults[fault] = 99
    with pytest.raises(DeviceError, match=f"{cause}.*raise latency_ms"):
        epcs_read(array)


def test_a_host_that_starves_the_carrier_fails_the_dwell(usrp, connect):
    array = connect()
    array.select(0)
    usrp.radio.bursts.grace_s = -1
    wait_until(lambda: array.radio._loop_fault)
    with pytest.raises(DeviceError, match="underflow"):
        array.confirm()


def test_a_burst_that_is_really_late_is_sent_again_with_more_latency(connect, monkeypatch, caplog):
    array, write = connect(), Stream.write
    monkeypatch.setattr(Stream, "write", lambda *request: (time.sleep(0.03), write(*request))[1])
    assert epcs_read(array) == {tag.epc for tag in TAGS}
    assert "a late burst" in caplog.text


def test_a_burst_that_arrives_after_its_own_end_is_not_taken_for_sent(connect, monkeypatch):
    radio, write, delays_s = connect().radio, Stream.write, [0.3]

    def held(*request):
        time.sleep(delays_s.pop() if delays_s else 0)
        return write(*request)

    monkeypatch.setattr(Stream, "write", held)
    heard = radio.send(np.full((4, 4000), 0.2), -12, listen=True).capture()
    assert radio.stream_faults["late"] >= 1
    assert np.abs(heard[:, 2000:4000]).mean() > 10 * np.abs(heard[:, :400]).mean()


def test_each_retune_gives_new_phases_and_the_drivers_timed_one_repeats(usrp, connect):
    def turns():
        return np.array([chain.turn for way in (TX, RX) for chain in usrp.radio.chains[way]])

    table, seen = usrp.tables["front_end"], []
    handle = Handle(parse_args(table["args"]), Path(table["module"]))
    for _ in range(2):
        handle("setFrequency", TX, 1, 915e6, {})
        seen.append(turns()[1])
    handle("unmake")
    assert abs(seen[0] - seen[1]) > 0.1
    for frequency_hz in (916e6, 917e6, 916e6):
        array = connect()
        array.upload(BROADSIDE, frequency_hz)
        seen.append(turns())
        array.close()
    assert seen[2] == pytest.approx(seen[4])
    assert seen[2] != pytest.approx(seen[3])


def test_a_radio_whose_phases_do_not_repeat_refuses_an_earlier_calibration(connect, lab):
    array = connect(phase_repeats=False)
    context = replace(Context(lab, TAGS), conditions=array.conditions())
    array.close()
    with pytest.raises(InputError, match="new phases each time it is opened"):
        connect(context, phase_repeats=False)


def test_an_n310s_master_clock_works_or_is_named(usrp, connect):
    args = usrp.tables["front_end"]["args"] + ",master_clock_rate="
    array = connect(args=args + "122.88e6")
    assert array.radio.tx_rate_hz == 1_920_000
    assert epcs_read(array) == {tag.epc for tag in TAGS}
    array.close()
    with pytest.raises(InputError, match="Add a master_clock_rate"):
        connect(args=args + "125e6")


@pytest.mark.parametrize(
    ("fault", "keys", "cause"),
    [
        ("no-reference", {}, "Check the 10 MHz cable"),
        ("no-pps", {}, "Check the PPS cable"),
        ("", {"clock_source": "gpsdo"}, "clock_source: it has no gpsdo, but internal, external"),
        ("", {"rx_antenna": "LNAW"}, "rx_antenna: it has no LNAW"),
        ("", {"channels": [0, 4]}, "channels: it has 4"),
        ("", {"args": "driver=absent,serial=1"}, "no module for driver=absent"),
        ("", {"module": "absent.so"}, "absent.so cannot be loaded"),
    ],
)
def test_doctor_names_what_is_missing(cli, usrp, tmp_path, monkeypatch, fault, keys, cause):
    monkeypatch.setattr(controls, "_LOCK_S", 0.05)
    usrp.radio.faults[fault] = 1
    usrp.tables["front_end"] |= keys
    result = cli("doctor", "--rig", write_toml(tmp_path / "rig.toml", **usrp.tables))
    assert result.code == 1
    assert cause in result.out


def test_what_the_radio_coerces_or_cannot_lock_is_an_error(usrp, connect, monkeypatch):
    monkeypatch.setattr(controls, "_LOCK_S", 0.05)
    array = connect()
    with pytest.raises(DeviceError, match="reads 6000000000 after 7000000000 was set"):
        array.upload(BROADSIDE, 7e9)
    usrp.radio.faults["lo-unlocked"] = 1
    with pytest.raises(DeviceError, match="synthesizer of channel 0 does not lock"):
        array.upload(BROADSIDE, 915e6)


def test_a_missing_compiler_is_explained(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("CXX", str(tmp_path / "absent"))
    with pytest.raises(DeviceError, match=r"cannot be compiled.*libsoapysdr-dev"):
        build.built_module()


def at_least_gain(radio):
    return all(chain.gain_db == 0 for chain in radio.chains[TX])


def test_an_error_ends_the_sweep_silent(cli, usrp):
    usrp.radio.faults["overflow"] = 99
    result = cli(*SWEEP, "--transmit")
    assert result.code == 1
    assert "overflow" in result.err
    assert usrp.radio.antennas.radiated_w() == 0
    assert at_least_gain(usrp.radio)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_leaves_the_radio_silent(usrp, tmp_path, stop):
    radio = usrp.radio
    with subprocess.Popen(
        [*PROGRAM, *SWEEP, "--transmit", "--sweeps", "1000"],
        cwd=tmp_path,
        stderr=subprocess.DEVNULL,
        # A shell ignores Ctrl-C for what it runs in the background, and that is inherited.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as sweep:
        try:
            wait_until(lambda: radio.antennas.radiated_w() > 0.1)
            sweep.send_signal(stop)
            sweep.wait(60)
        finally:
            sweep.kill()
    if stop == signal.SIGKILL:  # It plays what it has queued, and then has nothing to send.
        wait_until(lambda: not radio.in_use)
        time.sleep(0.7)
    assert radio.antennas.radiated_w() == 0
    assert at_least_gain(radio) == (stop != signal.SIGKILL)


def test_a_lost_link_is_an_error_and_never_a_quiet_mute(lab):
    with bench(Emulation(lab, TAGS)) as usrp:
        table = {key: v for key, v in usrp.tables["front_end"].items() if key != "driver"}
        array = SoapyArray(ArraySettings(**table), Path())
        array.open()
        array.prepare(Context(lab, TAGS))
        array.upload(BROADSIDE, 915e6)
        array.select(0)
    for act in (array.mute, array.close):
        with pytest.raises(DeviceError, match="link to the radio is lost"):
            act()
    array.close()


def test_reading_the_time_waits_for_a_timed_retune_as_on_an_x310(usrp):
    table = usrp.tables["front_end"]
    handle = Handle(parse_args(table["args"]), Path(table["module"]))
    due_ns = handle("getHardwareTime", "") + 200_000_000
    handle("setCommandTime", due_ns, "")
    handle("setFrequency", TX, 0, 915e6, {})
    handle("setCommandTime", 0, "")
    assert handle("getHardwareTime", "") >= due_ns
    handle("unmake")


def test_what_cannot_keep_its_phases_is_refused_with_the_remedy(usrp, connect):
    args = usrp.tables["front_end"]["args"].removesuffix(",dboard_clock_rate=20e6")
    for keys, remedy in (
        ({"args": args}, "Add dboard_clock_rate=20e6"),
        ({"clock_source": None}, "motherboards would drift apart"),
        ({"time_source": "internal"}, "motherboards would drift apart"),
    ):
        with pytest.raises(InputError, match=remedy):
            connect(**keys)
        connect.last.close()


@pytest.mark.parametrize(
    ("region", "frequency_hz", "offset_hz"),
    [("fcc-902", 915e6, 2.5e6), ("fcc-902", 927e6, -2.5e6), ("etsi-866", 866.3e6, 0)],
)
def test_the_lo_lies_off_the_carrier_where_the_jurisdiction_has_room(
    usrp, connect, lab, region, frequency_hz, offset_hz
):
    array = connect(Context(lab, TAGS, limits=resolve_limits(StatedLimits(region=region), "")))
    array.upload(BROADSIDE, frequency_hz)
    for chain in (*usrp.radio.chains[TX], *usrp.radio.chains[RX]):
        assert chain.lo_hz == pytest.approx(frequency_hz + offset_hz, abs=7e3)
        assert chain.frequency_hz == pytest.approx(frequency_hz)


def test_doctor_leaves_the_transmitters_untuned_as_a_b210_would_calibrate(cli, usrp):
    assert cli("doctor", "--rig", "rig.toml").code == 0
    assert {chain.frequency_hz for chain in usrp.radio.chains[RX]} == {915e6}
    assert {chain.frequency_hz for chain in usrp.radio.chains[TX]} == {1e9}
