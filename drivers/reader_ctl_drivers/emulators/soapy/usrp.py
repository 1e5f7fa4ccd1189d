"""The virtual USRP: like X310s with UBX boards on one clock. Its methods answer the module."""

import time
from collections import Counter
from dataclasses import dataclass

import numpy as np

from reader_ctl.gen2.waveform import Array
from reader_ctl.model.units import from_db, watts
from reader_ctl_drivers.emulators.sdr.bench import TUNED_HZ, Listening
from reader_ctl_drivers.emulators.soapy.antennas import Antennas
from reader_ctl_drivers.emulators.soapy.bursts import TIME_ERROR, UNDERFLOW, Bursts

TX, RX = 0, 1
_ANTENNAS = {TX: ("TX/RX", "CAL"), RX: ("RX2", "TX/RX", "CAL")}
"""The first of each is cabled."""
_SOURCES = ("internal", "external")
_GAIN_STEP_DB = 0.5
_MOST_TX_GAIN_DB = 31.5
_LO_STEP_HZ = 7_000
_TUNING_RANGE_HZ = (10e6, 6e9)
_ADC_TOP = 2**13
_MAX_CAPTURE = 2**24
_LATE_COMMAND, _OVERFLOW, _LOST_PACKET = -2, -4, 1


@dataclass
class Chain:
    """One channel, one way, as it is each time the radio is opened."""

    antenna: str = "TX/RX"
    gain_db: float = 0
    lo_hz: float = 1e9
    mixer_hz: float = 0
    rate_hz: float = 1e6
    cancels_dc: int = 1
    turn: complex = 1

    @property
    def frequency_hz(self) -> float:
        return self.lo_hz + self.mixer_hz


class Usrp:
    """The array's radio, or with `user` a receiver at that user's place.

    A retune gives each synthesizer a random phase, unless it is timed. A timed one gives a phase
    that depends on the frequency alone; unless `unsynced`, the cables cancel it at the scenario's.
    The full scales hold at the greatest transmit gain, and at 0 dB of receive gain.

    Attributes:
        faults: How many more times each one strikes.
        sent_s: When the host made the request that is being answered.
    """

    def __init__(
        self,
        antennas: Antennas,
        full_scales_dbm: dict[int, float],
        seed: int,
        unsynced: bool = False,
        user: int | None = None,
    ) -> None:
        self.antennas, self._full_scales_dbm, self._user = antennas, full_scales_dbm, user
        self._array = antennas.air.room.scenario.array
        self._count = self._array.elements + self._array.elements % 2 if user is None else 1
        self._most_gain_db = {TX: _MOST_TX_GAIN_DB, RX: 37.5 if user is None else 76}
        self._seed, self._unsynced = seed, unsynced
        self._rng = np.random.default_rng([seed, 9, 0 if user is None else user + 1])
        self._bursts = antennas.bursts if user is None else Bursts()
        if user is None:
            antennas.radiated = self._radiated
        self.faults: Counter[str] = Counter()
        self.sent_s, self.in_use = 0.0, False
        self._reset(200e6)

    def _reset(self, master_clock_hz: float) -> None:
        self.chains = {way: [Chain() for _ in range(self._count)] for way in (TX, RX)}
        self._master_clock_hz = master_clock_hz
        self._sources = dict.fromkeys(("clock", "time"), "internal")
        self._streamed = {TX: [0], RX: [0]}
        self._epoch_s, self._command_s = time.monotonic(), 0.0
        self._capture: tuple[float, int, bool] | None = None
        self._bursts.events.clear()

    def _strikes(self, fault: str) -> bool:
        strikes = self.faults[fault] > 0
        self.faults[fault] -= strikes
        return strikes

    def _host_s(self, radio_ns: str) -> float:
        return self._epoch_s + int(radio_ns) / 1e9

    def _chain(self, way: str, channel: str) -> Chain:
        return self.chains[int(way)][int(channel)]

    def do_open(self, master_clock_hz: str) -> None:
        if self.in_use:
            raise ValueError("another program has claimed the radio")
        self._reset(float(master_clock_hz))
        self.in_use = True

    def do_close(self) -> None:
        """Also when the host vanishes. What is queued is still sent, and the gains stay."""
        self._bursts.end()
        self.antennas.bursts.needed_s.pop(self, None)
        self.in_use = False

    def do_channels(self) -> int:
        return self._count

    def do_get(self, way: str, channel: str, setting: str) -> object:
        return getattr(self._chain(way, channel), setting)

    def do_antennas(self, way: str) -> str:
        return " ".join(_ANTENNAS[int(way)])

    def do_set_antenna(self, way: str, channel: str, name: str) -> None:
        if name not in _ANTENNAS[int(way)]:
            raise ValueError(f"no antenna is called {name}")
        self._chain(way, channel).antenna = name

    def do_set_cancels_dc(self, way: str, channel: str, on: str) -> None:
        self._chain(way, channel).cancels_dc = int(on)

    def do_gain_range(self, way: str) -> str:
        return f"0 {self._most_gain_db[int(way)]} {_GAIN_STEP_DB}"

    def do_set_gain(self, way: str, channel: str, gain_db: str) -> None:
        """Like the rate and the frequency, it is coerced without a word."""
        stepped_db = round(float(gain_db) / _GAIN_STEP_DB) * _GAIN_STEP_DB
        self._chain(way, channel).gain_db = min(max(stepped_db, 0), self._most_gain_db[int(way)])

    def do_master_clock(self) -> float:
        return self._master_clock_hz

    def do_set_rate(self, way: str, channel: str, rate_hz: str) -> None:
        factor = min(max(round(self._master_clock_hz / float(rate_hz)), 1), 1024)
        self._chain(way, channel).rate_hz = self._master_clock_hz / factor

    def do_tune(self, way: str, channel: str, hz: str, lo: str, mixer: str) -> None:
        chain, wanted_hz = self._chain(way, channel), float(np.clip(float(hz), *_TUNING_RANGE_HZ))
        if int(lo):
            chain.lo_hz = round(wanted_hz / _LO_STEP_HZ) * _LO_STEP_HZ
            if self._command_s <= self.sent_s or self.faults["random-phase"]:
                turns = self._rng.random()
            elif self._unsynced or abs(wanted_hz - self._array.frequency_mhz * 1e6) > TUNED_HZ:
                key = [self._seed, int(way), int(channel), int(chain.lo_hz)]
                turns = np.random.default_rng(key).random()
            else:
                turns = 0
            chain.turn = np.exp(2j * np.pi * turns)
        if int(mixer):
            chain.mixer_hz = wanted_hz - chain.lo_hz

    def do_sources(self) -> str:
        return " ".join(_SOURCES)

    def do_source(self, kind: str) -> str:
        return self._sources[kind]

    def do_set_source(self, kind: str, name: str) -> None:
        self._sources[kind] = _SOURCES[_SOURCES.index(name)]

    def do_ref_locked(self) -> str:
        missing = self._sources["clock"] == "external" and self.faults["no-reference"]
        return "false" if missing else "true"

    def do_lo_locked(self) -> str:
        return "false" if self.faults["lo-unlocked"] else "true"

    def do_epoch(self) -> int:
        return round(self._epoch_s * 1e9)

    def do_set_time(self, radio_ns: str, what: str) -> None:
        if what == "CMD":
            self._command_s = self._host_s(radio_ns) if int(radio_ns) else 0
        elif "PPS" in what and self._sources["time"] == "external" and self.faults["no-pps"]:
            raise ValueError("no PPS edge was seen")
        else:
            self._epoch_s = self.sent_s - int(radio_ns) / 1e9

    def do_set_stream(self, way: str, *channels: str) -> None:
        if any(int(channel) >= self._count for channel in channels):
            raise ValueError("no such channel")
        self._streamed[int(way)] = [int(channel) for channel in channels]

    def do_event(self) -> str:
        if not self._bursts.events:
            return ""
        code, time_s = self._bursts.events.popleft()
        return f"{code} {round((time_s - self._epoch_s) * 1e9)}"

    def do_capture(self, radio_ns: str, count: str, timed: str) -> int:
        """Answers when it ends, on the host's clock."""
        if int(count) > _MAX_CAPTURE:
            raise ValueError(f"a capture has at most {_MAX_CAPTURE} samples")
        start_s = self.antennas.bursts.needed_s[self] = self._host_s(radio_ns)
        self._capture = start_s, int(count), bool(int(timed)) and start_s < self.sent_s
        return round((start_s + int(count) / self._first(RX).rate_hz) * 1e9)

    def take_packet(self, samples: Array, radio_ns: str | None, last: bool) -> None:
        if not self._bursts.is_open:
            start_s = self.sent_s if radio_ns is None else self._host_s(radio_ns)
            injected = {"late": TIME_ERROR, "underflow": UNDERFLOW}
            fault = next((code for name, code in injected.items() if self._strikes(name)), None)
            self._bursts.begin(self.sent_s, start_s, self._first(TX).rate_hz, fault)
        self._bursts.add(self.sent_s, samples)
        if last:
            self._bursts.end()

    def fetch(self) -> tuple[Array, float, int]:
        """The capture that was asked for, its rate, and the fault that strikes half way."""
        if self._capture is None:
            raise ValueError("no capture was asked for")
        (start_s, count, late), self._capture = self._capture, None
        first, air = self._first(RX), self.antennas.air
        if late:
            return np.zeros(0, np.complex64), first.rate_hz, _LATE_COMMAND

        def field(listening: Listening) -> Array:
            request = listening, first.rate_hz, first.frequency_hz, count
            return (
                air.at_array(*request) if self._user is None else air.at_user(self._user, *request)
            )

        heard = self.antennas.hear(start_s, start_s + count / first.rate_hz, field)
        self.antennas.bursts.needed_s.pop(self, None)
        samples = np.zeros((len(self._streamed[RX]), count), np.complex64)
        for row, channel in zip(samples, self._streamed[RX], strict=True):
            if channel < len(heard):
                row += heard[channel] * np.complex64(self._gain(RX, channel))
            if self.chains[RX][channel].cancels_dc:
                row -= row.mean()
        rails = samples.view(np.float32)
        rails += (self._rng.random(rails.shape, np.float32) - 0.5) * np.float32(2 / _ADC_TOP)
        rails[:] = np.rint(rails * _ADC_TOP).clip(-_ADC_TOP, _ADC_TOP - 1) / _ADC_TOP
        injected = {"overflow": _OVERFLOW, "lost-packet": _LOST_PACKET}
        fault = next((code for name, code in injected.items() if self._strikes(name)), 0)
        return samples, first.rate_hz, fault

    def _first(self, way: int) -> Chain:
        return self.chains[way][self._streamed[way][0]]

    def _gain(self, way: int, channel: int) -> complex:
        """From a sample to √W, or back. A channel adds nothing unless it is set like the first."""
        chain, first = self.chains[way][channel], self._first(way)
        apart = abs(chain.frequency_hz - first.frequency_hz) > TUNED_HZ
        if apart or chain.rate_hz != first.rate_hz or chain.antenna != _ANTENNAS[way][0]:
            return 0
        full_scale_w = watts(self._full_scales_dbm[way])
        if way == RX:
            return complex(np.sqrt(from_db(chain.gain_db) / full_scale_w) / chain.turn)
        return complex(
            np.sqrt(from_db(chain.gain_db - _MOST_TX_GAIN_DB) * full_scale_w) * chain.turn
        )

    def _radiated(self, samples: Array) -> tuple[Array, float]:
        at_ports = np.zeros((self._array.elements, samples.shape[1]), np.complex64)
        clipped = samples.view(np.float32).clip(-1, 1).view(np.complex64)
        for row, channel in zip(clipped, self._streamed[TX], strict=False):
            if channel < len(at_ports):
                at_ports[channel] = row * np.complex64(self._gain(TX, channel))
        return at_ports, self._first(TX).frequency_hz
