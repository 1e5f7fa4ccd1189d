"""The virtual FMComms5: two chips, the transmit buffer, and what goes on the air."""

import errno
import threading
import time
from collections.abc import Callable

import numpy as np

from reader_ctl.gen2.waveform import Array
from reader_ctl.model.units import Complexes, from_db, power, watts
from reader_ctl_drivers.emulators.fmcomms5.chip import Chip
from reader_ctl_drivers.emulators.fmcomms5.iiod import Channel, IioDevice, refusal
from reader_ctl_drivers.emulators.sdr.air import Signal, Transmission
from reader_ctl_drivers.sim.room import Room

PATHS = 4
MAX_BLOCK_BYTES = 16 * 2**20
TUNED_HZ = 1e3
"""Synthesizers that differ by more are on different channels."""
_DAC_BITS = 12
_SAMPLE_BYTES = 2


class Board:
    """`full_scale_dbm` leaves each antenna for full-scale samples at 0 dB of gain.

    Attributes:
        lock: Held while the settings, the buffer or the tags change.
        listeners: Each is told of every new transmission.
    """

    def __init__(self, room: Room, full_scale_dbm: float, seed: int, unsynced: bool) -> None:
        rng = np.random.default_rng([seed, 5])
        self.room, self.full_scale_dbm, self._seed = room, full_scale_dbm, seed
        self.chips = (
            Chip(PATHS // 2, lambda: 1),
            Chip(PATHS // 2, lambda: np.exp(2j * np.pi * rng.random()) if unsynced else 1),
        )
        self.lock = threading.RLock()
        self.listeners: list[Callable[[Transmission], None]] = []
        self._buffer: _Outgoing | None = None
        self.on_air = Transmission(room, self._signal(), time.monotonic(), None, seed)
        for chip in self.chips:
            chip.on_change = self._changed

    def sending_devices(self) -> list[IioDevice]:
        first, second = self.chips
        data = [Channel(f"voltage{n}", True, scan=(n, "le:S16/16>>0")) for n in range(2 * PATHS)]
        return [
            first.phy("ad9361-phy"),
            second.phy("ad9361-phy-B"),
            IioDevice(
                "cf-ad9361-dds-core-lpc", data + first.tone_channels(), open_buffer=self._open
            ),
            IioDevice("cf-ad9361-dds-core-B", second.tone_channels()),
        ]

    def radiated_w(self) -> float:
        """The mean power that leaves all four ports now, on any frequency."""
        with self.lock:
            return float(power(self._at_ports()).mean(axis=1).sum())

    def radiating(self) -> Complexes:
        """(U', M) weights in √W whose streams, if independent, make what is on the air now."""
        return np.vstack(self.on_air.signal.beams)

    def _at_ports(self) -> Array:
        if self._buffer is None:
            samples = np.vstack([chip.dds_samples() for chip in self.chips])
        else:
            samples = self._buffer.samples
        gains = [
            np.sqrt(watts(self.full_scale_dbm) * from_db(gain_db)) * chip.turn["tx"]
            for chip in self.chips
            for gain_db in chip.tx_gain_db
        ]
        return np.asarray(samples * np.array(gains, np.complex64)[:, None], np.complex64)

    def _signal(self) -> Signal:
        first, second = self.chips
        samples, buffer = self._at_ports(), self._buffer
        if (
            abs(second.lo_hz["tx"] - first.lo_hz["tx"]) > TUNED_HZ
            or second.rate_hz != first.rate_hz
        ):
            samples[PATHS // 2 :] = 0
        timing = (buffer.origin_s, buffer.loops) if buffer else (time.monotonic(), True)
        elements = self.room.scenario.array.elements
        return Signal(samples[:elements], first.rate_hz, first.lo_hz["tx"], *timing)

    def _changed(self, at_s: float | None = None) -> None:
        with self.lock:
            signal, before = self._signal(), self.on_air.signal
            retuned = (signal.rate_hz, signal.frequency_hz) != (before.rate_hz, before.frequency_hz)
            if retuned or signal.samples.any() or before.samples.any():
                since_s = at_s or time.monotonic()
                self.on_air = Transmission(self.room, signal, since_s, self.on_air, self._seed)
                for listener in self.listeners:
                    listener(self.on_air)

    def _open(self, rails: list[int], samples: int, cyclic: bool, blocks: int) -> "_Outgoing":
        with self.lock:
            if self._buffer:
                raise refusal(errno.EBUSY)
            self._buffer = _Outgoing(self, rails, samples, cyclic)
            self._changed()
            return self._buffer


def block_bytes(rails: list[int], samples: int) -> int:
    if len(rails) not in (1, 2, 4, 8):  # The kernel would move the next of these, unasked.
        raise refusal()
    if (size := len(rails) * samples * _SAMPLE_BYTES) > MAX_BLOCK_BYTES:
        raise refusal(errno.ENOMEM)
    return size


class _Outgoing:
    def __init__(self, board: Board, rails: list[int], samples: int, cyclic: bool) -> None:
        self.size_bytes = block_bytes(rails, samples)
        self.samples: Array = np.zeros((PATHS, 1), np.complex64)
        self.origin_s, self.loops = time.monotonic(), cyclic
        self._board, self._rails, self._pushed = board, rails, False

    def transfer(self, data: bytes) -> bytes:
        if self._pushed and self.loops:
            raise refusal(errno.EBUSY)
        if self._pushed:
            time.sleep(
                max(self.origin_s + self._board.on_air.signal.period_s - time.monotonic(), 0)
            )
        words = np.frombuffer(data, "<i2").reshape(-1, len(self._rails)) >> (16 - _DAC_BITS)
        rails = np.zeros((PATHS, len(words), 2), np.float32)
        for column, rail in enumerate(self._rails):
            rails[rail // 2, :, rail % 2] = words[:, column] / np.float32(2 ** (_DAC_BITS - 1) - 1)
        with self._board.lock:
            self.samples, self._pushed = rails.view(np.complex64)[..., 0], True
            self.origin_s = time.monotonic()
            self._board._changed(self.origin_s)
        return b""

    def close(self) -> None:
        with self._board.lock:
            self._board._buffer = None
            for chip in self._board.chips:  # The tone generators take over, at their old scales.
                chip.dds_on = 1
            self._board._changed()
