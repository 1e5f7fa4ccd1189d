"""A program written against any release keeps working."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import release_surface as now
from benchmarks._release import released
from lab import await_ready, running
from reader_ctl import check_rig, load_codebook, load_reads, load_scenario, sweep
from reader_ctl.control.devices import Context, Read, UserProbe
from reader_ctl.control.rig.connect import load_rig
from reader_ctl.control.rig.local import LocalRig
from reader_ctl.control.rig.shutdown import opened

HERE = Path(__file__).parent
RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(HERE.glob("*.json"))}


@pytest.fixture(params=RELEASES)
def then(request):
    return RELEASES[request.param]


@pytest.mark.parametrize(
    ("commit", "name"), [(c, name) for c, then in RELEASES.items() for name in then["functions"]]
)
def test_a_released_call_still_fits(commit, name):
    old, new = RELEASES[commit]["functions"][name], now.functions()[name]
    positional = [p[0] for p in old if p[1] != "KEYWORD_ONLY"]
    assert [p[0] for p in new if p[1] != "KEYWORD_ONLY"][: len(positional)] == positional
    defaults = {key: default for key, _, default in new}
    if (commit, name) == ("9d12352", "design_codebook"):
        # None is the old limit, unless there is a sounding.
        defaults["max_outage"] = defaults["max_outage"].replace("None", "0.01")
    assert all(key in defaults for key, *_ in old)
    assert all(default in (None, defaults[key]) for key, _, default in old)
    assert {key for key in defaults if defaults[key] is None} <= {key for key, *_ in old}


def test_a_read_still_unpacks_into_six():
    read = Read("E2", 1.0, 0, antenna=3)
    assert tuple(read) == ("E2", 1.0, 0, None, None, None)
    assert read._replace(dwell=2).antenna == 3


def test_a_read_compares_and_prints_its_antenna_and_still_equals_its_six_items():
    read = Read("E2", 1.0, 0, antenna=3)
    assert read != read._replace(antenna=4)
    assert read == read._replace() == Read("E2", 1.0, 0) == tuple(read)
    assert read in {tuple(read)}
    assert repr(read).endswith("frequency_hz=None, antenna=3)")


def test_a_driver_needs_no_new_method(then):
    assert now.abstract_methods() == then["abstract_methods"]


def test_every_flag_is_kept_and_no_new_one_is_required(then):
    flags = now.flags()
    for command, old in then["flags"].items():
        assert old.keys() <= flags[command].keys(), command
        assert all(old.get(flag) for flag, required in flags[command].items() if required), command


@pytest.mark.heavy
@pytest.mark.parametrize(
    "part", [now.plugins, now.rig_keys, now.json_keys, now.attributes, now.scenario_keys]
)
def test_names_and_keys_are_kept(part, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = part()
    pinned = [then[part.__name__] for then in RELEASES.values() if part.__name__ in then]
    assert pinned
    for kept in pinned:
        for name, old in kept.items():
            assert set(old) - set(found[name]) == set(), name
        if part is now.json_keys:
            assert found["columns"][: len(kept["columns"])] == kept["columns"]


def test_a_seed_gives_the_reads_that_it_gave(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = now.seeded_reads()
    for then in RELEASES.values():
        assert {rig: found[rig] for rig in then["seeded_reads"]} == then["seeded_reads"]


def test_live_messages_keep_their_keys(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = now.live_messages()
    for then in RELEASES.values():
        for kind, old in then["live_messages"].items():
            assert now.keys_of(old) <= now.keys_of(found[kind])
            assert found[kind]["version"] == 1


def test_a_recorded_client_gets_the_replies_that_it_got(then, tmp_path):
    recorded, remote = then["remote"], tmp_path / "remote.toml"
    (rig := tmp_path / "rig.toml").write_text(recorded["rig"])
    with running("serve", "--rig", rig, "--listen", 0, "--rig-out", remote) as server:
        await_ready(server)
        replies = now.conversation(remote, recorded["requests"])
    for request, old, new in zip(recorded["requests"], recorded["replies"], replies, strict=True):
        assert now.keys_of(new) == now.keys_of(old)  # That client refuses a key it doesn't know.
        if request["op"] == "upload":
            assert np.allclose(new["result"]["sensing"], old["result"]["sensing"])
        if request["op"] == "dwell":
            untimed = [[r[:1] + r[2:] for r in reply["result"]["reads"]] for reply in (old, new)]
            assert untimed[0] == untimed[1]


def test_a_released_probe_keeps_its_own_attributes():
    class Probe(UserProbe):
        begin = end = frames = pilots = gives_pilots = listens_throughout = "its own"

        def measure(self, dwell):
            return {0: 12.5}

    parts = load_rig("sim").parts
    with opened(LocalRig(replace(parts, probes=(Probe(),)), False)) as rig:
        book = load_codebook(now.BOOK)
        assert not rig.prepare(Context(book.scenario)).gives_pilots
        rig.upload(book.beams, 915e6)
        assert rig.dwell(0, 0, 0.01).user_sinr_db == (12.5,)


def test_the_released_guides_driver_keeps_the_contract(tmp_path, monkeypatch):
    (info := tmp_path / "toy-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: toy\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[reader_ctl.drivers]\ntoy = toy_array:ToyArray\n")
    for folder in (tmp_path, HERE / "driver"):
        monkeypatch.syspath_prepend(folder)
    check_rig(HERE / "driver/toy.toml", load_scenario("lab-915"), now.TAGS)
    rig = HERE / "driver/toy.toml"
    assert sweep(now.BOOK, tmp_path / "r.db", rig=rig, tags=now.TAGS, dwell_ms=1).epcs == 5


@pytest.mark.heavy
@pytest.mark.parametrize("old_side", ["client", "server"])
@pytest.mark.parametrize("commit", RELEASES)
def test_the_release_itself_talks_to_this_one(tmp_path, commit, old_side):
    (tmp_path / "rig.toml").write_text(RELEASES[commit]["remote"]["rig"])
    program = [sys.executable, "-P", "-m", "reader_ctl"]
    serve = "serve --rig rig.toml --listen 0 --rig-out remote.toml"
    client = ["sweep", now.BOOK, "--tags", now.TAGS, "--rig", "remote.toml", "-o", "remote.db"]
    with released(commit) as old:
        server_env, client_env = (
            old if side == old_side else None for side in ("server", "client")
        )
        options = {"cwd": tmp_path, "stdout": subprocess.PIPE}
        with subprocess.Popen([*program, *serve.split()], env=server_env, **options) as server:
            try:
                assert server.stdout.readline()
                subprocess.run([*program, *client], env=client_env, check=True, **options)
            finally:
                server.kill()
    sweep(now.BOOK, tmp_path / "local.db", tags=now.TAGS)
    remote, local = (load_reads(tmp_path / name).rssi_dbm for name in ("remote.db", "local.db"))
    assert remote.tolist() == local.tolist() != []
