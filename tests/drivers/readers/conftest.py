import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import tomli_w

from reader_ctl.codebooks.codebook import Codebook
from reader_ctl.control.devices import Context
from reader_ctl.control.rig.connect import load_rig
from reader_ctl.control.rig.emulation import Emulation
from reader_ctl.files.scenario import load_scenario
from reader_ctl.model.beams import Beams
from reader_ctl.model.geometry import polar_points, steering
from reader_ctl.model.tags import Tag
from reader_ctl_drivers.emulators import faults
from reader_ctl_drivers.emulators.air import Air
from reader_ctl_drivers.emulators.analog import analog_rig

EPCS = ("BB7E", "FF0003BB7EAADDA5", "E280" + "03" * 10, "3" * 124)


@dataclass
class Bench:
    """Tag k stands on beam k and in a null of every other, so its EPC tells which was on."""

    path: Path
    tables: dict
    folder: Path
    air: Air
    book: Codebook
    tags: tuple
    stack: ExitStack

    def save(self):
        self.path.write_text(tomli_w.dumps({"emulated": True, **self.tables}))
        return self

    def rig(self, upload=True):
        rig = load_rig(self.path, transmit=True)
        self.stack.callback(rig.close)
        if upload:
            rig.open()
            rig.prepare(Context(self.book.scenario, self.tags))
            rig.upload(self.book.beams, self.book.scenario.array.frequency_mhz * 1e6)
        return rig

    def sweep(self, dwells=8, dwell_s=0.03):
        rig = self.rig()
        logs = [rig.dwell(number, number % 4, dwell_s) for number in range(dwells)]
        rig.close()
        return logs

    def check_placed(self, logs):
        """No read is under another codeword or outside its dwell's time. Returns all reads."""
        reads = [read for log in logs for read in log.reads]
        placed = [read for read in reads if read.dwell is not None]
        assert len({read.epc for read in placed}) > 1
        for read in placed:
            log = logs[read.dwell]
            assert read.epc == EPCS[log.codeword]
            assert log.start_s <= read.time_s <= log.end_s
        return reads

    def check_complete(self, logs):
        """Each dwell read its own tag, and no other."""
        reads = self.check_placed(logs)
        assert {read.dwell for read in reads} >= {log.number for log in logs}
        return reads


@pytest.fixture
def bench(tmp_path):
    """`bench(kind, *faults, reader={...})` starts an emulated rig, with settings changed."""
    with ExitStack() as stack:

        def start(kind, *injected, array=None, room=None, ports=False, range_m=4, **settings):
            scenario = load_scenario("lab-915").changed(
                array=array or {},
                channel={"model": "plane"},
                errors={"phase_deg": 0, "gain_db": 0},
                users=[],
            )
            headings = polar_points(1, np.degrees(np.arccos([0.75, 0.25, -0.25, -0.75])))
            tags = tuple(Tag(e, tuple(range_m * h)) for e, h in zip(EPCS, headings, strict=True))
            sensing = 0.25 * np.exp(-1j * np.angle(steering(scenario.array, headings)))
            book = Codebook(scenario, Beams(sensing, np.zeros((4, 0, sensing.shape[1]))), "point")
            emulation = Emulation(
                scenario, tags, room=room or {}, faults=injected, ports=book if ports else None
            )
            virtual = stack.enter_context(analog_rig(kind, emulation))
            tables = {name: t | settings.get(name, {}) for name, t in virtual.tables.items()}
            path = tmp_path / "rig.toml"
            return Bench(path, tables, virtual.folder, virtual.air, book, tags, stack).save()

        yield start


@pytest.fixture
def eventually():
    def wait(holds):
        end_s = time.monotonic() + 10
        while not holds():
            assert time.monotonic() < end_s
            time.sleep(0.01)

    return wait


@pytest.fixture
def brief_faults(monkeypatch):
    monkeypatch.setattr(faults, "LASTING_S", dict.fromkeys(faults.LASTING_S, 0.5))
