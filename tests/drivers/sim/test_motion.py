import time
from pathlib import Path

import numpy as np
import pytest

from lab import steered, tags_at
from reader_ctl import InputError, load_scenario
from reader_ctl.control.devices import Beams, Context, Dwell
from reader_ctl.model.propagation import user_channels
from reader_ctl.model.units import power, to_db
from reader_ctl_drivers.sim.driver import SimSettings, Simulator
from reader_ctl_drivers.sim.walks import RAMP_S, Trajectory, Walk

LAB = load_scenario("lab-915").changed(errors={"phase_deg": 0, "gain_db": 0})
BEAMS = steered(LAB, angles_deg=[90]).beams
BOX = {"min_m": [-1, -5, -1.5], "max_m": [9, 6, 2], "reflections": 1}
WALKING = {"box": BOX, "walks": [{"path_m": [[5, 2], [5, -2]]}]}
TAGS = tags_at((2, 90))


def simulator(scenario=LAB, beams=BEAMS, tags=TAGS, **settings):
    device = Simulator(SimSettings.model_validate(settings), Path())
    device.prepare(Context(scenario, tags, start_s=1000))
    device.upload(beams, 915e6)
    return device


def dwell(device, number, duration_s=0.05):
    """The reads, the first user's SINR and its pilots."""
    device.select(0)
    asked = Dwell(number, 0, duration_s, 915e6, 20)
    return device.read(asked), device.measure(asked)[0], device.pilots(asked).get(0, [])


def test_a_walk_keeps_its_speed_pauses_and_laps_and_never_jerks():
    walk = Walk(path_m=((0, 0), (4, 0)), speed_m_s=2, pause_s=(0, 1), start_s=1)
    lag_s = 1 + RAMP_S / 2
    times_s = np.array([-1, 1, 2.5, 4, 5001]) + lag_s
    np.testing.assert_allclose(
        Trajectory(walk, 1).points(times_s)[:, 0], [0, 2, 4, 2, 2], atol=1e-4
    )
    x_m = Trajectory(walk, 1).points(np.arange(0, 12, 0.01))[:, 0]
    assert np.abs(np.diff(x_m, 2)).max() / 0.01**2 == pytest.approx(4 / RAMP_S, rel=0.01)
    once = Trajectory(Walk(path_m=((0, 0, 0), (4, 0)), repeat=False), 1)
    np.testing.assert_allclose(once.points(np.zeros(1)), [[0, 0, 0]])
    np.testing.assert_allclose(once.points(np.array([100.0])), [[4, 0, 1]])


def test_pilots_come_late_with_the_stated_error_and_a_phase_of_their_own():
    device = simulator(room=WALKING)
    assert not dwell(device, 0)[2]
    device.steer(0, BEAMS)
    pilots = []
    for number in range(1, 41):
        pilots += dwell(device, number)[2]
        assert device.clock.now_s() - pilots[-1].time_s == pytest.approx(0.02)
    times_s = np.array([pilot.time_s for pilot in pilots]) - 1000
    np.testing.assert_allclose(np.diff(times_s), 0.01, atol=1e-9)
    true = device.room.user_channels(915e6, times_s)[:, 0]
    found = np.array([pilot.channel for pilot in pilots])
    turns = np.exp(1j * np.angle(np.vecdot(true, found)))
    error = power(found / turns[:, None] - true).sum(axis=1) / power(true).sum(axis=1)
    assert to_db(error.mean() * 8 / 7) == pytest.approx(-35, abs=0.5)
    assert abs(turns.mean()) < 0.2


@pytest.mark.parametrize("keys", [{"pilots": False}, {"probe": "sinr"}])
def test_a_rig_can_have_no_pilots(keys):
    device = simulator(**keys)
    np.testing.assert_array_equal(device.steer(0, BEAMS).sensing, BEAMS.sensing)
    assert not device.gives_pilots
    assert not dwell(device, 0)[2]


def test_pilots_take_their_power_from_the_beams_and_can_jam_a_tag():
    device = simulator(pilot_power_db=-6)
    assert dwell(device, 0)[0]
    made = device.steer(0, BEAMS)
    assert made.total_power_w == pytest.approx(BEAMS.total_power_w * (1 - 10**-0.6))
    assert not dwell(device, 1)[0]
    device = simulator()
    device.steer(0, BEAMS)
    assert dwell(device, 0)[0]


def test_a_users_sinr_is_the_least_over_the_dwell():
    whole = dwell(simulator(room=WALKING), 0, 3)[1]
    device = simulator(room=WALKING)
    parts = [dwell(device, number)[1] for number in range(60)]
    assert whole == pytest.approx(min(parts), abs=0.01)
    assert whole < parts[0] - 5


def test_a_walking_user_has_the_channel_of_each_place():
    room = simulator(room={"box": BOX, "walks": [{"path_m": [[5, 0]], "repeat": False}]}).room
    boxed = LAB.changed(channel={"model": "room", "room": BOX})
    there = boxed.changed(users={0: {"range_m": 5, "angle_deg": 90}})
    found = room.user_channels(915e6, np.array([0.0, 60]))
    np.testing.assert_allclose(found, [user_channels(boxed), user_channels(there)], rtol=1e-3)


def test_a_person_scatters_by_the_radar_equation():
    tags = tags_at((8, 90))
    person = {"path_m": [[4, 0]], "rcs_m2": 2}
    empty, peopled = (simulator(tags=tags, room={"people": p}).room for p in ([], [person]))
    direct = empty.paths(915e6).tags
    share = power(peopled.paths(915e6).tags - direct) / power(direct)
    np.testing.assert_allclose(share, 2 / (4 * np.pi) * 8**2 / 4**4, rtol=0.03)


def test_cancellation_removes_the_sensing_beam_and_not_the_backscatter():
    leaky = Beams(np.full((1, 4), 0.2 + 0j), BEAMS.comm)
    plain, some, perfect = (
        dwell(simulator(LAB.changed(users={0: {"cancellation_db": db}}), leaky), 0)[1]
        for db in (0, 10, 60)
    )
    assert some - plain == pytest.approx(10, abs=0.2)
    assert perfect - plain < 50


def test_the_room_moves_while_a_sounding_travels_and_in_real_time_while_the_host_works():
    device = simulator(room=WALKING, real_time=True)
    device.select(0)
    device.receive(Dwell(0, 0, 0.001, 915e6, 20, sounding=True))
    device.upload(BEAMS, 915e6)
    assert (before_s := device.room.elapsed_s()) >= 0.0209
    time.sleep(0.03)
    device.select(0)
    assert device.room.elapsed_s() - before_s >= 0.03


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"people": [{"path_m": [[2, 0], [20, 0]]}]}, r"people\[0\]: the waypoint x = 20"),
        ({"walks": [{"path_m": [[2, 0]], "user": 1}]}, "there is no user 1"),
        ({"walks": [{"path_m": [[2, 0]], "user": 0}] * 2}, "has a walk already"),
    ],
)
def test_a_walk_that_does_not_fit_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        simulator(room={"box": BOX, **keys})
