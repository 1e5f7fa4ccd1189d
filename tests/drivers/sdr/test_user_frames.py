"""The users' frames as a whole rig counts them, against what left the emulated antennas."""

import time
from pathlib import Path

import numpy as np
import pytest

from air_meter import sdr_bench
from lab import steered, tags_at, write_toml
from reader_ctl.control.devices import Context
from reader_ctl.control.regulation.airtime import Airtime
from reader_ctl.control.rig.connect import load_rig
from reader_ctl.control.rig.emulation import Emulation
from reader_ctl.control.rig.shutdown import opened
from reader_ctl_drivers.sdr.dwell_capture import DwellCapture
from reader_ctl_drivers.sdr.link_quality import LinkQuality

TAGS = tags_at((2, 85))
STALLED = "missed some frames"


@pytest.fixture(params=["fmcomms5", pytest.param("soapy", marks=pytest.mark.heavy)])
def start(request, libiio, lab, stack, tmp_path):
    """Gives a rig with one codeword uploaded, and the lengths of the bursts that it sends."""

    def started(scenario=lab, **changes):
        tables, antennas = stack.enter_context(sdr_bench(request.param, Emulation(scenario, TAGS)))
        tables["probes"][0] |= changes.pop("probe", {})
        path = write_toml(Path(tmp_path / "rig.toml"), emulated=True, **tables | changes)
        rig = stack.enter_context(opened(load_rig(path, transmit=True)))
        rig.prepare(Context(scenario, TAGS))
        beams = steered(scenario, 1).beams.scaled(0.5)
        rig.upload(beams, scenario.array.frequency_mhz * 1e6)
        bursts = []
        antennas.listeners.append(lambda e: e.signal.loops or bursts.append(e))
        return rig, bursts

    return started


def whole_frames(bursts):
    return sum(int(burst.signal.period_s / 2e-3) for burst in bursts)


def test_every_frame_on_the_air_is_counted_and_none_is_sent_while_the_probe_works(start, caplog):
    rig, bursts = start()
    log = rig.dwell(0, 0, 0.03)
    time.sleep(0.05)
    (frames,) = log.frames
    assert log.reads
    # A host that stalls has a burst dropped as late, or loses samples, and says so.
    if not (rig.parts.front_end.radio.stream_faults or STALLED in caplog.text):
        assert frames.received == frames.sent == whole_frames(bursts)
    assert 10 <= frames.received <= whole_frames(bursts)


def test_frames_that_the_probe_never_finds_count_as_lost(start, monkeypatch, caplog):
    rig, bursts = start()
    add, found = LinkQuality.add, []

    def only_the_first(quality, received):
        if not found:
            add(quality, received)
        found.append(received)

    monkeypatch.setattr(LinkQuality, "add", only_the_first)
    (frames,) = rig.dwell(0, 0, 0.06).frames
    assert frames.received <= 12
    assert frames.sent >= whole_frames(bursts) > 20 or STALLED in caplog.text


def test_a_sounding_dwell_takes_just_its_own_air_time(start):
    rig, bursts = start()
    log = rig.dwell(0, 0, 0.02, sounding=True)
    assert len(log.pilots[0]) >= 2
    assert all(log.start_s - 0.05 < pilot.time_s < log.end_s + 0.05 for pilot in log.pilots[0])
    assert {whole_frames([burst]) for burst in bursts} == {10}
    assert len(bursts) == 1 or rig.parts.front_end.radio.stream_faults


def test_a_dwell_is_prolonged_until_the_probe_has_its_gain(start):
    rig, _ = start(probe={"rx_full_scale_dbm": 50})  # Far too high, so that it clips at first.
    log = rig.dwell(0, 0, 0.03)
    assert log.user_sinr_db[0] > 15
    assert log.frames[0].received > 10
    assert all(log.start_s < read.time_s < log.end_s for read in log.reads)


@pytest.mark.heavy
def test_demodulation_takes_none_of_the_limited_air_time(start, lab, monkeypatch):
    rig, _ = start(lab.at_frequency(866.3), limits={"region": "etsi-866"})
    calls = []

    def note(kind, name):
        method = getattr(kind, name)
        monkeypatch.setattr(kind, name, lambda *args: (calls.append(name), method(*args))[1])

    note(Airtime, "spent")
    note(DwellCapture, "finish")
    log = rig.dwell(0, 0, 0.03)
    assert calls[:2] == ["spent", "finish"]
    assert np.isfinite(log.user_sinr_db[0])
