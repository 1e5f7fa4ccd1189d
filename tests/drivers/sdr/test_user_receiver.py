"""The users' frames from samples to bits, with no radio."""

from dataclasses import replace

import numpy as np
import pytest

from reader_ctl.gen2.link import Link
from reader_ctl.model.frame import (
    LAYOUTS,
    NARROW,
    WIDE,
    bit_error_rate,
    frame_error_rate,
    symbol_snr,
)
from reader_ctl.model.units import from_db, to_db
from reader_ctl_drivers.sdr import ofdm
from reader_ctl_drivers.sdr.acquisition import Search, turning
from reader_ctl_drivers.sdr.demodulation import demodulate
from reader_ctl_drivers.sdr.ofdm import FRAME, UserSignal
from reader_ctl_drivers.sdr.user_receiver import UserReceiver
from user_link import QUICK, heard, polls

SLOW = replace(Link.quickest(25e-6, 250e3, 4), rise_taris=0.3)


def received(samples, signal, user=0, cancels=False, ppm=20):
    return demodulate(Search(samples).find([signal], None), user, cancels, ppm * 1e-6)


@pytest.mark.parametrize(("modulation", "snr_db"), [("qpsk", 8), ("16-qam", 14)])
def test_bit_errors_in_noise_follow_theory(modulation, snr_db):
    signal, sinr = UserSignal(WIDE, (modulation,), 4), from_db(snr_db) / symbol_snr(1)
    samples = heard(np.random.default_rng(0), signal, [1], 60, noise_power=1 / sinr)
    frames = received(samples, signal)
    sent = ofdm.to_bits(signal.symbols(0), modulation)
    errors = (ofdm.to_bits(frames.symbols, modulation) != sent).mean()
    assert len(frames.intact) == 60
    assert bit_error_rate(from_db(snr_db + 0.5), modulation) < errors
    assert errors < bit_error_rate(from_db(snr_db - 0.5), modulation)
    assert to_db(frames.error_power.mean()) == pytest.approx(-snr_db, abs=0.4)
    assert to_db(frames.interference_power.mean() * sinr) == pytest.approx(0, abs=0.2)


@pytest.mark.heavy
def test_frames_are_lost_as_the_simulator_models_it():
    signal, snr = UserSignal(WIDE, ("qpsk",), 4), from_db(9.7)
    samples = heard(np.random.default_rng(1), signal, [1], 150, noise_power=symbol_snr(1) / snr)
    lost = 1 - received(samples, signal).intact.mean()
    fewest, most = (frame_error_rate(snr * from_db(db), "qpsk") for db in (0.6, -0.6))
    assert fewest < lost < most


@pytest.mark.parametrize(
    "users", [1, 2, *(pytest.param(n, marks=pytest.mark.heavy) for n in (4, 8, 16))]
)
def test_any_offset_delay_and_layout_with_any_beams_absent_or_weak(users):
    rng = np.random.default_rng(users)
    signals = [UserSignal(layout, ("qpsk",) * users, 4) for layout in LAYOUTS]
    for _ in range(4):
        signal, user, ppm = signals[rng.integers(3)], rng.integers(users), rng.uniform(-45, 45)
        levels = rng.choice([0, 0.01, 0.3, 1], 1 + users)
        levels[1 + rng.integers(users)] = 1
        gains = levels * np.exp(2j * np.pi * rng.random(1 + users))
        samples = heard(rng, signal, gains[1:], 4, gains[0], 1e-6, ppm)
        found = Search(samples).find(signals, None)
        assert found.tuning.signal is signal
        assert found.tuning.offset_hz == pytest.approx(-915 * ppm, abs=2)
        frames = demodulate(found, user, False, ppm * 1e-6)
        assert np.abs(frames.own) == pytest.approx(levels[1 + user], abs=0.005)
        floor = 0.015 * np.linalg.norm(levels)
        assert np.abs(frames.bare_carrier) == pytest.approx(levels[0], abs=floor)


@pytest.mark.parametrize("error_hz", [-15, 15])
def test_an_offset_that_two_frames_left_inexact_costs_no_sinr(error_hz):
    signal = UserSignal(WIDE, ("qpsk",), 4)
    found = Search(heard(np.random.default_rng(0), signal, [1], 2, 0, 1e-4)).find([signal], None)
    inexact = replace(found, samples=found.samples * turning(error_hz, FRAME))
    noise_db = to_db(demodulate(inexact, 0, False, 20e-6).interference_power)
    assert noise_db == pytest.approx([-40, -40], abs=1)


@pytest.mark.parametrize("leakage_ms", [10, 18, 19, 20, 21, 100])
def test_a_first_short_burst_is_whole_after_any_stretch_of_lo_leakage(lab, leakage_ms):
    """After 18 to 21 ms, only a frame or two lie in the first chunk."""
    receiver = UserReceiver(lab, 0, 2 * ofdm.RATE_HZ, 400_000)
    burst = np.tile(UserSignal.of(lab, WIDE).waveforms(2 * ofdm.RATE_HZ)[0], 10)
    samples = np.pad(burst, (2000 * leakage_ms, 4000)) + 0.003
    samples += np.random.default_rng(0).normal(0, 0.01, (len(samples), 2)) @ [1, 1j]
    samples *= turning((400e3 + 115) / 2, len(samples))
    parts = list(receiver.feed(samples.astype(np.complex64), last=True))
    noise_db = to_db(np.hstack([part.frames.interference_power for part in parts]))
    assert noise_db == pytest.approx([-40] * 10, abs=1.5)


def test_another_users_frame_is_not_taken_for_ones_own():
    signal = UserSignal(WIDE, ("qpsk", "qpsk"), 4)
    samples = heard(np.random.default_rng(0), signal, [0.01, 1], 4)
    assert received(samples, signal, user=1).intact.all()
    assert not received(samples, signal, user=0).intact.any()


@pytest.mark.parametrize("elements", [2, 16])
def test_noise_and_commands_alone_hold_no_frame(elements):
    rng = np.random.default_rng(elements)
    signals = [UserSignal(layout, ("qpsk",), elements) for layout in LAYOUTS]
    for sensing in (0, 1, polls(rng, 8 * FRAME)):
        assert Search(heard(rng, signals[0], [0], 7, sensing, 1e-3)).find(signals, -18300) is None


def test_a_frame_that_the_array_cut_short_is_not_counted():
    signal = UserSignal(WIDE, ("qpsk",), 4)
    whole = np.tile(signal.waveforms(ofdm.RATE_HZ)[0], 3)
    pause = np.zeros(1400, np.complex64)
    samples = np.concatenate([pause, whole[:-300], pause, whole, pause])
    assert received(samples, signal, ppm=0).intact.tolist() == [True] * 5


@pytest.mark.parametrize(
    ("modulation", "layout", "link", "sensing_db"),
    [
        *(("qpsk", WIDE, QUICK, sensing_db) for sensing_db in (0, 4, 8, 20)),
        ("16-qam", WIDE, QUICK, 0),
        ("qpsk", NARROW, SLOW, 10),
    ],
)
def test_commands_are_cancelled_without_knowing_them(modulation, layout, link, sensing_db):
    rng, signal = np.random.default_rng(sensing_db), UserSignal(layout, (modulation,), 4)
    sensing = polls(rng, 9 * FRAME, link) * from_db(sensing_db / 2) * np.exp(6j * rng.random())
    samples = heard(rng, signal, [1], 8, sensing, from_db(-32))
    frames = received(samples, signal, cancels=True)
    assert frames.intact.tolist() == [True] * 8
    assert to_db(frames.sensing_power.sum() / frames.residual_power.sum()) > 25
    assert not received(samples, signal).intact.all()


def test_cancelling_takes_no_noise_for_commands():
    signal = UserSignal(WIDE, ("qpsk",), 4)
    samples = heard(np.random.default_rng(0), signal, [1], 8, sensing=0.1, noise_power=0.1)
    plain, cancelled = (received(samples, signal, cancels=c).error_power for c in (False, True))
    assert cancelled.mean() == pytest.approx(plain.mean(), rel=0.02)
