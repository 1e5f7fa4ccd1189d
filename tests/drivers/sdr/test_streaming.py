"""Both radios through their real libraries: what leaves the emulated antennas, and when."""

import math
import time
from pathlib import Path

import numpy as np
import pytest

from air_meter import sdr_bench
from lab import wait_until
from reader_ctl.control.devices import Context
from reader_ctl.control.rig.discovery import load_plugin
from reader_ctl.control.rig.emulation import Emulation
from reader_ctl.errors import DeviceError, InputError
from reader_ctl_drivers.sdr.radio import MARGIN_S, AirTimeUp

RATE_HZ = 2_000_000
MARGIN = round(MARGIN_S * RATE_HZ)
CARRIER = np.full((4, 4000), 0.2, np.complex64)


@pytest.fixture(params=["fmcomms5", pytest.param("soapy", marks=pytest.mark.heavy)])
def start(request, lab, stack):
    """Gives a tuned radio, the bursts that it sends, and a function that opens the probe's."""
    if request.param == "fmcomms5":
        request.getfixturevalue("libiio")

    def radio_of(table, channels, frequency_hz):
        kind = load_plugin("driver", table["driver"])
        keys = {key: value for key, value in table.items() if key != "driver"}
        device = kind(kind.settings_type(**keys), Path())
        stack.callback(device.close)
        device.open()
        device.radio.configure(channels, RATE_HZ, 20)
        device.radio.tune(frequency_hz)
        return device.radio

    def started(*faults):
        emulation = Emulation(lab, (), faults=faults)
        tables, antennas = stack.enter_context(sdr_bench(request.param, emulation))
        radio, sent = radio_of(tables["front_end"], 4, 915e6), []
        radio.arm()
        antennas.listeners.append(lambda e: e.signal.loops or sent.append(e))
        return radio, sent, lambda: radio_of(tables["probes"][0], 1, 914.6e6)

    return started


def spans_s(sent):
    """From the first to the last sample above the LO's leakage, of each burst."""
    spans = []
    for emission in sent:
        signal = emission.signal
        level = np.abs(signal.samples[0])
        on = np.flatnonzero(level > 0.01 * level.max())
        start_s, end_s = signal.origin_s + on[[0, -1]] / signal.rate_hz
        assert emission.until_s >= end_s, "a burst was cut short"
        spans.append((start_s, end_s))
    return np.array(spans)


def longest_without_a_rest_s(sent):
    spans = spans_s(sent)
    rests = np.flatnonzero(spans[1:, 0] - spans[:-1, 1] >= 0.1) + 1
    return max(np.ptp(stretch) for stretch in np.split(spans, rests))


def marked(number):
    """A carrier with a gap whose place tells the burst."""
    samples = np.tile(CARRIER, 3)
    samples[:, 3000 + 500 * number :][:, :100] = 0
    return samples


def test_queued_bursts_play_once_in_turn_and_each_gets_its_own_capture(start):
    radio, sent, _ = start()
    bursts = [radio.send(marked(number), -12, listen=True) for number in range(8)]
    for number, burst in enumerate(bursts):
        level = np.abs(burst.capture()).sum(axis=0)
        assert len(level) == 12_000 + 2 * MARGIN
        gap = np.argmax(level[MARGIN + 100 :] < level.max() / 2) + 100
        assert gap == pytest.approx(3000 + 500 * number, abs=50)
    assert radio.stream_faults or len(sent) == 8


def test_every_burst_has_ramps_and_gen2s_off_time_through_loops_gains_and_mutes(start):
    radio, sent, _ = start()
    for gain_db in (-12, -20):
        radio.transmit(CARRIER, gain_db)
        radio.send(CARRIER, gain_db).wait()
        radio.transmit(CARRIER, gain_db - 3)
        radio.mute()
    spans = spans_s(sent)
    assert len(spans) >= 6
    assert (spans[1:, 0] - spans[:-1, 1]).min() >= 1e-3
    for emission in sent:
        level = np.abs(emission.signal.samples[0])
        assert max(level[0], level[-1], np.abs(np.diff(level)).max()) < 0.01 * level.max()


def test_nothing_leaves_after_the_deadline_though_nobody_mutes(start):
    radio, sent, _ = start()
    deadline_s = time.monotonic() + 0.4
    radio.off_by(time.time() + 0.4)
    try:
        radio.transmit(CARRIER, -12)
    except AirTimeUp:
        pytest.fail("0.4 s were not enough to start")
    time.sleep(0.6)
    assert spans_s(sent)[:, 0].max() < deadline_s + 0.1
    assert radio.on_air_s < 0.4
    count = len(sent)
    with pytest.raises(AirTimeUp):
        radio.send(CARRIER, -12).wait()
    assert len(sent) == count
    radio.off_by(math.inf)
    radio.send(CARRIER, -12).wait()


def test_a_loop_takes_the_jurisdictions_rests_by_itself(start, lab):
    radio, sent, _ = start()
    radio.obey(Context(lab, max_on_s=0.15))
    radio.transmit(CARRIER, -12)
    wait_until(lambda: radio.on_air_s > 0.3)
    radio.mute()
    assert longest_without_a_rest_s(sent) <= 0.15


@pytest.mark.parametrize("start", ["fmcomms5"], indirect=True)
def test_a_short_pause_after_a_slow_push_is_no_rest(start, lab):
    radio, sent, _ = start()
    radio.obey(Context(lab, max_on_s=0.15))
    for _ in range(4):
        radio._push_s = 0.05
        radio.send(CARRIER, -12).wait()
        time.sleep(0.065)
    assert longest_without_a_rest_s(sent) <= 0.15


def test_a_probes_capture_follows_on_from_take_to_take(start):
    radio, _, open_probe = start()
    probe = open_probe()
    probe.begin_capture()
    began_s = time.time()
    radio.send(np.tile(CARRIER, 10), -12).wait()
    first = probe.take_capture()
    ended_s = time.time()
    rest = probe.end_capture()
    samples = np.hstack([first.samples, rest.samples])[0]
    assert first.unbroken
    assert rest.unbroken
    assert len(samples) >= (ended_s - began_s - 0.01) * RATE_HZ
    level = np.abs(samples)
    assert (level > level.max() / 2).sum() == pytest.approx(40_400, abs=100)


def test_what_no_burst_can_be_is_refused(start):
    radio, sent, _ = start()
    with pytest.raises(DeviceError, match="exceed full scale"):
        radio.send(6 * CARRIER, -12)
    with pytest.raises(DeviceError, match="exceed full scale"):
        radio.transmit(np.nan * CARRIER, -12)
    with pytest.raises(InputError, match="a burst has 400000 samples"):
        radio.send(np.tile(CARRIER, 100), -12)
    assert not sent


def couplings(radio):
    """(receiver, transmitter), each over the first and the last millisecond of a burst."""
    # One at a time, as in `selftest`: a silent burst has no edge to find it by in a queue.
    bursts = (radio.send(np.tile(CARRIER * row[:, None], 3), -12, True) for row in np.eye(4))
    middles = np.stack([burst.capture()[:, MARGIN:-MARGIN] for burst in bursts], axis=1)
    return middles[..., :2000].mean(axis=2), middles[..., -2000:].mean(axis=2)


def test_dead_cables_and_a_drifting_board_show_in_the_leakage(start):
    radio, _, _ = start("dead-tx=1", "DEAD_RX = 0", "frequency-offset=20")
    early, late = couplings(radio)
    alive = np.abs(early) > 0.1 * np.abs(early).max()
    assert (alive == np.outer([0, 1, 1, 1], [1, 0, 1, 1])).all()
    drift_hz = np.angle(late / early) / (2 * np.pi * 5e-3)
    assert drift_hz[[1, 2, 3, 1], [2, 0, 2, 0]] == pytest.approx([20, -20, 0, 0], abs=2)


def test_a_reopening_turns_one_transmitter_by_quarter_turns(start):
    radio, _, _ = start("phase-jumps")
    before = couplings(radio)[0]
    radio.mute()
    radio.connect()
    radio.configure(4, RATE_HZ, 20)
    radio.tune(915e6)
    quarters = np.angle(couplings(radio)[0] / before)[0] / (np.pi / 2)
    assert quarters == pytest.approx(np.round(quarters), abs=0.05)
    assert np.count_nonzero(np.round(quarters)) == 1


def test_dc_correction_eats_the_carrier_and_a_stall_holds_a_capture(start, caplog, monkeypatch):
    monkeypatch.setattr("reader_ctl_drivers.sdr.streaming._STALL_S", 0.1)
    radio, _, _ = start("dc-correction", "stall=0.15")
    bursts = []
    for _ in range(2):
        bursts.append(radio.send(np.tile(CARRIER, 3), -12, True))
        level = np.abs(bursts[-1].capture()[0])
    assert level[9000:10_000].max() < 0.1 * level.max()
    assert max(burst.delay_s for burst in bursts) > 0.1
    assert "the host or the link stalled" in caplog.text
    assert "LO leakage" not in caplog.text


@pytest.mark.parametrize("start", ["fmcomms5"], indirect=True)
@pytest.mark.parametrize("faults", [(), ("lo-leakage=-35",)])
def test_lo_leakage_under_the_carrier_is_warned_of(start, caplog, faults):
    start(*faults)[0].send(CARRIER, -12, True).wait()
    assert ("LO leakage" in caplog.text) == bool(faults)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("dead-tx=4", "an element from 0 to 3"),
        ("dead-rx", "expected dead-rx=N"),
        ("lo-leakage=30", "expected lo-leakage=DBFS, from -100 to 0"),
        ("stall=nan", "expected stall=S"),
        ("phase-jumps=2", "takes no value"),
        ("dead-txx=1", "dead-tx"),
    ],
)
def test_a_mistyped_fault_is_named(lab, fault, cause):
    with (
        pytest.raises(InputError, match=cause),
        sdr_bench("fmcomms5", Emulation(lab, (), faults=(fault,))),
    ):
        pass
