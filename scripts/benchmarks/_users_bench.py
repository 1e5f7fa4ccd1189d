"""An emulated radio with a probe at each user, for the benchmarks of the users' link."""

from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from reader_ctl import load_scenario
from reader_ctl.control.devices import Context
from reader_ctl.control.rig.connect import load_rig
from reader_ctl.control.rig.emulation import Emulation
from reader_ctl.control.rig.local import LocalRig
from reader_ctl.control.rig.shutdown import opened
from reader_ctl.files.tags import tags_csv
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Floats
from reader_ctl_drivers.emulators import fmcomms5, soapy
from reader_ctl_drivers.emulators.sdr import rig
from reader_ctl_drivers.emulators.sdr.antennas import Antennas, Emission
from reader_ctl_drivers.sim.room import Room

LAB = load_scenario("lab-915")
KINDS = ("fmcomms5", "soapy")
BOX = {"min_m": [-0.5, -8.5, -1.5], "max_m": [12, 9, 2], "walls": "concrete"}
CARRIER_HZ = 915e6
CRYSTAL_ERROR = 20e-6
TAGS = 10
_MOST_QUEUED = 32


@dataclass
class Bench:
    folder: Path
    room: Room
    _queued: deque[Emission] = field(default_factory=deque)
    _spans_s: list[Floats] = field(default_factory=list)

    def write(self, antennas: Antennas, tables: Mapping[str, Any]) -> None:
        antennas.listeners.append(self._note)
        antennas.air.crystal_errors[:] = CRYSTAL_ERROR
        (self.folder / "rig.toml").write_text(tomli_w.dumps({"emulated": True, **tables}))
        (self.folder / "tags.csv").write_text(tags_csv(self.room.tags))

    def _note(self, emission: Emission) -> None:
        self._queued.append(emission)
        self._settle(_MOST_QUEUED)

    def _settle(self, keep: int) -> None:
        """Later than they were queued, as a mute may cut a burst short."""
        while len(self._queued) > keep:
            emission = self._queued.popleft()
            signal = emission.signal
            on = np.flatnonzero(signal.samples.any(axis=0))
            if len(on) and not (signal.loops or emission.is_calibration):
                span_s = signal.origin_s + on[[0, -1]] / signal.rate_hz
                self._spans_s.append(np.minimum(span_s, emission.until_s))

    @property
    def spans_s(self) -> Floats:
        """(N, 2) when each burst was on the air, ramps included, on the monotonic clock."""
        self._settle(0)
        return np.array(self._spans_s)

    @contextmanager
    def prepared(self) -> Iterator[LocalRig]:
        loaded = load_rig(self.folder / "rig.toml", transmit=True)
        assert isinstance(loaded, LocalRig)
        with opened(loaded):
            loaded.prepare(Context(self.room.scenario, self.room.tags))
            yield loaded


@contextmanager
def running(kind: str, emulation: Emulation, folder: Path, **tables: Any) -> Iterator[Bench]:
    """With the bench's default isolation and phase noise, and the probes' crystals 20 ppm off."""
    if kind == "soapy":
        with soapy.bench(emulation) as usrp:
            bench = Bench(folder, usrp.radio.antennas.air.room)
            bench.write(usrp.radio.antennas, usrp.tables | tables)
            yield bench
        return
    settings, faults = rig.read_options(emulation, ())
    bench = Bench(folder, Room.of(emulation))
    with fmcomms5.bench(bench.room, emulation.seed, settings=settings, faults=faults) as board:
        limits = rig.shielded_limits(emulation.scenario.array)
        own = {"limits": limits, "front_end": board.table, "probes": board.probes}
        bench.write(board.board.antennas, own | tables)
        yield bench


def with_user(**keys: float) -> Scenario:
    return LAB.changed(users=[LAB.users[0].model_dump() | keys])
