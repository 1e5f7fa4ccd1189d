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
    InputError,
    Read,
    Reception,
    Section,
    TagReader,
    UserProbe,
)
from reader_ctl.gen2.inventory import POWER_UP_S, Population
from reader_ctl.gen2.link import Link
from reader_ctl.model.element_errors import draw_errors
from reader_ctl.model.front_end import quantise
from reader_ctl.model.scenario import Errors
from reader_ctl.model.sounding import REPEATS
from reader_ctl.model.units import Complexes, from_db, power, to_db
from reader_ctl_drivers.sim.room import Illumination, Room, RoomSettings

_UNLISTED_TAGS = 50


class SimSettings(Section):
    session: int = Field(0, ge=0, le=3)
    target: Literal["single", "dual"] = "dual"
    initial_q: int = Field(4, ge=0, le=15)
    tari_us: float = 25
    blf_khz: float = Field(250, gt=0)
    miller: int = 4
    real_time: bool = False
    probe: Literal["amplitude", "sinr"] = "amplitude"
    comm_errors: Errors | None = None
    room: RoomSettings = RoomSettings()

    @model_validator(mode="after")
    def _is_gen2(self) -> Self:
        self.link()
        return self

    def link(self) -> Link:
        return Link.quickest(self.tari_us * 1e-6, self.blf_khz * 1e3, self.miller, 2)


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
        self.room = Room(context.scenario, context.tags, room, context.seed, self.folder)
        before_s = 0.0 if self.remembers else context.elapsed_s  # A replay starts from the top.
        self.room.elapsed_s = lambda: before_s + self.clock.elapsed_s
        self._comm_gains = self._draw_comm_gains(context)
        self._seed = context.seed
        self._population = Population([4 * len(e) for e in self.room.epcs], Random(context.seed))
        self.shortest_dwell_s = POWER_UP_S
        self.clock.epoch_s, self.clock.elapsed_s = context.start_s or time.time(), 0.0

    def _draw_comm_gains(self, context: Context) -> Complexes:
        """(M,) by which the users' path differs from the board's."""
        array, errors, seed = context.scenario.array, self.settings.comm_errors, self.room.seed
        if errors and not array.analog:
            raise InputError(
                "comm_errors is for an analog array: a digital one has one path for all its beams"
            )
        rng = np.random.default_rng([seed, 7])
        return np.asarray(draw_errors(errors or Errors(), array.elements, 1, rng)[0])

    def upload(self, beams: Beams, frequency_hz: float) -> Beams:
        self.room.site.check_frequency(frequency_hz)
        if states := self.room.scenario.array.analog:
            made = quantise(states, beams.sensing)
            beams = Beams(made.weights, beams.comm, made.drive_w)
        self._beams, self._frequency_hz = beams, frequency_hz
        self._lit: dict[tuple[int, int], Illumination] = {}
        self._first_sounding: int | None = None
        return beams

    def select(self, codeword: int) -> None:
        self._selected = codeword

    def mute(self) -> None:
        self._selected = None

    def close(self) -> None:
        self.mute()

    def read(self, dwell: Dwell) -> Sequence[Read]:
        if dwell.sounding:
            self.clock.sleep(dwell.duration_s)
            return []
        lit, settings = self._on_air(dwell), self.settings
        # Each dwell has its own stream, so that a resumed run draws what an unbroken one does.
        rng = np.random.default_rng([self._seed, 4, dwell.number])
        found = self._population.inventory(
            self._link,
            self.clock.elapsed_s,
            dwell.duration_s,
            np.flatnonzero(lit.readable).tolist(),
            Random(int(rng.integers(2**63))),
            powered=np.flatnonzero(lit.powered).tolist(),
            session=settings.session,
            dual_target=settings.target == "dual",
            q=settings.initial_q,
        )
        self.clock.sleep(dwell.duration_s)
        rssi_dbm, phase_deg = self.room.measured(lit.reply[[tag for tag, _ in found]], rng)
        epcs, epoch_s = self.room.epcs, self.clock.epoch_s
        return [
            Read(epcs[tag], epoch_s + at_s, dwell.number, rssi, phase, self._frequency_hz)
            for (tag, at_s), rssi, phase in zip(
                found, rssi_dbm.round(2).tolist(), phase_deg.round(2).tolist(), strict=True
            )
        ]

    def measure(self, dwell: Dwell) -> Mapping[int, float]:
        if dwell.sounding:
            sensing, comm = self._sounded(dwell)
            sinr = self.room.user_sinr(sensing, comm, scattered_w=np.zeros(len(sensing)))
        else:
            sinr = self._on_air(dwell).user_sinr
        return dict(enumerate(to_db(sinr).tolist()))

    def receive(self, dwell: Dwell) -> Mapping[int, Reception]:
        if self.settings.probe == "sinr":
            return {}
        sensing, comm = self._sounded(dwell)
        turns = np.random.default_rng([self._seed, 9, dwell.number]).random((len(sensing), 1))
        pairs = np.column_stack([sensing, comm.diagonal()]) * np.exp(2j * np.pi * turns)
        return {user: Reception(*pair) for user, pair in enumerate(pairs.tolist())}

    def _sounded(self, dwell: Dwell) -> tuple[Complexes, Complexes]:
        """What each user gets of the sensing beam (U,) and of the users' beams (U, beam).

        Hardware sets a sounding's error, not noise, so it holds for a whole upload.
        """
        codeword, room, beams = self._codeword(), self.room, self._beams
        if self._first_sounding is None:
            self._first_sounding = dwell.number
        true = room.paths(self._frequency_hz, dwell.number).users
        variance = REPEATS * from_db(room.settings.sounding_error_db) * power(true).mean(axis=1)
        rng = np.random.default_rng([self._seed, 8, self._first_sounding])
        noise = rng.standard_normal((2, *true.shape, 2)) @ [1, 1j]
        board, radio = true + np.sqrt(variance / 2)[:, None] * noise
        if not room.scenario.array.analog:
            radio = board
        return board @ beams.sensing[codeword], radio @ (beams.comm[codeword] * self._comm_gains).T

    def _codeword(self) -> int:
        if self._selected is None:
            raise DeviceError("the simulated array is mute")
        return self._selected

    def _on_air(self, dwell: Dwell) -> Illumination:
        codeword, room = self._codeword(), self.room
        key = codeword, room.user_state
        if key not in self._lit or room.settings.fading_k_db is not None:
            sensing = self._beams.sensing[codeword]
            receive = None
            if self._beams.drive_w is not None:
                receive = sensing / max(self._beams.drive_w[codeword], 1e-300) ** 0.5
            elif room.scenario.reader.combiner == "transmit":
                receive = sensing / max(float(np.linalg.norm(sensing)), 1e-150)
            self._lit[key] = room.illuminate(
                sensing,
                self._beams.comm[codeword] * self._comm_gains,
                self._frequency_hz,
                receive=receive,
                moment=dwell.number,
            )
        return self._lit[key]
