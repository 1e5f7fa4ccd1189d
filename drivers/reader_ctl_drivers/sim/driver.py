"""The simulator as a driver: front end, tag reader and user probe in one."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from random import Random
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from reader_ctl.control.devices import (
    Beams,
    Clock,
    Context,
    Device,
    DeviceError,
    Dwell,
    FrontEnd,
    Read,
    Section,
    TagReader,
    UserProbe,
)
from reader_ctl.gen2.inventory import POWER_UP_S, Population
from reader_ctl.gen2.link import Link
from reader_ctl.model.front_end import quantise
from reader_ctl.model.units import to_db
from reader_ctl_drivers.sim.room import Echoes, Room, RoomSettings

_UNLISTED_TAGS = 50


class SimSettings(Section):
    session: int = Field(0, ge=0, le=3)
    target: Literal["single", "dual"] = "dual"
    initial_q: int = Field(4, ge=0, le=15)
    tari_us: float = 25
    blf_khz: float = Field(250, gt=0)
    miller: int = 4
    real_time: bool = False
    room: RoomSettings = RoomSettings()

    @model_validator(mode="after")
    def _is_gen2(self) -> Self:
        self.link()
        return self

    def link(self) -> Link:
        def with_ratio(ratio: float) -> Link:
            return Link(self.tari_us * 1e-6, 2.0, self.blf_khz * 1e3, ratio, self.miller)

        try:
            return with_ratio(8.0)
        except ValueError:
            return with_ratio(64 / 3)


class CountingClock(Clock):
    """Counts from zero, so that the reads don't depend on the rounding of today's date."""

    def __init__(self, real_time: bool) -> None:
        self.epoch_s, self.elapsed_s, self._real_time = time.time(), 0.0, real_time

    def now_s(self) -> float:
        return self.epoch_s + self.elapsed_s

    def sleep(self, seconds: float) -> None:
        self.elapsed_s += seconds
        if self._real_time:
            time.sleep(seconds)


class Simulator(Device[SimSettings], FrontEnd, TagReader, UserProbe):
    settings_type = SimSettings
    simulated = True
    clock: CountingClock

    def __init__(self, settings: SimSettings, folder: Path) -> None:
        super().__init__(settings, folder)
        self.clock = CountingClock(settings.real_time)
        self.remembers = settings.session != 0
        self._link = settings.link()
        self._selected: int | None = None

    def open(self) -> None:
        self.mute()

    def prepare(self, context: Context) -> None:
        room = self.settings.room
        if not context.tags and not room.stray_tags:
            room = room.model_copy(update={"stray_tags": _UNLISTED_TAGS})
        self.room = Room(context.scenario, context.tags, room, context.seed)
        self._seed = context.seed
        self._population = Population([4 * len(e) for e in self.room.epcs], Random(context.seed))
        self.shortest_dwell_s = POWER_UP_S
        self.clock.epoch_s, self.clock.elapsed_s = context.start_s or time.time(), 0.0

    def upload(self, beams: Beams, frequency_hz: float) -> Beams:
        if states := self.room.scenario.array.analog:
            made = quantise(states, beams.sensing)
            beams = Beams(made.weights, beams.comm, made.drive_w)
        self._beams, self._frequency_hz = beams, frequency_hz
        self._echoes: dict[int, Echoes] = {}
        return beams

    def select(self, codeword: int) -> None:
        self._selected = codeword

    def mute(self) -> None:
        self._selected = None

    def close(self) -> None:
        self.mute()

    def read(self, dwell: Dwell) -> Sequence[Read]:
        echoes, settings = self._on_air(dwell), self.settings
        # Each dwell has its own stream, so that a resumed run draws what an unbroken one does.
        rng = np.random.default_rng([self._seed, 4, dwell.number])
        found = self._population.inventory(
            self._link,
            self.clock.elapsed_s,
            dwell.duration_s,
            np.flatnonzero(echoes.readable).tolist(),
            Random(int(rng.integers(2**63))),
            powered=np.flatnonzero(echoes.powered).tolist(),
            session=settings.session,
            dual_target=settings.target == "dual",
            q=settings.initial_q,
        )
        self.clock.sleep(dwell.duration_s)
        rssi_dbm, phase_deg = self.room.measured(echoes.reply[[tag for tag, _ in found]], rng)
        epcs, epoch_s = self.room.epcs, self.clock.epoch_s
        return [
            Read(epcs[tag], epoch_s + at_s, dwell.number, rssi, phase, self._frequency_hz)
            for (tag, at_s), rssi, phase in zip(
                found, rssi_dbm.round(2).tolist(), phase_deg.round(2).tolist(), strict=True
            )
        ]

    def measure(self, dwell: Dwell) -> Mapping[int, float]:
        return dict(enumerate(to_db(self._on_air(dwell).user_sinr).tolist()))

    def _on_air(self, dwell: Dwell) -> Echoes:
        codeword, room = self._selected, self.room
        if codeword is None:
            raise DeviceError("the simulated array is mute")
        if codeword not in self._echoes or room.settings.fading_k_db is not None:
            sensing = self._beams.sensing[codeword]
            receive = None
            if self._beams.drive_w is not None:
                receive = sensing / max(self._beams.drive_w[codeword], 1e-300) ** 0.5
            elif room.scenario.reader.combiner == "transmit":
                receive = sensing / max(float(np.linalg.norm(sensing)), 1e-150)
            self._echoes[codeword] = room.illuminate(
                sensing,
                self._beams.comm[codeword],
                self._frequency_hz,
                receive=receive,
                moment=dwell.number,
            )
        return self._echoes[codeword]
