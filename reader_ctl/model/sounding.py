"""The users' channels as measured through a rig."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from reader_ctl.model.section import Section
from reader_ctl.model.units import Complexes, Floats, from_db

REPEATS = 4
"""A sounding is the mean of this many passes, each with an upload of its own."""

_Part = Annotated[float, Field(ge=-1e3, le=1e3)]
Channels = Annotated[
    tuple[Annotated[tuple[tuple[_Part, _Part], ...], Field(min_length=1)], ...], Field(min_length=1)
]


class Sounding(Section):
    """The amplitude at user u is `channels[u] @ weights`, up to a phase per user and path.

    The channels include the element errors and the coupling that the calibration leaves.

    Attributes:
        calibration: The digest of the calibration that was applied, or None.
        channels: (U, M) pairs [re, im], for the users' beams.
        sensing_channels: The same for the sensing beam, where that takes a path of its own.
        error_db: (U,) the expected squared error of each user's channel, over its squared length.
        method: Whether the receivers gave amplitudes, powers, or only SINR.
        conditions: The radio's settings that the channels depend on.
    """

    format: Literal[1] = 1
    kind: Literal["sounding"] = "sounding"
    origin: Literal["hardware", "emulated", "simulated"] = "hardware"
    frequency_mhz: float = Field(gt=0)
    calibration: str | None = None
    channels: Channels
    sensing_channels: Channels | None = None
    error_db: tuple[Annotated[float, Field(ge=-200, le=20)], ...]
    method: Literal["amplitude", "power", "sinr"] = "amplitude"
    air_time_s: float = Field(0, ge=0)
    conditions: dict[str, float] = {}  # noqa: RUF012
    warnings: tuple[str, ...] = ()

    @model_validator(mode="after")
    def _is_rectangular(self) -> Self:
        paths = (self.channels, self.sensing_channels or self.channels)
        if len({len(row) for path in paths for row in path}) > 1:
            raise ValueError("every user's channel must have one entry per element")
        if any(len(path) != len(self.error_db) for path in paths):
            raise ValueError("channels and error_db must each have one entry per user")
        if not all(np.any(row) for path in paths for row in path):
            raise ValueError("a user's channel is all zeros")
        return self

    @property
    def comm(self) -> Complexes:
        """(U, M)."""
        return np.asarray(np.array(self.channels) @ [1, 1j])

    @property
    def sensing(self) -> Complexes:
        """(U, M)."""
        return np.asarray(np.array(self.sensing_channels or self.channels) @ [1, 1j])

    @property
    def relative_error(self) -> Floats:
        """(U,) `error_db` as a ratio of powers."""
        return from_db(np.array(self.error_db))
