"""`level` on an emulated board whose true full scales the rig file doesn't know."""

import numpy as np
import pytest

from lab import write_toml
from reader_ctl import load_scenario
from reader_ctl.model.units import to_db, watts
from reader_ctl.runs.recordings import load_recording
from reader_ctl_drivers.emulators.fmcomms5 import bench
from reader_ctl_drivers.emulators.sdr.bench import Air
from reader_ctl_drivers.sim.room import Room, RoomSettings

LEVEL = ("level", "lab-915", "--rig", "rig.toml")
SHIELDED = {"region": "shielded", "max_conducted_dbm": 30}


@pytest.fixture
def board(libiio, tmp_path):
    with bench(Room(load_scenario("lab-915"), (), RoomSettings(), 0)) as running:
        guesses = {"tx_full_scale_dbm": 45, "rx_full_scale_dbm": 0}
        write_toml(tmp_path / "rig.toml", limits=SHIELDED, front_end=running.table | guesses)
        yield running


def meter(board):
    """The power at each antenna, whenever a carrier comes on."""
    readings = []

    def note(on_air):
        carrier_w = np.abs(on_air.signal.beams[0]) ** 2
        is_carrier = carrier_w.max() > 1e-6 and not on_air.is_calibration
        if is_carrier and not any(np.allclose(carrier_w, r) for r in readings[-1:]):
            readings.append(carrier_w)

    board.board.listeners.append(note)
    return readings


def test_a_meters_readings_give_the_true_transmit_full_scale(cli, board):
    readings = meter(board)
    assert cli(*LEVEL, "--seconds", 0.01, "--transmit", "--json").json["carrier_dbm"] == -2.02
    assert board.board.radiated_w() == 0
    assert [np.flatnonzero(reading).tolist() for reading in readings] == [[0], [1], [2], [3]]
    words = [word for r in readings for word in ("--measured-dbm", to_db(r.max()) + 30)]
    found = cli(*LEVEL, *words, "--json").json
    assert found["tx_full_scale_dbm"] == pytest.approx(board.table["tx_full_scale_dbm"], abs=0.1)
    assert len(readings) == 4


def test_a_generators_tone_gives_the_true_receive_full_scale(cli, board, monkeypatch):
    def at_array(air, listening, rate_hz, lo_hz, count):
        tone = watts(-40) ** 0.5 * np.exp(2j * np.pi * 1e5 / rate_hz * np.arange(count))
        return np.outer([0, 1, 0, 0], tone).astype(np.complex64)

    monkeypatch.setattr(Air, "at_array", at_array)
    readings = meter(board)
    found = cli(*LEVEL, "--receive-dbm", -40, "--element", 1, "--json").json
    assert found["rx_full_scale_dbm"] == pytest.approx(board.table["rx_full_scale_dbm"], abs=0.1)
    unfed = cli(*LEVEL, "--receive-dbm", -40)
    assert (unfed.code, readings) == (1, [])
    assert "element 0 receives" in unfed.err


def test_record_saves_the_leakage_and_a_capture_that_is_refused(cli, board, tmp_path):
    words = "--element", 2, "--record", "iq", "--back-off-db", 0
    assert cli(*LEVEL, *words, "--seconds", 0.01, "--transmit").code == 0
    heard = np.abs(load_recording(tmp_path / "iq/element-2.sigmf-meta").samples)
    assert heard.max() > 3 * heard[:, :100].mean()
    assert "not empty" in cli(*LEVEL, *words, "--receive-dbm", -40).err
    assert cli(*LEVEL, *words, "--receive-dbm", -40, "--force").code == 1
    assert len(load_recording(tmp_path / "iq/generator.sigmf-meta").samples) == 4


def test_an_interrupt_leaves_the_board_silent(cli, board, monkeypatch):
    def interrupt(clock, seconds):
        assert board.board.radiated_w() > 0
        raise KeyboardInterrupt

    monkeypatch.setattr("reader_ctl.control.devices.Clock.sleep", interrupt)
    assert cli(*LEVEL, "--transmit").code == 130
    assert board.board.radiated_w() == 0


def test_what_is_unsafe_or_senseless_is_refused_before_any_carrier(cli, board, tmp_path):
    readings = meter(board)
    for words, limits, cause in (
        ((), SHIELDED, "--transmit"),
        (("--transmit",), SHIELDED | {"max_conducted_dbm": -10}, "allows -10.00 dBm"),
        (("--transmit",), {"region": "fcc-902"}, "hopping"),
        (("--element", 4), SHIELDED, "expected 0 to 3"),
        (("--seconds", "nan", "--transmit"), SHIELDED, "--seconds nan"),
        (("--back-off-db", -1), SHIELDED, "expected 0 to 30"),
        (("--measured-dbm", -3), SHIELDED, "once for each"),
        (("--rig", "sim"), SHIELDED, "has no SDR"),
    ):
        write_toml(tmp_path / "rig.toml", limits=limits, front_end=board.table)
        result = cli(*LEVEL, *words)
        assert (result.code, readings) == (2, [])
        assert cause in result.err
