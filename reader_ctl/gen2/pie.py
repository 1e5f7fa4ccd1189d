"""Pulse-interval encoding, the reader's side of the link: bits to an envelope and back."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from reader_ctl.gen2.commands import Command, Query
from reader_ctl.gen2.link import DELIMITER_S, Link
from reader_ctl.gen2.waveform import NdArray, block_means, sample_steps

DEPTH = 0.9
_PULSE_TARIS = 0.5
_RISE_DEVIATIONS = 2.563
"""A Gaussian edge takes so many from 10% to 90%."""
_SLICE = 1 - DEPTH / 2
_DETECTOR_S = 2e-6
_ONE = ord("1")
_DIGITS = bytes.maketrans(b"\0\1", b"01")
_MOST_BITS = 598


@dataclass(frozen=True)
class Frame:
    """A command as heard. It spans from its delimiter to its last rising edge."""

    start_s: float
    end_s: float
    bits: str
    tari_s: float
    rtcal_s: float
    trcal_s: float | None


def rising_edges_s(link: Link, command: Command) -> NdArray:
    """When each low pulse ends, from the start of the delimiter. The last ends the command."""
    calibration = [link.rtcal_s, link.trcal_s] if isinstance(command, Query) else [link.rtcal_s]
    ones = np.frombuffer(command.bits.encode(), np.uint8) == _ONE
    data = link.tari_s * np.where(ones, link.data1_taris, 1)
    return np.cumsum(np.concatenate([[DELIMITER_S, link.tari_s], calibration, data]))


def modulate(
    link: Link, commands: Iterable[tuple[float, Command]], rate_hz: float, count: int
) -> NdArray:
    """`count` samples of a carrier's envelope, at most 1, with each command at its time."""
    edges_s = [np.zeros(1)]
    for start_s, command in commands:
        rising_s = start_s + rising_edges_s(link, command)
        falling_s = np.concatenate([[start_s], rising_s[1:] - _PULSE_TARIS * link.tari_s])
        edges_s.append(np.stack([falling_s, rising_s], axis=1).ravel())
    edges = np.concatenate(edges_s) * rate_hz
    pulses = sample_steps(edges, np.arange(len(edges) - 1) % 2, count)
    spread = link.rise_taris * link.tari_s * rate_hz / _RISE_DEVIATIONS
    reach = math.ceil(5 * spread)
    taper = np.exp(-((np.arange(-reach, reach + 1) / spread) ** 2) / 2).astype(np.float32)
    return np.asarray(1 - DEPTH * np.convolve(pulses, taper / taper.sum(), "same"))


def low_pulses(envelope: NdArray, rate_hz: float) -> NdArray:
    """(N, 2) when an envelope falls and rises again. It is about 1 where it is unmodulated."""
    size = max(int(_DETECTOR_S * rate_hz), 1)
    excess = block_means(envelope, size) - _SLICE
    before = np.flatnonzero((excess[:-1] < 0) != (excess[1:] < 0))
    crossing = before + 0.5 + excess[before] / (excess[before] - excess[before + 1])
    edges_s = crossing[int(len(excess) > 0 and excess[0] < 0) :] * size / rate_hz
    return np.asarray(edges_s[: len(edges_s) // 2 * 2].reshape(-1, 2))


def demodulate(pulses_s: NdArray) -> list[Frame]:
    """The commands among `low_pulses`."""
    if len(pulses_s) < 7:
        return []
    falling_s, rising_s = pulses_s.T
    symbol_s = np.diff(rising_s)

    # The margins are wider than the standard's, for filtered and coarsely sampled recordings.
    tari_s = symbol_s[:-1]
    rtcal_s = symbol_s[1:]
    opens = np.abs((rising_s - falling_s)[:-2] / DELIMITER_S - 1) < 0.4
    opens &= (tari_s > 4.5e-6) & (tari_s < 30e-6) & (np.abs(rtcal_s / tari_s - 2.75) < 0.6)
    frames: list[Frame] = []
    free = 0
    for first in np.flatnonzero(opens).tolist():
        if first < free:
            continue
        tari, rtcal, *third = symbol_s[first : first + 3].tolist()
        trcal = third[0] if third and rtcal < third[0] < 3.3 * rtcal else None
        start = first + (2 if trcal is None else 3)
        data = symbol_s[start : start + _MOST_BITS]
        # Each symbol as 0 or 1, and as 2 if it is too long to be one.
        symbols = np.searchsorted((rtcal / 2, rtcal), data).astype(np.uint8).tobytes()
        bits = symbols.partition(b"\2")[0].translate(_DIGITS).decode()
        if len(bits) >= 4:
            last = start + len(bits)
            span_s = falling_s.item(first), rising_s.item(last)
            frames.append(Frame(*span_s, bits, tari, rtcal, trcal))
            free = last + 1
    return frames
