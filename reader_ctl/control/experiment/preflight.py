"""What is refused before anything radiates or is replaced."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from reader_ctl.control.experiment.plan import Plan
from reader_ctl.control.experiment.power_control import retuned_beams
from reader_ctl.control.experiment.sweep_beams import as_predicted, sweep_beams
from reader_ctl.control.regulation.airtime import Airtime
from reader_ctl.control.regulation.channels import (
    check_frequency,
    check_hop_sequence,
    check_hop_set,
)
from reader_ctl.control.regulation.limits import ELSEWHERE
from reader_ctl.control.rig.admission import check_sounding, check_upload
from reader_ctl.control.rig.interface import Rig, RigInfo
from reader_ctl.errors import InputError
from reader_ctl.model.units import from_db
from reader_ctl.runs.records import Sweep

_FIXED_BEAMS = "a reader's ports have fixed beams, so there is nothing to calibrate"

log = logging.getLogger(__name__)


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
        beams = as_predicted(plan, index).scaled(from_db(highest_db))
        for frequency_mhz in plan.frequencies_mhz:
            scenario = plan.scenario.at_frequency(frequency_mhz)
            with _naming(name, highest_db):
                check_upload(info, scenario, retuned_beams(beams, plan.scenario, scenario, info))

    stays = []
    tuned_mhz = None
    for sweep in sweeps:
        channel_mhz = channels[sweep.frequency_mhz]
        if plan.calibration_tags and channel_mhz != tuned_mhz:
            stays.append((tuned_mhz := channel_mhz, plan.schedule.calibration_dwells))
        stays.append((channel_mhz, len(plan.codebooks[sweep.codebook][1])))
    dwell_s = plan.schedule.dwell_ms / 1000
    if not plan.schedule.inventory:  # That chooses the length of each dwell.
        dwell_s = _lengthened(dwell_s, info)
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
    airtime = Airtime(limits, info.hops, info.width_hz, info.origin != "simulated")
    now_s = 0.0
    for frequency_mhz, dwells in stays:
        for _ in range(dwells):
            now_s += airtime.rest_before_s(now_s, dwell_s, frequency_mhz * 1e6)
            airtime.spent(now_s, now_s + dwell_s, frequency_mhz * 1e6, dwell_s)
            now_s += dwell_s
    return now_s


def try_uploads(plan: Plan, frequency_mhz: float, rig: Rig, info: RigInfo) -> None:
    """Let the devices refuse a power or a frequency now, and not hours into the run."""
    offsets_db = plan.schedule.power_offsets_db
    other_edges_mhz = {min(plan.frequencies_mhz), max(plan.frequencies_mhz)} - {frequency_mhz}
    trials = [Sweep(0, max(offsets_db), edge_mhz, 0) for edge_mhz in sorted(other_edges_mhz)]
    trials += [
        Sweep(codebook, offset_db, frequency_mhz, 0)
        for codebook in range(len(plan.codebooks))
        for offset_db in {min(offsets_db), max(offsets_db)}
    ]
    for sweep in trials:
        with _naming(plan.codebooks[sweep.codebook][0], sweep.power_offset_db):
            sent = sweep_beams(plan, sweep, plan.calibration, info).sent
            rig.upload(sent, sweep.frequency_mhz * 1e6)


@contextmanager
def _naming(codebook: str, offset_db: float) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        offset = f" at {offset_db:+g} dB" if offset_db else ""
        raise InputError(f"{codebook}{offset}: {error}") from error
