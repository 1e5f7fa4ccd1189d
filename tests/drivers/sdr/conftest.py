from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import pytest
import tomli_w

from reader_ctl.control.devices import Context
from reader_ctl.design.methods import design_codebook
from reader_ctl.files.scenario import load_scenario
from reader_ctl.files.tags import as_tags, tags_csv
from reader_ctl.model.tags import scatter_tags
from reader_ctl_drivers.emulators.fmcomms5 import Bench, bench
from reader_ctl_drivers.sdr.iio.driver import ArraySettings, IioArray
from reader_ctl_drivers.sdr.iio.probe import IioProbe, ProbeSettings
from reader_ctl_drivers.sim.room import Room, RoomSettings


@pytest.fixture(scope="session")
def lab():
    return load_scenario(Path("lab-915"))


@pytest.fixture(scope="session")
def book(lab):
    return design_codebook(lab, method="zero-forcing", codewords=8)


@pytest.fixture
def stack():
    with ExitStack() as cleanup:
        yield cleanup


@dataclass
class Testbed:
    """An emulated board in a room, and drivers for it that are closed after the test."""

    room: Room
    bench: Bench
    stack: ExitStack

    def array(self, context=None, **settings):
        table = _settings(self.bench.table) | settings
        return self._started(IioArray(ArraySettings(**table), Path()), context)

    def probe(self, user=0):
        table = _settings(self.bench.probes[user])
        return self._started(IioProbe(ProbeSettings(**table), Path()), None)

    def _started(self, device, context):
        self.stack.callback(device.close)
        device.open()
        device.prepare(context or Context(self.room.scenario, self.room.tags))
        return device


def _settings(table):
    return {key: value for key, value in table.items() if key != "driver"}


@pytest.fixture
def testbed(libiio, lab, stack):
    def start(tags=(), scenario=lab, **options):
        room = Room(scenario, tags, RoomSettings(), 0)
        return Testbed(room, stack.enter_context(bench(room, **options)), stack)

    return start


@pytest.fixture
def bed(testbed, lab, book, tmp_path):
    """Twenty tags, and book.json, tags.csv and rig.toml in the test's folder."""
    (tmp_path / "tags.csv").write_text(tags_csv(scatter_tags(lab, 20, 1)))
    started = testbed(as_tags(tmp_path / "tags.csv"))
    rig = {
        "emulated": True,
        "limits": {"region": "shielded", "max_conducted_dbm": 30},
        "front_end": started.bench.table,
        "probes": started.bench.probes,
    }
    (tmp_path / "rig.toml").write_text(tomli_w.dumps(rig))
    book.save(tmp_path / "book.json")
    return started
