"""People and users who walk paths given in the rig file."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from reader_ctl.model.box import Metres
from reader_ctl.model.section import Section
from reader_ctl.model.units import Floats

RAMP_S = 0.6
"""A walker takes this long, about one step, to start, stop or turn."""
MAX_WALKERS = 32
_MAX_WAYPOINTS = 10_000

Seconds = Annotated[float, Field(ge=0, le=1e6)]


class Walk(Section):
    """Straight legs between waypoints, with a pause at each: one for all, or one each."""

    path_m: tuple[tuple[Metres, ...], ...] = Field(min_length=1, max_length=_MAX_WAYPOINTS)
    speed_m_s: float = Field(1, ge=0.001, le=10)
    pause_s: tuple[Seconds, ...] = (0,)
    start_s: Seconds = 0
    repeat: bool = True

    @field_validator("path_m", mode="before")
    @classmethod
    def _has_waypoints(cls, path: Any) -> Any:
        for point in path if isinstance(path, list | tuple) else [path]:
            if not isinstance(point, list | tuple) or len(point) not in (2, 3):
                raise ValueError("expected waypoints [x, y] or [x, y, z], as in [[3, -2], [7, 1]]")
        return path

    @field_validator("pause_s", mode="before")
    @classmethod
    def _one_for_all(cls, pause_s: Any) -> Any:
        return pause_s if isinstance(pause_s, list | tuple) else [pause_s]

    @model_validator(mode="after")
    def _pauses_fit_the_path(self) -> Self:
        if len(self.pause_s) not in (1, len(self.path_m)):
            raise ValueError(
                f"pause_s has {len(self.pause_s)} times and path_m has {len(self.path_m)} "
                "waypoints; give one time for each, or a single number"
            )
        return self


class Person(Walk):
    """A point scatterer with a radar cross-section, who starts at the first waypoint."""

    rcs_m2: float = Field(1, gt=0, le=100)
    z_m: Metres = 0


class UserWalk(Walk):
    """A user's walk from its place in the scenario. Without `user`, walks go by their order."""

    user: int | None = Field(None, ge=0)


class Trajectory:
    """A walk in time. Averaging it over `RAMP_S` keeps the velocity continuous."""

    def __init__(self, walk: Walk, z_m: float, origin: Floats | None = None) -> None:
        stops = np.array([(*point, z_m)[:3] for point in walk.path_m])
        pauses_s = np.broadcast_to(walk.pause_s, len(stops))
        if origin is not None:
            stops = np.vstack([origin, stops])
            pauses_s = np.append(0, pauses_s)
        self.waypoints: Floats = stops
        self._start_s = walk.start_s
        self._repeats = walk.repeat

        corners = np.repeat(stops, 2, axis=0)  # On arriving, and on leaving.
        corners = np.vstack([corners, stops[0] if walk.repeat else stops[-1]])
        legs_s = np.linalg.norm(np.diff(corners, axis=0), axis=1) / walk.speed_m_s
        legs_s[::2] = pauses_s
        legs_s = legs_s.clip(1e-9)[:, None]
        self._corners = corners
        self._times_s = np.append(0, legs_s.cumsum())
        self._velocities = np.diff(corners, axis=0) / legs_s
        by_leg = (corners[1:] + corners[:-1]) / 2 * legs_s
        self._integrals = np.vstack([np.zeros(3), by_leg.cumsum(axis=0)])

    def points(self, times_s: Floats) -> Floats:
        """(K, 3) at times (K,) on the run's clock."""
        walked_s = times_s - self._start_s
        later, earlier = np.split(self._integral(np.append(walked_s, walked_s - RAMP_S)), 2)
        return np.asarray((later - earlier) / RAMP_S)

    def _integral(self, walked_s: Floats) -> Floats:
        """(K, 3) of the unsmoothed position, from the walk's start."""
        lap_s = self._times_s[-1]
        before_s = walked_s.clip(max=0)
        laps, within_s = np.divmod(walked_s.clip(0), lap_s)
        if not self._repeats:
            within_s = walked_s.clip(0, lap_s)
        leg = np.searchsorted(self._times_s[1:-1], within_s, "right")
        on_leg_s = (within_s - self._times_s[leg])[:, None]
        mean_on_leg = self._corners[leg] + self._velocities[leg] * on_leg_s / 2
        total = self._integrals[leg] + mean_on_leg * on_leg_s + np.outer(before_s, self._corners[0])
        if self._repeats:
            return np.asarray(total + np.outer(laps, self._integrals[-1]))
        return np.asarray(total + np.outer((walked_s - lap_s).clip(0), self._corners[-1]))
