"""libiio's buffers as streams. Nothing is timed, so the host's clock can only bracket a sample."""

import time
from importlib import import_module
from typing import Any

import numpy as np

from reader_ctl.gen2.waveform import NdArray
from reader_ctl_drivers.sdr.streaming import StreamFault

BLOCK_SAMPLES = 2**15
_RX_BLOCKS = 64
"""The kernel fills these without the host, which at 2 MS/s may thus fall a second behind."""
_TX_BLOCKS = 4


def _open(device: Any, channels: int, samples: int, kernel_blocks: int) -> Any:
    rails = sorted((c for c in device.channels if c.scan_element), key=lambda c: c.index)
    for number, rail in enumerate(rails):
        rail.enabled = number < 2 * channels
    device.set_kernel_buffers_count(kernel_blocks)
    return import_module("iio").Buffer(device, samples, False)


class Outflow:
    """Each push is one DMA transfer, which plays once and whole. After it the DACs get zeros."""

    def __init__(self, sdr: Any, samples: int) -> None:
        self._buffer = _open(sdr._txdac, len(sdr.tx_enabled_channels), samples, _TX_BLOCKS)
        self._count = 0

    def fill(self, words: NdArray) -> None:
        """(count, rails) of int16."""
        self._buffer.write(words.data.cast("B"))
        self._count = len(words)

    def push(self) -> None:
        self._buffer.push(self._count)

    def close(self) -> None:
        self._buffer = None


class Inflow:
    """Samples counted from its opening, which lay between `early_s` and `late_s`.

    Attributes:
        count: How many have arrived.
        unbroken: How many follow on without a gap, for all that is known so far.
    """

    def __init__(self, sdr: Any, adc_bits: int, rate_hz: int) -> None:
        self._sdr = sdr  # A buffer that outlives its context crashes libiio, as at a reconnection.
        self._channels = len(sdr.rx_enabled_channels)
        self.early_s = time.monotonic()
        self._buffer = _open(sdr._rxadc, self._channels, BLOCK_SAMPLES, _RX_BLOCKS)
        self.late_s = time.monotonic()
        self.count = 0
        self.unbroken = np.iinfo(np.int64).max
        self._scale = np.float32(2.0 ** (1 - adc_bits))
        self._rate_hz = rate_hz
        self._kept: list[NdArray] = []
        self._kept_from = 0

    @property
    def backlog(self) -> float:
        """The share of the kernel's blocks that wait for the host."""
        behind = (time.monotonic() - self.early_s) * self._rate_hz - self.count
        return behind / (BLOCK_SAMPLES * (_RX_BLOCKS - 1))

    def next_block(self) -> NdArray:
        self._buffer.refill()
        if self.backlog >= 1:
            self.unbroken = min(self.unbroken, self.count + BLOCK_SAMPLES * _RX_BLOCKS)
        pairs = np.frombuffer(self._buffer.read(), "<i4").reshape(-1, self._channels)
        rails = np.ascontiguousarray(pairs.T).view("<i2") * self._scale
        self.count += BLOCK_SAMPLES
        return np.asarray(rails.view(np.complex64))

    def between(self, first: int, end: int) -> NdArray:
        """All before `first` is then forgotten."""
        while self.count < end <= self.unbroken:
            self._kept.append(self.next_block())
        if end > self.unbroken:
            raise StreamFault("overflow", "a receive overflow: the host took samples too slowly")
        stale = (first - self._kept_from) // BLOCK_SAMPLES
        del self._kept[:stale]
        self._kept_from += stale * BLOCK_SAMPLES
        first, end = first - self._kept_from, end - self._kept_from
        return np.hstack(self._kept[: -(-end // BLOCK_SAMPLES)])[:, first:end]

    def close(self) -> None:
        self._buffer = None
        self._kept = []
