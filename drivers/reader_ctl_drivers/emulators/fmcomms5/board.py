"""The virtual FMComms5: two chips between the buffers and the air."""

import errno
import time
from collections.abc import Callable, Iterable

import numpy as np

from reader_ctl.gen2.waveform import Array
from reader_ctl.model.units import Complexes, power, watts
from reader_ctl_drivers.emulators.fmcomms5 import adc
from reader_ctl_drivers.emulators.fmcomms5.chip import Chip
from reader_ctl_drivers.emulators.fmcomms5.dma import Incoming, Outgoing
from reader_ctl_drivers.emulators.fmcomms5.iiod import IioDevice, refusal
from reader_ctl_drivers.emulators.sdr.bench import TUNED_HZ, Air, Listening
from reader_ctl_drivers.emulators.sdr.transmission import Signal, Transmission

PATHS = 4
_CHIP_PATHS = (slice(0, 2), slice(2, 4))
_DEGREES_PER_DB = 5
_DIGITAL_LOOPBACK = 1


class Board:
    """The full scales are powers at an antenna, at 0 dB of gain and with no FIR filter.

    If `unsynced`, chip B's phase moves with its frequency, rate and transmit gain, and its samples
    leave one late until the chips' clocks are aligned.

    Attributes:
        listeners: Each is told whenever the output may have changed.
        drops: How many samples each of the next captures loses from its middle.
    """

    def __init__(
        self,
        air: Air,
        tx_full_scale_dbm: float,
        rx_full_scale_dbm: float,
        seed: int,
        unsynced: bool,
    ) -> None:
        self.air, self._unsynced = air, unsynced
        self._tx_full_scale_dbm, self._rx_full_scale_dbm = tx_full_scale_dbm, rx_full_scale_dbm
        turns, self._rng = np.random.default_rng([seed, 5]), np.random.default_rng([seed, 8])
        wandering = (lambda: np.exp(2j * np.pi * turns.random()), _DEGREES_PER_DB)
        self.chips = Chip(2), Chip(2, *wandering) if unsynced else Chip(2)
        self.listeners: list[Callable[[Transmission], None]] = []
        self.drops: Iterable[int] = ()
        self._buffer: Outgoing | None = None
        for chip in self.chips:
            chip.on_change = chip.dac.on_change = self._changed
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
    def on_air(self) -> Transmission:
        return self.air.on_air

    def radiated_w(self) -> float:
        """The mean power that leaves all four ports now, on any frequency."""
        with self.air.lock:
            return float(power(self._at_ports()).mean(axis=1).sum())

    def radiating(self) -> Complexes:
        """(U', M) weights in √W whose streams, if independent, make what is on the air now."""
        return np.vstack(self.on_air.signal.beams)

    def _at_data_ports(self) -> list[Array]:
        buffer = self._buffer
        return [
            chip.dac.corrected(buffer.samples[paths] if buffer else chip.dac.dds_samples())
            for chip, paths in zip(self.chips, _CHIP_PATHS, strict=True)
        ]

    def _at_ports(self) -> Array:
        full_scale = np.sqrt(watts(self._tx_full_scale_dbm))
        first, second = (
            chip.injected("tx", samples)
            * (full_scale * chip.tx_gains()[:, None]).astype(np.complex64)
            for chip, samples in zip(self.chips, self._at_data_ports(), strict=True)
        )
        if self._unsynced and not all(chip.aligned for chip in self.chips):
            second = np.roll(second, 1, axis=1)
        return np.vstack([first, second])

    def _changed(self, at_s: float | None = None) -> None:
        with self.air.lock:
            (first, second), samples, buffer = self.chips, self._at_ports(), self._buffer
            apart_hz = abs(second.lo_hz["tx"] - first.lo_hz["tx"])
            if apart_hz > TUNED_HZ or second.rate_hz != first.rate_hz:
                samples[_CHIP_PATHS[1]] = 0
            timing = (buffer.origin_s, buffer.loops) if buffer else (time.monotonic(), True)
            cabled = samples[: self.air.room.scenario.array.elements]
            self.air.send(Signal(cabled, first.rate_hz, first.lo_hz["tx"], *timing), at_s)
            for listener in self.listeners:
                listener(self.on_air)

    def _open_outgoing(self, rails: list[int], samples: int, cyclic: bool, blocks: int) -> Outgoing:
        with self.air.lock:
            if self._buffer:
                raise refusal(errno.EBUSY)
            buffer = Outgoing(PATHS, rails, samples, cyclic, self.chips[0].rate_hz, self._play)
            self._play(buffer)
            return buffer

    def _play(self, buffer: Outgoing | None) -> None:
        with self.air.lock:
            self._buffer = buffer
            if buffer is None:
                for chip in self.chips:  # The tone generators take over, at their old scales.
                    chip.dac.dds_on = 1
            self._changed(buffer.origin_s if buffer else None)

    def _open_incoming(self, rails: list[int], samples: int, cyclic: bool, blocks: int) -> Incoming:
        rate_hz = self.chips[0].rate_hz
        return Incoming(self.air, rails, samples, blocks, rate_hz, self._convert, self._next_drop)

    def _next_drop(self) -> int:
        self.drops = iter(self.drops)
        return next(self.drops, 0)

    def _convert(self, listening: Listening, count: int) -> Array:
        tunings = [(chip.rate_hz, chip.lo_hz["rx"]) for chip in self.chips]
        fields = {tuning: self.air.at_array(listening, *tuning, count) for tuning in set(tunings)}
        samples = np.zeros((PATHS, count), np.complex64)
        for number, (chip, paths) in enumerate(zip(self.chips, _CHIP_PATHS, strict=True)):
            if chip.loopback == _DIGITAL_LOOPBACK:
                sent = self._at_data_ports()[number]
                samples[paths] = sent[:, np.arange(count) % sent.shape[1]]
            else:
                cabled = fields[tunings[number]][paths]
                samples[paths][: len(cabled)] = cabled
                samples[paths] = adc.received(chip, samples[paths], self._rx_full_scale_dbm)
        return adc.words(samples, self._rng)
