from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from lab import steered
from reader_ctl import load_scenario
from reader_ctl.control.devices import Beams, Context, Dwell, Singulation
from reader_ctl.model.link import Links
from reader_ctl.model.tags import Tag, scatter_tags, tag_points
from reader_ctl.model.units import power
from reader_ctl_drivers.sim.driver import SimSettings, Simulator
from reader_ctl_drivers.sim.room import Room, RoomSettings

LAB = load_scenario("lab-915").changed(errors={"phase_deg": 0, "gain_db": 0})
BEAMS = steered(LAB, angles_deg=[90]).beams
BOX = {"min_m": [-1, -7, -1.5], "max_m": [9, 7, 2], "reflections": 1}
TAGS = tuple(Tag(epc * 6, (2, 0.1 * n, 0)) for n, epc in enumerate(["AB01", "AB02", "CD03"]))


def simulator(scenario=LAB, beams=BEAMS, **context):
    device = Simulator(SimSettings(), Path())
    device.prepare(Context(scenario, TAGS, **context))
    device.upload(beams, 915e6)
    return device


def on(device, codeword=0, **singulation):
    device.select(codeword)
    return Dwell(0, codeword, 0.05, 915e6, 20, singulation=Singulation(**singulation))


def test_each_dwell_has_its_own_session_target_prefix_and_reset():
    device = simulator(singulation=Singulation(session=2))
    assert device.traits().remembers
    assert not simulator().traits().remembers

    def read(**asked):
        return sorted(read.epc[:4] for read in device.read(on(device, session=2, **asked)))

    assert read(target="A", epc_prefix="AB") == ["AB01", "AB02"]
    assert read(target="A") == ["CD03"]
    assert read(target="A") == []
    assert read(target="B", epc_prefix="C") == ["CD03"]
    assert read(target="A", reset=True) == ["AB01", "AB02", "CD03"]


@pytest.mark.parametrize("channel", [{"model": "plane"}, {"model": "room", "room": BOX}])
@pytest.mark.parametrize(
    "sections",
    [
        {"tag": {"orientation": "random"}, "array": {"polarisation": "rhcp"}},
        {"tag": {"orientation": "z"}, "reader": {"min_sinr_db": 25}},
        {"reader": {"min_sinr_db": 9, "sensitivity_dbm": -50}},
    ],
)
def test_tags_of_their_own_kind_are_read_as_the_model_says(channel, sections):
    scenario, rng = LAB.changed(channel=channel, **sections), np.random.default_rng(0)
    tags = [
        replace(
            tag,
            sensitivity_dbm=rng.uniform(-24, -12),
            min_sir_db=rng.uniform(5, 30),
            backscatter_efficiency=rng.uniform(0.01, 0.3),
            axis=(1, 0, 1) if rng.random() < 0.3 else None,
        )
        for tag in scatter_tags(scenario, 300, 0)
    ]
    room = Room(scenario, tags, RoomSettings(), 0)
    lit = room.illuminate(BEAMS.sensing[0], BEAMS.comm[0], 915e6)
    links = Links(scenario, BEAMS, tag_points(tags), tags=room.tags)
    assert 10 < lit.readable.sum() < 290
    np.testing.assert_array_equal(lit.readable, links.read[:, 0])
    np.testing.assert_allclose(power(lit.reply), links.rssi_w[:, 0], rtol=1e-6)


def test_frames_follow_the_sinr_and_say_that_they_are_modelled():
    def frames(comm_gain):
        device = simulator(beams=Beams(BEAMS.sensing, BEAMS.comm * comm_gain))
        return device.measure(dwell := on(device))[0], device.frames(dwell)[0]

    sinr_db, good = frames(1)
    assert (good.sent, good.received, good.modelled) == (25, 25, True)
    assert good.evm_db == pytest.approx(-sinr_db - 6.99, abs=0.01)  # 200 kHz of 1 MHz.
    _, poor = frames(10 ** ((-3 - sinr_db) / 20))
    assert (poor.sent, poor.received, poor.payload_bits) == (25, 0, 0)


def test_under_time_sharing_a_user_is_measured_only_in_its_own_dwells():
    turns = Beams.joined(
        [Beams(BEAMS.sensing, 0 * BEAMS.comm), Beams(0 * BEAMS.sensing, BEAMS.comm)]
    )
    device = simulator(beams=turns)
    assert device.read(dwell := on(device, 0))
    assert (device.measure(dwell), device.frames(dwell)) == ({}, {})
    assert not device.read(dwell := on(device, 1))
    assert device.measure(dwell)[0] > 50


def test_a_dwell_ends_once_its_tags_are_quiet():
    device = simulator()
    reads = device.read(dwell := replace(on(device, target="A", quiet_s=0.03), duration_s=1))
    assert len(reads) == 3
    assert device.clock.now_s() - reads[-1].time_s == pytest.approx(0.03, abs=1e-5)
    assert device.frames(dwell)[0].sent == int(device.clock.elapsed_s / 0.002) < 50
