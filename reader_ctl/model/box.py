"""A box room as a scenario or a rig file describes it: its corners and what it is made of."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from reader_ctl.model.section import Section
from reader_ctl.model.units import Bools, Floats
from reader_ctl.model.validation import suggestion

Metres = Annotated[float, Field(ge=-1000, le=1000)]
Point = tuple[Metres, Metres, Metres]

MATERIALS = {
    "vacuum": (1.0, 0.0, 0.0, 0.0),
    "concrete": (5.24, 0.0, 0.0462, 0.7822),
    "brick": (3.91, 0.0, 0.0238, 0.16),
    "plasterboard": (2.73, 0.0, 0.0085, 0.9395),
    "wood": (1.99, 0.0, 0.0047, 1.0718),
    "glass": (6.31, 0.0, 0.0036, 1.3394),
    "ceiling_board": (1.48, 0.0, 0.0011, 1.075),
    "chipboard": (2.58, 0.0, 0.0217, 0.78),
    "plywood": (2.71, 0.0, 0.33, 0.0),
    "marble": (7.074, 0.0, 0.0055, 0.9262),
    "metal": (1.0, 0.0, 1e7, 0.0),
    "very_dry_ground": (3.0, 0.0, 0.00015, 2.52),
    "medium_dry_ground": (15.0, -0.1, 0.035, 1.63),
    "wet_ground": (30.0, -0.4, 0.15, 1.3),
}
"""ITU-R P.2040's a, b, c, d: at f GHz the permittivity is a·f^b, and the conductivity c·f^d S/m."""

_VACUUM_PERMITTIVITY_F_M = 8.8541878128e-12


class Slab(Section):
    """One surface, of a named material or of stated constants. A bare name stands for the table."""

    material: str | None = None
    permittivity: float | None = Field(None, ge=1, le=1000)
    conductivity_s_m: float | None = Field(None, ge=0, le=1e8)
    thickness_m: float = Field(0.2, gt=0, le=10)

    @model_validator(mode="before")
    @classmethod
    def _by_name(cls, data: Any) -> Any:
        data = {"material": data} if isinstance(data, str) else data
        if isinstance(data, dict) and isinstance(written := data.get("material"), str):
            name = "_".join(written.lower().replace("-", " ").split()).removeprefix("itu_")
            if name not in MATERIALS:
                raise ValueError(f"unknown material; {suggestion(name, MATERIALS)}")
            return data | {"material": name}
        return data

    @model_validator(mode="after")
    def _is_one_material(self) -> Self:
        constants = (self.permittivity, self.conductivity_s_m)
        if constants.count(None) != (2 if self.material else 0):
            raise ValueError("give either material, or both permittivity and conductivity_s_m")
        return self

    def complex_permittivity(self, frequency_mhz: float) -> complex:
        """Relative to vacuum. Loss makes the imaginary part negative."""
        stated = (self.permittivity or 1, 0, self.conductivity_s_m or 0, 0)
        a, b, c, d = MATERIALS[self.material] if self.material else stated
        ghz = frequency_mhz / 1e3
        return complex(a * ghz**b, -c * ghz**d / (2e9 * np.pi * ghz * _VACUUM_PERMITTIVITY_F_M))


class Box(Section):
    """`walls` stands for every surface that isn't named. Sides are as seen along +x."""

    min_m: Point
    max_m: Point
    walls: Slab = Slab(material="concrete")
    back: Slab | None = None
    front: Slab | None = None
    right: Slab | None = None
    left: Slab | None = None
    floor: Slab | None = None
    ceiling: Slab | None = None
    reflections: int = Field(3, ge=0, le=6)
    polarisation: Literal["vertical", "horizontal"] = "vertical"
    coupling_db: float | None = Field(None, ge=-100, le=-6)

    @model_validator(mode="after")
    def _is_not_empty(self) -> Self:
        if any(low >= high for low, high in zip(self.min_m, self.max_m, strict=True)):
            raise ValueError("min_m must be below max_m in each of x, y and z")
        return self

    def surfaces(self, axis: int) -> tuple[Slab, Slab]:
        """The two across an axis, the lower first."""
        pairs = (self.back, self.front), (self.right, self.left), (self.floor, self.ceiling)
        low, high = pairs[axis]
        return low or self.walls, high or self.walls

    def contains(self, points: Floats) -> Bools:
        return np.asarray(((points >= self.min_m) & (points <= self.max_m)).all(axis=-1))
