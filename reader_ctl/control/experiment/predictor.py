"""Predicting one user's channel from its pilots, with the error of that prediction.

The channel is taken to be a Gaussian process in time, with one Doppler spectrum for all elements.
Sparse Bayesian learning (Tipping, 2001) finds that spectrum. Pilots may come at any times.
"""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from reader_ctl.model.units import LIGHT_SPEED_M_S, Complexes, Floats, from_db, power
from reader_ctl.runs.records import Pilot

_MOST_SPEED_M_S = 5.0
"""At which a path's length may change: twice a brisk walk, as for a reflection off a walker."""
_USUAL_SPEED_M_S = 1.3
_DOPPLER_LINES = 57
_MOST_PILOTS = 36
_MEMORY_CYCLES = 9.0
"""Of the highest Doppler line: 0.55 s at 915 MHz. The lines' sum repeats after three times that."""
_MERGED_CYCLES = 0.1
"""Pilots closer together than this, 6 ms at 915 MHz, are averaged."""
_SPECTRUM_FLOOR = 1e-6
"""No line dies out, so a user who starts to walk is noticed within a dwell or two."""
_SPECTRUM_CEILING, _LEAST_PILOT_ERROR = from_db(20.0), from_db(-50.0)
"""Relative to the newest pilots. They keep the fit well conditioned through a deep fade."""
_JUMP_RATIO = 30.0
"""A step between pilots this many times the usual power is no walk, and voids the history."""
_PHASE_STIFFNESS, _MOST_PHASE_STEP = 10.0, 0.3
"""These damp Newton's step on the pilots' phases, where the cost is flat or not yet quadratic."""
_FEWEST_TO_ALIGN = 5
_PILOTS_PER_STEP, _MOST_STEPS = 5, 6
"""The spectrum is learned as fast in long dwells as in short ones, and fastest at the start."""
_ERROR_MEMORY = 0.7
"""The share of the error's covariance that each dwell keeps."""
_ERROR_FROM_SPECTRUM, _ERROR_ANY_DIRECTION = 0.35, 0.1
"""A few misses can't show all directions of the next one. These shares fill in the rest."""
_ERROR_FLOOR = 0.12
"""Of the error that the process itself expects: a run of good luck is not believed."""
_TINY = 1e-30


class Prediction(NamedTuple):
    """As one user's row of a `Forecast`: (K, M), (K,) and (M, M)."""

    channels: Complexes
    variance: Floats
    covariance: Complexes

    @classmethod
    def none(cls, instants: int, elements: int) -> "Prediction":
        channels = np.zeros((instants, elements), complex)
        return cls(channels, np.zeros(instants), np.zeros((elements, elements), complex))


class _Fit(NamedTuple):
    """Each Doppler line's amplitudes (F, M), and the variance that it expected at some times."""

    amplitudes: Complexes
    times_s: Floats
    variance: Floats


class ChannelPredictor:
    """Give it each pilot once, in order of time.

    Attributes:
        newest_s: The time of the last pilot, or −∞.
        interval_s: The usual time between pilots.
    """

    def __init__(self, elements: int, frequency_hz: float) -> None:
        per_m = frequency_hz / LIGHT_SPEED_M_S
        highest_hz = _MOST_SPEED_M_S * per_m
        lines_hz = np.linspace(-highest_hz, highest_hz, _DOPPLER_LINES)
        self._turn_rates = 2j * np.pi * lines_hz
        walking = 1 / (1 + (lines_hz / (_USUAL_SPEED_M_S * per_m)) ** 4)
        self._walking_spectrum = walking / walking.sum()
        self._floor = _SPECTRUM_FLOOR * walking
        self._memory_s = _MEMORY_CYCLES / highest_hz
        self._merged_s = _MERGED_CYCLES / highest_hz
        self.elements = elements
        self._identity = np.eye(elements)
        self.newest_s = -np.inf
        self.interval_s = 0.0
        self._forget()

    def __len__(self) -> int:
        return len(self._times_s)

    def _forget(self) -> None:
        self._origin_s = self.newest_s
        self._times_s = np.zeros(0)
        self._channels = np.zeros((0, self.elements), complex)
        self._noise = np.zeros(0)
        self._phasors = np.zeros((0, _DOPPLER_LINES), complex)
        self._unseen = 0
        self._spectrum = self._walking_spectrum
        self._covariance = self._identity / self.elements + 0j
        self._fits: deque[_Fit] = deque(maxlen=2)
        self._steps: deque[float] = deque(maxlen=4)

    def add(self, pilots: Sequence[Pilot]) -> None:
        """Pilots that are out of order, empty or not finite are left out."""
        rows: list[tuple[float, Complexes, float]] = []
        last = self._channels[-1] if len(self) else None
        merged = 0
        for pilot in pilots:
            channel = np.array(pilot.channel, complex)
            strength = float(np.vdot(channel, channel).real)
            usable = len(channel) == self.elements and _TINY < strength < np.inf
            if not (usable and self.newest_s < pilot.time_s < np.inf and pilot.error_db < 10):
                continue
            noise = max(10 ** (pilot.error_db / 10), _LEAST_PILOT_ERROR) * strength
            since_s = pilot.time_s - self.newest_s
            self.newest_s = pilot.time_s
            if last is not None:
                overlap = complex(np.vdot(channel, last))
                channel *= overlap / (abs(overlap) + _TINY)
                self.interval_s = min(since_s, 2 * self.interval_s or since_s)
            if last is None or self._has_jumped(channel, last, noise, since_s):
                self._forget()
                rows.clear()
            last = channel
            time_s = pilot.time_s - self._origin_s
            if rows and (time_s - rows[-1][0]) * 2 * merged / (merged + 1) < self._merged_s:
                merged += 1
                mean_s, mean, mean_noise = rows.pop()
                time_s = mean_s + (time_s - mean_s) / merged
                channel = mean + (channel - mean) / merged
                noise = (mean_noise * (merged - 1) ** 2 + noise) / merged**2
            else:
                merged = 1
            rows.append((time_s, channel, noise))
        if rows:
            self._append(*map(np.array, zip(*rows, strict=True)))

    def _has_jumped(
        self, channel: Complexes, last: Complexes, noise: float, since_s: float
    ) -> bool:
        """As when a user is moved, fades at once or comes back, or a radio is retuned."""
        if since_s > 2 * self._memory_s:
            return True
        difference = channel - last
        step = float(np.vdot(difference, difference).real)
        usual = max(self._steps, default=np.inf) * (since_s / self.interval_s) ** 2
        self._steps.append(max(step, noise) * (self.interval_s / since_s) ** 2)
        return step > _JUMP_RATIO * max(usual, noise)

    def _append(self, times_s: Floats, channels: Complexes, noise: Floats) -> None:
        phasors = np.exp(times_s[:, None] * self._turn_rates)
        self._unseen += len(times_s)
        times_s = np.concatenate([self._times_s, times_s])
        recent = int(np.searchsorted(times_s, times_s[-1] - self._memory_s))
        first = max(recent, len(times_s) - _MOST_PILOTS)
        self._times_s = times_s[first:]
        self._channels = np.concatenate([self._channels, channels])[first:]
        self._noise = np.concatenate([self._noise, noise])[first:]
        self._phasors = np.concatenate([self._phasors, phasors])[first:]

    def predict(self, times_s: Floats) -> Prediction:
        """The channel at these times (K,), in rising order. It needs at least one pilot."""
        latest = self._channels[-3:]
        strength = float(np.vdot(latest, latest).real) / len(latest)
        noise = np.diag(np.maximum(self._noise / strength, _LEAST_PILOT_ERROR))
        conjugates = self._phasors.conj().T
        if self._unseen:
            self._learn_error(strength)
        steps = min(max(round(self._unseen / _PILOTS_PER_STEP), 1), _MOST_STEPS)
        for _ in range(steps if len(self._fits) > 1 else _MOST_STEPS):
            spectrum = self._spectrum
            prior = (self._phasors * spectrum) @ conjugates
            inverse: Complexes = np.asarray(np.linalg.inv(prior + noise))
            if self._unseen:
                self._align_phases(inverse / strength)
                self._learn_spectrum(conjugates @ inverse, strength)
        self._unseen = 0

        # The first and the last are only for judging this fit by the pilots to come.
        times_s = times_s - self._origin_s
        beyond_s = times_s[-1] + (times_s[0] - self._times_s[-1]) * 1.5
        times_s = np.concatenate([[self._times_s[-1] + self.interval_s / 2], times_s, [beyond_s]])
        phasors = np.exp(times_s[:, None] * self._turn_rates)
        weighted = spectrum[:, None] * conjugates  # The spectrum that `inverse` was made from.
        kernel = phasors @ weighted
        gains = kernel @ inverse
        amplitudes = weighted @ (inverse @ self._channels)
        variance = np.abs(spectrum.sum() - np.vecdot(kernel, gains).real)
        self._fits.append(_Fit(amplitudes, times_s, variance))

        missed = power(phasors[-2] - gains[-2] @ self._phasors)
        from_spectrum = (amplitudes.conj().T * missed) @ amplitudes
        size = self._covariance.trace().real
        covariance = (1 - _ERROR_FROM_SPECTRUM) * self._covariance
        covariance += from_spectrum * (
            _ERROR_FROM_SPECTRUM * size / (from_spectrum.trace().real + _TINY)
        )
        anywhere = max(_ERROR_ANY_DIRECTION * size, _ERROR_FLOOR)
        covariance += anywhere / len(covariance) * self._identity
        return Prediction(phasors[1:-1] @ amplitudes, variance[1:-1] * strength, covariance)

    def _align_phases(self, inverse: Complexes) -> None:
        """Each pilot has an unknown phase. Turn them toward those that fit the spectrum best.

        Matching each to the one before would leave phase twists in fades, which cost 3 dB.
        """
        if len(self) < _FEWEST_TO_ALIGN:
            return
        cost = inverse * (self._channels.conj() @ self._channels.T)
        sums = cost.sum(axis=1)
        curvature = cost.real + np.diag(_PHASE_STIFFNESS - sums.real)
        turns = np.linalg.solve(curvature, sums.imag)
        turns = np.minimum(np.maximum(turns, -_MOST_PHASE_STEP), _MOST_PHASE_STEP)
        self._channels = self._channels * np.exp(-1j * turns)[:, None]

    def _learn_spectrum(self, filters: Complexes, strength: float) -> None:
        """One step of MacKay's fixed-point update, from each line's whitened filter (F, N)."""
        found = filters @ self._channels
        expected = (filters * self._phasors.T).sum(axis=1).real * strength
        updated = self._spectrum * np.vecdot(found, found).real / np.abs(expected)
        self._spectrum = np.minimum(updated, _SPECTRUM_CEILING) + self._floor

    def _learn_error(self, strength: float) -> None:
        """From how the last fits missed the new pilots, each over the error that it expected."""
        if not self._fits:
            return
        new = slice(-self._unseen, None)
        seen = self._channels[new]
        predicted = self._phasors[new] @ np.array([fit.amplitudes for fit in self._fits])
        # A common phase or gain costs no SINR.
        misses = predicted - seen * (np.vecdot(seen, predicted) / np.vecdot(seen, seen))[..., None]
        variance = [np.interp(self._times_s[new], f.times_s, f.variance) for f in self._fits]
        misses /= np.sqrt(np.array(variance) * strength + self._noise[new])[..., None]
        misses = misses.reshape(-1, misses.shape[-1])
        recent = misses.conj().T @ misses / len(misses)
        self._covariance = _ERROR_MEMORY * self._covariance + (1 - _ERROR_MEMORY) * recent
