"""The tones that stand in for the users' traffic.

Each user has two neighbouring tones of a grid, and their mirror images while there is room. Their
phase difference tells a receiver its timing, and their ratio, which no two users share, tells it
whose they are. So a probe needs no signal but its own user's, and no word from the array.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product

import numpy as np

from reader_ctl.errors import InputError
from reader_ctl.gen2.backscatter import DRIFT, ReplyFormat
from reader_ctl.gen2.waveform import Array

SPACING_HZ = 10_000
HALF_BAND_HZ = 500_000
"""All tones lie within this of the carrier, and a user's SINR counts all that does."""
_MIRRORED_USERS = 4
_LOWEST_STEPS = (4, 3, 2, *range(5, HALF_BAND_HZ // SPACING_HZ))
"""In order of preference. Under 40 kHz, a separate reader's carrier may stray onto a tone."""
_RATIO_ANGLES_DEG = (25, 65)
_PHASES = 8


@dataclass(frozen=True)
class TonePlan:
    """The innermost tones lie `lowest` steps of the grid from the carrier."""

    users: int
    lowest: int

    @cached_property
    def steps(self) -> Array:
        """(U, T) in pairs of neighbours, the lower first."""
        users = np.arange(self.users)[:, None]
        if self.users <= _MIRRORED_USERS:
            upper = self.lowest + 2 * users + [0, 1]
            return np.hstack([upper, -upper[:, ::-1]])
        upper = self.lowest + users // 2 * 2 + [0, 1]
        return np.where(users % 2, -upper[:, ::-1], upper)

    @cached_property
    def magnitudes(self) -> Array:
        """(U, T), of unit power for each user."""
        angles = np.radians(np.linspace(*_RATIO_ANGLES_DEG, 2 * self.users + 1)[1::2])
        pair = np.column_stack([np.cos(angles), np.sin(angles)])
        return pair if self.steps.shape[1] == 2 else np.hstack([pair, pair[:, ::-1]]) / np.sqrt(2)

    @cached_property
    def amplitudes(self) -> Array:
        """(U, T), with the phases that keep each user's peak lowest."""
        turns = np.array(list(product(range(_PHASES), repeat=self.steps.shape[1] - 1))) / _PHASES
        trials = self.magnitudes[:, None] * np.exp(2j * np.pi * np.pad(turns, ((0, 0), (1, 0))))
        peaks = np.abs(trials @ self._waves(4 * HALF_BAND_HZ)).max(axis=2)
        return np.asarray(trials[np.arange(self.users), peaks.round(6).argmin(axis=1)])

    @property
    def tones_hz(self) -> tuple[int, ...]:
        return tuple((self.steps.ravel() * SPACING_HZ).tolist())

    def waveforms(self, rate_hz: int) -> Array:
        """(U, period) each user's, of unit power."""
        return np.asarray(np.einsum("ut,utn->un", self.amplitudes, self._waves(rate_hz)))

    def _waves(self, rate_hz: int) -> Array:
        period = rate_hz // SPACING_HZ
        return np.asarray(np.exp(2j * np.pi * self.steps[..., None] * np.arange(period) / period))


@lru_cache(maxsize=8)
def tone_plans(users: int) -> tuple[TonePlan, ...]:
    """Every plan that an array may choose, the best first."""
    plans = [TonePlan(users, lowest) for lowest in _LOWEST_STEPS[: None if users else 1]]
    return tuple(plan for plan in plans if max(plan.tones_hz, default=0) < HALF_BAND_HZ)


def plans_clear_of(form: ReplyFormat, users: int) -> list[TonePlan]:
    """Those with no tone that a tag's subcarrier, or its double, can come near."""
    plans = [
        plan
        for plan in tone_plans(users)
        if all(
            abs(abs(tone_hz) / (harmonic * form.blf_hz) - 1) > form.tolerance + DRIFT
            for tone_hz, harmonic in product(plan.tones_hz, (1, 2))
        )
    ]
    if not plans:
        raise InputError(
            f"with replies at {form.blf_hz / 1e3:g} kHz there is no room for the tones of {users} "
            "users; at blf_khz = 250 there is room for 20"
        )
    return plans
