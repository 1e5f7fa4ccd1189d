"""The air between any emulated SDR's transmitters and the receivers, with a bench's impairments.

Times are monotonic, and samples are in √W at the antennas.
"""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.signal import lfilter

from reader_ctl.gen2.waveform import NdArray
from reader_ctl.model.units import Complexes, from_db, power, watts
from reader_ctl_drivers.emulators.sdr.settings import BenchSettings
from reader_ctl_drivers.emulators.sdr.transmission import Signal, Transmission
from reader_ctl_drivers.sim.room import Room

TUNED_HZ = 1e3
"""Synthesizers that differ by more are on different channels."""
_CHANNELS_PER_SYNTHESIZER = 2
_LOOP_BANDWIDTH_HZ = 200e3
_PROBE_CRYSTAL_ERROR = 20e-6
_READER_CRYSTAL_ERROR = 10e-6
_NOISE_POOL = 2**19


@dataclass(frozen=True, eq=False)
class Listening:
    """A span of time, and all that was on the air during it."""

    start_s: float
    end_s: float
    transmissions: list[Transmission]
    other_carrier: Complexes


class Air:
    """A board calls `send` whenever its output changes, and `at_array` or `at_user` to receive.

    Attributes:
        crystal_errors: (U,) the share by which each probe's crystal is faster than the array's.
        lock: Held while the signal or the tags change.
        other_sensing: Gives the (M,) carrier weights that a separate reader radiated at a time. It
            is called with no lock held.
    """

    def __init__(self, room: Room, settings: BenchSettings, seed: int) -> None:
        self.room = room
        self.settings = settings
        self.lock = threading.RLock()
        self.other_sensing: Callable[[float], Complexes] = lambda at_s: np.zeros(0, complex)
        self._rng = np.random.default_rng([seed, 6])
        scenario = room.scenario
        elements = scenario.array.elements
        turns = self._rng.random((elements, elements))
        self._leakage = np.sqrt(from_db(-settings.isolation_db)) * np.exp(2j * np.pi * turns)
        self.crystal_errors = self._rng.uniform(-1, 1, len(scenario.users)) * _PROBE_CRYSTAL_ERROR
        self._streams: dict[int, tuple[float, float]] = {}
        self._reader_error = self._rng.uniform(-1, 1) * _READER_CRYSTAL_ERROR
        self._began_s = time.monotonic()
        frequency_hz = scenario.array.frequency_mhz * 1e6
        silence = Signal(np.zeros((elements, 1), np.complex64), 1e6, frequency_hz, self._began_s)
        self.on_air = Transmission.first(room, settings, silence, seed)

    def send(self, signal: Signal, at_s: float | None = None) -> None:
        """From now until the next one. `signal` is what ideal amplifiers would put out."""
        with self.lock:
            before = self.on_air.signal
            retuned = (signal.rate_hz, signal.frequency_hz) != (before.rate_hz, before.frequency_hz)
            if not (retuned or signal.is_on or before.is_on):
                return
            self.on_air = self.on_air.followed_by(self._amplified(signal), at_s or time.monotonic())

    def at_array(self, listening: Listening, rate_hz: float, lo_hz: float, count: int) -> NdArray:
        """(M, count): leakage, replies and noise; only noise at another frequency or rate."""

        def field(on_air: Transmission, start_s: float, count: int) -> NdArray | None:
            signal = on_air.signal
            if abs(lo_hz - signal.frequency_hz) > TUNED_HZ or rate_hz != signal.rate_hz:
                return None
            first = round((start_s - signal.origin_s) * rate_hz)
            sent = self._jittered(signal.between(first, count), rate_hz)
            heard = on_air.heard(self._leakage, on_air.paths.tags.T, first, sent)
            return self._jittered(heard, rate_hz)

        figure_db = self.room.scenario.reader.noise_figure_db
        return self._received(listening, field, figure_db, rate_hz, (len(self._leakage), count))

    def at_user(
        self, user: int, listening: Listening, rate_hz: float, lo_hz: float, count: int
    ) -> NdArray:
        """(1, count) in a radio whose own crystal sets both its frequency and its sample clock.

        A span that begins where this user's last one ended continues it without a break.
        """
        pace = 1 + self.crystal_errors[user]
        next_s, since_s = self._streams.get(user, (math.inf, 0.0))
        if abs(listening.start_s - next_s) > 1 / rate_hz:
            since_s = listening.start_s
        self._streams[user] = listening.start_s + count / rate_hz, since_s

        step_s = 1 / (rate_hz * pace)

        def true_s(nominal_s: float) -> float:
            return float(since_s + (nominal_s - since_s) / pace)

        def mixer(frequency_hz: float, start_s: float, count: int) -> NdArray | None:
            offset_hz = frequency_hz - lo_hz * pace
            if abs(offset_hz) > rate_hz / 2:
                return None
            age_s = true_s(start_s) - self._began_s
            return self._jittered(_turning(offset_hz * age_s, offset_hz * step_s, count), rate_hz)

        def field(on_air: Transmission, start_s: float, count: int) -> NdArray | None:
            signal = on_air.signal
            if not signal.is_on or (mixed := mixer(signal.frequency_hz, start_s, count)) is None:
                return None
            return np.asarray(
                mixed * self._at_antenna(user, on_air, true_s(start_s), step_s, count)
            )

        figure_db = self.room.scenario.users[user].noise_figure_db
        received = self._received(listening, field, figure_db, rate_hz, (1, count))
        if listening.other_carrier.any():
            reader_hz = self.on_air.signal.frequency_hz * (1 + self._reader_error)
            if (mixed := mixer(reader_hz, listening.start_s, count)) is not None:
                channel = self.on_air.paths_at(listening.start_s).users[user]
                received += np.complex64(channel @ listening.other_carrier) * mixed
        return received

    def _at_antenna(
        self, user: int, on_air: Transmission, first_s: float, step_s: float, count: int
    ) -> NdArray:
        """The array's signal at a user, at evenly spaced instants."""
        signal = on_air.signal
        instants = (first_s - signal.origin_s + np.arange(count) * step_s) * signal.rate_hz
        first = math.floor(instants[0]) - 1
        sent = signal.between(first, math.floor(instants[-1]) + 3 - first)
        heard = on_air.at_user(user, first, self._jittered(sent, signal.rate_hz))
        return _interpolated(heard, instants - first)

    def _received(
        self,
        listening: Listening,
        field: Callable[[Transmission, float, int], NdArray | None],
        noise_figure_db: float,
        rate_hz: float,
        shape: tuple[int, int],
    ) -> NdArray:
        noise = self.room.scenario.noise
        noise_w = noise.power_w(noise_figure_db) * rate_hz / (noise.bandwidth_mhz * 1e6)
        with self.lock:
            received = np.stack([self._stretch(_white(), shape[1]) for _ in range(shape[0])])
            received *= np.float32(noise_w**0.5)
            for on_air in listening.transmissions:
                span = (np.array([on_air.since_s, on_air.until_s]) - listening.start_s) * rate_hz
                begin, end = np.ceil(span.clip(0, shape[1])).astype(int).tolist()
                start_s = listening.start_s + begin / rate_hz
                if begin < end and (heard := field(on_air, start_s, end - begin)) is not None:
                    received[:, begin:end] += heard
        return received

    def _amplified(self, signal: Signal) -> Signal:
        """Rapp's model of a solid-state amplifier, with a smoothness of 2."""
        if self.settings.backoff_db is None:
            return signal
        array = self.room.scenario.array
        saturated_w = watts(array.power_dbm + self.settings.backoff_db) / array.elements
        gain = (1 + (power(signal.samples) / saturated_w) ** 2) ** -0.25
        return replace(signal, samples=(signal.samples * gain).astype(np.complex64))

    def _jittered(self, samples: NdArray, rate_hz: float) -> NdArray:
        """`samples`, changed in place by the phase noise of the synthesizers that they pass."""
        if self.settings.phase_noise_deg:
            phasors = _phasors(self.settings.phase_noise_deg, rate_hz)
            for first in range(0, len(samples), _CHANNELS_PER_SYNTHESIZER):
                shared = samples[first : first + _CHANNELS_PER_SYNTHESIZER]
                shared *= self._stretch(phasors, samples.shape[1])
        return samples

    def _stretch(self, pool: NdArray, count: int) -> NdArray:
        """Noise from a random place in a pool, as drawing it afresh can't keep up in real time."""
        if count > len(pool) // 2:
            return np.hstack([self._stretch(pool, n) for n in (count // 2, count - count // 2)])
        return pool[self._rng.integers(len(pool) - count) :][:count]


def _turning(first_cycles: float, step_cycles: float, count: int) -> NdArray:
    """(1, count) unit phasors, as a product of a coarse and a fine table."""
    size = math.isqrt(count) + 1
    coarse = np.exp(2j * np.pi * (first_cycles % 1 + step_cycles * np.arange(0, count, size)))
    fine = np.exp(2j * np.pi * step_cycles * np.arange(size))
    return np.outer(coarse.astype(np.complex64), fine.astype(np.complex64)).reshape(1, -1)[
        :, :count
    ]


def _interpolated(samples: NdArray, instants: NdArray) -> NdArray:
    """On the cubic through the four nearest samples. SciPy's splines can't keep up in real time."""
    index = instants.astype(np.intp)
    x = (instants - index).astype(np.float32)
    before, at, after, later = (samples[step:].take(index - 1) for step in range(4))
    cubic = (later - before) * np.float32(1 / 6) + (at - after) * np.float32(0.5)
    square = (before + after) * np.float32(0.5) - at
    return np.asarray(((cubic * x + square) * x + (after - at - square - cubic)) * x + at)


@cache
def _white() -> NdArray:
    """Complex, of unit power."""
    rails = np.random.default_rng(0).standard_normal((_NOISE_POOL, 2), np.float32)
    return np.asarray(rails.view(np.complex64)[:, 0] * np.float32(0.5**0.5))


@cache
def _phasors(rms_deg: float, rate_hz: float) -> NdArray:
    """A locked synthesizer's phase noise: flat within the loop's bandwidth, then falling."""
    pole = np.exp(-2 * np.pi * _LOOP_BANDWIDTH_HZ / rate_hz)
    phase = lfilter([1], [1, -pole], np.random.default_rng(1).standard_normal(_NOISE_POOL))
    return np.asarray(np.exp(1j * np.radians(rms_deg) * phase / phase.std()), np.complex64)
