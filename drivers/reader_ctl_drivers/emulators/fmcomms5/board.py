"""The virtual FMComms5: two chips between the buffers and the air."""

import errno
import math
import time
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from reader_ctl.gen2.waveform import NdArray
from reader_ctl.model.units import Complexes, power, watts
from reader_ctl_drivers.emulators.fmcomms5 import adc
from reader_ctl_drivers.emulators.fmcomms5.chip import LEAST_GAIN_DB, Chip
from reader_ctl_drivers.emulators.fmcomms5.dma import PATHS, Block, Incoming, Outgoing
from reader_ctl_drivers.emulators.fmcomms5.iiod import IioDevice, refusal
from reader_ctl_drivers.emulators.sdr.antennas import Antennas, Emission
from reader_ctl_drivers.emulators.sdr.bench import TUNED_HZ, Air, Listening
from reader_ctl_drivers.emulators.sdr.faults import DcCorrection, Faults
from reader_ctl_drivers.emulators.sdr.transmission import Signal

_CHIP_PATHS = (slice(0, 2), slice(2, 4))
_DEGREES_PER_DB = 5
_DIGITAL_LOOPBACK = 1
_CALIBRATION_S = 1e-3
_UNCALIBRATED_LEAKAGE_DBFS = -35


class Board:
    """The full scales are powers at an antenna, at 0 dB of gain and with no FIR filter.

    If `unsynced`, chip B's phase moves with its frequency, rate and transmit gain, and its samples
    leave one late until the chips' clocks are aligned.

    Attributes:
        listeners: Each is told whenever the output may have changed.
        drops: How many samples each of the next captures loses.
    """

    def __init__(
        self,
        air: Air,
        tx_full_scale_dbm: float,
        rx_full_scale_dbm: float,
        seed: int,
        unsynced: bool,
        faults: Faults,
    ) -> None:
        self.air = air
        self.antennas = Antennas(air)
        self.faults = faults
        self.listeners: list[Callable[[Emission], None]] = self.antennas.listeners
        self.drops: Iterable[int] = ()
        self._unsynced = unsynced
        self._elements = air.room.scenario.array.elements
        self._tx_full_scale = math.sqrt(watts(tx_full_scale_dbm))
        self._rx_full_scale_dbm = rx_full_scale_dbm
        self._rng = np.random.default_rng([seed, 8])
        self._buffer: Outgoing | None = None
        self._lock = self.antennas.lock
        turns = np.random.default_rng([seed, 5])
        wandering = (lambda: np.exp(2j * np.pi * turns.random()), _DEGREES_PER_DB)
        self.chips = Chip(2), Chip(2, *wandering) if unsynced else Chip(2)
        for chip, paths in zip(self.chips, _CHIP_PATHS, strict=True):
            chip.on_change = chip.dac.on_change = self._changed
            chip.on_calibration = partial(self._send_calibration, chip, paths)
        self.chips[1].locks = lambda: "lo-unlocked" not in faults.flags
        self._changed()

    def devices(self) -> list[IioDevice]:
        first, second = self.chips
        sent = first.dac.rails(2 * PATHS) + first.dac.tone_channels()
        return [
            first.phy("ad9361-phy"),
            second.phy("ad9361-phy-B"),
            IioDevice("cf-ad9361-dds-core-lpc", sent, open_buffer=self._open_outgoing),
            IioDevice("cf-ad9361-dds-core-B", second.dac.rails(0) + second.dac.tone_channels()),
            IioDevice("cf-ad9361-A", first.adc.rails(2 * PATHS), open_buffer=self._open_incoming),
            IioDevice("cf-ad9361-B", second.adc.rails(0)),
        ]

    @property
    def on_air(self) -> Emission:
        return self.antennas.current() or self._emission(_silence(), time.monotonic())

    def radiated_w(self) -> float:
        """The mean power that leaves all four ports now, on any frequency."""
        return self.antennas.radiated_w()

    def radiating(self) -> Complexes:
        """(U', M) weights in √W whose streams, if independent, make what is on the air now."""
        return np.vstack(self.on_air.signal.beams)

    def _at_data_ports(self, block: Block | None) -> list[NdArray]:
        return [
            chip.dac.corrected(block.samples[paths] if block else chip.dac.dds_samples())
            for chip, paths in zip(self.chips, _CHIP_PATHS, strict=True)
        ]

    def _at_ports(self, block: Block | None) -> NdArray:
        """Without a block, the tone generators are the source."""
        halves: list[NdArray] = []
        for chip, samples in zip(self.chips, self._at_data_ports(block), strict=True):
            stale_dbfs = -math.inf if chip.is_calibrated else _UNCALIBRATED_LEAKAGE_DBFS
            leakage = self.faults.leakage(PATHS, stale_dbfs)[_CHIP_PATHS[len(halves)]]
            leakage[np.array(chip.tx_gain_db) == LEAST_GAIN_DB] = 0  # It is under the noise there.
            gains = (self._tx_full_scale * chip.tx_gains()[:, None]).astype(np.complex64)
            halves.append((chip.injected("tx", samples) + leakage) * gains)
        if self._unsynced and not all(chip.aligned for chip in self.chips):
            halves[1] = np.roll(halves[1], 1, axis=1)
        return np.vstack(halves)

    def _emission(self, block: Block | None, since_s: float) -> Emission:
        chip, other = self.chips
        origin_s = block.origin_s if block else since_s
        end_s = block.end_s if block else math.inf
        samples = self._at_ports(block)
        apart_hz = abs(other.lo_hz["tx"] - chip.lo_hz["tx"])
        together = apart_hz <= TUNED_HZ and other.rate_hz == chip.rate_hz
        stray = samples[self._elements if together else min(self._elements, PATHS // 2) :]
        stray_w = float(power(stray).mean(axis=1).sum())
        stray[:] = 0
        samples = self.faults.transmitted(samples[: self._elements], origin_s, chip.rate_hz)
        signal = Signal(samples, chip.rate_hz, chip.lo_hz["tx"], origin_s, math.isinf(end_s))
        return Emission(signal, max(since_s, origin_s), end_s, stray_w=stray_w)

    def _changed(self) -> None:
        with self._lock:
            now_s = time.monotonic()
            self.antennas.cut(now_s)
            if self._buffer is None:
                self.antennas.emit(self._emission(None, now_s))
            else:
                self._play([block for block in self._buffer.blocks if block.end_s > now_s], now_s)

    def _play(self, blocks: list[Block], since_s: float) -> None:
        """When the blocks run out, the converters are given zeros."""
        with self._lock:
            for block in blocks:
                self.antennas.emit(self._emission(block, since_s))
            if math.isfinite(end_s := blocks[-1].end_s if blocks else since_s):
                self.antennas.emit(self._emission(_silence(), end_s))

    def _send_calibration(self, chip: Chip, paths: slice) -> None:
        """A tone at full drive, whatever the attenuators are set to."""
        samples = np.zeros((PATHS, round(_CALIBRATION_S * chip.rate_hz)), np.complex64)
        samples[paths] = self._tx_full_scale / 2
        with self._lock:
            now_s = time.monotonic()
            signal = Signal(samples[: self._elements], chip.rate_hz, chip.lo_hz["tx"], now_s, False)
            self.antennas.emit(Emission(signal, now_s, now_s + _CALIBRATION_S, True))
            time.sleep(_CALIBRATION_S)
            self._changed()

    def _open_outgoing(self, rails: list[int], samples: int, cyclic: bool, blocks: int) -> Outgoing:
        with self._lock:
            if self._buffer:
                raise refusal(errno.EBUSY)
            rate_hz = self.chips[0].rate_hz
            self._buffer = Outgoing(
                self.antennas, rails, samples, cyclic, blocks, rate_hz, self._pushed
            )
            self._changed()
            return self._buffer

    def _pushed(self, block: Block | None) -> None:
        if block:
            self._play([block], block.origin_s)
            return
        with self._lock:
            self._buffer = None
            for chip in self.chips:  # The tone generators take over, at their old scales.
                chip.dac.dds_on = 1
            self._changed()

    def _open_incoming(self, rails: list[int], samples: int, cyclic: bool, blocks: int) -> Incoming:
        convert = partial(self._convert, DcCorrection())
        rate_hz = self.chips[0].rate_hz
        return Incoming(self.antennas, rails, samples, blocks, rate_hz, convert, self._spoil)

    def _spoil(self) -> int:
        """As a capture starts to arrive: perhaps hold it, and say how many samples it loses."""
        self.faults.hold_capture()
        self.drops = iter(self.drops)
        return next(self.drops, 0)

    def _convert(self, dc_correction: DcCorrection, listening: Listening, count: int) -> NdArray:
        faults = self.faults
        rate_hz = self.chips[0].rate_hz
        tunings = [(chip.rate_hz, chip.lo_hz["rx"]) for chip in self.chips]
        fields = {
            tuning: faults.received(
                self.air.at_array(listening, *tuning, count), listening.start_s, rate_hz
            )
            for tuning in set(tunings)
        }
        samples = np.zeros((PATHS, count), np.complex64)
        for number, (chip, paths) in enumerate(zip(self.chips, _CHIP_PATHS, strict=True)):
            if chip.loopback == _DIGITAL_LOOPBACK:
                blocks = self._buffer.blocks if self._buffer else None
                sent = self._at_data_ports(blocks[-1] if blocks else None)[number]
                samples[paths] = sent[:, np.arange(count) % sent.shape[1]]
            else:
                cabled = fields[tunings[number]][paths]
                samples[paths][: len(cabled)] = cabled
                samples[paths] = adc.received(chip, samples[paths], self._rx_full_scale_dbm)
        samples += faults.dc_offset(PATHS)
        if "dc-correction" in faults.flags:
            samples = dc_correction(samples, rate_hz)
        return adc.words(samples, self._rng)


def _silence() -> Block:
    return Block(np.zeros((PATHS, 1), np.complex64), 0, math.inf)
