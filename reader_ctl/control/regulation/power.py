"""Beams against the limits on conducted power, EIRP and beamwidth."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from reader_ctl.control.regulation.limits import Beamwidth, Limits
from reader_ctl.errors import InputError
from reader_ctl.model.beams import Beams, by_codeword
from reader_ctl.model.front_end import peak_eirp_w, peak_element_gain, radiated_w
from reader_ctl.model.geometry import polar_points, steering
from reader_ctl.model.scenario import Array
from reader_ctl.model.units import Floats, from_db, to_db

DIPOLE_GAIN = 1.64

_SLACK_DB = 1e-6
_SIGMAS = 3
_NEPERS_PER_DB = math.log(10) / 20


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """How far the elements may be from ideal: standard deviations, one for all or (M,).

    Attributes:
        phase_deg: None if the phases may be anything.
        passive: A reader's port sets the conducted power, and no error adds to it.
        any_shape: Take each beam to be as wide as one element's.
    """

    gain_db: float | Floats
    phase_deg: float | Floats | None
    passive: bool = False
    any_shape: bool = False


def eirp_w(limits: Limits, array: Array, beams: Beams) -> Floats:
    """(N,) in each codeword's strongest direction, with the antennas that are really fitted."""
    return peak_eirp_w(array, beams) * _unstated_gain(limits, array)


def check_beams(limits: Limits, arrays: Sequence[Array], beams: Beams, slack_db: float = 0) -> None:
    """Refuse beams that break a limit on any of `arrays`: one array, on each of its channels."""
    if not np.isfinite(beams.total_power_w).all():  # It would slip through every comparison.
        raise InputError("a codeword's power is not a finite number")
    beams = beams.scaled(from_db(-slack_db))
    arrays = _that_matter(limits, arrays, beams, Uncertainty(0, 0))
    levels = [_levels(limits, array, beams, None) for array in arrays]
    for kind, key in (("conducted", "power_dbm"), ("EIRP", "max_eirp_dbm")):
        dbm, allowed_dbm = np.array([each[kind] for each in levels]).swapaxes(0, 1)
        worst = np.unravel_index(np.argmax(dbm - allowed_dbm), dbm.shape)
        if (excess_db := dbm[worst] - allowed_dbm[worst]) > _SLACK_DB:
            varies = np.ptp((dbm - allowed_dbm)[:, worst[1]]) > 0.005
            where = f" at {arrays[int(worst[0])].frequency_mhz:g} MHz" if varies else ""
            raise InputError(
                f"codeword {worst[1]} would send {dbm[worst] + slack_db:.2f} dBm {kind}{where}, "
                f"and {limits.region} allows {allowed_dbm[worst]:.2f} dBm. Lower the power by "
                f"{math.ceil((excess_db + slack_db) * 100 - 1e-3) / 100:g} dB with a power "
                f"offset, or design with a lower array.{key}"
            )
    for array, each in zip(arrays, levels, strict=True):
        for rule, codeword, erp_w, width_deg in _too_wide(limits, array, beams, each["EIRP"][0]):
            raise InputError(
                f"codeword {codeword} is {width_deg:.0f}° wide at {erp_w:.2f} W ERP, and "
                f"{limits.region} allows {rule.max_deg:g}° above {rule.above_erp_w:g} W. Design "
                f"with array.max_eirp_dbm = {to_db(rule.above_erp_w * DIPOLE_GAIN) + 29.95:.1f}, "
                "or with the elements' real pattern"
            )


def lawful_share(
    limits: Limits, arrays: Sequence[Array], beams: Beams, errors: Uncertainty | None = None
) -> Floats:
    """(N,) the share of each codeword's power, at most 1, that is lawful in spite of `errors`."""
    spare_db = np.zeros(len(beams))
    shapes = beams
    if errors and errors.any_shape:
        strongest = np.eye(beams.sensing.shape[1], dtype=complex)[beams.element_power_w.argmax(1)]
        shapes = Beams(strongest, beams.comm[:, :0])
    for array in _that_matter(limits, arrays, beams, errors or Uncertainty(0, 0)):
        levels = _levels(limits, array, beams, errors)
        spare_db = np.min([spare_db, *(cap - dbm for dbm, cap in levels.values())], axis=0)
        for rule, codeword, erp_w, _ in _too_wide(limits, array, shapes, levels["EIRP"][0]):
            narrow_db = to_db(rule.above_erp_w / erp_w) - _SLACK_DB
            spare_db[codeword] = min(spare_db[codeword], narrow_db)
    return from_db(spare_db)


def _that_matter(
    limits: Limits, arrays: Sequence[Array], beams: Beams, errors: Uncertainty
) -> Sequence[Array]:
    """All channels are alike for a lone element, and for all in phase if that case decides."""
    if (np.count_nonzero(beams.element_power_w, axis=1) <= 1).all():
        return arrays[:1]
    if len(arrays) == 1 or limits.beamwidths:
        return arrays
    in_phase = _levels(limits, arrays[0], beams, replace(errors, phase_deg=None))
    fits = all((dbm <= allowed_dbm + _SLACK_DB).all() for dbm, allowed_dbm in in_phase.values())
    return arrays[:1] if fits or errors.phase_deg is None else arrays


def _unstated_gain(limits: Limits, array: Array) -> float:
    fitted_dbi = -math.inf if limits.element_gain_dbi is None else limits.element_gain_dbi
    return from_db(max(fitted_dbi - array.element_gain_dbi, 0))


def _levels(
    limits: Limits, array: Array, beams: Beams, errors: Uncertainty | None
) -> dict[str, tuple[Floats, Floats]]:
    """Each codeword's level and what it is allowed, in dBm, conducted and as EIRP."""
    conducted_w, radiated = beams.total_power_w, peak_eirp_w(array, beams)
    if errors:
        radiated = _highest_eirp_w(array, beams, radiated, errors)
        if not errors.passive:
            conducted_w = _highest_sum(beams.element_power_w, 2 * errors.gain_db * _NEPERS_PER_DB)
    conducted_dbm = to_db(conducted_w) + 30
    eirp_dbm = to_db(radiated * _unstated_gain(limits, array)) + 30
    max_conducted_dbm, max_eirp_dbm = (
        np.full(len(beams), np.inf if cap is None else cap)
        for cap in (limits.max_conducted_dbm, limits.max_eirp_dbm)
    )
    if backoff := limits.gain_backoff:
        excess_gain_db = np.maximum(
            eirp_dbm - to_db(beams.total_power_w) - 30 - backoff.above_dbi, 0
        )
        max_conducted_dbm -= excess_gain_db / backoff.db_of_gain_per_db
    return {"conducted": (conducted_dbm, max_conducted_dbm), "EIRP": (eirp_dbm, max_eirp_dbm)}


def _highest_eirp_w(array: Array, beams: Beams, ideal_w: Floats, errors: Uncertainty) -> Floats:
    """The ideal peak and what the errors may add to it, but no more than all elements in phase."""
    weights = by_codeword(beams)
    fields = np.abs(weights) * math.sqrt(peak_element_gain(array))
    gain_spread = errors.gain_db * _NEPERS_PER_DB
    coherent_w = np.asarray((_highest_sum(fields, gain_spread) ** 2).sum(axis=1))
    if errors.phase_deg is None:
        return coherent_w
    spread = np.hypot(np.expm1(_SIGMAS * gain_spread), _SIGMAS * np.radians(errors.phase_deg))
    stray = np.sqrt(((fields * spread) ** 2).sum(axis=(1, 2)))
    return np.asarray(np.minimum((np.sqrt(ideal_w) + stray) ** 2, coherent_w))


def _highest_sum(terms: Floats, spread: float | Floats) -> Floats:
    """What a sum over the last axis seldom exceeds if each term is log-normal (Fenton, 1960)."""
    means = terms * np.exp(np.square(spread) / 2)
    mean = means.sum(axis=-1)
    variance = np.log1p((means**2 * np.expm1(np.square(spread))).sum(-1) / (mean**2).clip(1e-300))
    return np.asarray(mean * np.exp(_SIGMAS * np.sqrt(variance) - variance / 2))


def _too_wide(
    limits: Limits, array: Array, beams: Beams, eirp_dbm: Floats
) -> Iterator[tuple[Beamwidth, int, float, float]]:
    """Each breach of a beamwidth rule: the rule, the codeword, its ERP in W and its degrees."""
    erp_w = from_db(eirp_dbm - 30) / DIPOLE_GAIN
    strong = np.flatnonzero([any(w > r.above_erp_w for r in limits.beamwidths) for w in erp_w])
    if not len(strong):
        return
    step_deg = 0.25
    around = steering(array, polar_points(1, np.arange(0, 360, step_deg)))
    for codeword in strong.tolist():
        # Between the half-power points of the strongest lobe, in the horizontal plane.
        pattern = radiated_w(beams.take([codeword]), around)[0]
        below = np.flatnonzero(np.roll(pattern, -pattern.argmax()) < pattern.max() / 2)
        width_deg = 360 - step_deg * float(below[-1] - below[0] + 1) if len(below) else 360
        for rule in limits.beamwidths:
            if erp_w[codeword] > rule.above_erp_w and width_deg > rule.max_deg:
                yield rule, codeword, float(erp_w[codeword]), width_deg
