"""Channels that are known only at listed points, in the form in which a scenario carries them."""

import base64
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from reader_ctl.model.section import Section
from reader_ctl.model.units import Complexes, Floats

SAME_PLACE_M = 0.01 + 1e-6  # With room for a file's single precision.
SAME_FREQUENCY_MHZ = 0.001
MAX_POINTS = 100_000
MAX_CHANNELS = 1_000_000
"""Points times elements."""


class Tabulated(NamedTuple):
    """Places (P, 3), and the channel (P, M) to each."""

    points: Floats
    channels: Complexes


class ChannelTable(Section):
    """A channel file's tags, and its users' first state.

    Each is base64 of rows of x, y, z as float64 and M channels as complex64, little-endian.
    """

    frequency_mhz: float = Field(gt=0)
    elements: int = Field(ge=1, le=1024)
    tags_base64: str = Field(min_length=1, repr=False)
    users_base64: str = Field(repr=False)

    @classmethod
    def of(cls, frequency_mhz: float, tags: Tabulated, users: Tabulated) -> Self:
        return cls(
            frequency_mhz=frequency_mhz,
            elements=tags.channels.shape[1],
            tags_base64=_packed(tags),
            users_base64=_packed(users),
        )

    @model_validator(mode="before")
    @classmethod
    def _is_no_path(cls, data: Any) -> Any:
        if not isinstance(data, dict | cls):
            raise ValueError("only a scenario file can name a channel file; use load_scenario")
        return data

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if not all(np.isfinite(array).all() for array in (*self.tags, *self.users)):
            raise ValueError("a place or a channel is not a finite number")
        return self

    @property
    def tags(self) -> Tabulated:
        return _unpacked(self.tags_base64, self.elements)

    @property
    def users(self) -> Tabulated:
        return _unpacked(self.users_base64, self.elements)


def _row(elements: int) -> np.dtype[Any]:
    return np.dtype([("point", "<f8", (3,)), ("channel", "<c8", (elements,))])


def _packed(table: Tabulated) -> str:
    rows = np.empty(len(table.points), _row(table.channels.shape[1]))
    rows["point"], rows["channel"] = table
    return base64.b64encode(rows.tobytes()).decode()


@lru_cache(maxsize=8)
def _unpacked(text: str, elements: int) -> Tabulated:
    try:
        rows = np.frombuffer(base64.b64decode(text, validate=True), _row(elements))
    except ValueError as error:
        raise ValueError(f"the channels are damaged: {error}") from error
    table = Tabulated(rows["point"].astype(float), rows["channel"].astype(complex))
    for array in table:
        array.flags.writeable = False
    return table
