"""Every driver of ours against the contract, and calibration through the emulators."""

from contextlib import contextmanager

import numpy as np
import pytest

from lab import simulator, steered, tags_at, write_toml
from reader_ctl import ReaderCtlError, calibrate, check_rig, load_scenario, sweep
from reader_ctl.control.rig.discovery import load_plugin
from reader_ctl.control.rig.emulation import Emulation
from reader_ctl.runs.run import load_run
from reader_ctl_drivers.emulators.fmcomms5 import bench
from reader_ctl_drivers.sim.driver import Simulator
from reader_ctl_drivers.sim.room import Room, RoomSettings

LAB = load_scenario("lab-915")
TAGS = tags_at((2, 70), (2.5, 50), (3, 90), (2.5, 105), (2.2, 120))
ROOM = {"errors": {"phase_deg": 30, "gain_db": 1.5}, "rssi_noise_db": 1, "rssi_spread_db": 3}


@contextmanager
def emulated(folder, kind, scenario=LAB, **options):
    with load_plugin("emulator", kind)(Emulation(scenario, TAGS, **options)) as tables:
        yield write_toml(folder / "rig.toml", emulated=True, **tables)


def test_the_simulator_keeps_the_contract(tmp_path):
    check_rig(simulator(tmp_path), LAB, TAGS)


@pytest.mark.heavy
@pytest.mark.parametrize("kind", ["llrp", "mercury", "m100", "fmcomms5"])
def test_a_real_driver_keeps_the_contract(request, tmp_path, kind):
    if kind == "fmcomms5":
        request.getfixturevalue("libiio")
    with emulated(tmp_path, kind) as rig:
        check_rig(rig, LAB, TAGS, transmit=True)


def changed_reads(**changes):
    sound = Simulator.read
    return lambda self, dwell: [read._replace(**changes) for read in sound(self, dwell)]


@pytest.mark.parametrize(
    ("method", "broken", "rule"),
    [
        ("select", lambda self, codeword: setattr(self, "_selected", 0), "must change the beam"),
        ("read", lambda self, dwell: [], "must read it"),
        ("read", changed_reads(epc="e280"), "upper-case"),
        ("read", changed_reads(time_s=946_684_800), "must lie in its dwell"),
        ("read", changed_reads(dwell=99), "Dwell.number"),
        ("read", changed_reads(rssi_dbm=-5400), "in dBm"),
        ("upload", lambda self, beams, hz: beams.scaled(2), "more power"),
        ("snapshot", lambda self: {"serial": b"1"}, "JSON"),
    ],
)
def test_the_contract_catches_a_broken_driver(monkeypatch, method, broken, rule):
    monkeypatch.setattr(Simulator, method, broken)
    with pytest.raises(ReaderCtlError, match=rule):
        check_rig("sim", LAB, TAGS)


@pytest.mark.heavy
def test_calibration_finds_the_phase_between_unsynced_chips(libiio, tmp_path):
    room = Room(LAB, TAGS, RoomSettings(**ROOM), 2)
    with bench(room, unsynced=True) as virtual:
        limits = {"region": "shielded", "max_conducted_dbm": 30}
        rig = write_toml(tmp_path / "rig.toml", limits=limits, front_end=virtual.table)
        board, seen = virtual.board, []
        board.listeners.append(lambda _: seen.append(np.ravel([c.tx_gains() for c in board.chips])))
        found = calibrate(LAB, TAGS, rig=rig, dwells=30, dwell_ms=10, transmit=True)
    chips = [gains for gains in seen if np.abs(gains).min() > 0.01][-1]  # As it last sent.
    assert abs(np.angle(chips[2] / chips[0], deg=True)) > 20
    left = room.element_gains * chips / found.gains()
    assert np.degrees(np.angle(left / left.mean())).std() < 2


@pytest.mark.heavy
def test_calibration_through_the_llrp_emulator(tmp_path):
    scenario = LAB.changed(array={"elements": 8})
    with emulated(tmp_path, "llrp", scenario, room=ROOM, seed=2) as rig:
        found = calibrate(scenario, TAGS, rig=rig, dwells=200, dwell_ms=30, transmit=True)
    left = Room(scenario, TAGS, RoomSettings(**ROOM), 2).element_gains / found.gains()
    assert found.origin == "emulated"
    assert np.degrees(np.angle(left / left.mean())).std() < 2


def test_a_power_below_the_readers_least_is_refused_before_the_run_begins(cli, tmp_path):
    steered(LAB, 4).save("b.json")
    write_toml(tmp_path / "p.toml", codebook="b.json", rig="rig.toml", power_offsets_db=[0, -40])
    with emulated(tmp_path, "llrp"):
        result = cli("campaign", "p.toml", "-o", "r.db", "--transmit")
    assert result.code == 2
    assert "b.json at -40 dB" in result.err
    assert not (tmp_path / "r.db").exists()


@pytest.mark.heavy
def test_an_analog_rig_is_reported_as_it_was_built(cli, tmp_path):
    steered(LAB, 6).save("b.json")
    with emulated(tmp_path, "mercury") as rig:
        sweep("b.json", "r.db", rig=rig, tags=TAGS, dwell_ms=80, transmit=True)
    result = cli("report", "r.db", "--json").json
    assert result["run"]["origin"] == "emulated"
    assert "users are not served" in result["run"]["warnings"][0]
    assert (result["users"][0]["served"], result["verdict"]["users_kept_sinr"]) == (False, False)
    assert "User 0 was not served" in (tmp_path / "r.html").read_text()
    assert np.median([abs(row["median_db"]) for row in result["residuals"]["epc"]]) < 1


def test_with_an_external_reader_the_beams_are_steered_and_nothing_is_read(tmp_path):
    with load_plugin("emulator", "m100")(Emulation(LAB, TAGS)) as tables:
        tables["reader"] = {"driver": "external", "power_dbm": 20}
        rig = write_toml(tmp_path / "rig.toml", **tables)
        done = sweep(steered(LAB, 4), tmp_path / "r.db", rig=rig, dwell_ms=20, transmit=True)
    assert (done.dwells, done.reads) == (4, 0)
    assert load_run(tmp_path / "r.db").dwells.power_dbm.round(6).eq(20).all()
