"""A user's receiver: a capture goes in piece by piece, and the frames that it held come out."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from reader_ctl.gen2.waveform import NdArray
from reader_ctl.model.frame import FRAME_S, LAYOUTS, SPACING_HZ
from reader_ctl.model.scenario import Scenario
from reader_ctl_drivers.sdr.acquisition import FoundFrames, Search, Tuning, downconverted
from reader_ctl_drivers.sdr.demodulation import Demodulated, demodulate
from reader_ctl_drivers.sdr.ofdm import RATE_HZ, UserSignal

_CHUNK_S = 12 * FRAME_S
"""Searched at once. Longer chunks waste less on their overlap, and leave more for a dwell's end."""
_CHUNKS_PER_SEARCH = 8
"""Once the offset is known, only one in so many chunks without a frame gets a full search."""
_EDGE_CHUNKS = 2
"""So many in a row may hold only the edges of bursts, and no whole frame."""
_SPOILT_S = 1e-4
"""At each end of a chunk, by the filter."""
_OVERLAP_S = FRAME_S + 3 * _SPOILT_S
_LEAST_S = FRAME_S + 4 * _SPOILT_S


@dataclass(frozen=True, eq=False)
class Received:
    """Frames that follow each other.

    Attributes:
        starts_s: (F,) counted from the start of the capture.
    """

    signal: UserSignal
    starts_s: NdArray
    frames: Demodulated

    def __len__(self) -> int:
        return len(self.starts_s)

    def followed_by(self, later: "Received") -> "Received":
        pairs = zip(vars(self.frames).values(), vars(later.frames).values(), strict=True)
        frames = Demodulated(*map(np.concatenate, pairs))
        return Received(self.signal, np.append(self.starts_s, later.starts_s), frames)

    def take(self, frames: slice | NdArray) -> "Received":
        parts = (part[frames] for part in vars(self.frames).values())
        return Received(self.signal, self.starts_s[frames], Demodulated(*parts))


class UserReceiver:
    """For a radio at `rate_hz` that has the array's carrier near `centre_hz`.

    Attributes:
        carrier_amplitude: Of the last sensing carrier that was heard with no frame, or 0.
    """

    def __init__(self, scenario: Scenario, user: int, rate_hz: int, centre_hz: int) -> None:
        self._signals = [UserSignal.of(scenario, layout) for layout in LAYOUTS]
        for signal in self._signals:
            _ = signal.grids  # Made now, and not while the array is on the air.
        self._user = user
        self._rate_hz = rate_hz
        self._centre_hz = centre_hz
        self._clock_error: float | None = None
        self._last_start_s = -np.inf
        self.restart(scenario.array.frequency_mhz * 1e6, cancels=False)

    def restart(self, carrier_hz: float, cancels: bool) -> None:
        """For a new capture. What is known of the crystals stays, if the last one held a frame."""
        if self._last_start_s == -np.inf:
            self._clock_error = None
        self._carrier_hz = carrier_hz
        self._cancels = cancels
        self._pending = np.zeros(0, np.complex64)
        self._pending_from_s = 0.0
        self._last_start_s = -np.inf
        self._empty_chunks = 0
        self.carrier_amplitude = 0.0

    def feed(self, samples: NdArray, last: bool = False) -> Iterator[Received]:
        """The capture's next samples. Unless they are the `last`, some are kept for later."""
        self._pending = np.concatenate([self._pending, samples])
        chunk = self._samples(_CHUNK_S)
        step = self._samples(_CHUNK_S - _OVERLAP_S)
        while len(self._pending) >= (self._samples(_LEAST_S) if last else chunk):
            found = self._search(self._pending[:chunk])
            if found and (lead := self._samples(self._needless_lead_s(found))) > chunk // 2:
                self._advance(lead)
                continue
            if found and (received := self._demodulate(found)):
                yield received
            self._advance(step)

    def _needless_lead_s(self, found: FoundFrames) -> float:
        """Before a capture's first frame. One or two at a chunk's end would not give the offset."""
        is_first = self._last_start_s == -np.inf
        return float(found.starts[0]) / RATE_HZ - 2 * _SPOILT_S if is_first else 0.0

    def _advance(self, count: int) -> None:
        self._pending = self._pending[count:]
        self._pending_from_s += count / self._rate_hz

    def skip(self, count: int) -> None:
        """So many of the capture's next samples will not be fed."""
        self._pending_from_s += (len(self._pending) + count) / self._rate_hz
        self._pending = self._pending[:0]

    def _samples(self, duration_s: float) -> int:
        return round(duration_s * SPACING_HZ) * self._rate_hz // SPACING_HZ

    def _search(self, chunk: NdArray) -> FoundFrames | None:
        spoilt = round(_SPOILT_S * RATE_HZ)
        search = Search(downconverted(chunk, self._rate_hz, self._centre_hz)[spoilt:-spoilt])
        if search.is_silent:
            return None
        known_hz = None if self._clock_error is None else -self._clock_error * self._carrier_hz
        everywhere = known_hz is None or self._empty_chunks % _CHUNKS_PER_SEARCH == _EDGE_CHUNKS
        signals = self._signals if everywhere else self._signals[:1]
        if (found := search.find(signals, known_hz, everywhere)) is None:
            self._empty_chunks += 1
            self.carrier_amplitude = search.carrier_amplitude or self.carrier_amplitude
            return None
        self._empty_chunks = 0
        return found

    def _demodulate(self, found: FoundFrames) -> Received:
        clock_error = self._learn(found.tuning)
        frames = demodulate(found, self._user, self._cancels, clock_error)
        starts_s = self._pending_from_s + _SPOILT_S + found.starts / RATE_HZ
        # A frame in the overlap may have been found in the chunk before.
        first = int(np.searchsorted(starts_s, self._last_start_s + FRAME_S / 2))
        self._last_start_s = starts_s[-1]
        return Received(found.tuning.signal, starts_s, frames).take(slice(first, None))

    def _learn(self, tuning: Tuning) -> float:
        """The clock's error. One crystal sets both a radio's frequency and its sample clock."""
        self._signals.sort(key=lambda signal: signal != tuning.signal)
        self._clock_error = -tuning.offset_hz / self._carrier_hz
        return self._clock_error
