"""A jurisdiction's transmit limits, as its region file and the rig file state them."""

from typing import Annotated, Any

from pydantic import Field, field_validator

from reader_ctl.errors import InputError
from reader_ctl.files.documents import read_toml, validate
from reader_ctl.files.profiles import FIRMWARE_CONFIGS, shipped
from reader_ctl.model.section import Section

ELSEWHERE = 'work under region "shielded" or "licensed"'


class Hopping(Section):
    channels: int
    max_channel_s: float
    window_s: float
    min_spacing_khz: float = 25


class LowPowerHopping(Section):
    """Fewer channels will do for a rig file that holds itself to this power."""

    max_conducted_dbm: float
    channels: int
    window_s: float


class Rest(Section):
    max_on_s: float
    min_off_s: float


class GainBackoff(Section):
    above_dbi: float
    db_of_gain_per_db: float


class Beamwidth(Section):
    above_erp_w: float
    max_deg: float


class Mask(Section):
    """Corners of (offset from the carrier in kHz, ERP in dBm), joined by straight lines."""

    resolution_khz: float
    erp_dbm: tuple[tuple[float, float], ...]


class StatedLimits(Section):
    """The `[limits]` table of a rig file. Its figures can only tighten the jurisdiction's.

    Attributes:
        element_gain_dbi: Of the antennas really fitted. It counts where a scenario assumes less.
        bandwidth_khz: The signal's 20 dB bandwidth, for a driver that doesn't state it.
        reader_channels_mhz: A hopping reader's channels, for a driver that doesn't state them.
    """

    region: str
    max_conducted_dbm: float | None = Field(None, le=80)
    max_eirp_dbm: float | None = Field(None, le=110)
    band_mhz: tuple[float, float] | None = None
    element_gain_dbi: float | None = Field(None, ge=-30, le=30)
    bandwidth_khz: float | None = Field(None, ge=25, le=100_000)
    reader_channels_mhz: tuple[Annotated[float, Field(ge=10, le=100_000)], ...] = Field(
        (), max_length=1000
    )

    @field_validator("band_mhz")
    @classmethod
    def _rises(cls, band: tuple[float, float] | None) -> tuple[float, float] | None:
        if band and band[0] > band[1]:
            raise ValueError("give the lower edge first")
        return band


class Limits(StatedLimits):
    channels_mhz: tuple[float, ...] = ()
    hopping: Hopping | None = None
    low_power_hopping: LowPowerHopping | None = None
    rest: Rest | None = None
    gain_backoff: GainBackoff | None = None
    beamwidths: tuple[Beamwidth, ...] = ()
    max_bandwidth_khz: float | None = None
    mask: Mask | None = None

    @property
    def applies_to_peaks(self) -> bool:
        """47 CFR 15.247(b) limits a hopping system's peak power, and not its mean."""
        return self.hopping is not None


def resolve_limits(stated: StatedLimits, source: object) -> Limits:
    try:
        profile = shipped(FIRMWARE_CONFIGS / "regions", stated.region.strip())
    except InputError as error:
        raise InputError(f"{source}: limits.region: {error}") from error
    law = read_toml(profile)
    merged: dict[str, Any] = law | stated.model_dump(exclude_none=True)
    for key in {"max_conducted_dbm", "max_eirp_dbm"} & law.keys():
        merged[key] = min(merged[key], law[key])
    if "band_mhz" in law:
        (low, high), (lowest, highest) = merged["band_mhz"], law["band_mhz"]
        if low > highest or high < lowest:
            raise InputError(
                f"{source}: limits.band_mhz: lies outside {profile.stem}, which allows "
                f"{lowest:g} to {highest:g} MHz"
            )
        merged["band_mhz"] = max(low, lowest), min(high, highest)
    if not merged.keys() & {"max_conducted_dbm", "max_eirp_dbm"}:
        raise InputError(
            f"{source}: limits: region {profile.stem} has no figures of its own; "
            "state max_conducted_dbm, max_eirp_dbm or both"
        )
    relief = law.get("low_power_hopping")
    if relief and merged["max_conducted_dbm"] <= relief["max_conducted_dbm"]:
        merged["hopping"] |= {key: relief[key] for key in ("channels", "window_s")}
        del merged["low_power_hopping"]
    return validate(Limits, merged | {"region": profile.stem}, profile)
