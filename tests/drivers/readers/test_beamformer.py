import struct
import time
from binascii import crc32
from pathlib import Path

import numpy as np
import pytest

from reader_ctl import DeviceError, InputError, load_scenario
from reader_ctl.control.devices import Context
from reader_ctl.files.profiles import FIRMWARE_CONFIGS, PRESETS
from reader_ctl.model.beams import Beams
from reader_ctl.model.front_end import Quantised
from reader_ctl_drivers.beamformer import protocol
from reader_ctl_drivers.beamformer.profile import load_profile
from reader_ctl_drivers.beamformer.protocol import Command
from reader_ctl_drivers.serial_line import SerialLine, SerialSettings

UHF = (FIRMWARE_CONFIGS / "boards" / "uhf-8bit.toml").read_text()


def opened_board(virtual):
    board = virtual.rig(upload=False).parts.front_end
    board.open()
    return board


def random_beams(codewords, elements):
    sensing = np.random.default_rng(0).standard_normal((codewords, elements, 2)) @ [0.1, 0.1j]
    return Beams(sensing, np.ones((codewords, 1, elements)))


def uneven_states():
    """Made up: a shifter whose loss and steps vary with its state."""
    rng = np.random.default_rng(1)
    rows = np.stack([rng.uniform(-4, -2, 32), -11.25 * np.arange(32) + rng.normal(0, 2, 32)], 1)
    return {"phase_states": rows.tolist(), "attenuation_step_db": 0.5}


@pytest.mark.parametrize("analog", [None, {"phase_bits": 3}, uneven_states()])
def test_the_parts_end_in_the_states_that_upload_promised(bench, analog):
    virtual = bench("m100", array={"elements": 8, "analog": analog})
    board, asked = opened_board(virtual), random_beams(400, 8)
    made = board.upload(asked, 915e6)
    assert not virtual.air.board_is_open
    assert not made.comm.any()
    assert np.linalg.norm(made.sensing - asked.sensing) < 0.25 * np.linalg.norm(asked.sensing)
    for codeword in (399, 0, 123):
        board.select(codeword)
        on_air = virtual.air.gains_at(time.monotonic()) * np.sqrt(made.drive_w[codeword])
        assert on_air == pytest.approx(made.sensing[codeword])


def test_loss_between_reader_and_antennas_asks_for_more_drive(bench):
    virtual = bench("llrp", front_end={"loss_db": 3})
    assert virtual.rig().dwell(0, 0, 0.001).power_dbm == 26.75  # For 23.98 dBm at the antennas.


def test_the_words_go_out_least_significant_bit_first():
    codes = Quantised(None, np.array([[0b01000001]]), np.array([[50]]), None)
    table = load_profile("pe44820", Path()).table(codes)
    shifter, attenuator = (f"{word:016b}" for word in struct.unpack(">HH", table))
    assert shifter[3:] == "10000010" + "1" + "0000"  # 91.4° from D0, OPT, the address.
    assert attenuator[8:] == "01001100"  # 12.5 dB from the least significant bit.


@pytest.mark.parametrize("path", sorted((FIRMWARE_CONFIGS / "boards").glob("*.toml")))
def test_a_scenario_can_name_each_shipped_profile(path, tmp_path):
    text = (PRESETS / "lab-915.toml").read_text()
    (tmp_path / "s.toml").write_text(text.replace("[array]", f'[array]\nanalog = "{path.stem}"'))
    assert load_scenario(tmp_path / "s.toml").array.analog == load_profile(path.stem, Path()).states


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("D6 D7", "D6", "words.phase lacks D7"),
        ("D6 0", "D6 X", "words.attenuation: expected 1 to 16 bits"),
        ("[860, 960]", "[960, 860]", "band_mhz"),
        ("phase_bits", "phase_bit", "did you mean phase_bits"),
    ],
)
def test_a_wrong_profile_is_refused_by_its_key(tmp_path, old, new, complaint):
    (tmp_path / "mine.toml").write_text(UHF.replace(old, new))
    with pytest.raises(InputError, match=f"mine.toml: .*{complaint}"):
        load_profile("mine.toml", tmp_path)


def test_what_does_not_fit_the_board_is_refused(bench):
    virtual = bench("m100")
    board = opened_board(virtual)
    with pytest.raises(InputError, match="8 elements, and the board 4"):
        board.prepare(Context(virtual.book.scenario.changed(array={"elements": 8})))
    with pytest.raises(InputError, match="from 860 to 960 MHz, not at 2400"):
        board.upload(random_beams(1, 4), 2.4e9)
    with pytest.raises(InputError, match="holds 2048"):
        board.upload(random_beams(2049, 4), 915e6)


@pytest.mark.heavy
def test_the_board_stays_on_through_a_long_dwell_but_not_without_a_host(bench, eventually):
    virtual = bench("m100", front_end={"watchdog_s": 1})
    board = opened_board(virtual)
    board.upload(random_beams(1, 4), 915e6)
    board.select(0)
    time.sleep(1.2)
    board.confirm()
    assert virtual.air.board_is_open
    with board._heartbeat.lock:  # As if the host were suspended.
        eventually(lambda: not virtual.air.board_is_open)
    with pytest.raises(DeviceError, match="muted itself during a dwell"):
        board.confirm()


def test_the_firmware_acts_only_on_sound_frames_and_a_whole_table(bench):
    virtual = bench("m100")
    port = virtual.tables["front_end"]["port"]
    line = SerialLine(SerialSettings(port=port), protocol.REPLIES, "board")
    virtual.stack.callback(line.close)
    numbers, row = iter(range(99)), bytes(16)

    def status(command, data=b""):
        number = next(numbers)
        return line.ask(protocol.frame(number, command, data), lambda f: f[1] == number)[2]

    assert status(Command.SELECT, bytes(2)) == 4
    assert status(Command.WRITE, b"\x7f\xff" + row) == 2
    assert status(Command.WRITE, bytes(2) + row) == 0
    assert status(Command.COMMIT, struct.pack(">HIH", 1, crc32(row) ^ 1, 9000)) == 3
    assert status(Command.SELECT, bytes(2)) == 4
    assert status(Command.COMMIT, struct.pack(">HIH", 1, crc32(row), 9000)) == 0
    line.send(protocol.frame(200, Command.SELECT, bytes(2))[:-1] + b"?" + b"\xa5\x00\x05\x01")
    assert status(Command.HOLD) == 5
    assert status(Command.SELECT, bytes(2)) == 0
    assert virtual.air.board_is_open
    assert status(77) == 1
    assert not virtual.air.board_is_open
