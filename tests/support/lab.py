"""Small builders that tests share."""

import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import tomli_w

from reader_ctl import load_scenario
from reader_ctl.codebooks.codebook import Codebook
from reader_ctl.model.beams import Beams
from reader_ctl.model.front_end import at_full_power
from reader_ctl.model.geometry import polar_points
from reader_ctl.model.propagation import channels, user_channels
from reader_ctl.model.tags import Tag
from reader_ctl_drivers.sim.room import Room, RoomSettings

PROGRAM = [sys.executable, "-m", "reader_ctl"]
BOX = {"min_m": [-0.5, -8.5, -1.5], "max_m": [12, 9, 2], "walls": "concrete", "coupling_db": -15}


def steered(scenario, count=12, user_share=0.04, angles_deg=None):
    """A quick zero-forcing codebook, at angles even in cos θ."""
    if isinstance(scenario, str):
        scenario = load_scenario(scenario)
    if angles_deg is None:
        angles_deg = np.degrees(np.arccos(np.linspace(1, -1, 2 * count + 1)[1::2]))
    users = user_channels(scenario)
    aims = channels(scenario, polar_points(6, angles_deg))
    weights = np.array([np.linalg.pinv(np.vstack([aim, users])).T for aim in aims])
    weights /= np.linalg.norm(weights, axis=2, keepdims=True)
    beams = Beams(weights[:, 0] * np.sqrt(1 - user_share), weights[:, 1:] * np.sqrt(user_share))
    return Codebook(scenario, at_full_power(scenario.array, beams), "steered")


def tags_at(*places):
    """Tags at (range, angle) pairs."""
    return tuple(
        Tag(f"E280{i:020X}", tuple(polar_points(*place).tolist())) for i, place in enumerate(places)
    )


def write_toml(path, **tables):
    path.write_text(tomli_w.dumps(tables))
    return path


def simulator(folder, settings=None, **room):
    front_end = {"driver": "sim", **(settings or {}), "room": room}
    return write_toml(folder / "rig.toml", front_end=front_end)


def true_user_channels(scenario, room):
    """(U, M) as the simulator with these room keys has them, under seed 0."""
    simulated = Room(scenario, (), RoomSettings(**room), 0)
    return simulated.paths(scenario.array.frequency_mhz * 1e6).users


def wait_until(condition, timeout_s=60):
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.005)
    return value


@contextmanager
def running(*words, **options):
    """The program in the background, killed at the end if it still runs."""
    command = [*PROGRAM, *map(str, words)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def await_ready(process):
    """Servers and emulators print a line once their rig file is written."""
    assert process.stdout.readline(), process.stderr.read()
