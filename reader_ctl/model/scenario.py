"""The scenario: the array, the tags' kind, the users and the region. Its keys are the file's."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, Field, field_validator, model_validator

from reader_ctl.errors import InputError
from reader_ctl.model.array import MAX_ELEMENTS as MAX_ELEMENTS
from reader_ctl.model.array import AnalogStates as AnalogStates
from reader_ctl.model.array import AntennaArray as AntennaArray
from reader_ctl.model.array import Degrees, Polarisation
from reader_ctl.model.box import Box, Metres
from reader_ctl.model.channel_table import SAME_FREQUENCY_MHZ, SAME_PLACE_M, ChannelTable
from reader_ctl.model.region import Region as Region
from reader_ctl.model.section import Section, optional_key
from reader_ctl.model.sounding import Sounding
from reader_ctl.model.tag_axis import Axis, as_axis
from reader_ctl.model.units import BOLTZMANN_J_K, Floats, from_db
from reader_ctl.model.validation import validate

MAX_USERS = 16

NoiseFigure = Annotated[float, Field(ge=0, le=60)]


class Channel(Section):
    model: Literal["plane", "spherical", "room", "file"] = "plane"
    room: Box | None = None
    file: ChannelTable | None = None

    @model_validator(mode="after")
    def _has_its_own_table(self) -> Self:
        for key in _CHANNEL_TABLES:
            if (self.model == key) != (getattr(self, key) is not None):
                raise ValueError(f'model = "{key}" and channel.{key} go together: give both')
        return self

    @property
    def is_free_space(self) -> bool:
        return self.model in ("plane", "spherical")


_CHANNEL_TABLES = [key for key in Channel.model_fields if key != "model"]


class Noise(Section):
    temperature_k: float = Field(290, ge=1, le=10_000)
    bandwidth_mhz: float = Field(ge=0.001, le=10_000)

    def power_w(self, noise_figure_db: float) -> float:
        thermal_w = BOLTZMANN_J_K * self.temperature_k * self.bandwidth_mhz * 1e6
        return thermal_w * from_db(noise_figure_db)


class TagModel(Section):
    """`orientation` is a dipole's axis, "random", or "matched": isotropic and co-polarised."""

    model: Literal["sinr", "envelope"] = "envelope"
    min_sir_db: float = Field(15, ge=-20, le=100)
    sensitivity_dbm: float = Field(ge=-100, le=20)
    noise_figure_db: NoiseFigure = 0
    backscatter_efficiency: float = Field(gt=0, le=1)
    orientation: Literal["matched", "random"] | Axis = optional_key("matched")

    @field_validator("orientation", mode="before")
    @classmethod
    def _is_a_kind_or_an_axis(cls, value: Any) -> Any:
        if isinstance(value, str) and value.strip().lower() in ("matched", "random"):
            return value.strip().lower()
        try:
            return as_axis(value)
        except ValueError as error:
            raise ValueError(
                'expected "matched", "random", or the axis of fixed tags: "x", "y", "z" or a '
                "direction such as [0, 1, 1]"
            ) from error


class Reader(Section):
    """Without `min_sinr_db`, the paper's rule holds: an SINR of the sensitivity over the noise."""

    sensitivity_dbm: float = Field(ge=-160, le=0)
    min_sinr_db: float | None = optional_key(None, ge=-30, le=100)
    noise_figure_db: NoiseFigure = 7
    combiner: Literal["mrc", "transmit"] = "mrc"


class User(Section):
    range_m: float = Field(gt=0, le=1000)
    angle_deg: Degrees
    z_m: Metres = 0
    sinr_db: float = Field(ge=-30, le=100)
    noise_figure_db: NoiseFigure = 7
    cancellation_db: float = optional_key(0, ge=0, le=100)

    @property
    def point(self) -> Floats:
        angle = np.radians(self.angle_deg)
        return np.array([self.range_m * np.sin(angle), -self.range_m * np.cos(angle), self.z_m])


class Errors(Section):
    """Standard deviations of each element's Gaussian gain and phase error."""

    phase_deg: float = Field(0, ge=0, le=360)
    gain_db: float = Field(0, ge=0, le=20)

    @property
    def present(self) -> bool:
        return self.phase_deg > 0 or self.gain_db > 0


class Scenario(Section):
    array: AntennaArray
    channel: Channel = Channel()
    noise: Noise
    tag: TagModel
    reader: Reader
    users: tuple[User, ...] = Field((), max_length=MAX_USERS)
    region: Region
    errors: Errors = Errors()
    sounding: Sounding | None = None

    def __hash__(self) -> int:
        return hash((self.array, self.channel, self.users, self.region))  # A sounding has a dict.

    @model_validator(mode="after")
    def _lies_in_front(self) -> Self:
        """With every element looking along +x, a place behind them is most likely a slip."""
        if self.array.orientations_deg is not None:
            return self
        remedy = "For antennas that face other ways, give array.orientations_deg"
        if any(x < 0 for x, _ in self.region.polygon_m or ()):
            raise ValueError(
                f"region: polygon_m has a corner behind the array: x must not be negative. {remedy}"
            )
        angles = {f"users[{u}].angle_deg": user.angle_deg for u, user in enumerate(self.users)}
        angles["region.min_angle_deg"] = self.region.min_angle_deg
        angles["region.max_angle_deg"] = self.region.max_angle_deg
        for key, angle_deg in angles.items():
            if not 0 <= angle_deg <= 180:
                raise ValueError(
                    f"{key}: {angle_deg:g} is behind the array, whose angles run from 0 to 180. "
                    + remedy
                )
        return self

    @model_validator(mode="after")
    def _fits_its_box(self) -> Self:
        if box := self.channel.room:
            places = {f"element {m}": point for m, point in enumerate(self.array.element_points)}
            places |= {f"users[{u}]": user.point for u, user in enumerate(self.users)}
            for name, point in places.items():
                if not box.contains(point):
                    raise ValueError(
                        f"{name}, at {spoken_point(point)}, is outside the room. Its corners are "
                        "measured from the array's origin, so a floor below that has a negative z"
                    )
        return self

    @model_validator(mode="after")
    def _fits_its_channel_file(self) -> Self:
        if table := self.channel.file:
            self._check_made_for("channel file", table.frequency_mhz, table.elements)
            for u, user in enumerate(self.users):
                apart_m = np.linalg.norm(table.users.points - user.point, axis=1)
                if not (apart_m <= SAME_PLACE_M).any():
                    known = "; ".join(
                        f"range_m = {math.hypot(x, y):.3f}, "
                        f"angle_deg = {math.degrees(math.atan2(x, -y)):.3f}, z_m = {z:.3f}"
                        for x, y, z in table.users.points
                    )
                    raise ValueError(
                        f"users[{u}]: the channel file has no user within 1 cm of this one. "
                        + (f"Its users start at: {known}" if known else "It has no users")
                    )
        return self

    @model_validator(mode="after")
    def _fits_its_sounding(self) -> Self:
        if self.sounding:
            users, elements = self.sounding.comm.shape
            self._check_made_for("sounding", self.sounding.frequency_mhz, elements)
            if users != len(self.users):
                raise ValueError(
                    f"the number of users is {users} in the sounding but {len(self.users)} in the "
                    "scenario; sound again"
                )
        return self

    def _check_made_for(self, what: str, frequency_mhz: float, elements: int) -> None:
        if elements != self.array.elements:
            raise ValueError(
                f"the {what} is for {elements} elements, and the array has {self.array.elements}"
            )
        if abs(frequency_mhz - self.array.frequency_mhz) > SAME_FREQUENCY_MHZ:
            raise ValueError(
                f"the {what} is for {frequency_mhz:.7g} MHz, and does not hold at "
                f"{self.array.frequency_mhz:.7g} MHz; make one for that frequency"
            )

    @model_validator(mode="after")
    def _has_one_polarisation(self) -> Self:
        box = self.channel.room
        if box and box.polarisation == "horizontal" and self.polarisation != "horizontal":
            raise ValueError(
                "array.polarisation and the room's polarisation differ; remove the room's"
            )
        return self

    @property
    def polarisation(self) -> Polarisation:
        """That of the array's antennas, which a box room may also state."""
        box = self.channel.room
        return self.array.polarisation or (box.polarisation if box else "vertical")

    @property
    def file_format(self) -> int:
        """The oldest codebook format that can hold this scenario."""
        if (
            self.reader.min_sinr_db is not None
            or self.tag.orientation != "matched"
            or self.array.polarisation
            or any(user.cancellation_db for user in self.users)
        ):
            return 3
        is_volume = isinstance(self.region.z_m, tuple)
        newer = self.sounding or self.array.orientations_deg or is_volume
        return 2 if newer or not self.channel.is_free_space else 1

    def changed(self, **sections: Any) -> "Scenario":
        """A validated copy, as in `changed(array={"elements": 4}, users=[])`.

        The copy keeps a sounding only while the antennas and the frequency stay as they are, and
        no user has a new place.

        Args:
            **sections: For each table, the keys to replace. `users` is a whole list, or changes by
                number, as in `users={0: {"sinr_db": 15}}`.
        """
        data = self.model_dump(exclude={"sounding"})
        for name, value in sections.items():
            if isinstance(value, BaseModel):
                value = value.model_dump()
            elif name == "users" and isinstance(value, dict):
                value = _changed_users(data["users"], value)
            elif isinstance(value, dict):
                if name == "channel" and "model" in value:
                    data[name] |= {key: None for key in _CHANNEL_TABLES if key != value["model"]}
                value = data.get(name, {}) | value
            data[name] = value
        copy = validate(Scenario, data, "the changed scenario")
        if copy.region.polygon_m != self.region.polygon_m:
            copy.region.check_polygon("the changed scenario")
        if "sounding" in sections:
            return copy
        return copy.with_sounding(self._sounding_for(copy))

    def with_sounding(self, sounding: Sounding | None) -> "Scenario":
        """A copy with this sounding, or with the users' channels as modelled if it is None.

        Unlike `changed(sounding=...)`, it doesn't check that the sounding fits the scenario.

        Args:
            sounding: The users' measured channels.
        """
        return self.model_copy(update={"sounding": sounding})

    def _sounding_for(self, other: "Scenario") -> Sounding | None:
        if self.sounding is None:
            return None
        drive = {"power_dbm", "element_power_dbm", "max_eirp_dbm", "analog"}
        if self.array.model_dump(exclude=drive) != other.array.model_dump(exclude=drive):
            return None
        sounded = [tuple(user.point) for user in self.users]
        places = [tuple(user.point) for user in other.users]
        if places == sounded:
            return self.sounding
        if not places or any(sounded.count(place) != 1 for place in places):
            return None
        rows = [sounded.index(place) for place in places]
        by_user = self.sounding.model_dump(
            include={"channels", "sensing_channels", "error_db"}, exclude_none=True
        )
        kept = {key: tuple(values[row] for row in rows) for key, values in by_user.items()}
        return self.sounding.model_copy(update=kept)

    def at_frequency(self, frequency_mhz: float) -> "Scenario":
        """The same hardware on another channel: the elements stay where they are.

        There a sounding is dropped, and a channel file is refused.

        Args:
            frequency_mhz: The other channel's frequency.
        """
        spacing = self.array.spacing_wavelengths * (frequency_mhz / self.array.frequency_mhz)
        array = {"frequency_mhz": frequency_mhz, "spacing_wavelengths": spacing}
        sounding = self.sounding
        if sounding and abs(frequency_mhz - sounding.frequency_mhz) > SAME_FREQUENCY_MHZ:
            sounding = None
        return self.changed(array=array, sounding=sounding)


def unsounded(scenario: Scenario) -> Scenario:
    """With the users' channels as modelled."""
    return scenario.with_sounding(None)


def _changed_users(users: tuple[dict[str, Any], ...], changes: dict[Any, Any]) -> list[Any]:
    for index, keys in changes.items():
        if isinstance(index, str) or not isinstance(keys, dict):
            raise InputError(
                'users: give a list of all users, or changes by number, as in {0: {"sinr_db": 15}}'
            )
        if index not in range(len(users)):
            raise InputError(f"users: there is no user {index}; the {len(users)} count from 0")
    return [user | changes.get(index, {}) for index, user in enumerate(users)]


def spoken_point(point: Floats) -> str:
    return "x = {:.3f}, y = {:.3f}, z = {:.3f} m".format(*(point.round(3) + 0.0))
