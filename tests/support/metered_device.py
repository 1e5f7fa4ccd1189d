"""A transmitter that counts as real, with a meter on its air that shares no code with the checks.

Its clock only counts, so minutes of air time take milliseconds.
"""

from dataclasses import dataclass
from itertools import count

import numpy as np

from reader_ctl.control.devices import Clock, Device, FrontEnd, Read, Section, TagReader

AIR = []


@dataclass
class Burst:
    start_s: float
    end_s: float
    frequencies_hz: tuple
    weights: np.ndarray  # (beams, elements), as radiated


class Settings(Section):
    gain_db: tuple[float, ...] = (0, 0, 0, 0)
    phase_deg: tuple[float, ...] = (0, 0, 0, 0)
    hop_mhz: tuple[float, ...] = ()
    tunable_mhz: tuple[float, ...] = ()
    states_channels: bool = True
    bandwidth_khz: float | None = None
    latency_s: float = 0
    boost_db: float = 0
    antennas: tuple[int, ...] = ()
    switches: bool = True
    stuck_on_antenna: int | None = None


class Counting(Clock):
    now = 1e9

    def now_s(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds


class Metered(Device, FrontEnd, TagReader):
    settings_type = Settings
    burst = None

    def __init__(self, settings, folder):
        super().__init__(settings, folder)
        self.clock, self.hops, self.reads = Counting(), bool(settings.hop_mhz), count()
        self.hop_hz = tuple(1e6 * mhz for mhz in settings.hop_mhz)
        self.channels_hz = self.hop_hz if settings.states_channels else ()
        self.tunable_hz = tuple(1e6 * mhz for mhz in settings.tunable_mhz)
        self.bandwidth_hz = settings.bandwidth_khz and 1e3 * settings.bandwidth_khz
        self.antennas, self.switches_antennas = settings.antennas, settings.switches
        AIR.clear()

    def open(self):
        pass

    def upload(self, beams, frequency_hz):
        self.beams = beams.scaled(10 ** (self.settings.boost_db / 10))
        self.on_hz = self.hop_hz or (frequency_hz,)
        return self.beams

    def select(self, codeword):
        self.mute()
        gains = 10 ** (np.array(self.settings.gain_db) / 20)
        gains = gains * np.exp(1j * np.radians(self.settings.phase_deg))
        weights = np.vstack([self.beams.sensing[codeword], self.beams.comm[codeword]]) * gains
        self.burst = Burst(self.clock.now, np.inf, self.on_hz, weights)
        AIR.append(self.burst)

    def read(self, dwell):
        self.clock.sleep(dwell.duration_s + self.settings.latency_s)
        on_hz = self.on_hz[next(self.reads) % len(self.on_hz)]
        antenna = self.settings.stuck_on_antenna or dwell.antenna
        return [Read("E280", self.clock.now, dwell.number, -50, None, on_hz, antenna)]

    def mute(self):
        if self.burst:
            self.burst.end_s, self.burst = self.clock.now, None

    close = mute


def conducted_dbm(burst):
    return 10 * np.log10((np.abs(burst.weights) ** 2).sum()) + 30


def eirp_dbm(burst, array):
    """Of a row of isotropic elements, on the worst of its channels."""
    spacing_m = array.spacing_wavelengths * 299.792458 / array.frequency_mhz
    paths_m = np.outer(np.arange(array.elements) * spacing_m, np.linspace(-1, 1, 401))
    waves = np.exp(2j * np.pi * np.multiply.outer(burst.frequencies_hz, paths_m) / 299792458)
    peak_w = (np.abs(burst.weights @ waves) ** 2).sum(axis=1).max()
    return 10 * np.log10(peak_w) + 30 + array.element_gain_dbi


def longest_stretch_s(off_s, bursts=AIR):
    """On the air, with no gap as long as `off_s`."""
    longest_s, since_s, last_s = 0, 0, -np.inf
    for burst in bursts:
        if burst.start_s - last_s >= off_s - 1e-5:
            since_s = burst.start_s
        last_s = burst.end_s
        longest_s = max(longest_s, last_s - since_s)
    return longest_s


def most_on_a_channel_s(window_s, width_hz, bursts=AIR):
    start, end, hz = np.array([(b.start_s, b.end_s, b.frequencies_hz[0]) for b in bursts]).T
    inside = np.minimum(end, end[:, None]) - np.maximum(start, end[:, None] - window_s)
    return (inside.clip(0) * (np.abs(hz - hz[:, None]) < width_hz - 1)).sum(axis=1).max()
