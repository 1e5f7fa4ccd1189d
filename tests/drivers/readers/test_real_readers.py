"""Slow requests, bursts, RF modes and the vendors' own ways."""

import numpy as np
import pytest

from reader_ctl import InputError
from reader_ctl.control.devices import Context
from reader_ctl.control.selftest.bench import Bench, Evidence
from reader_ctl.model.front_end import peak_eirp_w
from reader_ctl_drivers.emulators.llrp.reader import VirtualLlrpReader
from reader_ctl_drivers.emulators.llrp.wire import Message
from reader_ctl_drivers.llrp.placement import Placement
from reader_ctl_drivers.mercury.protocol import Op
from reader_ctl_drivers.reader_bench import ReaderBenchTest
from reader_ctl_drivers.serial_line import SerialLine


@pytest.fixture
def requests(monkeypatch):
    kinds, obey = [], VirtualLlrpReader._obey
    monkeypatch.setattr(
        VirtualLlrpReader, "_obey", lambda s, kind, body: kinds.append(kind) or obey(s, kind, body)
    )
    return kinds


def prepared(virtual):
    rig = virtual.rig(upload=False)
    rig.open()
    return rig.prepare(Context(virtual.book.scenario))


def sweep_ports(rig, sweeps):
    return [rig.dwell(n, n % 4, 0.03, following=3 - n % 4) for n in range(4 * sweeps)]


def test_a_slow_reader_gets_one_request_for_a_sweep_of_ports(bench, requests):
    virtual = bench("llrp", "latency=4", ports=True)
    rig = virtual.rig()
    requests.clear()
    logs = sweep_ports(rig, 3)
    assert requests == [Message.ADD_ROSPEC, Message.ENABLE_ROSPEC, *3 * [Message.START_ROSPEC]]
    assert all(read.antenna == 1 + read.dwell % 4 for read in virtual.check_complete(logs))
    assert not virtual.air.reader_is_on
    rig.close()
    assert requests[-1] == Message.DELETE_ROSPEC


def test_a_slow_reader_behind_a_board_gets_two_requests_a_dwell(bench, requests):
    virtual = bench("llrp", "latency=4")
    virtual.check_complete(virtual.sweep(4, 0.04))
    assert requests.count(Message.ADD_ROSPEC) == 1


@pytest.mark.parametrize("ports", [False, True])
@pytest.mark.parametrize(
    "faults",
    [
        "late-report@1 wrong-clock@1",
        pytest.param("late-report@1", marks=pytest.mark.heavy),
        pytest.param("wrong-clock@1", marks=pytest.mark.heavy),
        pytest.param("late-start=40 late-stop=40", marks=pytest.mark.heavy),
        pytest.param("no-rospec-id", marks=pytest.mark.heavy),
        pytest.param("no-events", marks=pytest.mark.heavy),
        pytest.param("no-start-event@1", marks=pytest.mark.heavy),
    ],
)
def test_saving_requests_misplaces_no_read(bench, faults, ports):
    virtual = bench("llrp", "latency=3", *faults.split(), ports=ports)
    virtual.check_complete(sweep_ports(virtual.rig(), 3 if ports else 1))


def test_a_report_of_a_restarted_rospec_goes_to_the_one_run_that_its_time_fits():
    placement = Placement()
    for dwell, reader_s in enumerate([50.0, 50.2, 49.95]):  # Its clock steps back for the last.
        placement.begin(7, {1: dwell}, dwell, 100.0 + dwell)
        placement.started(7, reader_s, dwell + 0.01)
        placement.ended(7, reader_s + 0.1, dwell + 0.11)
    assert placement.place(7, 50.08, 3)[0] == 0
    assert placement.place(7, 50.25, 3)[0] == 1
    assert [placement.place(7, stamp, 3) for stamp in (50.02, 50.15, None)] == [None] * 3


@pytest.mark.parametrize(
    ("reader", "settings", "mode"),
    [
        (["llrp"], {}, "2 (Miller-4, Tari 25 µs)"),
        (["llrp"], {"mode": 1002}, "1002 (autoset)"),
        (["llrp", "zebra"], {}, "2 (Miller-4, Tari 25 µs)"),
        (["mercury"], {}, "Miller-4, 250 kHz, Tari 25 µs"),
        (["mercury", "m7e"], {}, "RF mode 244"),
        (["m100"], {}, "FM0, Q 4"),
    ],
)
def test_the_rf_mode_and_the_vendors_sign_of_phase_are_declared(bench, reader, settings, mode):
    info = prepared(bench(*reader, reader=settings))
    assert info.devices["reader"]["rf_mode"] == mode
    assert (info.shortest_dwell_s > 0.1) == ("autoset" in mode)
    assert info.phase_rises_with_range == (reader == ["llrp"])


def test_an_impinj_is_taken_out_of_its_factory_autoset(bench):
    virtual = bench("llrp")
    virtual.rig().dwell(0, 0, 0.01)
    assert not virtual.air.carrier.interrogation.burst_period_s


def test_a_zebras_phase_is_kept(bench):
    virtual = bench("llrp", "zebra", array={"frequency_mhz": 866.3}, room={"phase_noise_deg": 0})
    read = virtual.rig().dwell(0, 1, 0.03).reads[0]
    room, gains = virtual.air.room, virtual.air.gains_at(virtual.air.carrier.start_s)
    physical = room.reflection[1] * (room.paths(866.3e6).tags[1] @ gains) ** 2
    assert np.exp(1j * np.radians(read.phase_deg)) == pytest.approx(physical / abs(physical), 0.01)


def test_an_atr7000_is_set_in_eirp_and_radiates_the_codebooks_power(bench):
    virtual = bench("llrp", "atr7000", ports=True)
    log = virtual.rig().dwell(0, 0, 0.01)
    book = virtual.book
    eirp_dbm = 30 + 10 * np.log10(peak_eirp_w(book.scenario.array, book.beams)[0])
    assert log.power_dbm == pytest.approx(eirp_dbm, abs=0.25)
    radiated_dbm = log.power_dbm + 10 * np.log10(np.sum(abs(virtual.air.ports[101]) ** 2))
    assert radiated_dbm == pytest.approx(30 + 10 * np.log10(book.beams.total_power_w[0]), abs=0.25)


def test_a_power_in_eirp_cannot_feed_a_board(bench):
    with pytest.raises(InputError, match="forms its own beams"):
        bench("llrp", reader={"power_is_eirp": True}).rig()


def test_a_reader_with_only_rsa_key_exchange_is_reached(bench):
    assert bench("llrp", "rsa-tls").rig().dwell(0, 0, 0.03).reads


def test_a_thingmagics_raw_phase_never_passes_as_degrees(bench, caplog):
    virtual = bench("mercury", "raw-phase")
    assert {read.phase_deg for read in virtual.check_complete(virtual.sweep(4))} == {None}
    assert caplog.text.count("no phase in degrees") == 1


def test_a_thingmagics_rssi_is_a_single_reading_and_not_the_highest(bench):
    virtual = bench("mercury", room={"rssi_noise_db": 6}, array={"frequency_mhz": 866.3})
    rig = virtual.rig()
    levels_dbm = [rig.dwell(number, 0, 0.03).reads[0].rssi_dbm for number in range(8)]
    gains = virtual.air.gains_at(virtual.air.carrier.start_s)
    sensing = gains * 10 ** (virtual.air.carrier.interrogation.power_dbm / 20 - 1.5)
    reply = virtual.air.room.illuminate(sensing, virtual.air.comm(), 866.3e6, receive=gains).reply
    assert np.mean(levels_dbm) < 30 + 20 * np.log10(abs(reply[0])) + 4


@pytest.mark.parametrize(("model", "is_woken"), [(0x18, True), (0x30, False), (0x38, False)])
def test_only_models_that_sleep_get_wake_bytes(bench, monkeypatch, model, is_woken):
    module = bench("mercury").rig().parts.reader._module
    module.version = bytes([0, 0, 0, 0, model])
    module._sleeps = True
    sent, send = [], SerialLine.send
    monkeypatch.setattr(SerialLine, "send", lambda s, frame: sent.append(frame) or send(s, frame))
    module.ask(Op.GET_VERSION)
    assert (b"\xff" * 8 in sent) == is_woken


def self_test(virtual):
    rig, evidence = virtual.rig(upload=False), Evidence()
    rig.open()
    rig.parts.reader.measure_bench(Bench(rig, Context(virtual.book.scenario)), evidence)
    return ReaderBenchTest.judge_bench(evidence)


@pytest.mark.heavy
@pytest.mark.parametrize("kind", ["llrp", "mercury", "m100"])
def test_selftest_finds_a_healthy_reader_healthy(bench, kind):
    verdict = self_test(bench(kind, "latency=8", ports=kind != "m100", range_m=1))
    assert not verdict.faults and not verdict.settings
    assert verdict.figures["request_latency_ms"] >= 8
    assert verdict.figures["shortest_dwell_ms"] <= 50
    assert all(heard["tags"] for heard in verdict.figures["ports"].values())


@pytest.mark.heavy
def test_selftest_names_bursts_and_the_dwell_that_outlasts_them(bench):
    verdict = self_test(bench("llrp", "bursts=100", "late-start=30", ports=True))
    assert [fault.kind for fault in verdict.faults] == ["bursts"]
    assert 70 < verdict.settings["shortest_dwell_ms"] <= 150
    assert verdict.figures["start_latency_ms"] >= 30
