from pathlib import Path

import numpy as np
import pytest

from lab import steered, tags_at
from reader_ctl import InputError, load_scenario
from reader_ctl.control.devices import Beams, Context, Dwell
from reader_ctl.files.channels import ChannelFile
from reader_ctl.model.beams import to_pairs
from reader_ctl.model.geometry import user_points
from reader_ctl.model.link import Links
from reader_ctl.model.propagation import channels, user_channels
from reader_ctl.model.sounding import REPEATS, Sounding
from reader_ctl.model.tags import tag_points
from reader_ctl.model.units import power, to_db
from reader_ctl_drivers.sim.driver import SimSettings, Simulator
from reader_ctl_drivers.sim.room import Room, RoomSettings

LAB = load_scenario("lab-915").changed(errors={"phase_deg": 0, "gain_db": 0})
TAGS = tags_at((2, 60), (3, 90))
BOOK = steered(LAB, angles_deg=[90])
# The sensing beam on each element in turn, against the user's beam on element 0.
PILOTS = Beams(0.1 * np.eye(4) + 0j, np.tile([0.1 + 0j, 0, 0, 0], (4, 1, 1)))
BOX = {"min_m": [-1, -5, -1.5], "max_m": [9, 6, 2], "coupling_db": -15}


def simulator(scenario=LAB, beams=PILOTS, folder=Path(), elapsed_s=0.0, **settings):
    device = Simulator(SimSettings.model_validate(settings), folder)
    device.prepare(Context(scenario, TAGS, elapsed_s=elapsed_s))
    device.upload(beams, 915e6)
    return device


def on(device, number, codeword=0, sounding=False, duration_s=0.05):
    device.select(codeword)
    return Dwell(number, codeword, duration_s, 915e6, 20, sounding=sounding)


def one_pass(device, first):
    device.upload(PILOTS, 915e6)
    pairs = np.array([device.receive(on(device, first + m, m, True))[0] for m in range(4)])
    return pairs[:, 0] / pairs[:, 1] * np.abs(pairs[:, 1]) / 0.1


def test_rssi_compresses_only_above_turn_on():
    room = Room(LAB, TAGS, RoomSettings(rssi_db_per_db=0.7), 0)
    plain = Room(LAB, TAGS, RoomSettings(), 0)

    def rssi_db(room, dbm):
        echoes = room.illuminate(np.full(4, 10 ** (dbm / 20 - 1.5)), np.zeros((1, 4)), 915e6)
        return to_db(power(echoes.reply))[1]

    assert rssi_db(room, 30) - rssi_db(room, 20) == pytest.approx(7)
    assert rssi_db(room, -10) == rssi_db(plain, -10)


def test_the_mean_of_a_soundings_passes_has_the_stated_error():
    device, (true,) = simulator(room={"sounding_error_db": -30}), user_channels(LAB)
    passes = np.array([one_pass(device, 4 * n) for n in range(100 * REPEATS)])
    passes *= np.exp(-1j * np.angle(passes @ true.conj()))[:, None]
    errors = passes.reshape(100, REPEATS, 4).mean(axis=1) - true
    # The common phase, which can't be seen, is one of the eight parts.
    assert to_db(power(errors).mean() / power(true).mean() * 8 / 7) == pytest.approx(-30, abs=0.6)
    np.testing.assert_array_equal(one_pass(simulator(), 40), one_pass(simulator(), 40))


def test_a_sounding_dwell_has_a_phase_of_its_own_no_tags_and_one_error_for_both_measures():
    device = simulator(beams=BOOK.beams)
    (sensing, own), later = (device.receive(on(device, n, sounding=True))[0] for n in (0, 1))
    assert later.sensing / later.own == pytest.approx(sensing / own)
    assert abs(np.angle(later.own / own)) > 0.01
    sinr = abs(own) ** 2 / (abs(sensing) ** 2 + LAB.noise.power_w(7))
    assert device.measure(on(device, 2, sounding=True))[0] == pytest.approx(to_db(sinr))
    assert not device.read(on(device, 3, sounding=True))
    assert device.read(on(device, 4))
    device = simulator(probe="sinr")
    assert not device.receive(on(device, 0, sounding=True))


def test_an_analog_arrays_two_paths_can_differ():
    analog, exact = LAB.changed(array={"analog": {}}), {"sounding_error_db": -200}
    both = Beams(np.full((1, 4), 0.1 + 0j), np.full((1, 1, 4), 0.1 + 0j))
    for errors, same in ((None, True), ({"phase_deg": 30}, False)):
        device = simulator(analog, both, room=exact, comm_errors=errors)
        sensing, own = device.receive(on(device, 0, sounding=True))[0]
        assert np.isclose(sensing, own, atol=0) == same
    with pytest.raises(InputError, match="for an analog array"):
        simulator(comm_errors={"phase_deg": 30})


def test_the_truth_is_the_box_of_the_rig_or_the_scenario_and_never_the_sounding():
    boxed = LAB.changed(channel={"model": "room", "room": BOX})
    wrong = Sounding(frequency_mhz=915, channels=to_pairs(np.ones((1, 4))), error_db=(-40,))
    for scenario, room, truth in (
        (LAB.changed(sounding=wrong), {"box": BOX}, boxed),
        (LAB, {"channel": {"model": "room", "room": BOX}}, boxed),
        (boxed.changed(sounding=wrong), {}, boxed),
        (boxed, {"channel": "spherical"}, LAB),
    ):
        paths = simulator(scenario, room=room).room.paths(920e6)
        truth = truth.at_frequency(920)
        np.testing.assert_allclose(paths.users, user_channels(truth))
        np.testing.assert_allclose(paths.tags, channels(truth, tag_points(TAGS)))


def test_floor_is_another_name_for_the_ground_plane():
    assert RoomSettings(floor={"depth_m": 1}) == RoomSettings(ground={"depth_m": 1})
    tags = tags_at((4, 90))
    free, above = (Room(LAB, tags, RoomSettings(ground=g), 0) for g in (None, {"depth_m": 1.5}))
    direct = free.paths(915e6).tags
    echo = np.abs(above.paths(915e6).tags / direct - 1)
    np.testing.assert_allclose(echo, 0.5 * 4 / 5, rtol=0.005)  # The image's ray is 5 m long.


@pytest.fixture
def moved(tmp_path):
    """The scenario after its user's move at 1 s, which room.npz holds."""
    states, points = (LAB, LAB.changed(users={0: {"angle_deg": 100}})), tag_points(TAGS)
    users = (np.array([of(state) for state in states]) for of in (user_points, user_channels))
    file = ChannelFile(915, points, channels(LAB, points), np.array([0, 1]), *users)
    file.save(tmp_path / "room.npz")
    return states[1]


@pytest.mark.parametrize("elapsed_s", [0, 0.6])
def test_a_user_moves_on_the_runs_clock(tmp_path, moved, elapsed_s):
    room = {"channel_file": "room.npz"}
    device = simulator(LAB, BOOK.beams, tmp_path, elapsed_s, room=room)
    for scenario, duration_s in ((LAB, 0.9 - elapsed_s), (LAB, 0.1), (moved, 0.1)):
        device.read(dwell := on(device, 0, duration_s=duration_s))
        links = Links(scenario, BOOK.beams, tag_points(TAGS))
        due = links.user_sinr[links.forward_link_margin >= 1].min()
        assert device.measure(dwell)[0] == pytest.approx(to_db(due), abs=0.01)


def test_a_file_room_refuses_what_it_has_no_channel_for(tmp_path, moved):
    def room(scenario=LAB, tags=TAGS, **keys):
        return Room(scenario, tags, RoomSettings(channel_file="room.npz", **keys), 0, tmp_path)

    with pytest.raises(InputError, match="no point of the channel file"):
        room(tags=tags_at((2, 61)))
    with pytest.raises(InputError, match=r"room\.npz: the channel file is for 915 MHz"):
        room(LAB.at_frequency(868))
    with pytest.raises(InputError, match="1 in the channel file but 2 in the scenario"):
        room(LAB.changed(users=LAB.users * 2))
    with pytest.raises(InputError, match="does not hold at 920 MHz"):
        simulator(folder=tmp_path, room={"channel_file": "room.npz"}).upload(PILOTS, 920e6)
    assert room(moved, (), stray_tags=3).paths(915e6).tags.shape == (3, 4)
