"""A region's transmit limits, and the check of a codebook against them."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from pydantic import Field

from reader_ctl.errors import InputError
from reader_ctl.files.documents import read_toml, validate
from reader_ctl.files.profiles import FIRMWARE_CONFIGS, shipped
from reader_ctl.model.beams import Beams
from reader_ctl.model.front_end import peak_eirp_w, radiated_w
from reader_ctl.model.geometry import polar_points, steering
from reader_ctl.model.scenario import Array
from reader_ctl.model.section import Section
from reader_ctl.model.units import Floats, from_db, to_db

DIPOLE_GAIN = 1.64
_SLACK_DB = 1e-6


class Hopping(Section):
    channels: int
    max_channel_s: float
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
    """The `[limits]` table of a rig file. Its figures can only tighten the region's.

    `element_gain_dbi` is the gain of the antennas really fitted; it counts where a scenario
    assumes less.
    """

    region: str
    max_conducted_dbm: float | None = Field(None, le=80)
    max_eirp_dbm: float | None = Field(None, le=110)
    band_mhz: tuple[float, float] | None = None
    element_gain_dbi: float | None = Field(None, ge=-30, le=30)


class Limits(StatedLimits):
    channels_mhz: tuple[float, ...] = ()
    hopping: Hopping | None = None
    rest: Rest | None = None
    gain_backoff: GainBackoff | None = None
    beamwidths: tuple[Beamwidth, ...] = ()
    max_bandwidth_khz: float | None = None
    mask: Mask | None = None


def resolve_limits(stated: StatedLimits, source: object) -> Limits:
    try:
        profile = shipped(FIRMWARE_CONFIGS / "regions", stated.region.strip())
    except InputError as error:
        raise InputError(f"{source}: limits.region: {error}") from error
    region = read_toml(profile)
    merged: dict[str, Any] = region | stated.model_dump(exclude_none=True)
    for key in {"max_conducted_dbm", "max_eirp_dbm"} & region.keys():
        merged[key] = min(merged[key], region[key])
    if "band_mhz" in region:
        (low, high), (region_low, region_high) = merged["band_mhz"], region["band_mhz"]
        merged["band_mhz"] = max(low, region_low), min(high, region_high)
    if not merged.keys() & {"max_conducted_dbm", "max_eirp_dbm"}:
        raise InputError(
            f"{source}: limits: region {profile.stem} has no figures of its own; "
            "state max_conducted_dbm, max_eirp_dbm or both"
        )
    return validate(Limits, merged | {"region": profile.stem}, profile)


def eirp_w(limits: Limits, array: Array, beams: Beams) -> Floats:
    """(N,) in each codeword's strongest direction, with the antennas that are really fitted."""
    fitted_dbi = (
        array.element_gain_dbi if limits.element_gain_dbi is None else limits.element_gain_dbi
    )
    return peak_eirp_w(array, beams) * from_db(max(fitted_dbi - array.element_gain_dbi, 0))


def _levels(limits: Limits, array: Array, beams: Beams) -> dict[str, tuple[Floats, Floats]]:
    """Each codeword's level and what it is allowed, in dBm, conducted and as EIRP."""
    conducted_dbm = to_db(beams.total_power_w) + 30
    eirp_dbm = to_db(eirp_w(limits, array, beams)) + 30
    max_conducted_dbm, max_eirp_dbm = (
        np.full(len(beams), np.inf if cap is None else cap)
        for cap in (limits.max_conducted_dbm, limits.max_eirp_dbm)
    )
    if backoff := limits.gain_backoff:
        excess_gain_db = np.maximum(eirp_dbm - conducted_dbm - backoff.above_dbi, 0)
        max_conducted_dbm -= excess_gain_db / backoff.db_of_gain_per_db
    return {"conducted": (conducted_dbm, max_conducted_dbm), "EIRP": (eirp_dbm, max_eirp_dbm)}


def within_levels(limits: Limits, array: Array, beams: Beams) -> Beams:
    """`beams`, with each codeword that is over a limit turned down to it."""
    levels = _levels(limits, array, beams)
    spare_db = np.min([cap - dbm for dbm, cap in levels.values()], axis=0)
    for rule, codeword, erp_w, _ in _too_wide(limits, array, beams, levels["EIRP"][0]):
        spare_db[codeword] = min(spare_db[codeword], to_db(rule.above_erp_w / erp_w) - _SLACK_DB)
    return beams.scaled(from_db(np.minimum(spare_db, 0)))


def check_beams(limits: Limits, array: Array, beams: Beams) -> None:
    """Refuse beams that break the limits at the array's frequency."""
    _check_frequency(limits, array.frequency_mhz)
    if not np.isfinite(beams.total_power_w).all():  # It would slip through every comparison.
        raise InputError("a codeword's power is not a finite number")
    levels = _levels(limits, array, beams)
    _check_level(limits, "conducted", *levels["conducted"], "power_dbm")
    _check_level(limits, "EIRP", *levels["EIRP"], "max_eirp_dbm")
    for rule, codeword, erp_w, width_deg in _too_wide(limits, array, beams, levels["EIRP"][0]):
        raise InputError(
            f"codeword {codeword} is {width_deg:.0f}° wide at {erp_w:.2f} W ERP, and "
            f"{limits.region} allows {rule.max_deg:g}° above {rule.above_erp_w:g} W. Design with "
            f"array.max_eirp_dbm = {to_db(rule.above_erp_w * DIPOLE_GAIN) + 29.95:.1f}, "
            "or with the elements' real pattern"
        )


def _too_wide(
    limits: Limits, array: Array, beams: Beams, eirp_dbm: Floats
) -> Iterator[tuple[Beamwidth, int, float, float]]:
    """Each breach of a beamwidth rule: the rule, the codeword, its ERP in W and its degrees."""
    erp_w = from_db(eirp_dbm - 30) / DIPOLE_GAIN
    for rule in limits.beamwidths:
        for codeword in np.flatnonzero(erp_w > rule.above_erp_w).tolist():
            if (width_deg := _beamwidth_deg(array, beams.take([codeword]))) > rule.max_deg:
                yield rule, codeword, float(erp_w[codeword]), width_deg


def _check_frequency(limits: Limits, frequency_mhz: float) -> None:
    allowed = ""
    if limits.band_mhz and not limits.band_mhz[0] <= frequency_mhz <= limits.band_mhz[1]:
        allowed = "{:g} to {:g}".format(*limits.band_mhz)
    if limits.channels_mhz and all(abs(frequency_mhz - c) > 1e-3 for c in limits.channels_mhz):
        allowed = ", ".join(f"{channel:g}" for channel in limits.channels_mhz)
    if allowed:
        raise InputError(
            f"{frequency_mhz:g} MHz is outside {limits.region}, which allows {allowed} MHz. "
            "Design with such an array.frequency_mhz, or name the right region in the rig file"
        )


def _check_level(limits: Limits, kind: str, dbm: Floats, allowed_dbm: Floats, key: str) -> None:
    worst = int(np.argmax(dbm - allowed_dbm))
    excess_db = dbm[worst] - allowed_dbm[worst]
    if excess_db > _SLACK_DB:
        raise InputError(
            f"codeword {worst} would send {dbm[worst]:.2f} dBm {kind}, and {limits.region} allows "
            f"{allowed_dbm[worst]:.2f} dBm. Lower the power by "
            f"{math.ceil(excess_db * 100 - 1e-3) / 100:g} dB with a power offset, or design "
            f"with a lower array.{key}"
        )


def _beamwidth_deg(array: Array, beam: Beams) -> float:
    """Between the half-power points of the strongest lobe, in the horizontal plane."""
    step_deg = 0.25
    pattern = radiated_w(beam, steering(array, polar_points(1, np.arange(0, 360, step_deg))))[0]
    below = np.flatnonzero(np.roll(pattern, -pattern.argmax()) < pattern.max() / 2)
    return 360 - step_deg * float(below[-1] - below[0] + 1) if len(below) else 360
