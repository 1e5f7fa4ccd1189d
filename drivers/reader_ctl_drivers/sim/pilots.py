"""The users' channel estimates, on their way to the host."""

import math
from collections import deque

import numpy as np

from reader_ctl.control.devices import Pilot
from reader_ctl.model.units import Complexes, Floats, power, to_db
from reader_ctl_drivers.sim.site import CLOCK_ROUNDING_S

_AVERAGING_S = 1e-3
"""A receiver averages pilots over about one frame."""


class PilotFeed:
    """Pilots are sent at whole multiples of the interval, on the room's clock."""

    def __init__(self, interval_s: float, latency_s: float) -> None:
        self._interval_s = interval_s
        self._latency_s = latency_s
        self._under_way: deque[tuple[float, int, Pilot]] = deque()

    def instants_s(self, start_s: float, end_s: float) -> Floats:
        """After the start, and up to the end."""
        first, last = (
            math.floor((at_s + CLOCK_ROUNDING_S) / self._interval_s) for at_s in (start_s, end_s)
        )
        return np.asarray(np.arange(first + 1, last + 1) * self._interval_s)

    def send(
        self,
        times_s: Floats,
        channels: Complexes,
        *,
        error: float,
        snr_hz: Floats,
        epoch_s: float,
        rng: np.random.Generator,
    ) -> None:
        """Estimate the true channels (K, U, M) of these times (K,).

        `snr_hz` (U,) is one element's pilot power over each user's noise density. In a deep fade
        the noise adds to the relative `error`, and an estimate that is mostly noise is dropped.
        """
        mean_gain = power(channels).mean(axis=2)
        variance = error * mean_gain + 1 / (snr_hz * _AVERAGING_S).clip(1e-30)
        noise = rng.standard_normal((*channels.shape, 2)) @ [1, 1j]
        common_phase = np.exp(2j * np.pi * rng.random(mean_gain.shape))
        estimates = (channels + np.sqrt(variance / 2)[..., None] * noise) * common_phase[..., None]
        for k, user in np.argwhere(variance <= mean_gain).tolist():
            at_s = float(times_s[k])
            error_db = float(to_db(variance[k, user] / mean_gain[k, user]))
            pilot = Pilot(epoch_s + at_s, tuple(estimates[k, user].tolist()), error_db)
            self._under_way.append((at_s + self._latency_s, user, pilot))

    def arrived(self, now_s: float) -> dict[int, list[Pilot]]:
        """By user: those that have reached the host since the last call."""
        found: dict[int, list[Pilot]] = {}
        while self._under_way and self._under_way[0][0] <= now_s + CLOCK_ROUNDING_S:
            _, user, pilot = self._under_way.popleft()
            found.setdefault(user, []).append(pilot)
        return found
