import numpy as np

from bench_device import Bench
from lab import steered, write_toml
from reader_ctl import DeviceError


def test_a_setting_that_cannot_be_made_fails(cli, bench, monkeypatch):
    def self_test(self):
        raise DeviceError("chip B's LO stays off")

    assert cli("doctor", "--rig", bench()).code == 0
    monkeypatch.setattr(Bench, "self_test", self_test)
    result = cli("doctor", "--rig", bench())
    assert result.code == 1
    assert "FAIL  front_end\n        cause: chip B's LO stays off" in result.out


def test_a_missing_library_is_named(cli, bench, tmp_path):
    rig = bench()
    (tmp_path / "site/needy.py").write_text("import vendor_bindings")
    points = tmp_path / "site/bench-1.dist-info/entry_points.txt"
    points.write_text("[reader_ctl.drivers]\nbench = needy:Bench\n")
    assert "'vendor_bindings'. Install what it needs" in cli("doctor", "--rig", rig).err


def test_crowding_is_foreseen_with_a_dwell_that_ends_it(cli, tmp_path):
    steered("lab-915", 4).save("b.json")
    rows = [f"E280{i:04X},2,{angle:.1f}" for i, angle in enumerate(np.linspace(30, 150, 100))]
    (tmp_path / "t.csv").write_text("\n".join(["epc,range_m,angle_deg", *rows]))

    def plan(**keys):
        write_toml(tmp_path / "p.toml", codebook="b.json", tags="t.csv", **keys)
        return cli("doctor", "--plan", "p.toml", "--json").json["checks"][-1]["detail"]

    (warning,) = plan()["warnings"]
    assert "crowded" in warning
    assert warning in cli("doctor", "--plan", "p.toml").out
    assert warning in cli("sweep", "b.json", "--tags", "t.csv", "-o", "r.db").err
    assert "warnings" not in plan(dwell_ms=float(warning.split("a dwell of ")[-1].split()[0]))

    # Where the plan must hop, a whole sweep has to fit into one stay on a channel.
    write_toml(tmp_path / "us.toml", limits={"region": "fcc-902"}, front_end={"driver": "sim"})
    steered("lab-915", 12).save("b.json", force=True)
    hops = {"frequencies_mhz": (902.75 + np.arange(50) / 2).tolist(), "shuffle": True}
    assert "more than this rig may dwell" in plan(rig="us.toml", dwell_ms=20, **hops)["warnings"][0]
