"""The limits through real drivers and their emulators, and through `serve`."""

import numpy as np
import pytest

from bench_device import radiating
from lab import await_ready, running, steered, tags_at, write_toml
from reader_ctl import DeviceError, InputError, load_scenario, sweep
from reader_ctl.control.devices import Context
from reader_ctl.control.rig.connect import load_rig
from reader_ctl.control.rig.emulation import Emulation
from reader_ctl.control.rig.shutdown import opened
from reader_ctl.runs.run import load_run
from reader_ctl_drivers.emulators.analog import analog_rig

BOOK = steered(load_scenario("lab-915").changed(users=[]), 4)
TAGS = tags_at((2, 40), (2, 75), (2, 105), (2, 140))


@pytest.mark.parametrize("kind", ["llrp", pytest.param("mercury", marks=pytest.mark.heavy)])
def test_a_hopping_reader_is_held_to_a_narrow_band(tmp_path, kind):
    with analog_rig(kind, Emulation(BOOK.scenario, TAGS)) as virtual:
        reader = virtual.tables["reader"] | ({} if kind == "llrp" else {"hop": True})

        def swept(limits):
            tables = virtual.tables | {"limits": limits, "reader": reader}
            rig = write_toml(tmp_path / "rig.toml", emulated=True, **tables)
            sweep(BOOK, tmp_path / "r.db", rig=rig, transmit=True, force=True, dwell_ms=100)
            return load_run(tmp_path / "r.db").reads.frequency_mhz

        with pytest.raises(InputError):
            swept({"region": "fcc-902", "band_mhz": [914, 916]})
        assert virtual.air.carrier is None
        assert np.ptp(swept({"region": "fcc-902"})) > 0


@pytest.mark.heavy
def test_a_served_rig_enforces_its_own_limits(bench, tmp_path):
    rig = bench({"region": "fcc-902"}, overrun_s=30)
    words = "serve", "--rig", rig, "--transmit", "--listen", 0, "--rig-out", "remote.toml"
    with running(*words, cwd=tmp_path) as server:
        await_ready(server)
        with opened(load_rig(tmp_path / "remote.toml", transmit=True)) as remote:
            remote.prepare(Context(BOOK.scenario, TAGS))
            with pytest.raises(InputError, match="edge of the band"):
                remote.upload(BOOK.beams, 902e6)
            remote.upload(BOOK.beams, 915e6)
            with pytest.raises(InputError, match="a sounding stays"):
                remote.dwell(0, 0, 0.002, sounding=True)
            with pytest.raises(DeviceError, match="overran"):
                remote.dwell(0, 0, 0.05)
            assert not radiating(tmp_path)
            with pytest.raises(DeviceError, match="used up"):
                remote.dwell(1, 0, 0.05)
