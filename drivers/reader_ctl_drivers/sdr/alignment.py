"""Where a looping burst lies in a capture, told by the transmitter's own leakage.

Dropped samples shift all that follows them, so a capture may hold several stretches.
"""

from dataclasses import dataclass

import numpy as np
from scipy.fft import fft, ifft, rfft
from scipy.ndimage import uniform_filter1d

from reader_ctl.errors import DeviceError
from reader_ctl.gen2.waveform import Array, block_means

_LEAST_LEAKAGE_SNR = 200
_MAX_SHIFTS = 4
_DRIFT_BLOCKS = 16
_MODULATED_VARIANCE = 0.02
_LEAST_BLOCKS = 3
_STRONG_REPLY = 2
_MISFIT = (0.03, 0.09)
"""Bounds on the mean squared error beyond which a block's envelope is not the one that was sent."""
_MISFIT_OVER_USUAL = 4


@dataclass(frozen=True)
class Stretch:
    """Samples `start` to `end` of a capture are unbroken, and the loop begins at `offset`."""

    start: int
    end: int
    offset: int

    def find(self, places: Array, length: int, before: int, after: int) -> list[tuple[int, int]]:
        """In time order, each of the loop's `places` that it holds with this much around it: the
        place's index, and its sample in the capture.
        """
        loops = np.arange(-1, self.end // length + 1)
        samples = (loops[:, None] * length + places + self.offset).ravel()
        inside = np.flatnonzero((samples - before >= self.start) & (samples + after <= self.end))
        return list(zip((inside % len(places)).tolist(), samples[inside].tolist(), strict=True))


def align(
    envelope: Array, listening: Array, capture: Array, period: int, settle: int
) -> list[Stretch]:
    """The stretches after the first `settle` samples. What repeats with `period` is ignored.

    `listening` marks the loop's samples in which a reply may outweigh the leakage.
    """
    slow = block_means(capture, period)  # The users' tones average out.
    slow = slow - slow.mean(axis=1, keepdims=True)
    toward = np.linalg.eigh(slow @ slow.conj().T)[1][:, -1].conj()
    heard = (toward @ capture[:, : slow.shape[1] * period]).reshape(-1, period)
    half = rfft(envelope)
    sent = np.concatenate([half.conj(), half[-2:0:-1]])
    sent[:: len(sent) // period] = 0
    unplaced = np.arange(len(heard)) * period >= settle
    levels = np.linalg.norm(heard, axis=1)
    only_leakage = levels <= _STRONG_REPLY * np.quantile(levels, 0.2)
    stretches: list[Stretch] = []
    for shift in range(_MAX_SHIFTS):
        among = unplaced & only_leakage
        offset = _offset(_varying(_without_drift(heard, among), among) * among[:, None], sent)
        if offset is None and shift == 0:
            raise DeviceError(
                "the receiver does not hear the transmitter, so no reply can be placed. Check "
                "the amplifiers, the receive cables and rx_gain_db"
            )
        if offset is None:
            break
        expected, replies = (
            np.resize(np.roll(x, offset), heard.shape) for x in (envelope, listening)
        )
        judged = unplaced & ~replies.any(axis=1)
        commands = judged & (expected.var(axis=1) > _MODULATED_VARIANCE)
        runs = _runs(unplaced & ~_misfits(heard, expected, judged, commands), commands)
        for first, last in runs:
            unplaced[first:last] = False
            stretches.append(Stretch(first * period, last * period, offset))
        if not runs or (commands & unplaced).sum() < _LEAST_BLOCKS:
            break
    return stretches


def _without_drift(blocks: Array, among: Array) -> Array:
    """The two synthesizers may drift apart. The envelope is real, so the carrier shows how far."""
    drift = np.angle(uniform_filter1d(blocks.mean(axis=1) * among, _DRIFT_BLOCKS))
    return np.asarray(blocks * np.exp(-1j * drift).astype(np.complex64)[:, None])


def _varying(blocks: Array, among: Array) -> Array:
    return np.asarray(blocks - blocks[among].sum(axis=0) / max(int(among.sum()), 1))


def _offset(heard: Array, sent: Array) -> int | None:
    """The best match to the loop whose conjugate spectrum is `sent`, unless chance explains it."""
    looped = np.pad(heard.ravel(), (0, -heard.size % len(sent))).reshape(-1, len(sent))
    spectrum = fft(looped.sum(axis=0))
    match = np.abs(ifft(spectrum * sent, norm="forward"))
    by_chance = np.linalg.norm(spectrum) * np.linalg.norm(sent) / np.sqrt(len(sent))
    return int(match.argmax()) if match.max() > np.sqrt(_LEAST_LEAKAGE_SNR) * by_chance else None


def _misfits(heard: Array, expected: Array, judged: Array, commands: Array) -> Array:
    """Which of the `judged` blocks are not as expected."""
    if not commands.any():
        return judged
    heard, fitted = _without_drift(heard, judged), judged
    # Shifted blocks bias the fit, so it is made again from the better of them.
    for _ in range(3):
        own, sent = _varying(heard, fitted), _varying(expected, fitted)
        if not (match := (own[fitted] * sent[fitted]).sum()):
            return judged
        errors = (own * ((sent[fitted] ** 2).sum() / match) - sent).view(np.float32)
        misfit = np.einsum("bn,bn->b", errors, errors) / heard.shape[1]
        usual, better = np.quantile(misfit[commands], [0.1, 0.25])
        wrong = judged & ~(misfit < np.clip(_MISFIT_OVER_USUAL * usual, *_MISFIT))
        if not wrong.any():
            break
        fitted = judged & (misfit <= better)
    return np.asarray(wrong)


def _runs(good: Array, commands: Array) -> list[tuple[int, int]]:
    """Ranges of good blocks. Each starts and ends in a command, for bare carrier looks the same
    however much of it is missing.
    """
    edges = np.flatnonzero(np.diff(good, prepend=False, append=False)).reshape(-1, 2)
    inside = [first + np.flatnonzero(commands[first:last]) for first, last in edges]
    return [(int(run[0]), int(run[-1]) + 1) for run in inside if len(run) >= _LEAST_BLOCKS]
