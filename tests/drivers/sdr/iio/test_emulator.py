"""The emulator's vices and refusals, as a plain pyadi-iio script meets them."""

import socket
import time

import numpy as np
import pytest

from reader_ctl.gen2.commands import Ack, Query
from reader_ctl.gen2.link import Link
from reader_ctl.gen2.pie import modulate
from reader_ctl.gen2.traffic import decode_recording
from reader_ctl.model.tags import Tag
from reader_ctl_drivers.emulators.fmcomms5 import dma


@pytest.fixture
def script(testbed):
    import adi

    bed = testbed([Tag("E280" * 6, (2, 0, 0))])
    sdr = adi.FMComms5(uri=bed.bench.table["uri"])
    sdr.sample_rate, sdr.tx_cyclic_buffer = 2_000_000, True
    sdr.tx_lo = sdr.rx_lo = 915_000_000
    sdr.gain_control_mode_chan0, sdr.rx_hardwaregain_chan0 = "manual", 20
    sdr.rx_enabled_channels = [0]
    yield sdr, bed.bench.board
    sdr.tx_destroy_buffer()
    sdr.rx_destroy_buffer()


def test_the_tone_generators_take_over_when_a_buffer_closes(script):
    sdr, board = script
    sdr.tx(np.zeros((4, 64), complex))
    assert board.radiated_w() == 0
    sdr.tx_destroy_buffer()
    assert board.radiated_w() > 0.1


def test_four_stale_buffers_come_first(script):
    sdr, _ = script
    sdr.rx()
    time.sleep(0.01)
    sdr.tx(np.zeros((4, 64), complex))
    assert [np.std(sdr.rx()) > 10 for _ in range(6)] == [True] * 4 + [False] * 2


def test_samples_have_12_bits_and_an_untuned_chip_adds_nothing(script):
    sdr, board = script
    sdr.tx(np.full((4, 64), 15 + 0j))
    assert board.radiated_w() == 0
    sdr.tx_destroy_buffer()
    sdr.tx(np.full((4, 64), 32752 + 0j))
    assert np.abs(board.radiating()[0]) ** 2 == pytest.approx([0.1585, 0.1585, 0, 0], abs=5e-3)
    sdr.rx_hardwaregain_chan0 = 71
    sdr.tx_destroy_buffer()
    assert np.ptp(sdr.rx().real) == 4095


def test_pyadis_filter_for_low_rates_costs_6_db(script):
    sdr, board = script
    sdr.tx(np.full((4, 64), 16_000 + 0j))
    low_rate_w = board.radiated_w()
    sdr.sample_rate = 30_000_000
    assert 10 * np.log10(board.radiated_w() / low_rate_w) == pytest.approx(6, abs=0.2)


def test_the_receive_gains_depend_on_the_band(script):
    sdr, _ = script
    sdr.rx_hardwaregain_chan0 = 73
    with pytest.raises(OSError, match="Invalid argument"):
        sdr.rx_hardwaregain_chan0 = -3
    sdr.rx_lo = 2_400_000_000
    sdr.rx_hardwaregain_chan0 = -3


def test_a_block_that_is_too_large_is_cut_short_without_a_word(script, monkeypatch):
    sdr, board = script
    monkeypatch.setattr(dma, "MAX_BLOCK_BYTES", 2**14)
    sdr.tx(np.full((4, 4096), 16_000 + 0j))
    assert board.on_air.signal.samples.shape[1] == 1024


def test_a_capture_can_lose_samples(script):
    sdr, board = script
    sdr.tx(np.tile(30_000 * np.exp(2j * np.pi * np.arange(800) / 800), (4, 1)))
    sdr.rx_buffer_size, board.drops = 1600, [200]
    for lost in (200, 0):
        samples = sdr.rx()
        jump = np.angle(np.vdot(samples[:800], samples[800:])) / (2 * np.pi) * 800
        assert jump == pytest.approx(lost, abs=40)


def test_the_phase_between_the_chips_moves_with_frequency_rate_and_gain(testbed):
    import adi

    bed = testbed(unsynced=True)
    sdr = adi.FMComms5(uri=bed.bench.table["uri"])
    sdr.tx_cyclic_buffer = True
    sdr.tx(np.full((4, 64), 16_000 + 0j))
    turns = []
    for name, value in (
        ("tx_hardwaregain_chip_b_chan0", -13.5),
        ("tx_hardwaregain_chip_b_chan0", -8.75),
        ("tx_lo_chip_b", 2_450_000_000),
        ("sample_rate", 4_000_000),
    ):
        setattr(sdr, name, value)
        carrier = bed.bench.board.radiating()[0]
        turns.append(carrier[2] / carrier[0])
    sdr.tx_destroy_buffer()
    assert (np.abs(np.angle(np.divide(turns[1:], turns[:-1]), deg=True)) > 10).all()


def test_tags_answer_a_query_but_not_a_guessed_ack(script):
    sdr, _ = script
    link = Link()
    query = Query(link.divide_ratio, link.miller, link.pilot)
    sdr.tx(np.tile(30_000 * modulate(link, [(2e-3, query), (3.7e-3, Ack(1))], 2e6, 16_000), (4, 1)))
    for name in ("bb_dc_offset_tracking_en", "rf_dc_offset_tracking_en"):
        sdr.ctx.find_device("ad9361-phy").find_channel("voltage0").attrs[name].value = "0"
    sdr.rx_buffer_size = 64_000
    traffic = decode_recording(sdr.rx()[None], 2e6).exchanges
    rn16 = [e.reply.bits for e in traffic[:-1] if e.command == query]
    assert len(set(rn16)) == len(rn16) >= 3
    assert not any(e.reply for e in traffic if e.command == Ack(1))


def test_settings_out_of_range_are_refused(script):
    sdr, _ = script
    for name, value in (("tx_hardwaregain_chan0", 1), ("rx_lo", 10**6), ("tx_rf_bandwidth", 1)):
        with pytest.raises(OSError, match="Invalid argument"):
            setattr(sdr, name, value)


def test_bad_requests_get_error_numbers_and_the_server_goes_on(testbed):
    port = int(testbed().bench.table["uri"].rsplit(":")[-1])
    requests = {
        b"HELLO": -22,
        b"READ nothing there": -19,
        b"READ ad9361-phy OUTPUT voltage0 colour": -2,
        b"READBUF cf-ad9361-A 64": -9,
        b"OPEN cf-ad9361-A 99999999 000000ff": -12,
        b"OPEN cf-ad9361-A many 000000ff": -22,
        b"OPEN cf-ad9361-dds-core-lpc 64 000000ff CYCLIC": 0,
        b"OPEN cf-ad9361-dds-core-lpc 32 000000ff CYCLIC": -16,
    }
    with socket.create_connection(("127.0.0.1", port), 30) as client, client.makefile("rb") as file:
        for request, code in requests.items():
            client.sendall(request + b"\r\n")
            assert int(file.readline()) == code
