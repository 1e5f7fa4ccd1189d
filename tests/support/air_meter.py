"""A meter on the emulators' air: what real drivers made them send, by arithmetic of its own."""

from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from metered_device import Burst
from reader_ctl_drivers.emulators import fmcomms5, soapy
from reader_ctl_drivers.emulators.analog import analog_rig
from reader_ctl_drivers.emulators.sdr import rig
from reader_ctl_drivers.sim.room import Room

_KEPT_SIGNALS = 6
_FRAME_S = 2e-3
_UNSETTLED = 20
_MUTE_W = 1e-5


@dataclass
class Meter:
    """`tables` are the rig file's. `signals` are an SDR's first few (samples, rate in Hz)."""

    tables: dict
    bursts: list = field(default_factory=list)
    signals: list = field(default_factory=list)
    peak_w: float = 0


@contextmanager
def metered(kind, emulation):
    """An emulated rig. The bursts are complete once it has been left."""
    with (_sdr if kind in ("fmcomms5", "soapy") else _reader)(kind, emulation) as meter:
        yield meter


@contextmanager
def _reader(kind, emulation):
    with analog_rig(kind, emulation) as analog:
        air, meter, carriers = analog.air, Meter(analog.tables), []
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
def sdr_bench(kind, emulation):
    """The rig file's tables, and the array's antennas."""
    if kind == "soapy":
        with soapy.bench(emulation) as bench:
            yield bench.tables, bench.radio.antennas
        return
    settings, faults = rig.read_options(emulation, fmcomms5.FAULTS)
    settings = settings if emulation.bench else fmcomms5.QUIET_BENCH
    room, seed = Room.of(emulation), emulation.seed
    with fmcomms5.bench(room, seed, settings=settings, faults=faults) as bench:
        limits = rig.shielded_limits(emulation.scenario.array)
        yield (
            {"limits": limits, "front_end": bench.table, "probes": bench.probes},
            bench.board.antennas,
        )


@contextmanager
def _sdr(kind, emulation):
    with sdr_bench(kind, emulation) as (tables, antennas):
        meter, timed = Meter(tables), []
        gains = antennas.air.room.element_gains[:, None].astype(np.complex64)

        def settle(burst, emission):
            """Once nothing can cut it short any more."""
            burst.start_s = max(burst.start_s, emission.since_s)
            burst.end_s = min(burst.end_s, emission.until_s)
            if burst.end_s > burst.start_s:
                meter.bursts.append(burst)

        def emitted(emission):
            signal = emission.signal
            # The FMComms5 starts with its tone generators on, and its calibrations are apart.
            if emission.is_calibration or signal.frequency_hz > 2e9:
                return
            samples = signal.samples * gains
            on = np.flatnonzero((np.abs(samples) ** 2).sum(axis=0) > _MUTE_W)
            if len(on) < 2:
                return
            # Rows whose powers add up to the mean over the strongest frame, in any direction.
            size = min(round(_FRAME_S * signal.rate_hz), samples.shape[1])
            blocks = samples[:, : samples.shape[1] // size * size].reshape(len(samples), -1, size)
            strongest = blocks[:, (np.abs(blocks) ** 2).sum(axis=(0, 2)).argmax()].astype(complex)
            rows = np.linalg.cholesky(
                strongest @ strongest.conj().T / size + 1e-12 * np.eye(len(samples))
            ).T
            start_s, end_s = signal.origin_s + on[[0, -1]] / signal.rate_hz
            burst = Burst(start_s, np.inf if signal.loops else end_s, (signal.frequency_hz,), rows)
            timed.append((burst, emission))
            if len(timed) > _UNSETTLED:
                settle(*timed.pop(0))
            meter.peak_w = max(meter.peak_w, (np.abs(samples) ** 2).sum(axis=0).max())
            if len(meter.signals) < _KEPT_SIGNALS:
                meter.signals.append((samples, signal.rate_hz))

        antennas.listeners.append(emitted)
        try:
            yield meter
        finally:
            for burst, emission in timed:
                settle(burst, emission)


def analyser_dbm(samples, rate_hz, resolution_hz):
    """Offsets in Hz (F,), and in max hold the power (D, F) that a row of half-wave spaced
    isotropic elements sends in each of some directions. The samples are looped."""
    sigma = rate_hz / resolution_hz / (2 * np.sqrt(np.pi))  # Gaussian, of that noise bandwidth.
    window = np.exp(-0.5 * (np.arange(-round(6 * sigma), round(6 * sigma)) / sigma) ** 2)
    toward = np.exp(1j * np.pi * np.outer(np.linspace(-1, 0.875, 16), range(len(samples))))
    length, peak = samples.shape[1], 0
    for start in range(0, length, round(sigma)):
        piece = samples[:, np.arange(start, start + len(window)) % length]
        peak = np.maximum(peak, np.abs(toward @ np.fft.fft(piece * window / window.sum())))
    return np.fft.fftfreq(len(window), 1 / rate_hz), 20 * np.log10(peak + 1e-15) + 30
