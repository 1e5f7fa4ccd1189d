"""What is checked, and told, before anything radiates."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from reader_ctl.analysis.calibration.result import DEAD_BELOW_DB, Calibration
from reader_ctl.analysis.diagnosis.crowding import foresee_crowding
from reader_ctl.control.experiment.plan import Plan
from reader_ctl.control.regulation.airtime import MUTING_S, Airtime
from reader_ctl.control.regulation.channels import (
    check_frequency,
    check_hop_sequence,
    check_hop_set,
)
from reader_ctl.control.regulation.limits import ELSEWHERE
from reader_ctl.control.regulation.power import Uncertainty, lawful_share
from reader_ctl.control.rig.admission import check_sounding, check_upload
from reader_ctl.control.rig.interface import MAX_DWELL_S, Rig, RigInfo
from reader_ctl.errors import InputError
from reader_ctl.model.beams import Beams
from reader_ctl.model.channel_table import SAME_FREQUENCY_MHZ
from reader_ctl.model.front_end import load
from reader_ctl.model.metrics import coverage
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Floats, from_db, power, to_db
from reader_ctl.runs.records import Sweep

_NOTICEABLE_LOSS = 0.005
_NOTICEABLE_DB = 0.01
_UNCALIBRATED_GAIN_DB = 1.5
"""The spread of gain that an array is taken to have while it is being measured."""
_FIXED_BEAMS = "a reader's ports have fixed beams, so there is nothing to calibrate"

log = logging.getLogger(__name__)


class SweepBeams(NamedTuple):
    """Uploading `sent` puts `asked` on the air. `note` tells if the limits turned them down."""

    asked: Beams
    sent: Beams
    note: str


def check_plan(plan: Plan, sweeps: Sequence[Sweep], info: RigInfo) -> float:
    """Refuse a plan beyond the rig's limits, and log its warnings. Returns its seconds."""
    duration_s = admit_plan(plan, sweeps, info)
    for warning in plan_warnings(plan, info):
        log.warning("%s", warning)
    return duration_s


def admit_plan(plan: Plan, sweeps: Sequence[Sweep], info: RigInfo) -> float:
    """Refuse a plan beyond the rig's limits. Returns how long it is on the rig, in seconds."""
    design_mhz = plan.scenario.array.frequency_mhz
    if info.picks_channels and plan.frequencies_mhz != (design_mhz,):
        raise InputError(
            f"{plan.source}: frequencies_mhz: this reader picks its own channels, so its reads "
            "would be logged under frequencies that it never used. Leave the key out, or use a "
            "reader that can stay on one channel"
        )
    channels = _channels_of(plan, info)
    if info.antennas and (plan.calibration or plan.calibration_tags):
        raise InputError(f"{plan.source}: {_FIXED_BEAMS}; leave the calibration out")
    highest_db = max(plan.schedule.power_offsets_db)
    for index, (name, _) in enumerate(plan.codebooks):
        beams = _as_predicted(plan, index).scaled(from_db(highest_db))
        for frequency_mhz in plan.frequencies_mhz:
            scenario = plan.scenario.at_frequency(frequency_mhz)
            with _naming(name, highest_db):
                check_upload(info, scenario, _retuned(beams, plan.scenario, scenario, info))

    stays, tuned_mhz = [], None
    for sweep in sweeps:
        channel_mhz = channels[sweep.frequency_mhz]
        if plan.calibration_tags and channel_mhz != tuned_mhz:
            stays.append((tuned_mhz := channel_mhz, plan.schedule.calibration_dwells))
        stays.append((channel_mhz, len(plan.codebooks[sweep.codebook][1])))
    dwell_s = _lengthened(plan.schedule.dwell_ms / 1000, info)
    if plan.calibration_tags:
        _check_may_stay("calibration", info)
    return _time_on_rig(stays, dwell_s, info)


def _channels_of(plan: Plan, info: RigInfo) -> dict[float, float]:
    """Where the rig will really be for each of the plan's frequencies, in MHz."""
    asked: dict[float, float] = {}
    for frequency_mhz in plan.frequencies_mhz:
        channel_mhz = info.tuned_mhz(frequency_mhz)
        if (other_mhz := asked.setdefault(channel_mhz, frequency_mhz)) != frequency_mhz:
            nearby = sorted(info.tunable_hz, key=lambda hz: abs(hz - 1e6 * channel_mhz))[:4]
            raise InputError(
                f"{plan.source}: frequencies_mhz: the reader's nearest channel to both "
                f"{other_mhz:g} and {frequency_mhz:g} MHz is {channel_mhz:g} MHz. List channels "
                f"that it has, such as {', '.join(f'{hz / 1e6:g}' for hz in sorted(nearby))}"
            )
    return {frequency_mhz: channel_mhz for channel_mhz, frequency_mhz in asked.items()}


def _retuned(beams: Beams, designed: Scenario, tuned: Scenario, info: RigInfo) -> Beams:
    """A codeword that is lawful as designed is not refused on another channel, but turned down."""
    if info.limits is None:
        return beams
    share = lawful_share(info.limits, info.arrays_on_air(tuned), beams)
    if share.min() == 1:
        return beams
    is_lawful = lawful_share(info.limits, [designed.array], beams) > 1 - 1e-7
    return beams.scaled(np.where(is_lawful, share, 1))


def plan_warnings(plan: Plan, info: RigInfo) -> Iterator[str]:
    highest_db = max(plan.schedule.power_offsets_db)
    if highest_db > 0:
        yield f"a power offset of {highest_db:+g} dB goes above the scenario's power limit"
    if calibration := plan.calibration:
        if any(
            abs(f - calibration.frequency_mhz) > SAME_FREQUENCY_MHZ for f in plan.frequencies_mhz
        ):
            yield (
                f"the calibration was made at {calibration.frequency_mhz:g} MHz, and a retune may "
                "void it; a plan with calibration_tags calibrates after each tuning"
            )
        if calibration.origin != info.origin:
            yield f"the calibration is {calibration.origin}, and this rig {info.origin}"
    limits = info.limits
    if limits and info.hops and not info.channels_hz and (limits.band_mhz or limits.channels_mhz):
        yield (
            f"the reader's driver doesn't say where it hops, so it is taken to keep to "
            f"{limits.region}; limits.reader_channels_mhz has its channels checked"
        )
    for index, (name, book) in enumerate(plan.codebooks):
        beams = _as_predicted(plan, index)
        excess_db = to_db(book.beams.total_power_w / beams.total_power_w.clip(1e-300)).max()
        if excess_db > _NOTICEABLE_DB:
            yield (
                f"{name}: codewords are up to {excess_db:.2f} dB over the scenario's power limits, "
                "and are sent turned down, as `predict` scores them"
            )
        dwell_s = plan.schedule.dwell_ms / 1000
        strongest = beams.scaled(from_db(highest_db))
        if crowding := foresee_crowding(
            plan.scenario, strongest, plan.all_tags, dwell_s, info.shortest_dwell_s
        ):
            remedy = "--dwell-ms, or dwell_ms in a plan"
            if crowding.dwell_ms / 1000 > _longest_dwell_s(plan, info):
                remedy = "more than this rig may dwell, so repeat the sweep instead"
            yield f"{name}: crowded: {crowding.message} ({remedy})"


def _longest_dwell_s(plan: Plan, info: RigInfo) -> float:
    limits, switching_s = info.limits, 2 * MUTING_S
    if limits and limits.hopping and not info.hops:  # A whole sweep is on one channel.
        codewords = max(len(book) for _, book in plan.codebooks)
        return (limits.hopping.max_channel_s - switching_s) / codewords
    return limits.rest.max_on_s - switching_s if limits and limits.rest else MAX_DWELL_S


def check_measurement(
    kind: str, frequency_mhz: float, dwells: int, dwell_s: float, info: RigInfo
) -> float:
    """Refuse a "calibration" or "sounding" beyond the rig's limits. Returns its seconds."""
    if info.limits:
        check_frequency(info.limits, frequency_mhz, info.width_hz)
    if kind == "sounding":
        check_sounding(info)
    elif info.antennas:
        raise InputError(_FIXED_BEAMS)
    else:
        _check_may_stay(kind, info)
        dwell_s = _lengthened(dwell_s, info)
    return _time_on_rig([(frequency_mhz, dwells)], dwell_s, info)


def _check_may_stay(kind: str, info: RigInfo) -> None:
    if info.limits and info.limits.hopping and not info.hops:
        raise InputError(
            f"a {kind} stays on one frequency, and {info.limits.region} demands hopping over "
            f"{info.limits.hopping.channels} channels. Use a reader that hops, or {ELSEWHERE}"
        )


def _lengthened(dwell_s: float, info: RigInfo) -> float:
    if info.shortest_dwell_s > dwell_s:
        log.warning(
            "%g ms is too short for this reader's polls; each dwell is lengthened to %.1f ms",
            dwell_s * 1000,
            info.shortest_dwell_s * 1000,
        )
    return max(dwell_s, info.shortest_dwell_s)


def _time_on_rig(stays: Sequence[tuple[float, int]], dwell_s: float, info: RigInfo) -> float:
    """Run (frequency in MHz, dwells) pairs through the limits on time, and return the seconds."""
    limits = info.limits
    if not (limits and info.time_is_limited):
        return dwell_s * sum(dwells for _, dwells in stays)
    if limits.hopping and not info.hops:
        check_hop_set(limits, [mhz for mhz, _ in stays], info.width_hz, "this schedule")
        check_hop_sequence(limits, stays)
    airtime, now_s = Airtime(limits, info.hops, info.width_hz, info.origin != "simulated"), 0.0
    for frequency_mhz, dwells in stays:
        for _ in range(dwells):
            now_s += airtime.rest_before_s(now_s, dwell_s, frequency_mhz * 1e6)
            airtime.spent(now_s, now_s + dwell_s, frequency_mhz * 1e6, dwell_s)
            now_s += dwell_s
    return now_s


def try_uploads(plan: Plan, frequency_mhz: float, rig: Rig, info: RigInfo) -> None:
    """Let the devices refuse a power that they can't make now, and not hours into the run."""
    offsets_db = plan.schedule.power_offsets_db
    for index, (name, _) in enumerate(plan.codebooks):
        for offset_db in {min(offsets_db), max(offsets_db)}:
            sweep = Sweep(index, offset_db, frequency_mhz, 0)
            with _naming(name, offset_db):
                sent = sweep_beams(plan, sweep, plan.calibration, info).sent
                rig.upload(sent, frequency_mhz * 1e6)


@contextmanager
def _naming(codebook: str, offset_db: float) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        offset = f" at {offset_db:+g} dB" if offset_db else ""
        raise InputError(f"{codebook}{offset}: {error}") from error


def sweep_beams(
    plan: Plan,
    sweep: Sweep,
    calibration: Calibration | None,
    info: RigInfo,
    adapted: Beams | None = None,
) -> SweepBeams:
    """A sweep's codebook, or the `adapted` one that replaces it, within every limit."""
    beams = _as_predicted(plan, sweep.codebook, adapted)
    # The highest power step sets the share for all, so that the steps keep their size.
    highest = beams.scaled(from_db(max(plan.schedule.power_offsets_db)))
    scenario = plan.scenario.at_frequency(sweep.frequency_mhz)
    share = _share(highest, calibration, scenario, info, measuring=False)
    asked = beams.scaled(share * from_db(sweep.power_offset_db))
    note, limits = "", info.limits
    if limits and (down_db := -to_db(share.min())) > _NOTICEABLE_DB:
        any_width = info.model_copy(update={"limits": limits.model_copy(update={"beamwidths": ()})})
        too_wide = limits.beamwidths and any(
            share < _share(highest, calibration, scenario, any_width, measuring=False)
        )
        note = (
            f"{np.count_nonzero(share < from_db(-_NOTICEABLE_DB))} of {len(share)} codewords are "
            f"sent up to {down_db:.2f} dB weaker than `predict` scores them, to stay within the "
            f"limits of {limits.region} on {'beamwidth and ' if too_wide else ''}power, with "
            f"{_allowed_for(calibration, info)}"
        )
    return SweepBeams(asked, _corrected(asked, calibration), note)


def _allowed_for(calibration: Calibration | None, info: RigInfo) -> str:
    if calibration:
        return "the calibration's corrections and stated errors"
    if info.antennas:
        return "the scenario's errors; lower errors.gain_db if the antennas' gain is certain"
    return "the scenario's gain errors and any phases, as the array is not calibrated"


def measuring_beams(
    beams: Beams,
    calibration: Calibration | None,
    scenario: Scenario,
    info: RigInfo,
    same_scale: bool = False,
) -> Beams:
    """What to upload for a calibration's or a sounding's beams, whatever the phases really are."""
    share = _share(beams, calibration, scenario, info, measuring=True)
    return _corrected(beams.scaled(share.min() if same_scale else share), calibration)


def _as_predicted(plan: Plan, codebook: int, adapted: Beams | None = None) -> Beams:
    """Each codeword that is over its own scenario's limits, or the plan's, is turned down."""
    book = plan.codebooks[codebook][1]
    beams = book.beams if adapted is None else adapted
    arrays = {book.scenario.array, plan.scenario.array}
    used = np.max([load(array, beams) for array in arrays], axis=0)
    return beams.scaled(np.where(used > 1 + 1e-9, (1 - 1e-12) / used.clip(1), 1))


def _corrected(beams: Beams, calibration: Calibration | None) -> Beams:
    return beams.through(calibration.correction()) if calibration else beams


def _share(
    beams: Beams,
    calibration: Calibration | None,
    scenario: Scenario,
    info: RigInfo,
    measuring: bool,
) -> Floats:
    """(N,) how much of each codeword's power may be sent."""
    if info.limits is None:
        return np.ones(len(beams))
    arrays = info.arrays_on_air(scenario)
    errors = _uncertainty(calibration, scenario, info, measuring)
    if calibration is None:
        return lawful_share(info.limits, arrays, beams, errors)
    # The first holds if the calibration is right, and the second if it doesn't apply at all.
    sent = _corrected(beams, calibration)
    return np.minimum(
        lawful_share(info.limits, arrays, sent.through(calibration.gains()), errors),
        lawful_share(info.limits, arrays, sent),
    )


def _uncertainty(
    calibration: Calibration | None, scenario: Scenario, info: RigInfo, measuring: bool
) -> Uncertainty:
    """What is unknown of the elements. A reader's own ports have no phases to get wrong."""
    stated, elements = scenario.errors, scenario.array.elements
    passive = bool(info.antennas or scenario.array.analog)
    if info.antennas:
        return Uncertainty(stated.gain_db, stated.phase_deg, passive)
    if calibration is None:
        gain_db = max(stated.gain_db, _UNCALIBRATED_GAIN_DB * measuring)
        return Uncertainty(gain_db, None, passive, any_shape=measuring)

    def left(errors: tuple[float, ...], otherwise: float) -> Floats:
        known = np.abs(errors) if len(errors) == elements else np.full(elements, otherwise)
        # A dead element's estimate is all error, and it radiates next to nothing.
        return np.where(np.array(calibration.gain_db) < DEAD_BELOW_DB, otherwise, known)

    retuned = abs(scenario.array.frequency_mhz - calibration.frequency_mhz) > SAME_FREQUENCY_MHZ
    holds = not retuned and calibration.origin == info.origin
    phase_deg = (
        left(calibration.phase_error_deg, stated.phase_deg) if holds and not measuring else None
    )
    return Uncertainty(left(calibration.gain_error_db, stated.gain_db), phase_deg, passive)


def front_end_loss(scenario: Scenario, asked: Beams, made: Beams) -> str:
    """What a codebook loses on a front end that it was not designed for, or "" if nothing."""
    analog = made.drive_w is not None
    if not analog and all(
        np.allclose(a, m, rtol=0, atol=1e-9)
        for a, m in ((asked.sensing, made.sensing), (asked.comm, made.comm))
    ):
        return ""
    before, after = (coverage(scenario, b, positions=20_000, draws=40) for b in (asked, made))
    change = f"predicted read goes from {before.read:.3f} to {after.read:.3f}"
    if scenario.users and asked.comm.any() and not made.comm.any():
        return f"this rig sends no communication beams, so the users are not served; {change}"
    # A reader's own ports have a drive too, but no board between it and the antennas.
    lossless = made.drive_w is None or np.allclose(made.drive_w, power(made.sensing).sum(axis=1))
    unforeseen = not (lossless or scenario.array.analog)
    loss = max(before.read - after.read, before.served - after.served)
    if loss < _NOTICEABLE_LOSS and not unforeseen:
        return ""
    advice = ' Design with array.analog and reader.combiner = "transmit".' if unforeseen else ""
    return (
        f"the front end cannot make these beams exactly; {change}, and served from "
        f"{before.served:.3f} to {after.served:.3f}.{advice}"
    )
