"""What a board's samples do in the room: the fields they make, and the tags' answers."""

import math
import zlib
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from random import Random
from typing import Self

import numpy as np

from reader_ctl.errors import InputError
from reader_ctl.gen2.backscatter import DRIFT
from reader_ctl.gen2.pie import Frame, demodulate, low_pulses
from reader_ctl.gen2.tag import Answer, TagChip
from reader_ctl.gen2.waveform import NdArray, sample_steps
from reader_ctl.model.units import Complexes, power
from reader_ctl_drivers.emulators.sdr.settings import BenchSettings
from reader_ctl_drivers.sim.room import Paths, Room

_BLOCK_S = 100e-6
_STEADY_BLOCKS = 10
"""Every burst has this much bare carrier, and over it the users' symbols average out."""
_CHANNEL_STEP_S = 4e-3
"""A moving user's channel is a straight line for so long, to -50 dB at 1.5 m/s."""
_CACHED_CYCLES = 8
_NEW_BEAM = 0.01
"""A carrier whose weights differ by this share is another codeword's."""


@dataclass(frozen=True, eq=False)
class Signal:
    """`samples` (M, L) in √W at the antennas, played from `origin_s`: in a loop, or once."""

    samples: NdArray
    rate_hz: float
    frequency_hz: float
    origin_s: float
    loops: bool = True

    @property
    def period_s(self) -> float:
        return float(self.samples.shape[1] / self.rate_hz)

    @cached_property
    def is_on(self) -> bool:
        return bool(self.samples.any())

    def between(self, first: int, count: int) -> NdArray:
        """A new array (M, count), counted from the origin."""
        length = self.samples.shape[1]
        if not self.loops:
            early = min(max(-first, 0), count)
            played = self.samples[:, max(first, 0) : max(first + count, 0)]
            return np.pad(played, ((0, 0), (early, count - early - played.shape[1])))
        head = self.samples[:, first % length :][:, :count]
        whole, rest = divmod(count - head.shape[1], length)
        return np.hstack([head, np.tile(self.samples, whole), self.samples[:, :rest]])

    @cached_property
    def beams(self) -> tuple[Complexes, Complexes]:
        """The carrier's weights (M,) where it is unmodulated, and weights (M, M) for all else."""
        size = max(round(_BLOCK_S * self.rate_hz), 1)
        count = max(self.samples.shape[1] // size, 1)
        blocks = self.between(0, count * size).reshape(len(self.samples), count, size)
        span = min(_STEADY_BLOCKS, count)
        means = np.lib.stride_tricks.sliding_window_view(blocks.mean(axis=2), span, axis=1)
        first = power(means.mean(axis=2)).sum(axis=0).argmax()
        steady = blocks[:, first : first + span].reshape(len(blocks), -1).astype(complex)
        carrier = steady.mean(axis=1)
        rest = steady - carrier[:, None]
        strengths, directions = np.linalg.eigh(rest @ rest.conj().T / rest.shape[1])
        return carrier, (directions * np.sqrt(strengths.clip(0))).T


@dataclass(frozen=True, eq=False)
class _Past:
    """What one transmission leaves to the next.

    Attributes:
        room_epoch_s: When the room's clock, by which people walk, stood at 0.
        aim, moment: The last carrier's weights, and how many different ones there have been.
    """

    tags: list[TagChip]
    drifts: list[float]
    room_epoch_s: float
    aim: Complexes
    moment: int = 0


class Transmission:
    """A signal from `since_s` until the next one, and the tags as they live through it.

    A receiver may ask for its samples long afterwards, so it has its own copies of the tags.
    """

    @classmethod
    def first(cls, room: Room, settings: BenchSettings, signal: Signal, seed: int) -> Self:
        ignoring = {epc.upper() for epc in settings.ignore_masks}
        if unknown := ignoring - set(room.epcs):
            raise InputError(f"ignore_masks: {min(unknown)} is not a tag with a place")
        rng = Random(seed)
        tags = [
            TagChip(
                epc,
                rng,
                rng.uniform(-0.9, 0.9),
                settings.missed_selects,
                epc in ignoring,
                settings.quirks,
            )
            for epc in room.epcs
        ]
        drifts = [rng.uniform(-DRIFT, DRIFT) / 2 for _ in tags]
        past = _Past(tags, drifts, signal.origin_s - room.elapsed_s(), signal.beams[0])
        return cls(room, signal, signal.origin_s, past)

    def __init__(self, room: Room, signal: Signal, since_s: float, past: _Past) -> None:
        self._room = room
        self.signal = signal
        self.since_s = since_s
        self.until_s = math.inf
        carrier, others = signal.beams
        # As in the simulator, fading is drawn anew for each stay on a beam.
        if carrier.any() and np.linalg.norm(carrier - past.aim) > _NEW_BEAM * np.linalg.norm(
            carrier
        ):
            past = replace(past, aim=carrier, moment=past.moment + 1)
        self._tags = [copy(tag) for tag in past.tags]
        self._past = replace(past, tags=self._tags)

        self.paths = self.paths_at(since_s)
        self._carrier_w = power(self.paths.tags @ carrier)
        others_w = power(self.paths.tags @ others.T).sum(axis=1)
        awake = room.awake(self._carrier_w, others_w)
        self._reflection = room.reflection_at(self._carrier_w + others_w)
        self._awake: list[int] = np.flatnonzero(awake).tolist()
        for tag, on in zip(self._tags, awake.tolist(), strict=True):
            tag.power(on, since_s)
        self._cycles: dict[int, list[tuple[int, Answer]]] = {}

    def followed_by(self, signal: Signal, since_s: float) -> "Transmission":
        self.until_s = since_s
        if not self._cycles and self._frames:  # Nobody listened, but the tags did.
            self._run(self._cycle_at(self.since_s))
        return Transmission(self._room, signal, since_s, self._past)

    def paths_at(self, time_s: float) -> Paths:
        """The tags keep those of its start throughout."""
        past = self._past
        return self._room.paths(self.signal.frequency_hz, past.moment, time_s - past.room_epoch_s)

    def at_user(self, user: int, first: int, sent: NdArray) -> NdArray:
        """Like `heard`, for one user, whose channel may change from sample to sample."""
        signal = self.signal
        past = self._past
        count = sent.shape[1]
        by_tags = self.paths.tag_to_user.T[[user]]
        if self._room.site.is_still:
            return np.asarray(self.heard(self.paths.users[[user]], by_tags, first, sent)[0])
        step = round(_CHANNEL_STEP_S * signal.rate_hz)
        begins = np.arange(0, count + step, step)
        times_s = signal.origin_s + (first + begins) / signal.rate_hz - past.room_epoch_s
        channels = self._room.user_channels(signal.frequency_hz, times_s, past.moment)[:, user]
        channels = channels.astype(np.complex64)
        heard = self.heard(np.zeros((1, len(sent)), complex), by_tags, first, sent)[0]
        ramp = np.arange(step, dtype=np.float32) / step
        for n, begin in enumerate(begins[:-1]):
            now, then = channels[n : n + 2] @ sent[:, begin : begin + step]
            heard[begin : begin + step] += now + (then - now) * ramp[: len(now)]
        return np.asarray(heard)

    def heard(self, direct: Complexes, by_tags: Complexes, first: int, sent: NdArray) -> NdArray:
        """(K, count) at receivers with these gains from the elements (K, M) and tags (K, T).

        `sent` (M, count) is the signal from its sample `first` on.
        """
        signal = self.signal
        count = sent.shape[1]
        heard: NdArray = direct.astype(np.complex64) @ sent
        start_s = signal.origin_s + first / signal.rate_hz
        for tag, answer in self._answers(start_s, start_s + count / signal.rate_hz):
            chips = answer.code.encode(answer.bits)
            pace = np.linspace(-0.5, 0.5, len(chips)) * self._past.drifts[tag] + 1
            edges_s = answer.start_s + np.append(0, np.cumsum(pace)) / (2 * answer.blf_hz)
            edges = (edges_s - start_s) * signal.rate_hz
            begin = max(int(edges[0]), 0)
            end = min(int(edges[-1]) + 1, count)
            if begin < end:
                # The state in which a tag rests is part of the room's leakage.
                switched = sample_steps(edges - begin, chips + 1, end - begin)
                falling = self.paths.tags[tag].astype(np.complex64) @ sent[:, begin:end]
                way_back = (by_tags[:, tag] * self._reflection[tag]).astype(np.complex64)
                heard[:, begin:end] += way_back[:, None] * (falling * switched)
        return heard

    @cached_property
    def _frames(self) -> dict[int, list[Frame]]:
        """What each awake tag's envelope detector makes of one period."""
        frames = {}
        checksum = zlib.crc32(np.ascontiguousarray(self.signal.samples).data) if self._awake else 0
        for tag in self._awake:
            gains = self.paths.tags[tag] / np.sqrt(self._carrier_w[tag])
            key = checksum, self.signal.rate_hz, gains.tobytes()
            if not (known := _demodulated(key)):
                envelope = np.abs(gains.astype(np.complex64) @ self.signal.samples)
                known.append(demodulate(low_pulses(envelope, self.signal.rate_hz)))
            if known[0]:
                frames[tag] = known[0]
        return frames

    def _answers(self, start_s: float, end_s: float) -> Iterator[tuple[int, Answer]]:
        if self._frames:
            # The cycle before sets the tags' state, and a reply may outlast it.
            first = max(self._cycle_at(start_s) - 1, self._cycle_at(self.since_s))
            for cycle in range(first, self._cycle_at(end_s) + 1):
                yield from self._run(cycle)

    def _cycle_at(self, time_s: float) -> int:
        return int((time_s - self.signal.origin_s) / self.signal.period_s) * self.signal.loops

    def _run(self, cycle: int) -> list[tuple[int, Answer]]:
        if cycle not in self._cycles:
            offset_s = self.signal.origin_s + cycle * self.signal.period_s
            if len(self._cycles) >= _CACHED_CYCLES:
                del self._cycles[min(self._cycles)]
            self._cycles[cycle] = [
                (tag, answer)
                for tag, frames in self._frames.items()
                for frame in frames
                if self.since_s - offset_s <= frame.start_s < self.until_s - offset_s
                and (answer := self._tags[tag].hear(frame, offset_s))
            ]
        return self._cycles[cycle]


@lru_cache(maxsize=512)
def _demodulated(key: object) -> list[list[Frame]]:
    """A place for one tag's commands in one signal, since a roll call repeats its bursts."""
    return []
