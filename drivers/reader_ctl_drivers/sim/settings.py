"""The simulator's table in a rig file, and that of its room."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from reader_ctl.gen2.link import Link
from reader_ctl.model.box import Box
from reader_ctl.model.frame import PILOT_SHARE
from reader_ctl.model.scenario import Channel, Errors
from reader_ctl.model.section import Section
from reader_ctl.model.units import to_db
from reader_ctl_drivers.sim.walks import MAX_WALKERS, Person, UserWalk

Loss = Annotated[float, Field(ge=-30, le=100)]


class TrueChannel(Channel):
    """A scenario's `[channel]` table, whose file is yet to be read."""

    file: str | None = None  # type: ignore[assignment]


class Ground(Section):
    """A plane below the array that reflects a fixed share of the amplitude, on top of any room."""

    depth_m: float = Field(gt=0, le=100)
    reflection: float = Field(-0.5, ge=-1, le=1)


class RoomSettings(Section):
    """How the room differs from the scenario. With no keys it differs only by the drawn errors."""

    seed: int | None = Field(None, ge=0)
    channel: TrueChannel | None = None
    box: Box | None = None
    channel_file: str | None = None
    people: tuple[Person, ...] = Field((), max_length=MAX_WALKERS)
    walks: tuple[UserWalk, ...] = Field((), max_length=MAX_WALKERS)
    errors: Errors | None = None
    ground: Ground | None = None
    fading_k_db: float | None = Field(None, ge=-30, le=100)
    loss_db: Loss = 0
    dead_elements: tuple[Annotated[int, Field(ge=0)], ...] = ()
    mirrored: bool = False
    detuned_db: dict[str, Loss] = {}  # noqa: RUF012
    detuning_spread_db: float = Field(0, ge=0, le=30)
    rssi_spread_db: float = Field(0, ge=0, le=30)
    stray_tags: int = Field(0, ge=0, le=10_000)
    rssi_noise_db: float = Field(0.5, ge=0, le=30)
    phase_noise_deg: float = Field(3, ge=0, le=360)
    rssi_db_per_db: float = Field(1, ge=0.1, le=1)
    sounding_error_db: float = Field(-40, ge=-200, le=0)

    @model_validator(mode="before")
    @classmethod
    def _floor_is_ground(cls, keys: Any) -> Any:
        """Its older name, which a box uses for one of its own surfaces."""
        if isinstance(keys, dict) and "ground" not in keys:
            return {"ground" if key == "floor" else key: value for key, value in keys.items()}
        return keys

    @field_validator("channel", mode="before")
    @classmethod
    def _by_model(cls, channel: Any) -> Any:
        return {"model": channel} if isinstance(channel, str) else channel

    @model_validator(mode="after")
    def _is_one_room(self) -> Self:
        if [self.channel, self.box, self.channel_file].count(None) < 2:
            raise ValueError("give only one of channel, box and channel_file")
        return self

    @property
    def true_channel(self) -> TrueChannel | None:
        """`box` and `channel_file` are short for its two tables. None leaves the scenario's."""
        if self.box:
            return TrueChannel(model="room", room=self.box)
        if self.channel_file is not None:
            return TrueChannel(model="file", file=self.channel_file)
        return self.channel


class SimSettings(Section):
    session: int = Field(0, ge=0, le=3)
    target: Literal["single", "dual"] = "dual"
    initial_q: int = Field(4, ge=0, le=15)
    tari_us: float = 25
    blf_khz: float = Field(250, gt=0)
    miller: int = 4
    real_time: bool = False
    probe: Literal["amplitude", "sinr"] = "amplitude"
    pilots: bool = True
    pilot_error_db: float = Field(-35, ge=-200, le=-3)
    pilot_interval_ms: float = Field(10, ge=0.5, le=10_000)
    pilot_power_db: float = Field(float(to_db(PILOT_SHARE)), ge=-60, le=-3)
    latency_ms: float = Field(20, ge=0, le=10_000)
    comm_errors: Errors | None = None
    room: RoomSettings = RoomSettings()

    @model_validator(mode="after")
    def _is_gen2(self) -> Self:
        self.link()
        return self

    def link(self) -> Link:
        return Link.quickest(self.tari_us * 1e-6, self.blf_khz * 1e3, self.miller, 2)
