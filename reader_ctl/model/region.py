"""A scenario's `[region]`."""

import math
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from reader_ctl.errors import InputError
from reader_ctl.model.array import Degrees
from reader_ctl.model.box import Metres
from reader_ctl.model.section import Section


class Region(Section):
    """Where tags may be: spans of range, angle and height, cut to a polygon if one is given."""

    min_range_m: float = Field(0, ge=0)
    max_range_m: float = Field(gt=0, le=1500)
    min_angle_deg: Degrees = 0
    max_angle_deg: Degrees = 180
    polygon_m: tuple[tuple[Metres, Metres], ...] | None = Field(None, min_length=3, max_length=200)
    z_m: float | tuple[float, float] = 0
    user_keepout_m: float = Field(0, ge=0)
    weighting: Literal["polar", "area"] = "polar"

    @model_validator(mode="before")
    @classmethod
    def _span_the_polygon(cls, data: Any) -> Any:
        try:
            corners = [(float(x), float(y)) for x, y in data["polygon_m"]]
            angles = [math.degrees(math.atan2(abs(x), -y)) for x, y in corners if x or y]
            if any(x < 0 for x, _ in corners):
                angles = [-180, 180]
            span = {
                "max_range_m": max(math.hypot(x, y) for x, y in corners),
                "min_angle_deg": min(angles),
                "max_angle_deg": max(angles),
            }
        except (LookupError, TypeError, ValueError):
            return data  # No polygon, or one that the field's own check will describe.
        return span | data

    @field_validator("z_m", mode="before")
    @classmethod
    def _is_a_height_or_a_span(cls, value: Any) -> Any:
        # Checked here, since a union reports a fault once for each of its members.
        is_span = isinstance(value, list | tuple | np.ndarray)
        try:
            low, high = (
                math.nan if isinstance(z, bool) else float(z)
                for z in (value if is_span else (value, value))
            )
        except (TypeError, ValueError, OverflowError):
            low = high = math.nan
        if not -1000 <= low <= high <= 1000:
            raise ValueError("expected a height or [low, high], in metres within ±1000")
        return low if low == high else (low, high)

    @model_validator(mode="after")
    def _is_not_empty(self) -> Self:
        if self.min_range_m >= self.max_range_m:
            raise ValueError("min_range_m must be below max_range_m")
        if self.min_angle_deg >= self.max_angle_deg:
            raise ValueError("min_angle_deg must be below max_angle_deg")
        if self.max_angle_deg - self.min_angle_deg > 360:
            raise ValueError("min_angle_deg and max_angle_deg are more than a full turn apart")
        return self

    def check_polygon(self, source: object) -> None:
        """Refuse one that crosses itself. It is no validator, as saved codebooks may hold one."""
        corners = np.array(self.polygon_m or np.zeros((0, 2))) @ [1, 1j]
        edges = np.roll(corners, -1) - corners
        # Row i tells on which side of edge i each corner lies.
        side = np.sign((edges.conj()[:, None] * (corners - corners[:, None])).imag.round(9))
        straddles = side * np.roll(side, -1, axis=1) < 0
        for first, second in np.argwhere(straddles & straddles.T):
            raise InputError(
                f"{source}: region.polygon_m crosses itself: the edges from corners {first} and "
                f"{second} meet, counting from 0. List the corners in order round the outline"
            )

    @property
    def z_span_m(self) -> tuple[float, float]:
        """The lowest and the highest z, which are the same unless the region is a volume."""
        return self.z_m if isinstance(self.z_m, tuple) else (self.z_m, self.z_m)

    @property
    def height_m(self) -> float:
        """The middle height: that of a map, and of a tag that states none."""
        return sum(self.z_span_m) / 2
