"""The kernel's DMA blocks, each way."""

import errno
import math
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from reader_ctl.gen2.waveform import NdArray
from reader_ctl_drivers.emulators.fmcomms5.iiod import refusal
from reader_ctl_drivers.emulators.sdr.antennas import Antennas
from reader_ctl_drivers.emulators.sdr.bench import Listening

PATHS = 4
MAX_BLOCK_BYTES = 16 * 2**20
_MAX_BUFFER_BYTES = 256 * 2**20
_DAC_BITS = 12
_RAIL_BYTES = 2
_CAPTURE_S = 0.08


class _Buffer:
    """The kernel cuts a block to its greatest size, and says nothing."""

    def __init__(self, rails: list[int], samples: int) -> None:
        if len(rails) not in (1, 2, 4, 8):  # The kernel would move the next of these, unasked.
            raise refusal()
        self.size_bytes = len(rails) * samples * _RAIL_BYTES
        if self.size_bytes > _MAX_BUFFER_BYTES:
            raise refusal(errno.ENOMEM)
        self._rails = rails
        self._asked = samples
        self._block_samples = min(samples, MAX_BLOCK_BYTES // (len(rails) * _RAIL_BYTES))


class Block(NamedTuple):
    """Samples (paths, count), where 1 is full scale. A cyclic one never ends."""

    samples: NdArray
    origin_s: float
    end_s: float


class Outgoing(_Buffer):
    """Blocks play one after the other. `on_push` is given each, and None when the buffer closes.

    Attributes:
        blocks: The latest that were pushed.
    """

    def __init__(
        self,
        antennas: Antennas,
        rails: list[int],
        samples: int,
        cyclic: bool,
        kernel_blocks: int,
        rate_hz: float,
        on_push: Callable[[Block | None], None],
    ) -> None:
        super().__init__(rails, samples)
        self.blocks: tuple[Block, ...] = ()
        self._antennas = antennas
        self._cyclic = cyclic
        self._kernel_blocks = kernel_blocks
        self._rate_hz = rate_hz
        self._on_push = on_push

    def transfer(self, data: bytes) -> bytes:
        if self.blocks and self._cyclic:
            raise refusal(errno.EBUSY)
        words = np.frombuffer(data, "<i2").reshape(-1, len(self._rails))[: self._block_samples]
        rails = np.zeros((PATHS, len(words), 2), np.int16)
        for column, rail in enumerate(self._rails):
            rails[rail // 2, :, rail % 2] = words[:, column]
        rails >>= 16 - _DAC_BITS
        scaled = rails * np.float32(1 / (2 ** (_DAC_BITS - 1) - 1))
        with self._antennas.lock:
            origin_s = max(time.monotonic(), self.blocks[-1].end_s if self.blocks else 0)
            end_s = math.inf if self._cyclic else origin_s + len(words) / self._rate_hz
            block = Block(scaled.view(np.complex64)[..., 0], origin_s, end_s)
            self.blocks = (*self.blocks, block)[-self._kernel_blocks :]
            self._on_push(block)
        if len(self.blocks) == self._kernel_blocks and not self._cyclic:  # None is free.
            time.sleep(max(self.blocks[0].end_s - time.monotonic(), 0))
        return b""

    def close(self) -> None:
        self._on_push(None)


class Incoming(_Buffer):
    """The kernel fills its blocks at once, and each again only when the host has taken it.

    `convert` gives the (count, rails) words of a span. `spoil` is called as each capture starts
    to arrive, and says how many samples its next block loses from the middle. On a long stream
    every `_CAPTURE_S` counts as a capture.
    """

    def __init__(
        self,
        antennas: Antennas,
        rails: list[int],
        samples: int,
        blocks: int,
        rate_hz: float,
        convert: Callable[[Listening, int], NdArray],
        spoil: Callable[[], int] = lambda: 0,
    ) -> None:
        super().__init__(rails, samples)
        self._antennas = antennas
        self._rate_hz = rate_hz
        self._convert = convert
        self._spoil = spoil
        self._block_s = self._block_samples / rate_hz
        self._blocks_a_capture = math.ceil(_CAPTURE_S / self._block_s)
        self._taken = 0
        self._lost_s = 0.0
        self._starts_s = deque(time.monotonic() + np.arange(blocks) * self._block_s)
        antennas.needed_s[self] = self._starts_s[0]

    def _next_block(self) -> NdArray:
        lost = 0 if self._taken % self._blocks_a_capture else self._spoil()
        self._taken += 1
        count = self._block_samples
        start_s = self._starts_s[0] + self._lost_s
        end_s = start_s + (count + lost) / self._rate_hz
        self._lost_s += lost / self._rate_hz
        time.sleep(max(end_s - time.monotonic(), 0))
        following_s = self._starts_s[-1] + self._block_s
        self._starts_s.append(max(time.monotonic() - self._lost_s, following_s))
        self._starts_s.popleft()
        words = self._antennas.hear(start_s, end_s, lambda span: self._convert(span, count + lost))
        self._antennas.needed_s[self] = self._starts_s[0]
        return np.delete(words, slice(count // 2, count // 2 + lost), 0) if lost else words

    def transfer(self, data: bytes) -> bytes:
        blocks = [self._next_block() for _ in range(0, self._asked, self._block_samples)]
        every_rail = len(self._rails) == blocks[0].shape[1]
        return b"".join((b if every_rail else b[:, self._rails]).tobytes() for b in blocks)

    def close(self) -> None:
        self._antennas.needed_s.pop(self, None)
