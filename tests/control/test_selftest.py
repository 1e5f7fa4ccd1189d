"""The command and its bundle, whatever the rig. The drivers' own tests are with the drivers."""

import json
import zipfile

import numpy as np
import pytest

import bench_device
from bench_device import calls
from reader_ctl.control.selftest.bench import BenchTested, Fault, Plot, Verdict, wire_log
from reader_ctl.errors import DeviceError

SELFTEST = ("selftest", "lab-915", "-o", "b.zip", "--json")
PASSWORD = "hunter2-<b>"


def members(path="b.zip"):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


class OwnTest(bench_device.Bench, BenchTested):
    """A third party's, which lets its password slip wherever it can."""

    class settings_type(bench_device.Settings):
        password: str = ""
        args: str = ""

    def snapshot(self):
        return {"login": f"admin:{self.settings.password}"}

    def measure_bench(self, bench, evidence):
        wire_log.debug("> %s", self.settings.password.encode().hex())
        evidence.values["level"] = np.float32(3)
        evidence.samples["small"] = np.arange(4)
        evidence.samples["huge"] = np.zeros(30_000_000, np.uint8)
        if self.settings.password:
            raise DeviceError(f"{self.settings.args} refused {self.settings.password}")

    @staticmethod
    def judge_bench(evidence):
        total = evidence.values["level"] + evidence.samples["small"].sum()
        plot = Plot("Level", "x", "y", {"level": ([0, 1], [1, 2])})
        return Verdict([Fault("too_loud", f"<i>{total:g}</i>", 2)], plots=[plot])


@pytest.fixture
def own_test(bench, monkeypatch):
    monkeypatch.setattr(bench_device, "Bench", OwnTest)
    return bench


def test_the_simulator_passes_and_only_a_bundle_is_replaced(cli, tmp_path):
    result = cli(*SELFTEST).json
    assert (result["ok"], result["faults"], result["origin"]) == (True, [], "simulated")
    assert "numpy" in json.loads(members()["selftest.json"])["versions"]
    assert "exists already" in cli(*SELFTEST).err
    with zipfile.ZipFile("mine.zip", "w") as archive:
        archive.writestr("thesis.tex", "")
    assert cli("selftest", "lab-915", "-o", "mine.zip", "--force").code == 2


def test_nothing_is_touched_without_permission(cli, bench, tmp_path):
    result = cli(*SELFTEST, "--rig", bench())
    assert (result.code, calls(tmp_path)) == (2, [])
    assert "--transmit" in result.err


@pytest.mark.parametrize(
    ("options", "kind", "cause"),
    [
        ({"fail_at": [0]}, "device_error", "cable pulled"),
        ({"crash_at": 0}, "device_error", "unexpected ZeroDivisionError"),
        ({"limits": {"region": "shielded", "max_conducted_dbm": -9}}, "refused", "-9"),
    ],
)
def test_a_failure_is_a_fault_in_a_bundle_and_the_rig_ends_mute(
    cli, bench, tmp_path, options, kind, cause
):
    result = cli(*SELFTEST, "--rig", bench(**options), "--transmit")
    (fault,) = json.loads(result.out)["faults"]
    assert (result.code, fault["kind"]) == (1, kind)
    assert cause in fault["message"]
    assert cause.split()[-1].encode() in members()["calls.log"]
    assert calls(tmp_path)[-2:] == ["mute", "close"]


def test_ctrl_c_leaves_a_bundle(cli, bench, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(bench_device.Bench, "read", interrupt)
    assert cli(*SELFTEST, "--rig", bench(), "--transmit").code == 130
    assert json.loads(members()["result.json"])["faults"][0]["kind"] == "interrupted"
    assert calls(tmp_path)[-2:] == ["mute", "close"]


def test_a_bundle_holds_no_secret_and_is_judged_again_without_the_rig(cli, own_test, tmp_path):
    rig = own_test(password=PASSWORD, args="addr=radio,token=0ff1ce")
    first = json.loads(cli(*SELFTEST, "--rig", rig, "--transmit").out)
    assert first["faults"][0] == {
        "kind": "too_loud", "message": "<i>9</i>", "element": 2, "device": "front_end",
    }  # fmt: skip
    assert "addr=radio" in first["faults"][1]["message"]
    assert "huge" in first["notes"][0]
    found = members()
    for secret in ("hunter2", b"hunter2".hex(), "0ff1ce"):
        assert not any(secret.encode() in data for data in found.values())
    assert b"<i>" not in found["index.html"]
    assert b"data:image/png" in found["index.html"]

    rig.unlink()
    again = cli("selftest", "--analyse", "b.zip", "--json")
    assert (again.code, json.loads(again.out)) == (1, first | {"output": None})


def test_a_pickle_or_a_stranger_is_refused(cli, tmp_path):
    manifest = {
        "format": 1, "created": "", "origin": "", "versions": {}, "rig_file": {}, "scenario": {},
        "tests": {"rig": {"driver": None, "samples": ["a"]}},
    }  # fmt: skip
    with zipfile.ZipFile("b.zip", "w") as archive:
        archive.writestr("selftest.json", json.dumps(manifest))
        archive.writestr("calls.log", "")
        with archive.open("samples/rig/a.npy", "w") as file:
            np.save(file, np.array([{}]))
    (tmp_path / "c.zip").write_text("text")
    for name, cause in (("b.zip", "allow_pickle"), ("c.zip", "not a bundle"), ("d.zip", "No such")):
        result = cli("selftest", "--analyse", name)
        assert (result.code, cause in result.err) == (2, True)
