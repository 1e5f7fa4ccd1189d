import re
import sys
from pathlib import Path

import numpy as np
import pytest

from reader_ctl import InputError, ReaderCtlError, load_scenario
from reader_ctl.files.channels import load_channels
from reader_ctl.files.scenario import save_scenario
from reader_ctl.model.geometry import sampled_axes
from reader_ctl.model.propagation import channels, user_channels
from reader_ctl.model.tags import Tag
from reader_ctl.tracing import llvm
from reader_ctl.tracing import trace as tracing
from reader_ctl.tracing.trace import trace

# The manual's scene has its floor at z = 0, so the array stands at z = 1.5.
MANUAL = (Path(__file__).parents[2] / "docs/rooms.md").read_text("utf-8")
(HALL,) = re.findall(r"```xml\n(.*?)```", MANUAL, re.S)
BOX = {"min_m": [-0.5, -8.5, -1.5], "max_m": [12, 9, 2]}


@pytest.fixture
def scene(tmp_path, monkeypatch):
    monkeypatch.delenv(llvm.VARIABLE, raising=False)
    (tmp_path / "hall.xml").write_text(HALL)
    return tmp_path / "hall.xml"


def error_db(found, true):
    return 20 * np.log10(np.linalg.norm(found - true) / np.linalg.norm(true))


@pytest.mark.heavy
def test_it_matches_the_reference_hall(reference_data, scene):
    true = load_channels(reference_data / "rooms/empty-hall.npz")
    tags = [Tag(f"{n:04X}", tuple(point)) for n, point in enumerate(true.tag_points_m[::3])]
    found = trace("hall-915", scene, tags=tags, points=0, origin_m=(0, 0, 1.5))
    assert error_db(found.tag_channels, true.tag_channels[::3]) < -35
    assert error_db(found.user_channels, true.user_channels) < -35


@pytest.mark.heavy
def test_the_command_and_the_box_agree_on_turned_antennas_and_a_moved_user(cli, scene):
    array = {"orientations_deg": [60, 90, (100, -20), (130, 10)], "pattern": "cosine"}
    scenario = load_scenario("lab-915").changed(array=array, region={"z_m": [-1, 1]})
    save_scenario(scenario, "s.toml")
    options = "--origin 0,0,1.5 --points 20 --move 5,0,3.1,0.7,0.4 --coupling-db -15"
    options += " --polarisation horizontal -o c.npz --json"
    assert cli("trace", "s.toml", "--scene", scene, *options.split()).json["states"] == 2
    room = BOX | {"coupling_db": -15, "polarisation": "horizontal"}
    boxed, found = scenario.changed(channel={"model": "room", "room": room}), load_channels("c.npz")
    assert error_db(found.tag_channels, channels(boxed, found.tag_points_m)) < -30
    assert error_db(found.user_channels[0], user_channels(boxed)) < -30
    assert error_db(found.user_channels[1], channels(boxed, np.array([[3.1, 0.7, 0.4]]))) < -30


@pytest.mark.heavy
def test_the_box_agrees_with_sionnas_own_dipoles(scene):
    array = {"orientations_deg": [60, 90, (100, -50), (130, 10)], "polarisation": "rhcp"}
    scenario = load_scenario("lab-915").changed(
        array=array, region={"z_m": [-1, 1]}, tag={"orientation": "random"}
    )
    upright = Tag("AAAA", (3, 1, 0.5), axis=(0, 1, 2))
    found = trace(scenario, scene, tags=[upright], points=20, origin_m=(0, 0, 1.5))
    boxed, points = scenario.changed(channel={"model": "room", "room": BOX}), found.tag_points_m
    axes = np.vstack([upright.axis, sampled_axes(boxed, points[1:])])
    assert error_db(found.tag_channels, channels(boxed, points, axes)) < -30
    assert error_db(found.user_channels[0], user_channels(boxed)) < -30


@pytest.mark.heavy
def test_a_missing_llvm_and_a_broken_scene_are_explained(scene, monkeypatch):
    scene.write_text(HALL.replace("concrete", "cheese"))
    with pytest.raises(InputError, match=r"(?s)hall\.xml: Sionna RT cannot use this scene.*cheese"):
        trace("lab-915", scene, points=1)
    monkeypatch.setenv(llvm.VARIABLE, str(scene.with_name("libLLVM.so")))
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    with pytest.raises(ReaderCtlError, match=r"needs a GPU or LLVM.*which is no file\. Unset it"):
        trace("lab-915", scene, points=1)


def test_a_crash_in_llvm_is_explained(scene, tmp_path, monkeypatch):
    python = tmp_path / "python"
    python.write_text("#!/bin/sh\necho 'LLVM ERROR: Cannot select' >&2\nexit 134\n")
    python.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(python))
    monkeypatch.setattr(tracing, "find_spec", lambda name: True)
    monkeypatch.setattr(llvm, "installed", lambda: {15: tmp_path})
    with pytest.raises(ReaderCtlError, match=r"(?s)Cannot select.*has LLVM 15\. Install LLVM 19"):
        trace("lab-915", scene, points=1)


def test_the_fit_llvm_is_found_among_older_ones(tmp_path):
    debian = "usr/lib/x86_64-linux-gnu/"
    names = [debian + "libLLVM-15.so.1", debian + "libLLVM.so.19.1", debian + "libLLVM-20.a"]
    for name in (*names, "opt/homebrew/Cellar/llvm/17.0.6/lib/libLLVM.dylib"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    found = llvm.installed(tmp_path)
    assert (sorted(found), found[llvm.best(found)].name) == ([15, 17, 19], "libLLVM.so.19.1")
    assert llvm.best([14, 15]) is None


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ("--points 0", "points must be from 1"),
        ("--points 1000000", "to 100,000"),
        ("--origin 0,0", "expected X,Y,Z"),
        ("--move 5,1,3,0,0", "names user 1"),
        ("--move nan,0,3,0,0", "finite number"),
        ("--move 0,0,3,0,0", "a time above 0"),
        ("--coupling-db 15", "less than or equal to -6"),
        ("--polarisation slanted", "'vertical', 'horizontal', 'rhcp' or 'lhcp'"),
    ],
)
def test_a_wrong_option_is_refused_before_tracing(cli, scene, options, complaint):
    result = cli("trace", "lab-915", "--scene", scene, "-o", "c.npz", *options.split())
    assert result.code == 2
    assert complaint in result.err
