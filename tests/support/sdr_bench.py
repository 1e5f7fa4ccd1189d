"""The SDR drivers on the emulated air, with no board between and a clock that only counts."""

from collections import namedtuple
from dataclasses import replace
from pathlib import Path
from weakref import WeakSet

import numpy as np

from reader_ctl.control.devices import Context, Dwell
from reader_ctl.model.units import from_db, watts
from reader_ctl_drivers.emulators.sdr.bench import Air, Listening
from reader_ctl_drivers.emulators.sdr.settings import BenchSettings
from reader_ctl_drivers.emulators.sdr.transmission import Signal
from reader_ctl_drivers.sdr.array import ArraySettings, SdrArray
from reader_ctl_drivers.sdr.edges import OFF_S, RAMP_S, ramped
from reader_ctl_drivers.sdr.probe import ProbeSettings, SdrProbe
from reader_ctl_drivers.sdr.radio import MARGIN_S, Burst, Capabilities, Capture, Radio
from reader_ctl_drivers.sim.driver import CountingClock
from reader_ctl_drivers.sim.room import Room, RoomSettings

_START_S = 1e-3
Heard = namedtuple("Heard", "sinr_db frames pilots")


class PlainRadio(Radio):
    """12 bits each way. `drops` holds how many samples to cut from each of the next captures.

    `drift_hz` is how far the receiver's synthesizer is from the transmitter's.
    """

    name = "the radio"
    capabilities = Capabilities(8, 12, (-89.75, 0), 0.25, (0, 70), 2**18)

    def __init__(self, bench, rx_full_scale_dbm, user=None):
        self.bench, self.rx_full_scale_dbm, self.user = bench, rx_full_scale_dbm, user
        self.drops, self.captures, self.lo_hz, self.drift_hz = [], 0, 0, 0

    def connect(self):
        pass

    def configure(self, channels, rate_hz, rx_gain_db):
        self.tx_rate_hz = self.rx_rate_hz = rate_hz
        self.rx_gain_db = rx_gain_db

    def tune(self, frequency_hz):
        self.lo_hz = frequency_hz
        return False

    def transmit(self, samples, gain_db):
        assert np.abs(samples).max() <= 1
        self.mute()
        self.bench.clock.sleep(samples.shape[1] / self.tx_rate_hz / 2)
        scale = (watts(self.bench.tx_full_scale_dbm) * from_db(gain_db)) ** 0.5
        self._send(self.quantised(samples) * scale)

    def send(self, samples, gain_db, listen=False):
        assert np.abs(samples).max() <= 1
        self.mute()
        clock, burst = self.bench.clock, Burst()
        clock.sleep(OFF_S)
        scale = (watts(self.bench.tx_full_scale_dbm) * from_db(gain_db)) ** 0.5
        count = samples.shape[1] + round(2 * MARGIN_S * self.rx_rate_hz)
        listening = self.bench.listen()
        clock.sleep(MARGIN_S - RAMP_S + self.bench.rng.uniform(0, 20e-6))
        self._send(self.quantised(ramped(samples, self.tx_rate_hz)) * scale, loops=False)
        burst.start_s = clock.now_s() + RAMP_S
        clock.sleep(samples.shape[1] / self.tx_rate_hz + 2 * RAMP_S)
        self.mute()
        burst.finish(self._received(listening, count, self._next_drop()) if listen else None)
        return burst

    def _send(self, samples, loops=True):
        now_s = self.bench.clock.now_s()
        signal = Signal(samples.astype(np.complex64), self.tx_rate_hz, self.lo_hz, now_s, loops)
        self.bench.send(signal)

    def capture(self, count):
        clock, dropped = self.bench.clock, self._next_drop()
        clock.sleep(self.bench.rng.uniform(0, 3e-3))
        listening = self.bench.listen()
        clock.sleep((count + dropped) / self.rx_rate_hz)
        return self._received(listening, count, dropped)

    def begin_capture(self):
        self.bench.clock.sleep(self.bench.rng.uniform(0, 3e-3))
        self._listening = self.bench.listen()

    def end_capture(self):
        listening, self._listening = self._listening, None
        count = round((self.bench.clock.now_s() - listening.start_s) * self.rx_rate_hz)
        dropped = self._next_drop()
        return Capture(self._received(listening, count - dropped, dropped), listening.start_s, True)

    def _next_drop(self):
        self.captures += 1
        return self.drops.pop(0) if self.drops else 0

    def _received(self, listening, count, dropped):
        air, rng = self.bench.air, self.bench.rng
        request = listening, self.rx_rate_hz, self.lo_hz, count + dropped
        field = air.at_array(*request) if self.user is None else air.at_user(self.user, *request)
        cut = rng.integers(count)
        field = np.hstack([field[:, :cut], field[:, cut + dropped :]])
        if self.drift_hz:
            field *= np.exp(2j * np.pi * self.drift_hz / self.rx_rate_hz * np.arange(count))
        steps = field.view(np.float32) * np.float32(
            2048 / watts(self.rx_full_scale_dbm - self.rx_gain_db) ** 0.5
        )
        steps += (rng.random(steps.shape, np.float32) - 0.5) * np.float32(1.7)
        return (np.rint(steps).clip(-2048, 2047) / 2048).view(np.complex64)

    def mute(self):
        if self.user is None and self.bench.air.on_air.signal.samples.any():
            self._send(np.zeros((self.bench.room.scenario.array.elements, 1)))

    def disconnect(self):
        pass

    def read_settings(self):
        return {}


class Bench:
    """`sent` holds each signal that went on the air, and when."""

    def __init__(self, scenario, tags=(), seed=0, room=None, **impairments):
        self.room = Room(scenario, tags, RoomSettings(**room or {}), seed)
        self.clock, self.rng, self.sent = CountingClock(False), np.random.default_rng(seed), []
        self.room.elapsed_s = lambda: self.clock.elapsed_s
        self.air = Air(self.room, BenchSettings(**impairments), seed)
        self.clock.epoch_s = self.air.on_air.since_s
        self.clock.sleep(_START_S)
        self._listenings = WeakSet()
        self.tx_full_scale_dbm = scenario.array.power_dbm + 8
        self.context = Context(scenario, tuple(tags))
        self.frequency_hz = scenario.array.frequency_mhz * 1e6

    def send(self, signal):
        before = self.air.on_air
        self.air.send(signal, signal.origin_s)
        self.sent.append((signal.origin_s, signal))
        for listening in self._listenings if self.air.on_air is not before else ():
            listening.transmissions.append(self.air.on_air)

    def listen(self):
        """To all that is on the air from now on."""
        air = self.air
        now_s = self.clock.now_s()
        listening = Listening(now_s, np.inf, [air.on_air], air.other_sensing(now_s))
        self._listenings.add(listening)
        return listening

    def array(self, context=None, **settings):
        full_dbm = self.room.scenario.array.power_dbm - min(self.air.settings.isolation_db, 45) + 30
        table = {"tx_full_scale_dbm": self.tx_full_scale_dbm, "rx_full_scale_dbm": full_dbm}
        settings = ArraySettings(**table | settings)
        return self._started(SdrArray, settings, PlainRadio(self, full_dbm), context)

    def probe(self, user=0, full_scale_dbm=10):
        settings = ProbeSettings(user=user, rx_full_scale_dbm=full_scale_dbm)
        return self._started(SdrProbe, settings, PlainRadio(self, full_scale_dbm, user), None)

    def _started(self, kind, settings, radio, context):
        device = type("Plain", (kind,), {"make_radio": lambda _: radio})(settings, Path())
        device.clock = self.clock
        device.open()
        device.prepare(replace(self.context, **context or {}))
        return device

    def dwell(self, codeword=0, duration_s=1e-3, **options):
        return Dwell(codeword, codeword, duration_s, self.frequency_hz, 24, **options)

    def serve(self, array, probes, codeword=0, duration_s=0.02, reading=True):
        """A dwell as a rig runs it: its reads, and each probe's SINR, frames and pilots."""
        dwell = self.dwell(
            codeword,
            duration_s,
            pilot_w=array.pilot_w(codeword),
            idle_users=array.idle_users(codeword),
        )
        array.select(codeword)
        for probe in probes:
            probe.begin(dwell)
        reads = array.read(dwell) if reading else self.clock.sleep(duration_s)
        heard = []
        for probe in probes:
            found = probe.measure(dwell), probe.frames(dwell), probe.pilots(dwell)
            heard.append(Heard(*(by_user.get(probe.settings.user) for by_user in found)))
        return reads, heard

    def read(self, array, codeword=0, **options):
        array.select(codeword)
        return array.read(self.dwell(codeword, **options))
