"""A scenario's `[array]`: the antennas, their power limits, and an analog board's states."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from reader_ctl.model.box import Point
from reader_ctl.model.section import Section, optional_key
from reader_ctl.model.units import LIGHT_SPEED_M_S, Floats

MAX_ELEMENTS = 64

Polarisation = Literal["vertical", "horizontal", "rhcp", "lhcp"]
Degrees = Annotated[float, Field(ge=-180, le=360)]
Tilt = Annotated[float, Field(ge=-90, le=90)]
TransmitDbm = Annotated[float, Field(ge=-60, le=80)]
StateTable = Annotated[
    tuple[tuple[Annotated[float, Field(ge=-120, le=60)], float], ...],
    Field(min_length=1, max_length=1024),
]


class AnalogStates(Section):
    """What one channel of an analog board can do: ideal steps, or measured tables.

    A table has one (gain in dB, phase in degrees) row per state, in the order of its codes.
    """

    phase_bits: int = Field(8, ge=1, le=10)
    attenuation_step_db: float = Field(0.25, ge=0.1, le=30)
    max_attenuation_db: float = Field(31.75, ge=0, le=100)
    phase_states: StateTable | None = None
    attenuation_states: StateTable | None = None


class AntennaArray(Section):
    """`orientations_deg` has each element's boresight: its angle, and its tilt above level."""

    elements: int = Field(ge=1, le=MAX_ELEMENTS)
    rows: int = Field(1, ge=1)
    spacing_wavelengths: float = Field(0.5, gt=0, le=100)
    positions_m: tuple[Point, ...] | None = None
    orientations_deg: tuple[tuple[Degrees, Tilt], ...] | None = None
    frequency_mhz: float = Field(ge=10, le=100_000)
    element_gain_dbi: float = Field(0, ge=-30, le=30)
    pattern: Literal["isotropic", "cosine", "table"] = "isotropic"
    pattern_exponent: float = Field(1, gt=0, le=50)
    pattern_table: tuple[tuple[float, float], ...] | None = Field(None, max_length=3601)
    polarisation: Polarisation | None = optional_key(None)
    power_dbm: TransmitDbm
    element_power_dbm: TransmitDbm | None = None
    max_eirp_dbm: TransmitDbm | None = None
    analog: AnalogStates | None = None

    @field_validator("orientations_deg", mode="before")
    @classmethod
    def _level_unless_tilted(cls, value: Any) -> Any:
        if not isinstance(value, list | tuple | np.ndarray):
            return value
        return [(entry, 0) if np.isscalar(entry) else entry for entry in value]

    @field_validator("polarisation", mode="before")
    @classmethod
    def _circular_is_right_handed(cls, value: Any) -> Any:
        return "rhcp" if isinstance(value, str) and value.strip().lower() == "circular" else value

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.elements % self.rows:
            raise ValueError(f"{self.elements} elements do not fill {self.rows} equal rows")
        if self.positions_m is not None:
            if len(self.positions_m) != self.elements:
                raise ValueError(
                    f"positions_m lists {len(self.positions_m)} places for {self.elements} elements"
                )
            if len(set(self.positions_m)) != self.elements:
                raise ValueError("positions_m puts two elements in one place")
        if self.orientations_deg is not None and len(self.orientations_deg) != self.elements:
            raise ValueError(
                f"orientations_deg lists {len(self.orientations_deg)} directions for "
                f"{self.elements} elements"
            )
        if (self.pattern == "table") != (self.pattern_table is not None):
            raise ValueError('pattern = "table" and pattern_table go together: give both')
        if self.pattern_table is not None:
            angles = [row[0] for row in self.pattern_table]
            if len(angles) < 2 or any(b <= a for a, b in pairwise(angles)):
                raise ValueError("pattern_table needs two or more rows, in rising order of angle")
            if any(not -200 <= gain_db <= 0 for _, gain_db in self.pattern_table):
                raise ValueError(
                    "pattern_table gains are relative to element_gain_dbi, from -200 to 0 dB"
                )
        return self

    @property
    def wavelength_m(self) -> float:
        return LIGHT_SPEED_M_S / (self.frequency_mhz * 1e6)

    @property
    def element_points(self) -> Floats:
        """(M, 3). Element 0 is at the most negative y of the lowest row."""
        if self.positions_m is not None:
            return np.array(self.positions_m, float)
        columns = self.elements // self.rows
        row, column = np.divmod(np.arange(self.elements), columns)
        grid = np.stack([0 * row, column - (columns - 1) / 2, row - (self.rows - 1) / 2], axis=-1)
        return np.asarray(grid * self.spacing_wavelengths * self.wavelength_m)
