"""The virtual USRP: like X310s with UBX boards on one clock. Its methods answer the module."""

import time
from collections import Counter
from dataclasses import dataclass

import numpy as np

from reader_ctl.gen2.waveform import NdArray
from reader_ctl.model.units import from_db, watts
from reader_ctl_drivers.emulators.sdr.antennas import Antennas, Emission
from reader_ctl_drivers.emulators.sdr.bench import TUNED_HZ, Listening
from reader_ctl_drivers.emulators.sdr.converter import digitise
from reader_ctl_drivers.emulators.sdr.faults import DcCorrection, Faults
from reader_ctl_drivers.emulators.sdr.transmission import Signal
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
_NOISE_STEPS = 2
_MAX_CAPTURE = 2**24
_OVERFLOW, _LOST_PACKET = -4, 1
_UBX_CLOCK_HZ = 20e6
_UBX_LOW_BAND_HZ = 1e9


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
    repeats: bool = False

    @property
    def frequency_hz(self) -> float:
        return self.lo_hz + self.mixer_hz


class Usrp:
    """The array's radio, or with `probe_of` a receiver at a user's place, which hears that radio.

    A retune gives each synthesizer a random phase, unless it is timed and, below 1 GHz, the
    daughterboards' clock is 20 MHz. Then the phase depends on the frequency alone, and unless
    `unsynced`, the cables cancel it at the scenario's.
    The full scales hold at the greatest transmit gain, and at 0 dB of receive gain.
    Commands wait in one queue, so a register is read only once the timed ones before it are done.

    Attributes:
        faults: How many more times each one strikes.
        gain_changes_on_air: How often a transmit gain changed in a burst, which sends a spike.
        sent_s: When the host made the request that is being answered.
    """

    def __init__(
        self,
        antennas: Antennas,
        full_scales_dbm: dict[int, float],
        seed: int,
        unsynced: bool = False,
        faults: Faults | None = None,
        probe_of: "tuple[Usrp, int] | None" = None,
    ) -> None:
        self.antennas = antennas
        self._full_scales_dbm = full_scales_dbm
        self._sender, user = probe_of or (self, None)
        self._user = user
        self._bench_faults = faults or Faults()
        self._array = antennas.air.room.scenario.array
        self._count = self._array.elements + self._array.elements % 2 if user is None else 1
        self._most_gain_db = {TX: _MOST_TX_GAIN_DB, RX: 37.5 if user is None else 76}
        self._seed = seed
        self._unsynced = unsynced
        self._rng = np.random.default_rng([seed, 9, 0 if user is None else user + 1])
        self.bursts = Bursts(self._emit if user is None else lambda *_: None)
        self.gain_changes_on_air = 0
        self.faults: Counter[str] = Counter()
        self.sent_s = 0.0
        self.in_use = False
        self._reset(200e6, 0)

    def _reset(self, master_clock_hz: float, dboard_clock_hz: float) -> None:
        self.chains = {way: [Chain() for _ in range(self._count)] for way in (TX, RX)}
        self._master_clock_hz = master_clock_hz
        self._sources = dict.fromkeys(("clock", "time"), "internal")
        self._streamed = {TX: [0], RX: [0]}
        self._dboard_clock_hz = dboard_clock_hz
        self._epoch_s = time.monotonic()
        self._command_s = self._queue_empty_s = 0.0
        self._dc_correction = DcCorrection()
        self.bursts.events.clear()

    def _strikes(self, fault: str) -> bool:
        if self.faults[fault] <= 0:
            return False
        self.faults[fault] -= 1
        return True

    def _host_s(self, radio_ns: str) -> float:
        return self._epoch_s + int(radio_ns) / 1e9

    def _chain(self, way: str, channel: str) -> Chain:
        return self.chains[int(way)][int(channel)]

    def do_open(self, master_clock_hz: str, dboard_clock_hz: str) -> None:
        if self.in_use:
            raise ValueError("another program has claimed the radio")
        self._reset(float(master_clock_hz), float(dboard_clock_hz))
        self._bench_faults.reopen()
        self.in_use = True

    def do_close(self) -> None:
        """Also when the host vanishes. What is queued is still sent, and the gains stay."""
        self.bursts.end()
        self.antennas.needed_s.pop(self, None)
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
        chain = self._chain(way, channel)
        now_s = time.monotonic()
        before_db = chain.gain_db
        chain.gain_db = min(max(stepped_db, 0), self._most_gain_db[int(way)])
        if int(way) == TX and chain.gain_db != before_db and self._user is None:
            self.antennas.cut(now_s)
            self.gain_changes_on_air += self.bursts.replay(now_s)

    def do_master_clock(self) -> float:
        return self._master_clock_hz

    def do_set_rate(self, way: str, channel: str, rate_hz: str) -> None:
        factor = min(max(round(self._master_clock_hz / float(rate_hz)), 1), 1024)
        self._chain(way, channel).rate_hz = self._master_clock_hz / factor

    def do_tune(self, way: str, channel: str, hz: str, lo: str, mixer: str) -> None:
        chain = self._chain(way, channel)
        wanted_hz = float(np.clip(float(hz), *_TUNING_RANGE_HZ))
        if int(lo):
            chain.lo_hz = round(wanted_hz / _LO_STEP_HZ) * _LO_STEP_HZ
            self._queue_empty_s = max(self._queue_empty_s, self._command_s)
            is_clocked = self._dboard_clock_hz == _UBX_CLOCK_HZ or wanted_hz >= _UBX_LOW_BAND_HZ
            is_timed = self._command_s > self.sent_s
            chain.repeats = is_timed and is_clocked and not self.faults["random-phase"]
            chain.turn = np.exp(2j * np.pi * self._rng.random())
        if int(mixer):
            chain.mixer_hz = wanted_hz - chain.lo_hz
        if chain.repeats:
            key = [self._seed, int(way), int(channel), int(chain.lo_hz)]
            chain.turn = np.exp(2j * np.pi * np.random.default_rng(key).random())
            at_home = abs(chain.frequency_hz - self._array.frequency_mhz * 1e6) <= TUNED_HZ
            if at_home and not self._unsynced:
                chain.turn = 1

    def do_sources(self) -> str:
        return " ".join(_SOURCES)

    def do_source(self, kind: str) -> str:
        return self._sources[kind]

    def do_set_source(self, kind: str, name: str) -> None:
        self._sources[kind] = _SOURCES[_SOURCES.index(name)]

    def do_ref_locked(self) -> str:
        missing = self._sources["clock"] == "external" and self.faults["no-reference"]
        self._await_queue()
        return "false" if missing else "true"

    def do_lo_locked(self) -> str:
        self._await_queue()
        return "false" if self.faults["lo-unlocked"] else "true"

    def do_epoch(self) -> int:
        self._await_queue()
        return round(self._epoch_s * 1e9)

    def do_flush(self) -> None:
        """Answered only once the packets before it are in."""

    def _await_queue(self) -> None:
        time.sleep(max(self._queue_empty_s - time.monotonic(), 0))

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
        if not self.bursts.events:
            return ""
        code, time_s = self.bursts.events.popleft()
        return f"{code} {round((time_s - self._epoch_s) * 1e9)}"

    def do_capture(self, radio_ns: str, count: str, timed: str) -> str:
        """Answers when it starts on the host's clock, and whether the command came too late."""
        if int(count) > _MAX_CAPTURE:
            raise ValueError(f"a capture has at most {_MAX_CAPTURE} samples")
        start_s = self._host_s(radio_ns)
        self.antennas.needed_s.setdefault(self, start_s)
        late = bool(int(timed)) and start_s < self.sent_s
        return f"{round(start_s * 1e9)} {int(late)} {self._first(RX).rate_hz}"

    def expect_packet(self, radio_ns: str | None) -> None:
        """Its header has arrived. From now on, receivers wait for its samples."""
        if not self.bursts.is_open:
            start_s = self.sent_s if radio_ns is None else self._host_s(radio_ns)
            injected = {"late": TIME_ERROR, "underflow": UNDERFLOW}
            fault = next((code for name, code in injected.items() if self._strikes(name)), None)
            self.bursts.begin(self.sent_s, start_s, self._first(TX).rate_hz, fault)

    def take_packet(self, samples: NdArray, last: bool) -> None:
        self.bursts.add(self.sent_s, samples)
        if last:
            self.bursts.end()

    def fetch(self, radio_ns: str, samples: str, continues: str) -> tuple[NdArray, float, int]:
        """A capture or the next part of a stream, its rate, and the fault that strikes half way."""
        start_s = self._host_s(radio_ns)
        count = int(samples)
        first = self._first(RX)
        air = self.antennas.air
        end_s = start_s + count / first.rate_hz
        if not int(continues):
            self._dc_correction = DcCorrection()
            self._bench_faults.hold_capture()

        def field(listening: Listening) -> NdArray:
            request = listening, first.rate_hz, first.frequency_hz, count
            if self._user is not None:
                return air.at_user(self._user, *request)
            return self._bench_faults.received(air.at_array(*request), start_s, first.rate_hz)

        self._sender.bursts.await_samples(end_s)
        heard = self.antennas.hear(start_s, end_s, field)
        self.antennas.needed_s[self] = end_s
        injected = {"overflow": _OVERFLOW, "lost-packet": _LOST_PACKET}
        fault = next((code for name, code in injected.items() if self._strikes(name)), 0)
        return self._digitised(heard), first.rate_hz, fault

    def do_captures_end(self) -> None:
        self.antennas.needed_s.pop(self, None)

    def _digitised(self, heard: NdArray) -> NdArray:
        samples = np.zeros((len(self._streamed[RX]), heard.shape[1]), np.complex64)
        offsets = self._bench_faults.dc_offset(self._count)
        for row, channel in zip(samples, self._streamed[RX], strict=True):
            chain = self.chains[RX][channel]
            if channel < len(heard):
                row += heard[channel] * np.complex64(self._gain(RX, channel))
            # The offset and its correction lie at the LO, which the mixer may have moved away.
            if abs(chain.mixer_hz) < _LO_STEP_HZ:
                row += -row.mean() if chain.cancels_dc else offsets[channel]
        if "dc-correction" in self._bench_faults.flags:
            samples = self._dc_correction(samples, self._first(RX).rate_hz)
        digitise(samples, _ADC_TOP, _NOISE_STEPS, self._rng)
        samples *= np.float32(1 / _ADC_TOP)
        return samples

    def _first(self, way: int) -> Chain:
        return self.chains[way][self._streamed[way][0]]

    def _gain(self, way: int, channel: int) -> complex:
        """From a sample to √W, or back. A channel adds nothing unless it is set like the first."""
        chain = self.chains[way][channel]
        first = self._first(way)
        apart = abs(chain.frequency_hz - first.frequency_hz) > TUNED_HZ
        if apart or chain.rate_hz != first.rate_hz or chain.antenna != _ANTENNAS[way][0]:
            return 0
        full_scale_w = watts(self._full_scales_dbm[way])
        if way == RX:
            return complex(np.sqrt(from_db(chain.gain_db) / full_scale_w) / chain.turn)
        return complex(
            np.sqrt(from_db(chain.gain_db - _MOST_TX_GAIN_DB) * full_scale_w) * chain.turn
        )

    def _emit(self, samples: NdArray, origin_s: float, since_s: float) -> None:
        first = self._first(TX)
        count = samples.shape[1]
        sent = samples.view(np.float32).clip(-1, 1).view(np.complex64)
        if abs(first.mixer_hz) < first.rate_hz / 2:  # Further off, no receiver hears the LO.
            cycles = -first.mixer_hz * (origin_s + np.arange(count) / first.rate_hz)
            line = np.exp(2j * np.pi * (cycles % 1)).astype(np.complex64)
            sent += self._bench_faults.leakage(len(sent)) * line
        at_ports = np.zeros((self._array.elements, count), np.complex64)
        for row, channel in zip(sent, self._streamed[TX], strict=False):
            if channel < len(at_ports):
                at_ports[channel] = row * np.complex64(self._gain(TX, channel))
        at_ports = self._bench_faults.transmitted(at_ports, origin_s, first.rate_hz)
        signal = Signal(at_ports, first.rate_hz, first.frequency_hz, origin_s, loops=False)
        self.antennas.emit(Emission(signal, max(origin_s, since_s), origin_s + signal.period_s))
