"""What real LLRP readers do: each is ridden out with every tag on its beam, or named."""

import shutil
import ssl

import numpy as np
import pytest

from reader_ctl import DeviceError, InputError
from reader_ctl_drivers.emulators.llrp import reader as virtual_reader
from reader_ctl_drivers.emulators.llrp.certificate import self_signed
from reader_ctl_drivers.llrp.events import Events
from reader_ctl_drivers.llrp.placement import Placement
from reader_ctl_drivers.llrp.settings import LlrpSettings


@pytest.mark.parametrize(
    "faults",
    [
        "late-stop",
        "late-start",
        pytest.param("late-start=300@3", marks=pytest.mark.heavy),
        pytest.param("late-start=70 late-stop=30 late-report@0", marks=pytest.mark.heavy),
        pytest.param("late-start=60 late-stop=60 no-rospec-id", marks=pytest.mark.heavy),
        "no-events",
        pytest.param("no-events late-start=80", marks=pytest.mark.heavy),
        pytest.param("no-events late-stop=80", marks=pytest.mark.heavy),
        pytest.param("no-events no-rospec-id late-start=60", marks=pytest.mark.heavy),
        "no-start-event late-start=60",
        "busy-refusal=5@0",
        "advisory",
    ],
)
def test_every_tag_is_read_on_its_own_beam(bench, faults):
    virtual = bench("llrp", *faults.split())
    virtual.check_complete(virtual.sweep(4 if "@3" in faults else 2, 0.04))
    assert not virtual.air.reader_is_on


@pytest.mark.parametrize(
    ("faults", "complaint"),
    [
        ("late-start=5000", "no start event and no read"),
        pytest.param("late-start=5000@1", "no start event and no read", marks=pytest.mark.heavy),
        pytest.param(
            "late-start=5000 no-events", "no start event and no read", marks=pytest.mark.heavy
        ),
        pytest.param("late-stop=5000", "no end event", marks=pytest.mark.heavy),
        ("no-end-event", "no end event"),
        pytest.param("no-events@1", "no end event", marks=pytest.mark.heavy),
        pytest.param(
            "busy-refusal=9000@0", "refused ADD_ROSPEC: the reader is busy", marks=pytest.mark.heavy
        ),
        ("wrong-antenna@0", "told to read on port 1, and reports a tag from port 2"),
    ],
)
def test_a_dwell_that_cannot_be_trusted_fails_with_the_cause(bench, faults, complaint):
    rig = bench("llrp", *faults.split(), reader={"timeout_s": 0.6}).rig()
    with pytest.raises(DeviceError, match=complaint):
        for number in range(2):
            rig.dwell(number, number, 0.04)


def test_without_events_a_beam_with_no_tag_counts_only_after_the_radio_has_run(bench, caplog):
    virtual = bench("llrp", "no-events", "late-start=100", reader={"timeout_s": 0.6})
    rig = virtual.rig()
    rig.upload(virtual.book.beams.scaled(np.array([1, 0.05, 1, 1])), 915e6)
    assert rig.dwell(0, 0, 0.04).reads
    assert not rig.dwell(1, 1, 0.04).reads
    carrier = virtual.air.carrier
    assert carrier.interrogation.power_dbm < 12
    assert carrier.end_s - carrier.start_s >= 0.04
    assert "sends no ROSpec events" in caplog.text


def test_a_report_from_after_the_radio_should_have_stopped_is_not_placed():
    placement = Placement()
    window = placement.begin(7, {1: 0}, 1.0, 100.0)
    placement.ended(7, 50.1, 1.1)
    assert placement.place(7, 50.09, 1.2)
    assert placement.place(7, 50.15, 1.2) is None
    window.takes_reports = False
    assert placement.place(7, 50.09, 1.2) is None


def test_muting_waits_for_a_radio_that_stops_late(bench):
    virtual = bench("llrp", "late-stop=200", "wrong-antenna@0", ports=True)
    rig = virtual.rig()
    with pytest.raises(DeviceError):
        rig.dwell(0, 0, 5)
    rig.mute()
    assert not virtual.air.reader_is_on


@pytest.mark.parametrize("refusals", [1, 2, 3])
def test_a_passing_refusal_that_gives_no_reason_costs_no_stop_trigger(
    bench, monkeypatch, caplog, refusals
):
    monkeypatch.setattr(virtual_reader.Refusal, "__str__", lambda self: "error")
    virtual = bench("llrp", f"busy-refusal={refusals}@0")
    rig = virtual.rig()
    for number in range(3):
        assert rig.dwell(number, 0, 0.04).reads
    assert "stop trigger" not in caplog.text


def test_the_stop_trigger_comes_back_once_the_reader_takes_it(bench, monkeypatch):
    virtual = bench("llrp", "no-stop-trigger")
    limits_s, switch_on = [], virtual.air.switch_on
    monkeypatch.setattr(
        virtual.air, "switch_on", lambda i, s: limits_s.append(s) or switch_on(i, s)
    )
    rig = virtual.rig()
    rig.dwell(0, 0, 0.01)
    monkeypatch.setattr(virtual_reader.Faults, "holds", lambda self, name: False)
    rig.dwell(1, 0, 0.01)
    assert limits_s == [np.inf, 1.01]


@pytest.mark.parametrize(
    ("message", "is_fatal"),
    [
        ("Transmitter shut down: temperature too high", True),
        ("RF disabled due to high reflected power", True),
        ("PA fault", True),
        ("Warning: transmitter disabled until it has cooled", True),
        ("Unrecoverable radio error", True),
        ("Cannot continue: modem failure", True),
        ("High VSWR, port 1 disabled", True),
        ("Hardware failure", True),
        ("Antenna hub error, inventory continues", False),
        ("Warning: temperature too high soon", False),
        ("Antenna hub 2 detected", False),
        ("NTP synchronisation failed", False),
        ("Radio error cleared", False),
    ],
)
def test_an_exception_event_is_fatal_only_if_the_radio_is_out_of_action(message, is_fatal):
    warnings = []
    events = Events(True, warnings.append)
    events.take({"ReaderExceptionEvent": {"Message": message.encode()}})
    assert (message in events.trouble, bool(warnings)) == (is_fatal, not is_fatal)


def test_an_antenna_behind_a_hub_is_used_once_the_check_is_off(bench, caplog):
    with pytest.raises(DeviceError, match="check_antenna = false"):
        bench("llrp", "hub").rig()
    virtual = bench("llrp", "hub", reader={"check_antenna": False})
    virtual.check_complete(virtual.sweep(4, 0.04))
    assert caplog.text.count("used all the same") == 1


def test_the_phase_rises_with_distance_and_jumps_by_half_a_turn(bench):
    virtual = bench("llrp", array={"frequency_mhz": 866.3}, room={"phase_noise_deg": 0})
    reads = virtual.rig().dwell(0, 1, 0.6).reads
    gains = virtual.air.gains_at(virtual.air.carrier.start_s)
    room = virtual.air.room
    physical = room.reflection[1] * (room.paths(866.3e6).tags[1] @ gains) ** 2
    turn = np.exp(1j * np.radians([read.phase_deg for read in reads])) * physical / abs(physical)
    assert np.abs(turn.imag).max() < 0.01
    assert 0.04 < np.mean(np.diff(np.sign(turn.real)) != 0) < 0.32
    assert {read.antenna for read in reads} == {1}


class TestTls:
    @pytest.fixture
    def secure(self, bench):
        virtual = bench("llrp", "tls", ports=True)
        self.fingerprint = virtual.tables["reader"]["fingerprint"]

        def with_settings(**settings):
            table = virtual.tables["reader"]
            virtual.tables["reader"] = {
                key: table[key] for key in ("driver", "host", "port")
            } | settings
            return virtual.save()

        shutil.copy(virtual.folder / "reader.pem", virtual.path.with_name("ca.pem"))
        return with_settings

    def test_a_pinned_or_signed_reader_is_read(self, secure, tmp_path):
        der = ssl.PEM_cert_to_DER_cert((tmp_path / "ca.pem").read_text())
        (tmp_path / "ca.cer").write_bytes(der)
        (tmp_path / "wide.pem").write_text((tmp_path / "ca.pem").read_text(), encoding="utf-16")
        pinned = "sha256 Fingerprint=" + self.fingerprint.lower()
        for settings in (
            {"fingerprint": pinned},
            *({"ca_file": name} for name in ("ca.pem", "ca.cer", "wide.pem")),
        ):
            virtual = secure(**settings)
            virtual.check_complete(virtual.sweep(2, 0.04))

    def test_a_reader_that_is_not_trusted_is_refused(self, secure, tmp_path):
        self_signed(tmp_path / "other.pem")
        for settings, complaint in (
            ({"fingerprint": "00" * 32}, f"{self.fingerprint}, which is not"),
            ({"ca_file": "ca.pem", "fingerprint": "00" * 32}, "which is not"),
            ({"ca_file": "other.pem"}, "not trusted"),
            ({"ca_file": "ca.pem", "server_name": "other"}, "reader.server_name"),
            ({"tls": True}, f'not trusted .* reader.fingerprint = "{self.fingerprint}"'),
            ({"timeout_s": 0.6}, f'expects TLS.* reader.fingerprint = "{self.fingerprint}"'),
        ):
            with pytest.raises(DeviceError, match=complaint):
                secure(**settings).rig()
        for name, complaint in (("none.pem", "cannot be read"), ("rig.toml", "no certificate")):
            with pytest.raises(InputError, match=complaint):
                secure(ca_file=name).rig()

    def test_tls_to_a_plain_port_is_named(self, bench):
        with pytest.raises(DeviceError, match="leave out tls"):
            bench("llrp", reader={"tls": True}).rig()

    def test_the_settings_imply_one_another(self):
        assert LlrpSettings(host="r", fingerprint="ab" * 32).port == 5085
        assert LlrpSettings(host="r").port == 5084
        for wrong in ({"fingerprint": "ab" * 20}, {"tls": False, "ca_file": "ca.pem"}):
            with pytest.raises(ValueError, match=r"SHA-256|need tls"):
                LlrpSettings(host="r", **wrong)
