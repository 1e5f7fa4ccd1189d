"""A script as one period of a looping waveform, and what a capture of that loop holds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.fft import fft, ifft, next_fast_len

from reader_ctl.errors import DeviceError
from reader_ctl.gen2.backscatter import ReplyFormat
from reader_ctl.gen2.commands import CHOOSE, EPC_ADDRESS, SL, Query, Select
from reader_ctl.gen2.inventory import POWER_UP_S
from reader_ctl.gen2.link import Link
from reader_ctl.gen2.pie import modulate, rising_edges_s
from reader_ctl.gen2.polling import Poller, Script
from reader_ctl.gen2.receiver import RN16_BITS, Receiver, Reply, Sighting
from reader_ctl.gen2.waveform import Array, block_means
from reader_ctl_drivers.sdr.tones import SPACING_HZ

_QUIET_CYCLES = 500
_SETTLE_S = 0.5e-3
_DMA_SAMPLES = 8
"""Lengths are multiples of this, and of the tones' period."""
_LEAST_LEAKAGE_SNR = 200
_RECORDED_EPC_BITS = 128


@dataclass(frozen=True, eq=False)
class Burst:
    """`envelope` starts with bare carrier; `windows` are where the replies to its Queries start."""

    envelope: Array
    windows: Array

    @cached_property
    def spectrum(self) -> Array:
        return np.asarray(fft(self.envelope))


@dataclass(frozen=True, eq=False)
class Answer:
    """Something answered a Query, `sample` samples into the capture."""

    sample: int
    window: Array
    sighting: Sighting


class Interrogator:
    """Makes bursts whose captures take at most `max_samples`, and finds the answers in those."""

    def __init__(self, link: Link, rate_hz: int, tones_hz: Sequence[int], max_samples: int) -> None:
        self.rate_hz, self.tones_hz = rate_hz, tuple(tones_hz)
        self.receiver = Receiver(ReplyFormat.of(link), rate_hz, tones_hz)
        self._period = rate_hz // SPACING_HZ
        self._unit = math.lcm(_DMA_SAMPLES, self._period)
        self._window = self.receiver.window_samples(RN16_BITS)
        self._settle = int(_SETTLE_S * rate_hz)
        # The bare carrier wakes the tags, and shows the noise that a reply must stand out from.
        self._quiet = int(max(POWER_UP_S, _QUIET_CYCLES / link.blf_hz) * rate_hz)
        self._lead = self._quiet + self._settle
        # The loop's seam may cut a poll; `decode` then needs it again, from its Select on.
        poll = (
            Select(SL, CHOOSE, EPC_ADDRESS, "1" * _RECORDED_EPC_BITS),
            Query(link.divide_ratio, link.miller, link.pilot),
        )
        poll_samples = Poller(link, np.inf).script_s(poll) * rate_hz
        self._extra = self._rounded(self._settle + max(self._quiet, poll_samples))
        units = 1
        while (more := next_fast_len(units + 1)) * self._unit <= max_samples - self._extra:
            units = more
        self.poller = Poller(link, (units * self._unit - self._lead - 1) / rate_hz)

    def _rounded(self, samples: float) -> int:
        return int(next_fast_len(int(np.ceil(samples / self._unit))) * self._unit)

    def burst(self, script: Script) -> Burst:
        link, rate_hz = self.poller.link, self.rate_hz
        times_s = self._lead / rate_hz + np.cumsum([0, *map(self.poller.slot_s, script)])
        timed = list(zip(times_s.tolist(), script, strict=False))
        ends_s = [at + rising_edges_s(link, c)[-1] for at, c in timed if isinstance(c, Query)]
        windows = np.rint((np.array(ends_s) + self.receiver.delay_s) * rate_hz).astype(int)
        return Burst(modulate(link, timed, rate_hz, self._rounded(times_s[-1] * rate_hz)), windows)

    def capture_samples(self, burst: Burst) -> int:
        """Enough to hold each poll whole, wherever in the loop the capture starts."""
        return len(burst.envelope) + self._extra

    def answers(self, burst: Burst, capture: Array) -> list[Answer | None]:
        """One for each Query."""
        receiver, length = self.receiver, len(burst.envelope)
        offset = self._locate(burst, capture[:, self._settle : self._settle + length])
        quiet_at, *starts = (
            (np.append(self._settle // 2, burst.windows) + offset) % length + self._settle
        ).tolist()
        noise = receiver.noise_covariance(capture[:, quiet_at : quiet_at + self._quiet])
        windows = np.stack([capture[:, start : start + self._window] for start in starts])
        windows = receiver.without_carrier(windows)
        threshold = receiver.threshold(len(capture))
        return [
            Answer(start, window, sighting) if sighting.strength > threshold else None
            for start, window, sighting in zip(
                starts, windows, receiver.find(windows, noise), strict=True
            )
        ]

    def decode(self, answer: Answer) -> Reply:
        return self.receiver.decode(answer.window, answer.sighting, RN16_BITS)

    def _locate(self, burst: Burst, loop: Array) -> int:
        """Where the burst starts in one loop's worth of samples, by its own leakage."""
        slow = block_means(loop, self._period)  # The users' tones average out.
        slow = slow - slow.mean(axis=1, keepdims=True)
        toward = np.linalg.eigh(slow @ slow.conj().T)[1][:, -1].conj()
        heard, sent = fft(toward @ loop), burst.spectrum.conj()
        steady = slice(None, None, len(sent) // self._period)
        heard[steady] = sent[steady] = 0
        match = np.abs(ifft(heard * sent, norm="forward"))
        by_chance = np.linalg.norm(heard) * np.linalg.norm(sent) / np.sqrt(len(sent))
        if not match.max() > np.sqrt(_LEAST_LEAKAGE_SNR) * by_chance:
            raise DeviceError(
                "the receiver does not hear the transmitter, so no reply can be placed. Check "
                "the amplifiers, the receive cables and rx_gain_db"
            )
        return int(match.argmax())
