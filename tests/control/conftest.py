import os
from pathlib import Path

import pytest

from lab import write_toml


@pytest.fixture
def bench(tmp_path, monkeypatch):
    """Installs the driver "bench", here and for child processes. Call it to write a rig file."""
    info = tmp_path / "site/bench-1.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: bench\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[reader_ctl.drivers]\nbench = bench_device:Bench\n")
    monkeypatch.syspath_prepend(info.parent)
    for folder in (Path(__file__).parents[1] / "support", info.parent):
        monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)

    def rig(limits=None, **settings):
        limits = limits or {"region": "shielded", "max_conducted_dbm": 30}
        front_end = {"driver": "bench", **settings}
        return write_toml(tmp_path / "bench.toml", limits=limits, front_end=front_end)

    return rig
