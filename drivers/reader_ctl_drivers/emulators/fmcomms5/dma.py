"""The kernel's DMA blocks, each way."""

import errno
import time
from collections import deque
from collections.abc import Callable

import numpy as np

from reader_ctl.gen2.waveform import Array
from reader_ctl_drivers.emulators.fmcomms5.iiod import refusal
from reader_ctl_drivers.emulators.sdr.bench import Air, Listening

MAX_BLOCK_BYTES = 16 * 2**20
_MAX_BUFFER_BYTES = 256 * 2**20
_DAC_BITS = 12
_RAIL_BYTES = 2


class _Buffer:
    """The kernel cuts a block to its greatest size, and says nothing."""

    def __init__(self, rails: list[int], samples: int) -> None:
        if len(rails) not in (1, 2, 4, 8):  # The kernel would move the next of these, unasked.
            raise refusal()
        self.size_bytes = len(rails) * samples * _RAIL_BYTES
        if self.size_bytes > _MAX_BUFFER_BYTES:
            raise refusal(errno.ENOMEM)
        self._rails, self._asked = rails, samples
        self._block_samples = min(samples, MAX_BLOCK_BYTES // (len(rails) * _RAIL_BYTES))


class Outgoing(_Buffer):
    """`on_change` is told when new samples start, and is given None when the buffer closes."""

    def __init__(
        self,
        paths: int,
        rails: list[int],
        samples: int,
        cyclic: bool,
        rate_hz: float,
        on_change: Callable[["Outgoing | None"], None],
    ) -> None:
        super().__init__(rails, samples)
        self.samples: Array = np.zeros((paths, 1), np.complex64)
        self.origin_s, self.loops = time.monotonic(), cyclic
        self._rate_hz, self._on_change, self._pushed = rate_hz, on_change, False

    def transfer(self, data: bytes) -> bytes:
        if self._pushed and self.loops:
            raise refusal(errno.EBUSY)
        if self._pushed:
            played_s = self.origin_s + self.samples.shape[1] / self._rate_hz
            time.sleep(max(played_s - time.monotonic(), 0))
        words = np.frombuffer(data, "<i2").reshape(-1, len(self._rails))[: self._block_samples]
        words = words >> (16 - _DAC_BITS)
        rails = np.zeros((len(self.samples), len(words), 2), np.float32)
        for column, rail in enumerate(self._rails):
            rails[rail // 2, :, rail % 2] = words[:, column] / np.float32(2 ** (_DAC_BITS - 1) - 1)
        self.samples, self._pushed = rails.view(np.complex64)[..., 0], True
        self.origin_s = time.monotonic()
        self._on_change(self)
        return b""

    def close(self) -> None:
        self._on_change(None)


class Incoming(_Buffer):
    """The kernel fills its blocks at once, and each again only when the host has taken it.

    `convert` gives the (count, rails) words of a span. `drop` says how many samples the next
    block loses from its middle.
    """

    def __init__(
        self,
        air: Air,
        rails: list[int],
        samples: int,
        blocks: int,
        rate_hz: float,
        convert: Callable[[Listening, int], Array],
        drop: Callable[[], int] = lambda: 0,
    ) -> None:
        super().__init__(rails, samples)
        self._air, self._rate_hz, self._convert, self._drop = air, rate_hz, convert, drop
        self._queue: deque[Listening] = deque()
        for _ in range(blocks):
            self._enqueue()

    def _enqueue(self) -> None:
        start_s = max(time.monotonic(), self._queue[-1].end_s if self._queue else 0)
        end_s = start_s + self._block_samples / self._rate_hz
        self._queue.append(self._air.listen(start_s, end_s))

    def _next_block(self) -> Array:
        time.sleep(max(self._queue[0].end_s - time.monotonic(), 0))
        self._enqueue()
        count, lost = self._block_samples, self._drop()
        words = self._convert(self._queue.popleft(), count + lost)
        return np.delete(words, slice(count // 2, count // 2 + lost), 0) if lost else words

    def transfer(self, data: bytes) -> bytes:
        blocks = [self._next_block() for _ in range(0, self._asked, self._block_samples)]
        every_rail = len(self._rails) == blocks[0].shape[1]
        return b"".join((b if every_rail else b[:, self._rails]).tobytes() for b in blocks)

    def close(self) -> None:
        self._queue.clear()
