"""What a sounding found: each user's channel and its error, from what the probes reported."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from reader_ctl.analysis.sounding.beams import (
    CREDIBLE_STRENGTH_DB,
)
from reader_ctl.analysis.sounding.fit import Estimate, Measurements, Method, estimate_channel
from reader_ctl.control.experiment.dwells import PILOT_DWELL_S
from reader_ctl.control.rig.interface import RigInfo
from reader_ctl.errors import ReaderCtlError
from reader_ctl.files.sounding import SoundingFile
from reader_ctl.model.beams import Beams, to_pairs
from reader_ctl.model.sounding import REPEATS
from reader_ctl.model.units import Bools, Complexes, Floats, from_db, power, to_db
from reader_ctl.runs.records import DwellLog, Origin, Pilot

_LEAST_ERROR_DB = -60.0
"""No bench holds still to better than this."""
_LOOSE_DB = -25.0
"""With more error, the nulls must be so wide that coverage suffers."""
_USELESS_DB = -10.0
_FINE_PILOT_DB = -38
_MOST_MISFIT = 0.04
_LEAST_HEARD_SHARE = 0.8
_REMEDY = "Check that its probe hears the array, and that nothing moves meanwhile"

T = TypeVar("T")


class SoundingError(ReaderCtlError):
    """The measurements fit no channel."""


@dataclass(eq=False)
class Sounded:
    """What one sounding found, filled in as it goes.

    Attributes:
        channels: (U, paths, M), the users' path first. Zero for a user in `failures`.
        failures: Why a user's channel was not found.
        span_s: Its start and end on the rig's clock.
    """

    origin: Origin
    frequency_mhz: float
    calibration: str | None
    channels: Complexes
    error_db: list[float]
    method: Method = "amplitude"
    span_s: tuple[float, float] = (np.inf, -np.inf)
    air_time_s: float = 0.0
    conditions: dict[str, float] = field(default_factory=dict)
    failures: dict[int, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def heard(self) -> Bools:
        return np.array([user not in self.failures for user in range(len(self.channels))])

    @property
    def comm(self) -> Complexes:
        return self.channels[:, 0]

    @property
    def sensing(self) -> Complexes:
        return self.channels[:, -1]

    @property
    def relative_error(self) -> Floats:
        return from_db(np.array(self.error_db))

    def note_on_air(self, logs: list[DwellLog], info: RigInfo) -> None:
        """The array stays on between these dwells, unless it sends pilots in bursts."""
        if info.gives_pilots and not info.separate_comm:
            self.air_time_s += len(logs) * PILOT_DWELL_S
        else:
            self.air_time_s += logs[-1].end_s - logs[0].start_s
        self.span_s = min(self.span_s[0], logs[0].start_s), logs[-1].end_s

    def note_user(self, user: int, estimate: Callable[[], Estimate]) -> None:
        try:
            found = estimate()
        except SoundingError as error:
            self.failures[user] = str(error)
            return
        self.channels[user] = found.channels
        self.error_db[user] = round(float(max(to_db(found.relative_error), _LEAST_ERROR_DB)), 1)

    def file(self) -> SoundingFile:
        """Raises unless every user was heard."""
        if self.failures:
            raise SoundingError(self.failures[min(self.failures)])
        two_paths = self.channels.shape[1] > 1
        return SoundingFile.model_validate(
            {
                "origin": self.origin,
                "frequency_mhz": self.frequency_mhz,
                "calibration": self.calibration,
                "channels": to_pairs(self.comm),
                "sensing_channels": to_pairs(self.sensing) if two_paths else None,
                "error_db": self.error_db,
                "method": self.method,
                "air_time_s": round(self.air_time_s, 4),
                "conditions": self.conditions,
                "warnings": self.warnings,
            }
        )


def from_beams(
    sent: Beams, logs: list[DwellLog], user: int, direct: bool, two_paths: bool
) -> Estimate:
    if direct:
        heard = [of_user(dwell.receptions, user) for dwell in logs]
        received = np.array([(r.own, r.sensing) if r else (np.nan, np.nan) for r in heard])
    else:
        received = sinr_of(logs, user)
    known = np.isfinite(received.reshape(len(logs), -1)).all(axis=1)
    if known.mean() < _LEAST_HEARD_SHARE or not received[known].any():
        raise SoundingError(f"user {user} was not heard throughout the sounding. {_REMEDY}")
    others = np.delete(sent.comm, user, axis=1)
    weights = np.concatenate([sent.comm[:, [user]], sent.sensing[:, None], others], axis=1)
    repeat = np.arange(len(logs)) * REPEATS // len(logs)
    data = Measurements(weights[known], received[known], repeat[known], two_paths)
    if data.is_off_scale:
        raise SoundingError(
            f"user {user}'s probe reported little but its lowest or highest SINR, and a "
            f"sounding needs a scale that covers 0 to 10 dB. {_REMEDY}"
        )
    found = estimate_channel(data)
    if not (error_db := to_db(found.relative_error)) <= _USELESS_DB or found.misfit > _MOST_MISFIT:
        raise SoundingError(
            f"what user {user} received fits no single channel (the passes differ by "
            f"{error_db:.0f} dB, and {found.misfit:.0%} of the power is unexplained). {_REMEDY}"
        )
    return found


def pilots_suffice(pilots: Sequence[Pilot] | None) -> bool:
    """Two show their scatter, and more air time would not improve a design."""
    return sum(pilot.error_db <= _FINE_PILOT_DB for pilot in pilots or ()) >= 2


def from_pilots(pilots: list[Pilot], user: int) -> Estimate:
    """Its error is from the pilots' scatter, or from what they state if that is more."""
    if len(pilots) < 2:
        raise SoundingError(f"user {user} was not heard throughout the sounding. {_REMEDY}")
    each = np.array([pilot.channel for pilot in pilots])
    each *= np.exp(-1j * np.angle(each @ each[0].conj()))[:, None]
    mean = each.mean(axis=0)
    scatter = power(each - mean).sum() / (len(each) - 1) / power(mean).sum().clip(1e-300)
    stated = np.mean([from_db(pilot.error_db) for pilot in pilots])
    if not (error := float(max(scatter, stated)) / len(each)) <= from_db(_USELESS_DB):
        raise SoundingError(
            f"what user {user} received fits no single channel (its pilots differ by "
            f"{to_db(error):.0f} dB). {_REMEDY}"
        )
    return Estimate(mean[None], error, 0.0)


def of_user(values: tuple[T | None, ...], user: int) -> T | None:
    return values[user] if user < len(values) else None


def sinr_of(logs: list[DwellLog], user: int) -> Floats:
    return from_db(np.array([of_user(dwell.user_sinr_db, user) for dwell in logs], float))


def doubts_of(user: int, error_db: float, level_db: float) -> list[str]:
    doubts = []
    if error_db > _LOOSE_DB:
        doubts.append(
            f"user {user}'s channel is known only to {error_db:.0f} dB, which costs coverage. "
            "Keep the room still, and check the probe's signal"
        )
    if abs(level_db) > CREDIBLE_STRENGTH_DB:
        doubts.append(
            f"user {user}'s channel is {level_db:+.0f} dB from the scenario's. Check the user's "
            "place, and the full scales of the array and the probe"
        )
    return doubts
