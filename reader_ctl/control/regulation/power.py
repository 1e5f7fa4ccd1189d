"""Beams against the limits on conducted power, EIRP and beamwidth."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from reader_ctl.control.regulation.limits import Beamwidth, Limits
from reader_ctl.errors import InputError
from reader_ctl.model.beams import Beams, by_codeword
from reader_ctl.model.front_end import cap_channels, eirp_response, peak_eirp_w, peak_element_gain
from reader_ctl.model.geometry import polar_points, steering
from reader_ctl.model.scenario import AntennaArray
from reader_ctl.model.units import Complexes, Floats, from_db, power, to_db, watts

DIPOLE_GAIN = 1.64

_SLACK_DB = 1e-6
_LOAD_SLACK = 1e-9
_BEAMWIDTH_STEP_DEG = 0.25
_BLOCK_VALUES = 500_000
"""Directions times codewords that are worked on at once, which bounds the memory."""
_PILOTS_AT_A_PEAK = 1.02
"""In amplitude. The pilots beside the users' frames are 40 dB down, with a crest factor of 2."""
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


def eirp_w(limits: Limits, array: AntennaArray, beams: Beams) -> Floats:
    """(N,) in each codeword's strongest direction, with the antennas that are really fitted."""
    return peak_eirp_w(array, beams) * _unstated_gain(limits, array)


class PowerLimiter:
    """Turns codewords down to a jurisdiction's limits and to those of their scenario.

    Making one is slow, and using it is quick enough for every dwell.

    Args:
        limits: The jurisdiction's, or None for the scenario's alone.
        arrays: The scenario's array, then the same on each other channel that may be used.
        comm_crest: The peak amplitude of a user's signal over its rms amplitude. At 1, which
            stands for a front end that states none, a codeword is judged by its mean power.
        errors: The limits must hold in spite of these.
    """

    def __init__(
        self,
        limits: Limits | None,
        arrays: Sequence[AntennaArray],
        comm_crest: float = 1.0,
        errors: Uncertainty | None = None,
    ) -> None:
        self._errors = errors
        self._power_w = watts(arrays[0].power_dbm)
        self._caps = np.vstack(cap_channels(arrays[0])).T
        self._meters = [_Meter(limits, array, comm_crest) for array in arrays] if limits else []

    def turned_down(self, beams: Beams) -> Beams:
        """Each codeword of `beams` at its own power, or at the most that all limits allow."""
        weights = by_codeword(beams)
        load = power(weights).sum(axis=(1, 2)) / self._power_w
        if self._caps.size:
            load = np.maximum(load, power(weights @ self._caps).sum(axis=1).max(axis=1))
        share = _lawful_share(self._meters, beams, self._errors)
        if load.max() > 1 + _LOAD_SLACK:
            share = np.minimum(share, (1 - 1e-12) / load.clip(1e-300))
        return beams if share.min() >= 1 else beams.scaled(share)


def lawful_share(
    limits: Limits,
    arrays: Sequence[AntennaArray],
    beams: Beams,
    errors: Uncertainty | None = None,
    comm_crest: float = 1.0,
) -> Floats:
    """(N,) the share of each codeword's power, at most 1, that is lawful in spite of `errors`."""
    return _lawful_share([_Meter(limits, array, comm_crest) for array in arrays], beams, errors)


def check_beams(
    limits: Limits,
    arrays: Sequence[AntennaArray],
    beams: Beams,
    slack_db: float = 0,
    comm_crest: float = 1.0,
) -> None:
    """Refuse beams that break a limit on any of `arrays`: one array, on each of its channels."""
    if not np.isfinite(beams.total_power_w).all():  # It would slip through every comparison.
        raise InputError("a codeword's power is not a finite number")
    beams = beams.scaled(from_db(-slack_db))
    meters = _distinct_channels([_Meter(limits, a, comm_crest) for a in arrays], beams, None)
    levels = [meter.levels(beams, None) for meter in meters]
    peak = "peaks of " if meters[0].reads_peaks and beams.comm.any() else ""
    for kind, key in (("conducted", "power_dbm"), ("EIRP", "max_eirp_dbm")):
        dbm, allowed_dbm = np.array([each[kind] for each in levels]).swapaxes(0, 1)
        worst = np.unravel_index(np.argmax(dbm - allowed_dbm), dbm.shape)
        if (excess_db := dbm[worst] - allowed_dbm[worst]) > _SLACK_DB:
            varies = np.ptp((dbm - allowed_dbm)[:, worst[1]]) > 0.005
            where = f" at {meters[int(worst[0])].array.frequency_mhz:g} MHz" if varies else ""
            raise InputError(
                f"codeword {worst[1]} would send {peak}{dbm[worst] + slack_db:.2f} dBm "
                f"{kind}{where}, and {limits.region} allows {allowed_dbm[worst]:.2f} dBm. Lower "
                f"the power by {math.ceil((excess_db + slack_db) * 100 - 1e-3) / 100:g} dB with "
                f"a power offset, or design with a lower array.{key}"
            )
    for meter, each in zip(meters, levels, strict=True):
        for rule, codeword, erp_w, width_deg in meter.too_wide(beams, each["EIRP"][0]):
            raise InputError(
                f"codeword {codeword} is {width_deg:.0f}° wide at {erp_w:.2f} W ERP, and "
                f"{limits.region} allows {rule.max_deg:g}° above {rule.above_erp_w:g} W. Design "
                f"with array.max_eirp_dbm = {to_db(rule.above_erp_w * DIPOLE_GAIN) + 29.95:.1f}, "
                "or with the elements' real pattern"
            )


class _Meter:
    """Measures codewords on one channel, as the jurisdiction does."""

    def __init__(self, limits: Limits, array: AntennaArray, comm_crest: float) -> None:
        self.limits = limits
        self.array = array
        self.reads_peaks = limits.applies_to_peaks and comm_crest > 1
        self._crest = comm_crest
        self._element_gain = peak_element_gain(array)
        self._unstated_gain = _unstated_gain(limits, array)

    @cached_property
    def _directions(self) -> Complexes:
        return eirp_response(self.array).T

    @cached_property
    def _horizon(self) -> Complexes:
        return steering(self.array, polar_points(1, np.arange(0, 360, _BEAMWIDTH_STEP_DEG))).T

    def levels(self, beams: Beams, errors: Uncertainty | None) -> dict[str, tuple[Floats, Floats]]:
        """Each codeword's level and what it is allowed, in dBm, conducted and as EIRP."""
        limits = self.limits
        weights = by_codeword(beams)
        if self.reads_peaks:
            weights *= _PILOTS_AT_A_PEAK
            weights[:, 1:] *= self._crest
            # At a peak the signals line up, and add wherever their beams overlap.
            ideal_w = np.abs(weights @ weights.conj().swapaxes(1, 2)).sum(axis=(1, 2))
        else:
            ideal_w = power(weights).sum(axis=(1, 2))
        conducted_w = ideal_w
        if errors and not errors.passive:
            element_w = beams.element_power_w
            highest_w = _highest_sum(element_w, 2 * errors.gain_db * _NEPERS_PER_DB)
            conducted_w = ideal_w * highest_w / element_w.sum(axis=1).clip(1e-300)
        eirp_dbm = to_db(self._highest_eirp_w(weights, errors) * self._unstated_gain) + 30
        max_conducted_dbm, max_eirp_dbm = (
            np.full(len(beams), np.inf if cap is None else cap)
            for cap in (limits.max_conducted_dbm, limits.max_eirp_dbm)
        )
        if backoff := limits.gain_backoff:
            excess_gain_db = np.maximum(eirp_dbm - to_db(ideal_w) - 30 - backoff.above_dbi, 0)
            max_conducted_dbm -= excess_gain_db / backoff.db_of_gain_per_db
        return {
            "conducted": (to_db(conducted_w) + 30, max_conducted_dbm),
            "EIRP": (eirp_dbm, max_eirp_dbm),
        }

    def _combined_w(self, amplitudes: Floats) -> Floats:
        """The power of a codeword's signals together, from their amplitudes along axis 1."""
        if self.reads_peaks:
            return np.asarray(amplitudes.sum(axis=1) ** 2)
        return np.asarray((amplitudes**2).sum(axis=1))

    def _ideal_eirp_w(self, weights: Complexes) -> Floats:
        if self.array.orientations_deg and _has_lone_elements(weights):  # They make no lobes.
            return self._combined_w(np.abs(weights).sum(axis=2)) * self._element_gain
        step = max(_BLOCK_VALUES // self._directions.shape[1], 1)
        blocks = (weights[first : first + step] for first in range(0, len(weights), step))
        return np.concatenate(
            [self._combined_w(np.abs(block @ self._directions)).max(axis=1) for block in blocks]
        )

    def _highest_eirp_w(self, weights: Complexes, errors: Uncertainty | None) -> Floats:
        """The strongest lobe and what errors may add, but no more than all elements in phase."""
        if errors is None:
            return self._ideal_eirp_w(weights)
        fields = np.abs(weights) * math.sqrt(self._element_gain)
        gain_spread = errors.gain_db * _NEPERS_PER_DB
        in_phase_w = self._combined_w(_highest_sum(fields, gain_spread))
        if errors.phase_deg is None:
            return in_phase_w
        spread = np.hypot(np.expm1(_SIGMAS * gain_spread), _SIGMAS * np.radians(errors.phase_deg))
        stray_w = self._combined_w(np.linalg.norm(fields * spread, axis=2))
        highest_w = (np.sqrt(self._ideal_eirp_w(weights)) + np.sqrt(stray_w)) ** 2
        return np.asarray(np.minimum(highest_w, in_phase_w))

    def too_wide(
        self, beams: Beams, eirp_dbm: Floats
    ) -> Iterator[tuple[Beamwidth, int, float, float]]:
        """Each breach of a beamwidth rule: the rule, the codeword, its ERP in W and its degrees."""
        if not (rules := self.limits.beamwidths):
            return
        erp_w = from_db(eirp_dbm - 30) / DIPOLE_GAIN
        weights = by_codeword(beams)
        for codeword in np.flatnonzero(erp_w > min(rule.above_erp_w for rule in rules)).tolist():
            # Between the half-power points of the strongest lobe, in the horizontal plane.
            pattern = power(weights[codeword] @ self._horizon).sum(axis=0)
            below = np.flatnonzero(np.roll(pattern, -pattern.argmax()) < pattern.max() / 2)
            outside = float(below[-1] - below[0] + 1) if len(below) else 0.0
            width_deg = 360 - _BEAMWIDTH_STEP_DEG * outside
            for rule in rules:
                if erp_w[codeword] > rule.above_erp_w and width_deg > rule.max_deg:
                    yield rule, codeword, float(erp_w[codeword]), width_deg


def _lawful_share(meters: Sequence[_Meter], beams: Beams, errors: Uncertainty | None) -> Floats:
    spare_db = np.zeros(len(beams))
    shapes = beams
    if errors and errors.any_shape:
        strongest = np.eye(beams.sensing.shape[1], dtype=complex)[beams.element_power_w.argmax(1)]
        shapes = Beams(strongest, beams.comm[:, :0])
    for meter in _distinct_channels(meters, beams, errors):
        levels = meter.levels(beams, errors)
        for dbm, allowed_dbm in levels.values():
            spare_db = np.minimum(spare_db, allowed_dbm - dbm)
        for rule, codeword, erp_w, _ in meter.too_wide(shapes, levels["EIRP"][0]):
            narrow_db = to_db(rule.above_erp_w / erp_w) - _SLACK_DB
            spare_db[codeword] = min(spare_db[codeword], narrow_db)
    return from_db(spare_db)


def _distinct_channels(
    meters: Sequence[_Meter], beams: Beams, errors: Uncertainty | None
) -> Sequence[_Meter]:
    """All channels are alike for a lone element, and for all in phase if that case decides."""
    if len(meters) <= 1 or _has_lone_elements(by_codeword(beams)):
        return meters[:1]
    if meters[0].limits.beamwidths:
        return meters
    errors = errors or Uncertainty(0, 0)
    in_phase = meters[0].levels(beams, replace(errors, phase_deg=None))
    fits = all((dbm <= allowed_dbm + _SLACK_DB).all() for dbm, allowed_dbm in in_phase.values())
    return meters[:1] if fits or errors.phase_deg is None else meters


def _has_lone_elements(weights: Complexes) -> bool:
    return bool((np.count_nonzero(weights.any(axis=1), axis=1) <= 1).all())


def _unstated_gain(limits: Limits, array: AntennaArray) -> float:
    fitted_dbi = -math.inf if limits.element_gain_dbi is None else limits.element_gain_dbi
    return from_db(max(fitted_dbi - array.element_gain_dbi, 0))


def _highest_sum(terms: Floats, spread: float | Floats) -> Floats:
    """What a sum over the last axis seldom exceeds if each term is log-normal (Fenton, 1960)."""
    means = terms * np.exp(np.square(spread) / 2)
    mean = means.sum(axis=-1)
    variance = np.log1p((means**2 * np.expm1(np.square(spread))).sum(-1) / (mean**2).clip(1e-300))
    return np.asarray(mean * np.exp(_SIGMAS * np.sqrt(variance) - variance / 2))
