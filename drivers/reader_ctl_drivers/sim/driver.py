"""The simulator as a driver: front end, tag reader and user probe in one."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from reader_ctl.control.devices import (
    Beams,
    Clock,
    Context,
    Device,
    DeviceError,
    Dwell,
    FrameProbe,
    Frames,
    FrontEnd,
    InputError,
    Pilot,
    Read,
    ReaderTraits,
    Reception,
    TagReader,
)
from reader_ctl.gen2.inventory import POWER_UP_S
from reader_ctl.model.element_errors import draw_errors
from reader_ctl.model.frame import NARROW, WIDE
from reader_ctl.model.front_end import quantise
from reader_ctl.model.propagation import UserChannels
from reader_ctl.model.scenario import Errors
from reader_ctl.model.sounding import REPEATS
from reader_ctl.model.units import Complexes, Floats, from_db, power, to_db
from reader_ctl_drivers.sim.frames import modelled_frames
from reader_ctl_drivers.sim.interrogator import Interrogator
from reader_ctl_drivers.sim.pilots import PilotFeed
from reader_ctl_drivers.sim.room import Illumination, Room
from reader_ctl_drivers.sim.settings import SimSettings as SimSettings

_UNLISTED_TAGS = 50
_WIDE_FRAME_KHZ = 290  # What the wide layout occupies. A narrower channel takes the narrow one.


class CountingClock(Clock):
    """Counts from zero, so that the reads don't depend on the rounding of today's date."""

    def __init__(self, real_time: bool) -> None:
        self._real_time = real_time
        self.restart(time.time())

    def restart(self, epoch_s: float) -> None:
        self.epoch_s = epoch_s
        self.elapsed_s = 0.0
        self._woke_s = time.monotonic()

    def count_host_time(self) -> None:
        """In real time, add what has passed outside `sleep`."""
        if self._real_time:
            slept_until_s = self._woke_s
            self._woke_s = time.monotonic()
            self.elapsed_s += self._woke_s - slept_until_s

    def now_s(self) -> float:
        return self.epoch_s + self.elapsed_s

    def sleep(self, seconds: float) -> None:
        self.elapsed_s += seconds
        if self._real_time:
            time.sleep(max(self._woke_s + seconds - time.monotonic(), 0))
            self._woke_s += seconds


class Simulator(Device[SimSettings], FrontEnd, TagReader, FrameProbe):
    settings_type = SimSettings
    simulated = True
    clock: CountingClock

    def __init__(self, settings: SimSettings, folder: Path) -> None:
        super().__init__(settings, folder)
        self.clock = CountingClock(settings.real_time)
        self._remembers = settings.session != 0
        self._selected: int | None = None

    def open(self) -> None:
        self.mute()

    def traits(self) -> ReaderTraits:
        return ReaderTraits(shortest_dwell_s=POWER_UP_S, remembers=self._remembers, singulates=True)

    def prepare(self, context: Context) -> None:
        room = self.settings.room
        if not context.tags and not room.stray_tags:
            room = room.model_copy(update={"stray_tags": _UNLISTED_TAGS})
        self.room = Room(context.scenario, context.tags, room, context.seed, self.folder)
        self._reader = Interrogator(self.settings, self.room.epcs, context.seed)
        self._remembers = self._reader.session(context.singulation) != 0
        self._resumed_at_s = 0.0 if self._remembers else context.elapsed_s  # A replay starts at 0.
        self.room.elapsed_s = lambda: self._resumed_at_s + self.clock.elapsed_s
        self._comm_gains = self._draw_comm_gains(context)
        self._seed = context.seed
        widest_khz = context.limits and context.limits.max_bandwidth_khz
        self._layout = NARROW if widest_khz and widest_khz < _WIDE_FRAME_KHZ else WIDE
        self.clock.restart(context.start_s or time.time())

        settings = self.settings
        self.steers = not context.scenario.array.analog
        self.gives_pilots = self.steers and settings.pilots and settings.probe == "amplitude"
        self._feed = PilotFeed(settings.pilot_interval_ms / 1e3, settings.latency_ms / 1e3)
        self._sounding_arrives_s = 0.0

    def true_channels(
        self, context: Context, places: int
    ) -> tuple[Floats, Complexes, UserChannels]:
        """For a study: places in the region, their channels, and the users', all at the start."""
        settings = self.settings.room.model_copy(update={"detuned_db": {}, "stray_tags": 0})
        self.room = Room(context.scenario, (), settings, context.seed, self.folder)
        frequency_hz = 1e6 * context.scenario.array.frequency_mhz
        users = self.room.user_channels(frequency_hz, np.zeros(1))[0]
        paths = UserChannels(users, users * self._draw_comm_gains(context))
        return *self.room.sample_places(places, frequency_hz), paths

    def _draw_comm_gains(self, context: Context) -> Complexes:
        """(M,) by which the users' path differs from the board's."""
        array = context.scenario.array
        errors = self.settings.comm_errors
        seed = self.room.seed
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
        self._frequency_hz = frequency_hz
        self._lit: dict[int, Illumination] = {}
        self._pilot_w = np.zeros(len(beams))
        self._shares_time = bool(beams.comm[~beams.sensing.any(axis=1)].any())
        self._first_sounding: int | None = None
        self._await_sounding()
        self._beams = Beams(beams.sensing.copy(), beams.comm.copy(), beams.drive_w)
        return beams

    def steer(self, codeword: int, beams: Beams) -> Beams:
        """A steered codeword carries pilots, whose power comes out of its beams'."""
        self._await_sounding()
        if self.gives_pilots:
            self._pilot_w[codeword] = self._pilot_share_w(float(beams.total_power_w[0]))
            beams = beams.scaled(1 - from_db(self.settings.pilot_power_db))
        self._beams.sensing[codeword] = beams.sensing[0]
        self._beams.comm[codeword] = beams.comm[0]
        self._lit.pop(codeword, None)
        return beams

    def _pilot_share_w(self, total_w: float) -> float:
        """For each element."""
        return total_w * from_db(self.settings.pilot_power_db) / self.room.scenario.array.elements

    def _await_sounding(self) -> None:
        """Beams that follow a sounding can't leave before its results have reached the host."""
        wait_s = self._sounding_arrives_s - self.room.elapsed_s()
        if wait_s > 0 and not self.room.site.is_still:
            self.clock.sleep(wait_s)

    def select(self, codeword: int) -> None:
        if not self.room.site.is_still:
            self.clock.count_host_time()
        self._selected = codeword
        self._start_dwell()

    def _start_dwell(self) -> None:
        self._start_s = self.room.elapsed_s()
        self._cut_at_s = math.inf
        if not self.room.site.is_still or self.room.settings.fading_k_db is not None:
            self._lit.clear()

    def mute(self) -> None:
        self._selected = None

    def close(self) -> None:
        self.mute()

    def read(self, dwell: Dwell) -> Sequence[Read]:
        self._start_dwell()
        if dwell.sounding:
            self.clock.sleep(dwell.duration_s)
            return []
        lit = self._on_air(dwell)
        # Each dwell has its own stream, so that a resumed run draws what an unbroken one does.
        rng = np.random.default_rng([self._seed, 4, dwell.number])
        slots_seed = int(rng.integers(2**63))
        start_s = self.clock.elapsed_s
        lasts_s = self._reader.duration_s(lit, dwell, start_s, slots_seed)
        if lasts_s < dwell.duration_s:
            self._start_dwell()  # The users' least SINR is that of the shorter span.
            self._cut_at_s = lasts_s
        found = self._reader.inventory(lit, replace(dwell, duration_s=lasts_s), start_s, slots_seed)
        self.clock.sleep(lasts_s)
        rssi_dbm, phase_deg = self.room.measured(lit.reply[[tag for tag, _ in found]], rng)
        epcs = self.room.epcs
        epoch_s = self.clock.epoch_s
        return [
            Read(epcs[tag], epoch_s + at_s, dwell.number, rssi, phase, self._frequency_hz)
            for (tag, at_s), rssi, phase in zip(
                found, rssi_dbm.round(2).tolist(), phase_deg.round(2).tolist(), strict=True
            )
        ]

    def _duration_s(self, dwell: Dwell) -> float:
        """As it really lasted."""
        return min(dwell.duration_s, self._cut_at_s)

    def measure(self, dwell: Dwell) -> Mapping[int, float]:
        if dwell.sounding:
            sensing, comm = self._sounded(dwell)
            sinr = self.room.user_sinr(sensing, comm, np.zeros(len(sensing)), cancel=False)
            return dict(enumerate(to_db(sinr).tolist()))
        sinr_db = to_db(self._on_air(dwell).user_sinr).tolist()
        return {user: sinr_db[user] for user in self._scheduled_users()}

    def frames(self, dwell: Dwell) -> Mapping[int, Frames]:
        if dwell.sounding:
            return {}
        with_beam = np.flatnonzero(self._beams.comm[self._codeword()].any(axis=1)).tolist()
        users = {index: self.room.scenario.users[index] for index in with_beam}
        rng = np.random.default_rng([self._seed, 12, dwell.number])
        return modelled_frames(
            self._on_air(dwell).users, users, self._layout, self._duration_s(dwell), rng
        )

    def _scheduled_users(self) -> list[int]:
        """Where users have dwells of their own, they don't listen in those of the tags."""
        is_for_tags_alone = self._shares_time and not self._beams.comm[self._codeword()].any()
        return [] if is_for_tags_alone else list(range(len(self.room.scenario.users)))

    def receive(self, dwell: Dwell) -> Mapping[int, Reception]:
        if self.settings.probe == "sinr":
            return {}
        sensing, comm = self._sounded(dwell)
        turns = np.random.default_rng([self._seed, 9, dwell.number]).random((len(sensing), 1))
        pairs = np.column_stack([sensing, comm.diagonal()]) * np.exp(2j * np.pi * turns)
        return {user: Reception(*pair) for user, pair in enumerate(pairs.tolist())}

    def pilots(self, dwell: Dwell) -> Mapping[int, Sequence[Pilot]]:
        if not self.gives_pilots:
            return {}
        room = self.room
        codeword = self._codeword()
        end_s = self._start_s + self._duration_s(dwell)
        pilot_w = self._pilot_w[codeword]
        error = from_db(self.settings.pilot_error_db)
        if dwell.sounding and not pilot_w:  # A sounding is the mean of several of these.
            error = REPEATS * from_db(room.settings.sounding_error_db)
            pilot_w = self._pilot_share_w(float(self._beams.take([codeword]).total_power_w[0]))
        if pilot_w and len(times_s := self._feed.instants_s(self._start_s, end_s)):
            noise = room.scenario.noise
            noise_w = np.array([noise.power_w(u.noise_figure_db) for u in room.scenario.users])
            self._feed.send(
                times_s,
                room.user_channels(self._frequency_hz, times_s, dwell.number),
                error=error,
                snr_hz=pilot_w / noise_w * noise.bandwidth_mhz * 1e6,
                epoch_s=self.clock.epoch_s - self._resumed_at_s,
                rng=np.random.default_rng([self._seed, 10, dwell.number]),
            )
        return self._feed.arrived(end_s)

    def _sounded(self, dwell: Dwell) -> tuple[Complexes, Complexes]:
        """What each user gets of the sensing beam (U,) and of the users' beams (U, beam).

        Hardware sets a sounding's error, not noise, so it holds for a whole upload.
        """
        codeword = self._codeword()
        room = self.room
        beams = self._beams
        if self._first_sounding is None:
            self._first_sounding = dwell.number
        self._sounding_arrives_s = self._start_s + dwell.duration_s + self.settings.latency_ms / 1e3
        true = room.user_channels(self._frequency_hz, np.array([self._start_s]), dwell.number)[0]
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
        codeword = self._codeword()
        room = self.room
        if codeword not in self._lit:
            sensing = self._beams.sensing[codeword]
            receive = None
            if self._beams.drive_w is not None:
                receive = sensing / max(self._beams.drive_w[codeword], 1e-300) ** 0.5
            elif room.scenario.reader.combiner == "transmit":
                receive = sensing / max(float(np.linalg.norm(sensing)), 1e-150)
            self._lit[codeword] = room.illuminate(
                sensing,
                self._beams.comm[codeword] * self._comm_gains,
                self._frequency_hz,
                receive=receive,
                moment=dwell.number,
                span_s=(self._start_s, self._start_s + self._duration_s(dwell)),
                pilot_w=self._pilot_w[codeword],
            )
        return self._lit[codeword]
