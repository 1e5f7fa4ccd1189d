"""A receiver written from docs/users.md alone. It shares no code with the probe's."""

import zlib
from hashlib import shake_128

import numpy as np
import pytest

from reader_ctl.control.devices import Beams
from sdr_bench import Bench

LAYOUTS = {"wide": (4, 13), "narrow": (4, 8), "outer": (14, 22)}
RAILS = {
    "qpsk": {"0": 1 / 2**0.5, "1": -1 / 2**0.5},
    "16-qam": {"00": 0.1**0.5, "01": 3 * 0.1**0.5, "10": -(0.1**0.5), "11": -3 * 0.1**0.5},
}
PER_US = 2


def symbols_at(samples, start, subcarriers):
    t = np.arange(100 * PER_US) / PER_US * 1e-6
    bodies = [samples[start + (125 * s + 25) * PER_US :][: len(t)] for s in range(16)]
    return bodies @ np.exp(-2j * np.pi * 10e3 * np.outer(t, subcarriers)) / len(t)


def receive(samples, layout, modulation, user):
    """The first frame's bytes, and its first sample."""
    first, last = LAYOUTS[layout]
    subcarriers = [k for k in range(-last, last + 1) if abs(k) >= first]
    count, n = len(subcarriers), np.arange(len(subcarriers))
    rotation = np.exp(1j * np.pi * (n - count / 2).clip(0) / count)
    preamble = np.exp(1j * np.pi * n * (n + 2 * user) / count) * rotation
    t = np.arange(100 * PER_US) / PER_US * 1e-6
    body = np.exp(2j * np.pi * 10e3 * np.outer(t, subcarriers)) @ preamble
    match = np.abs(np.correlate(samples[25 * PER_US :][: 2100 * PER_US], body))
    start = int(match.argmax())
    grid = symbols_at(samples, start, subcarriers)
    points = (grid[1:] / rotation / np.mean(grid[0] / preamble)).ravel()
    levels = RAILS[modulation]
    rails = np.column_stack([points.real, points.imag]).ravel()
    bits = "".join(min(levels, key=lambda word: abs(levels[word] - rail)) for rail in rails)
    assert "1" not in bits[len(bits) // 8 * 8 :]
    return bytes(int(bits[at : at + 8], 2) for at in range(0, len(bits) - 7, 8)), start


def channel_from_pilots(samples, start, layout, elements):
    first = LAYOUTS[layout][0]
    bits = "".join(f"{byte:08b}" for byte in shake_128(b"pilots").digest(8))
    rails = np.array([RAILS["qpsk"][bit] for bit in bits])
    heard = symbols_at(samples, start, [first - 2, first - 1])
    heard /= (rails[::2] + 1j * rails[1::2]).reshape(16, 2)
    rows = np.array([[(-1) ** (r & s).bit_count() for s in range(16)] for r in range(16)])
    return np.array(
        [rows[m] @ heard[:, 0] + rows[7 * m % 16] @ heard[:, 1] for m in range(elements)]
    )


@pytest.mark.parametrize(
    ("layout", "link", "kbit_s"),
    [
        ("wide", {}, (276, 576)),
        ("narrow", {"blf_khz": 160}, (124, 276)),
        ("outer", {"blf_khz": 40, "tari_us": 25}, (244, 516)),
    ],
)
def test_the_page_is_enough_to_receive_the_frames_and_the_pilots(lab, layout, link, kbit_s):
    users = [{"range_m": 4, "angle_deg": a, "sinr_db": db} for a, db in ((135, 10), (60, 20))]
    bench = Bench(lab.changed(users=users))
    channels = bench.room.paths(915e6).users
    comm = np.linalg.pinv(channels).T
    array = bench.array(**link)
    array.upload(Beams(np.full((1, 4), 0.2 + 0j), 0.02 * comm[None] / abs(comm).max()), 915e6)
    array.select(0)
    on_air = np.roll(np.tile(bench.sent[-1][1].samples, 3), 777, axis=1)
    for user, modulation in enumerate(RAILS):
        samples = channels[user] @ on_air
        frame, start = receive(samples, layout, modulation, user)
        assert frame[0] == user
        assert frame[1] < 128
        assert frame[2:-4] == shake_128(frame[:2]).digest(kbit_s[user] * 2 // 8)
        assert int.from_bytes(frame[-4:], "big") == zlib.crc32(frame[:-4])
        found, true = channel_from_pilots(samples, start, layout, 4), channels[user]
        assert found / found[0] == pytest.approx(true / true[0], abs=0.05)
