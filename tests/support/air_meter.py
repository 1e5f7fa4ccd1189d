"""A meter on the emulators' air: what real drivers made them send, by arithmetic of its own."""

import time
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from metered_device import Burst
from reader_ctl_drivers.emulators import fmcomms5
from reader_ctl_drivers.emulators.analog import analog_rig
from reader_ctl_drivers.sim.room import Room

_KEPT_SIGNALS = 6
_TONE_PERIOD_S = 100e-6
_MUTE_W = 1e-7


@dataclass
class Meter:
    """`tables` are the rig file's. `signals` are an SDR's first few (samples, rate in Hz)."""

    tables: dict
    bursts: list = field(default_factory=list)
    signals: list = field(default_factory=list)


@contextmanager
def metered(kind, emulation):
    """An emulated rig. The bursts are complete once it has been left."""
    with (_sdr if kind == "fmcomms5" else _reader)(kind, emulation) as meter:
        yield meter


@contextmanager
def _reader(kind, emulation):
    with analog_rig(kind, emulation) as rig:
        air, meter, carriers = rig.air, Meter(rig.tables), []
        switch_on = air.switch_on

        def tapped(asked, *duration_s):
            used_hz = []
            channels = (used_hz.append(1e3 * khz) or khz for khz in asked.channels_khz)
            carrier = switch_on(replace(asked, channels_khz=channels), *duration_s)
            gains = air.gains_at(carrier.start_s, asked.antenna) * air.room.element_gains
            carriers.append((carrier, used_hz, gains * 10 ** (asked.power_dbm / 20 - 1.5)))
            return carrier

        air.switch_on = tapped
        try:
            yield meter
        finally:
            meter.bursts += [Burst(c.start_s, c.end_s, hz, w[None]) for c, hz, w in carriers if hz]


@contextmanager
def _sdr(kind, emulation):
    room = Room.of(emulation)
    with fmcomms5.bench(room, emulation.seed) as bench:
        meter = Meter({"front_end": bench.table, "probes": bench.probes})
        found_hz = bench.board.on_air.signal.frequency_hz  # It starts with its tone generators on.

        def changed(on_air):
            signal, now_s = on_air.signal, time.monotonic()
            if meter.bursts:
                meter.bursts[-1].end_s = min(meter.bursts[-1].end_s, now_s)
            samples = signal.samples * room.element_gains[:, None].astype(np.complex64)
            size = round(_TONE_PERIOD_S * signal.rate_hz)
            blocks = samples[:, : samples.shape[1] // size * size].reshape(len(samples), -1, size)
            strengths_w = (np.abs(blocks) ** 2).sum(axis=(0, 2)) / size
            if strengths_w.max(initial=0) < _MUTE_W or signal.frequency_hz == found_hz:
                return
            # Rows whose powers add up to the mean over the strongest period, in any direction.
            rows = np.linalg.qr(blocks[:, strengths_w.argmax()].T, "r") / np.sqrt(size)
            meter.bursts.append(Burst(now_s, np.inf, (signal.frequency_hz,), rows))
            if len(meter.signals) < _KEPT_SIGNALS:
                meter.signals.append((samples, signal.rate_hz))

        bench.board.listeners.append(changed)
        yield meter


def analyser_dbm(samples, rate_hz, resolution_hz):
    """Offsets in Hz (F,), and in max hold the power (D, F) that a row of half-wave spaced
    isotropic elements sends in each of some directions. The samples are a loop."""
    sigma = rate_hz / resolution_hz / (2 * np.sqrt(np.pi))  # Gaussian, of that noise bandwidth.
    window = np.exp(-0.5 * (np.arange(-round(6 * sigma), round(6 * sigma)) / sigma) ** 2)
    toward = np.exp(1j * np.pi * np.outer(np.linspace(-1, 0.875, 16), range(len(samples))))
    length, peak = samples.shape[1], 0
    for start in range(0, length, round(sigma)):
        piece = samples[:, np.arange(start, start + len(window)) % length]
        peak = np.maximum(peak, np.abs(toward @ np.fft.fft(piece * window / window.sum())))
    return np.fft.fftfreq(len(window), 1 / rate_hz), 20 * np.log10(peak + 1e-15) + 30
