"""The scenario: the array, the tags' kind, the users and the region. Its keys are the file's."""

import math
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from reader_ctl.model.section import Section
from reader_ctl.model.sounding import Sounding
from reader_ctl.model.units import BOLTZMANN_J_K, LIGHT_SPEED_M_S, from_db

MAX_ELEMENTS = 64
MAX_USERS = 16

Metres = Annotated[float, Field(ge=-1000, le=1000)]
Degrees = Annotated[float, Field(ge=0, le=180)]
NoiseFigure = Annotated[float, Field(ge=0, le=60)]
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


class Array(Section):
    elements: int = Field(ge=1, le=MAX_ELEMENTS)
    rows: int = Field(1, ge=1)
    spacing_wavelengths: float = Field(0.5, gt=0, le=100)
    positions_m: tuple[tuple[Metres, Metres, Metres], ...] | None = None
    frequency_mhz: float = Field(ge=10, le=100_000)
    element_gain_dbi: float = Field(0, ge=-30, le=30)
    pattern: Literal["isotropic", "cosine", "table"] = "isotropic"
    pattern_exponent: float = Field(1, gt=0, le=50)
    pattern_table: tuple[tuple[float, float], ...] | None = Field(None, max_length=3601)
    power_dbm: TransmitDbm
    element_power_dbm: TransmitDbm | None = None
    max_eirp_dbm: TransmitDbm | None = None
    analog: AnalogStates | None = None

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


class Channel(Section):
    model: Literal["plane", "spherical"] = "plane"


class Noise(Section):
    temperature_k: float = Field(290, ge=1, le=10_000)
    bandwidth_mhz: float = Field(ge=0.001, le=10_000)

    def power_w(self, noise_figure_db: float) -> float:
        thermal_w = BOLTZMANN_J_K * self.temperature_k * self.bandwidth_mhz * 1e6
        return thermal_w * from_db(noise_figure_db)


class TagModel(Section):
    model: Literal["sinr", "envelope"] = "envelope"
    min_sir_db: float = Field(15, ge=-20, le=100)
    sensitivity_dbm: float = Field(ge=-100, le=20)
    noise_figure_db: NoiseFigure = 0
    backscatter_efficiency: float = Field(gt=0, le=1)


class Reader(Section):
    sensitivity_dbm: float = Field(ge=-160, le=0)
    noise_figure_db: NoiseFigure = 7
    combiner: Literal["mrc", "transmit"] = "mrc"


class User(Section):
    range_m: float = Field(gt=0, le=1000)
    angle_deg: Degrees
    z_m: Metres = 0
    sinr_db: float = Field(ge=-30, le=100)
    noise_figure_db: NoiseFigure = 7


class Region(Section):
    """Where tags may be: a span of range and angle, cut down to a polygon if one is given."""

    min_range_m: float = Field(0, ge=0)
    max_range_m: float = Field(gt=0, le=1500)
    min_angle_deg: Degrees = 0
    max_angle_deg: Degrees = 180
    polygon_m: tuple[tuple[Metres, Metres], ...] | None = Field(None, min_length=3, max_length=200)
    z_m: Metres = 0
    user_keepout_m: float = Field(0, ge=0)
    weighting: Literal["polar", "area"] = "polar"

    @model_validator(mode="before")
    @classmethod
    def _span_the_polygon(cls, data: Any) -> Any:
        try:
            corners = [(float(x), float(y)) for x, y in data["polygon_m"]]
            angles = [math.degrees(math.atan2(abs(x), -y)) for x, y in corners if x or y]
            span = {
                "max_range_m": max(math.hypot(x, y) for x, y in corners),
                "min_angle_deg": min(angles),
                "max_angle_deg": max(angles),
            }
        except (KeyError, TypeError, ValueError):
            return data  # No polygon, or one that the field's own check will describe.
        return span | data

    @model_validator(mode="after")
    def _is_not_empty(self) -> Self:
        if self.min_range_m >= self.max_range_m:
            raise ValueError("min_range_m must be below max_range_m")
        if self.min_angle_deg >= self.max_angle_deg:
            raise ValueError("min_angle_deg must be below max_angle_deg")
        if self.polygon_m and any(x < 0 for x, _ in self.polygon_m):
            raise ValueError("polygon_m has a corner behind the array: x must not be negative")
        return self


class Errors(Section):
    """Standard deviations of each element's Gaussian gain and phase error."""

    phase_deg: float = Field(0, ge=0, le=360)
    gain_db: float = Field(0, ge=0, le=20)

    @property
    def present(self) -> bool:
        return self.phase_deg > 0 or self.gain_db > 0


class Scenario(Section):
    array: Array
    channel: Channel = Channel()
    noise: Noise
    tag: TagModel
    reader: Reader
    users: tuple[User, ...] = Field((), max_length=MAX_USERS)
    region: Region
    errors: Errors = Errors()
    sounding: Sounding | None = None

    def changed(self, **sections: Any) -> "Scenario":
        """A validated copy, as in `changed(array={"elements": 4}, users=[])`."""
        data = self.model_dump()
        for name, value in sections.items():
            data[name] = data.get(name, {}) | value if isinstance(value, dict) else value
        return Scenario.model_validate(data)

    def at_frequency(self, frequency_mhz: float) -> "Scenario":
        """The same hardware on another channel: the elements stay where they are."""
        spacing = self.array.spacing_wavelengths * (frequency_mhz / self.array.frequency_mhz)
        return self.changed(array={"frequency_mhz": frequency_mhz, "spacing_wavelengths": spacing})
