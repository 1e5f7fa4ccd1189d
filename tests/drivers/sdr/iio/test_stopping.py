"""After each way of stopping, the emulator radiates nothing."""

import errno
import signal
import subprocess
import sys
import time
from contextlib import ExitStack

import pytest

from reader_ctl.errors import DeviceError
from reader_ctl_drivers.emulators.fmcomms5 import bench
from reader_ctl_drivers.emulators.fmcomms5.iiod import refusal
from reader_ctl_drivers.emulators.sdr.bench import Air

SWEEP = ["sweep", "book.json", "-o", "run.db", "--rig", "rig.toml", "--tags", "tags.csv"]
HEAVY = pytest.mark.heavy


def wait_until(condition):
    deadline_s = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline_s
        time.sleep(0.01)


def at_least_gain(board):
    return all(gain_db == -89.75 for chip in board.chips for gain_db in chip.tx_gain_db)


def test_doctor_silences_the_tone_that_a_board_boots_with(cli, bed):
    board, changes = bed.bench.board, []
    booted_w = board.radiated_w()
    board.listeners.append(lambda on_air: changes.append(board.radiated_w()))
    assert cli("doctor", "--rig", "rig.toml").code == 0
    assert booted_w >= max(changes)
    assert board.radiated_w() == 0


def test_nothing_is_sent_without_permission(cli, bed):
    board, carriers = bed.bench.board, []
    board.listeners.append(lambda on_air: carriers.append(abs(on_air.signal.beams[0]).max()))
    result = cli(*SWEEP)
    assert result.code == 2
    assert "--transmit" in result.err
    assert max(carriers, default=0) < 1e-3
    assert board.chips[0].lo_hz["tx"] != 915e6


def test_a_failing_receiver_ends_the_sweep_muted(cli, bed, monkeypatch):
    def fail(*_):
        assert bed.bench.board.radiated_w() > 0.1
        raise refusal(errno.EIO)

    monkeypatch.setattr(Air, "at_array", fail)
    result = cli(*SWEEP, "--transmit")
    assert result.code == 1
    assert "could not capture" in result.err
    assert bed.bench.board.radiated_w() == 0
    assert at_least_gain(bed.bench.board)


@pytest.mark.heavy
@pytest.mark.parametrize(
    "stop",
    [signal.SIGINT, *(pytest.param(s, marks=HEAVY) for s in (signal.SIGTERM, signal.SIGKILL))],
)
def test_a_signal_leaves_the_board_silent(bed, tmp_path, stop):
    board = bed.bench.board
    with subprocess.Popen(
        [sys.executable, "-m", "reader_ctl", *SWEEP, "--transmit", "--sweeps", "1000"],
        cwd=tmp_path,
        stderr=subprocess.DEVNULL,
        # A shell ignores Ctrl-C for what it runs in the background, and that is inherited.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as sweep:
        try:
            wait_until(lambda: not board.on_air.signal.loops and board.radiated_w() > 0.1)
            sweep.send_signal(stop)
            sweep.wait(60)
        finally:
            sweep.kill()
    if stop == signal.SIGKILL:  # The server closes the buffer, and the tones are at zero scale.
        wait_until(lambda: board.radiated_w() == 0)
    assert board.radiated_w() == 0
    assert at_least_gain(board) == (stop != signal.SIGKILL)


def test_a_lost_link_is_an_error_and_never_a_quiet_mute(testbed, book):
    bed = testbed()
    with ExitStack() as link:
        array = bed.array(uri=link.enter_context(bench(bed.room)).table["uri"])
        array.upload(book.beams, 915e6)
        array.select(0)
    with pytest.raises(DeviceError, match="no FMComms5 answers"):
        array.mute()
    with pytest.raises(DeviceError):
        bed.stack.close()
