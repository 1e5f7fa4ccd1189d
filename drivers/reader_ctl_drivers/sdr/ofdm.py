"""The users' OFDM signal: from bytes to samples, and from samples back to symbols and bytes.

A grid is (..., symbols, BINS), with subcarrier k in bin k modulo BINS.
"""

import zlib
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from hashlib import shake_128

import numpy as np
from scipy.fft import fft, fftfreq, ifft
from scipy.linalg import hadamard

from reader_ctl.gen2.waveform import NdArray
from reader_ctl.model.frame import (
    BITS_PER_SYMBOL,
    CRC_BYTES,
    FRAME_S,
    SINR_BAND_HZ,
    SPACING_HZ,
    SYMBOLS,
    Layout,
    Modulation,
    modulation_for,
)
from reader_ctl.model.scenario import Scenario

RATE_HZ = SINR_BAND_HZ
"""At which frames are defined and received."""
FRAME = round(FRAME_S * RATE_HZ)
SYMBOL = FRAME // SYMBOLS
BINS = RATE_HZ // SPACING_HZ
GUARD = SYMBOL - BINS
MAX_PILOTS = SYMBOLS
"""So many elements can have orthogonal pilots."""
_FADE = 22
"""Samples of the guard in which one symbol fades into the next."""
_SKIRT_HZ = (8e3, 28e3)
"""Beyond the outermost subcarrier, a filter falls from 1 to 0 between these offsets."""
_CHOICES = 128
"""Of payloads, of which the one with the lowest peak is sent."""
_LEVELS: dict[Modulation, NdArray] = {
    "qpsk": np.array([1, -1]) / np.sqrt(2),
    "16-qam": np.array([1, 3, -1, -3]) / np.sqrt(10),
}
"""On each rail, by the value of its bits."""


@dataclass(frozen=True)
class UserSignal:
    """What an array sends beside its carrier: a frame for each user, and each element's pilot.

    All of it repeats with `FRAME_S`, and is zero beyond `edge_hz` from the carrier.
    """

    layout: Layout
    modulations: tuple[Modulation, ...]
    elements: int

    @classmethod
    def of(cls, scenario: Scenario, layout: Layout) -> "UserSignal":
        modulations = tuple(modulation_for(user.sinr_db) for user in scenario.users)
        return cls(layout, modulations, scenario.array.elements)

    @property
    def users(self) -> int:
        return len(self.modulations)

    @property
    def pilots(self) -> int:
        """How many elements send one: all, or none."""
        return self.elements if self.users and self.elements <= MAX_PILOTS else 0

    @property
    def edge_hz(self) -> float:
        return self.layout.last * SPACING_HZ + _SKIRT_HZ[1]

    @cached_property
    def frames(self) -> tuple[bytes, ...]:
        return tuple(_quietest_frame(self.layout, *pair) for pair in enumerate(self.modulations))

    @cached_property
    def spectra(self) -> NdArray:
        """(U + pilots, FRAME) the Fourier series of `waveforms`."""
        grids = np.zeros((self.users + self.pilots, SYMBOLS, BINS), np.complex64)
        for user, frame in enumerate(self.frames):
            grids[user] = _frame_grids(self.layout, user, self.modulations[user], [frame])[0]
        grids[self.users :, :, self.layout.pilots] = pilot_symbols()[: self.pilots]
        spectra = _filtered_spectra(grids, self.layout)
        return np.asarray(spectra / np.linalg.norm(spectra, axis=1, keepdims=True))

    @cached_property
    def grids(self) -> NdArray:
        """(U + pilots, SYMBOLS, BINS) what a receiver finds of each of the `waveforms`."""
        return to_grids(self.waveforms(RATE_HZ))

    def symbols(self, user: int) -> NdArray:
        """Those that follow the preamble in this user's frame."""
        return _data_symbols(self.layout, self.modulations[user], [self.frames[user]]).ravel()

    def waveforms(self, rate_hz: int) -> NdArray:
        """(U + pilots, period) each user's frame and then each element's pilot, of unit power."""
        period = round(FRAME_S * rate_hz)
        half = FRAME // 2
        padded = np.zeros((len(self.spectra), period), np.complex64)
        padded[:, np.arange(-half, half)] = self.spectra[:, np.arange(-half, half)]
        return np.asarray(ifft(padded, norm="forward"))


def to_symbols(bits: NdArray, modulation: Modulation) -> NdArray:
    """Along the last axis. The first half of each symbol's bits sets I, and the second Q."""
    per_rail = BITS_PER_SYMBOL[modulation] // 2
    values = bits.reshape(*bits.shape[:-1], -1, per_rail) @ (1 << np.arange(per_rail)[::-1])
    return np.asarray(_LEVELS[modulation].astype(np.float32)[values].view(np.complex64))


def to_bits(symbols: NdArray, modulation: Modulation) -> NdArray:
    """Those of the nearest symbols, along the last axis."""
    rails = np.ascontiguousarray(symbols, np.complex64).view(np.float32)
    bits = [rails < 0]
    if modulation == "16-qam":
        bits.append(np.abs(rails) > _LEVELS[modulation][:2].mean())
    return np.stack(bits, axis=-1).reshape(*symbols.shape[:-1], -1).astype(np.uint8)


def is_intact(bits: NdArray, user: int) -> bool:
    """One frame's bits name this user, and their CRC is right."""
    frame = np.packbits(bits[: len(bits) // 8 * 8]).tobytes()
    return frame[0] == user % 256 and frame == _with_crc(frame[:-CRC_BYTES])


def to_samples(grids: NdArray) -> NdArray:
    """(..., FRAME) at `RATE_HZ`, with the last symbol fading into the first."""
    bodies = ifft(grids, norm="forward")
    samples = np.concatenate([bodies[..., -GUARD:], bodies], axis=-1)
    rising = np.sin(np.pi / 2 * (np.arange(_FADE, dtype=np.float32) + 0.5) / _FADE) ** 2
    # A sample's margin on each side of the body allows for an error of timing.
    before = np.roll(bodies[..., : 1 + _FADE], 1, axis=-2)
    samples[..., 0] = before[..., 0]
    samples[..., 1 : 1 + _FADE] *= rising
    samples[..., 1 : 1 + _FADE] += before[..., 1:] * rising[::-1]
    return samples.reshape(*grids.shape[:-2], FRAME)


def to_grids(frames: NdArray) -> NdArray:
    """From (..., FRAME) at `RATE_HZ`. Its bins' powers add up to the samples' mean power."""
    symbols = frames.reshape(*frames.shape[:-1], SYMBOLS, SYMBOL)
    return np.asarray(fft(symbols[..., GUARD:], norm="forward"))


def preamble(layout: Layout, user: int) -> NdArray:
    """On the data subcarriers: a chirp, which has a low peak."""
    n = np.arange(len(layout.data))
    return np.asarray(np.exp(1j * np.pi * n * (n + 2 * user) / len(n)))


def rotations(layout: Layout) -> NdArray:
    """Of the data subcarriers: the upper ones turn by up to a quarter of a circle.

    Commands spoil only one combination of a subcarrier and its mirror image. The other then tells
    both symbols in most pairs, whatever the sensing carrier's phase.
    """
    pairs = len(layout.data) // 2
    quarters = np.append(np.zeros(pairs), np.arange(pairs) / pairs)
    return np.asarray(np.exp(0.5j * np.pi * quarters), np.complex64)


def constellation(modulation: Modulation) -> NdArray:
    levels = _LEVELS[modulation]
    return np.asarray((levels[:, None] + 1j * levels).ravel(), np.complex64)


@cache
def pilot_symbols() -> NdArray:
    """(MAX_PILOTS, SYMBOLS, 2): Walsh codes, scrambled so that no delay turns one into another."""
    scrambling = to_symbols(_unpacked(shake_128(b"pilots").digest(SYMBOLS // 2)), "qpsk")
    # With the same codes on both subcarriers, some errors of frequency would swap two elements.
    rows = np.arange(MAX_PILOTS)[:, None] * [1, 7] % MAX_PILOTS
    return np.asarray(hadamard(SYMBOLS)[rows].swapaxes(1, 2) * scrambling.reshape(SYMBOLS, 2))


def fit_pilots(heard: NdArray, elements: int) -> tuple[NdArray, NdArray]:
    """From (..., SYMBOLS, 2): each element's amplitude (..., M), and what those explain of it."""
    codes = pilot_symbols()[:elements].reshape(elements, 2 * SYMBOLS)
    amplitudes = heard.reshape(*heard.shape[:-2], 2 * SYMBOLS) @ codes.conj().T / (2 * SYMBOLS)
    return amplitudes, (amplitudes @ codes).reshape(heard.shape)


@lru_cache(maxsize=128)
def _quietest_frame(layout: Layout, user: int, modulation: Modulation) -> bytes:
    """Selected mapping, which lowers the peak and distorts nothing."""
    size = layout.payload_bits(modulation) // 8
    headers = (bytes([user % 256, choice]) for choice in range(_CHOICES))
    frames = [_with_crc(header + shake_128(header).digest(size)) for header in headers]
    samples = to_samples(_frame_grids(layout, user, modulation, frames))
    crests = np.abs(samples).max(axis=1) / np.linalg.norm(samples, axis=1)
    # Rounded, so that the array's host and a probe's make the same choice.
    return frames[int(crests.round(5).argmin())]


def _data_symbols(layout: Layout, modulation: Modulation, frames: list[bytes]) -> NdArray:
    bits = np.array([_unpacked(frame) for frame in frames])
    bits = np.pad(bits, ((0, 0), (0, layout.bits(modulation) - bits.shape[1])))
    return to_symbols(bits, modulation).reshape(len(frames), SYMBOLS - 1, -1)


def _frame_grids(layout: Layout, user: int, modulation: Modulation, frames: list[bytes]) -> NdArray:
    grids = np.zeros((len(frames), SYMBOLS, BINS), np.complex64)
    grids[:, 0, layout.data] = preamble(layout, user)
    grids[:, 1:, layout.data] = _data_symbols(layout, modulation, frames)
    grids[..., layout.data] *= rotations(layout)
    return grids


def _filtered_spectra(grids: NdArray, layout: Layout) -> NdArray:
    beyond_hz = np.abs(fftfreq(FRAME, 1 / RATE_HZ)) - layout.last * SPACING_HZ
    response = np.cos(np.interp(beyond_hz, _SKIRT_HZ, [0, np.pi / 2])) ** 2
    return np.asarray(fft(to_samples(grids)) * response.astype(np.float32))


def _with_crc(message: bytes) -> bytes:
    return message + zlib.crc32(message).to_bytes(CRC_BYTES, "big")


def _unpacked(message: bytes) -> NdArray:
    return np.unpackbits(np.frombuffer(message, np.uint8))
