"""Finding and decoding tags' replies in the samples of one or more elements."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import gammainccinv

from reader_ctl.gen2.backscatter import DRIFT, ReplyFormat
from reader_ctl.gen2.clock import recover_chips
from reader_ctl.gen2.noise import Noise, rails
from reader_ctl.gen2.waveform import NdArray, block_means, sample_steps

RN16_BITS = 16
_FALSE_ALARM = 1e-6
_CLEAN_CELL_SNR = 8.0
"""Squared mean over variance of the cells at which about one in 400 is wrong."""
_READABLE_CELL_SNR = 12.0
"""Before the losses of finding and following the reply."""
_USERS_NOISE_MARGIN = 3
"""Noise alone then passes for a reflection of the users' signal one time in twenty."""


@dataclass(frozen=True, eq=False)
class Detection:
    """The best match to a preamble in one window.

    Attributes:
        strength: Its energy over the noise density, summed over the elements.
        start, chip: Where it starts and how long a chip is, in samples.
        combiner: (M,) the weights whose sum has the clearest reply in its real part.
        noise: What it was judged against.
    """

    strength: float
    start: float
    chip: float
    combiner: NdArray
    noise: Noise


@dataclass(frozen=True, eq=False)
class Reply:
    """Powers are in the samples' unit squared, and summed over the elements.

    Attributes:
        amplitudes: (M,) half the difference between the tag's two states.
        users_power: What the tag also reflected of the signals sent beside the carrier,
            as far as that stands out from the noise.
        complete: The window holds all of it.
        clean: The bits stand well above the noise, as a collision's and noise's own do not.
    """

    bits: str
    amplitudes: NdArray
    users_power: float
    blf_hz: float
    complete: bool
    clean: bool

    @property
    def power(self) -> float:
        return float(np.vdot(self.amplitudes, self.amplitudes).real)


class Receiver:
    """Works on windows (..., M, samples) that open `delay_s` after the end of a command.

    `tones_hz` are the offsets from the carrier of the users' tones in an older recording.
    """

    def __init__(self, form: ReplyFormat, rate_hz: float, tones_hz: Sequence[float] = ()) -> None:
        if rate_hz < 3 * form.blf_hz:
            raise ValueError(
                f"{rate_hz / 1e3:g} kS/s is too slow for replies at {form.blf_hz / 1e3:.0f} kHz"
            )
        self.form = form
        self.rate_hz = rate_hz
        self._cycles_per_sample = tuple(tone / rate_hz for tone in (0, *tones_hz))
        chip = rate_hz / (2 * form.blf_hz)
        # The margin covers the finding of the command's end, to a sample or so.
        margin_s = (chip / 2 + 1) / rate_hz
        self.delay_s = form.t1_s[0] - 2 * margin_s
        self._thinning = max(int(chip / 2), 1)
        latest = (form.t1_s[1] + margin_s - self.delay_s) * rate_hz
        self._guesses, self._templates = _preambles(
            form, chip, margin_s * rate_hz, latest, self._thinning
        )

    def window_samples(self, bits: int) -> int:
        return int((self.form.longest_s(bits) - self.delay_s) * self.rate_hz) + 4

    def without_carrier(self, windows: NdArray) -> NdArray:
        """With the leakage fitted anew in each window, so that its drift does no harm."""
        basis = _steady(self._cycles_per_sample, windows.shape[-1])[1]
        # The mean goes first: at 32 bits the fit's rounding would leave some of so strong a term.
        rows = (windows - windows.mean(axis=-1, keepdims=True)).reshape(-1, windows.shape[-1])
        return np.asarray((rows - (rows @ basis.conj().T) @ basis).reshape(windows.shape))

    def threshold(self, elements: int) -> float:
        """A strength that noise alone passes in at most one window in a million."""
        return float(gammainccinv(elements, _FALSE_ALARM / len(self._guesses)))

    @property
    def readable_strength(self) -> float:
        """That of a reply which is clean nine times in ten."""
        return _READABLE_CELL_SNR / 2 * len(self.form.known_chips) / len(self.form.cell)

    def sensitivity(self, noise: Noise) -> float:
        """The `Reply.power` that has the `readable_strength` in this noise."""
        cell_samples = len(self.form.cell) * self.rate_hz / (2 * self.form.blf_hz)
        return _READABLE_CELL_SNR / 2 * noise.power / cell_samples

    def find(self, windows: NdArray, noise: Noise | None = None) -> list[Detection]:
        """Search (P, M, samples) without carrier over link frequency and delay."""
        count, elements, _ = windows.shape
        noise = noise or Noise.white(elements)
        thinned = block_means(windows[..., : len(self._templates) * self._thinning], self._thinning)
        white = (noise.whitener * np.sqrt(self._thinning)).astype(np.float32) @ rails(thinned)
        matches = white.reshape(-1, white.shape[-1]) @ self._templates[: white.shape[-1]]
        matches = matches.reshape(count, 2 * elements, -1)
        strengths = np.einsum("pmh,pmh->ph", matches, matches)
        detections = []
        for match, strength in zip(matches, strengths, strict=True):
            best = strength.argmax()
            of_i, of_q = (match[:, best] @ noise.whitener).reshape(2, -1)
            start, chip = self._guesses[best]
            detections.append(
                Detection(float(strength[best]), start, chip, of_i - 1j * of_q, noise)
            )
        return detections

    def decode(
        self, window: NdArray, detection: Detection, bits: int, users: NdArray | None = None
    ) -> Reply:
        """Take `bits` bits from one window (M, samples) without carrier.

        `users` (U, samples) are what was sent beside the carrier, at unit power, if not the tones.
        """
        steady = _steady(self._cycles_per_sample, window.shape[-1])[0]
        sent = steady if users is None else np.vstack([steady[:1], users])
        form = self.form
        known = len(self.form.known_chips)
        cell = self.form.cell
        signal = (detection.combiner.astype(np.complex64) @ window).real
        edges, soft = recover_chips(signal, form, bits, detection.start, detection.chip)
        cells = (len(soft) - known) // len(cell)
        decided = form.decide(soft[known:][: cells * len(cell)].reshape(cells, -1) @ cell)
        chips = form.encode(decided)

        # The preamble counts too, which a stray tone at the link frequency cannot follow.
        inside = int(np.searchsorted(edges[1:], window.shape[-1]))
        agreed = (soft * chips)[known % len(cell) : max(inside, known // 2 + 1)]
        agreed = agreed[: len(agreed) // len(cell) * len(cell)].reshape(-1, len(cell)).sum(axis=1)
        first = max(int(edges[0]) + 1, 0)
        last = min(int(edges[-1]), window.shape[-1])
        complete = bool(edges[-1] <= window.shape[-1])
        clean = bool(agreed.mean() > np.sqrt(_CLEAN_CELL_SNR * agreed.var()))
        amplitudes = np.zeros(len(window), complex)
        users_power = 0.0
        if last - first > 4 * len(sent) and (np.diff(edges) > 0).all():
            switching = sample_steps(edges - first, chips, last - first)
            span = np.s_[:, first:last]
            amplitudes, users_power = _measure(window[span], sent[span], switching, detection.noise)
        blf_hz = self.rate_hz * len(chips) / (2 * float(edges[-1] - edges[0]))
        return Reply(decided, amplitudes, users_power, blf_hz, complete, clean)


def _measure(
    heard: NdArray, sent: NdArray, switching: NdArray, noise: Noise
) -> tuple[NdArray, float]:
    """A reply's amplitudes and its `users_power`. The first row of `sent` is the carrier.

    Each row is fitted twice over: as leakage, and as switched by the tag.
    """
    terms = np.concatenate([sent * switching, sent])
    conjugate = terms.conj()
    gram = (conjugate @ terms.T).astype(complex)
    # The ridge is for replies too short to tell the rows apart.
    spread = np.linalg.inv(gram + 1e-4 * len(switching) * np.eye(len(gram)))
    matches = conjugate @ heard.T
    fit = spread @ matches
    amplitudes = fit[0]
    reflected = slice(1, len(sent))
    # The users' reflections are faint, so the elements are combined for the least noise.
    toward = np.linalg.solve(noise.covariance, amplitudes).conj()
    toward *= np.linalg.norm(amplitudes) / max((toward @ amplitudes).real, 1e-150)
    combined = toward.astype(np.complex64) @ heard
    unexplained = np.vdot(combined, combined) - np.vdot(matches @ toward, fit @ toward)
    per_sample = unexplained.real / (len(switching) - len(terms))
    from_noise = per_sample * np.trace(spread[reflected, reflected]).real
    users_power = (np.abs(fit[reflected] @ toward) ** 2).sum() - _USERS_NOISE_MARGIN * from_noise
    return amplitudes, max(float(users_power), 0.0)


@lru_cache(maxsize=16)
def _steady(cycles_per_sample: tuple[float, ...], count: int) -> tuple[NdArray, NdArray]:
    """(K, count) tones, and orthonormal rows that span them."""
    tones = np.exp(2j * np.pi * np.outer(cycles_per_sample, np.arange(count)))
    _, sizes, rows = np.linalg.svd(tones, full_matrices=False)
    return tones.astype(np.complex64), rows[sizes > 1e-6 * sizes[0]].astype(np.complex64)


@lru_cache(maxsize=8)
def _preambles(
    form: ReplyFormat, nominal_chip: float, earliest: float, latest: float, thinning: int
) -> tuple[list[tuple[float, float]], NdArray]:
    """Guesses (start, chip) in samples, and for each a column of unit norm at the thinned rate."""
    chips = form.known_chips[: len(form.known_chips) // 2 * 2]
    share = form.tolerance + DRIFT / 2
    step = min(0.75 / len(chips), 0.01)
    lengths = nominal_chip * np.exp(-np.arange(np.log(1 - share), np.log(1 + share) + step, step))
    # Starts that differ by whole chips match nearly alike. A step that divides the chip lets
    # the grid favour none of them.
    guesses = [
        (start, chip)
        for chip in lengths.tolist()
        for start in np.arange(earliest, latest + chip / 3, chip / 3).tolist()
    ]
    count = int((latest + (len(chips) + 1) * lengths[0]) / thinning) + 1
    index = np.arange(len(chips) + 1)
    templates = np.column_stack(
        [sample_steps((start + index * chip) / thinning, chips, count) for start, chip in guesses]
    )
    return guesses, templates / np.linalg.norm(templates, axis=0)
