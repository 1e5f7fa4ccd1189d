"""What is checked, and told, before anything radiates."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from reader_ctl.analysis.calibration.result import Calibration
from reader_ctl.control.experiment.plan import Plan
from reader_ctl.control.regulation.airtime import Airtime
from reader_ctl.control.regulation.limits import check_beams, within_levels
from reader_ctl.control.rig.interface import Rig, RigInfo
from reader_ctl.errors import InputError
from reader_ctl.model.beams import Beams
from reader_ctl.model.metrics import coverage
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import from_db
from reader_ctl.runs.records import Sweep

_NOTICEABLE_LOSS = 0.005

log = logging.getLogger(__name__)


def check_plan(plan: Plan, sweeps: Sequence[Sweep], info: RigInfo) -> float:
    """Refuse a plan beyond the rig's limits. Returns how long it is on the rig, in seconds."""
    highest_db = max(plan.schedule.power_offsets_db)
    if info.limits:
        for name, book in plan.codebooks:
            beams = book.beams.scaled(from_db(highest_db))
            for frequency_mhz in plan.frequencies_mhz:
                with _naming(name, highest_db):
                    check_beams(info.limits, plan.scenario.at_frequency(frequency_mhz).array, beams)
    if highest_db > 0:
        log.warning("a power offset of %+g dB goes above the scenario's power limit", highest_db)
    if calibration := plan.calibration:
        if any(abs(f - calibration.frequency_mhz) > 1e-3 for f in plan.frequencies_mhz):
            log.warning(
                "the calibration was made at %g MHz, and a retune may void it; a plan with "
                "calibration_tags calibrates after each tuning",
                calibration.frequency_mhz,
            )
        if calibration.origin != info.origin:
            log.warning("the calibration is %s, and this rig %s", calibration.origin, info.origin)

    stays, tuned_mhz = [], None
    for sweep in sweeps:
        if plan.calibration_tags and sweep.frequency_mhz != tuned_mhz:
            stays.append((tuned_mhz := sweep.frequency_mhz, plan.schedule.calibration_dwells))
        stays.append((sweep.frequency_mhz, len(plan.codebooks[sweep.codebook][1])))
    return check_schedule(stays, plan.schedule.dwell_ms / 1000, info)


def check_schedule(stays: Sequence[tuple[float, int]], dwell_s: float, info: RigInfo) -> float:
    """Run (frequency in MHz, dwells) pairs through the limits on time, and return the seconds."""
    if info.shortest_dwell_s > dwell_s:
        log.warning(
            "%g ms is too short for this reader's probes; each dwell is lengthened to %.1f ms",
            dwell_s * 1000,
            info.shortest_dwell_s * 1000,
        )
        dwell_s = info.shortest_dwell_s
    if not (info.limits and info.time_is_limited):
        return dwell_s * sum(dwells for _, dwells in stays)
    airtime, now_s = Airtime(info.limits, info.hops), 0.0
    airtime.check_channels(frequency_mhz for frequency_mhz, _ in stays)
    for frequency_hz in _each_dwell_hz(stays):
        now_s += airtime.rest_before_s(now_s, dwell_s, frequency_hz)
        airtime.spent(now_s, now_s + dwell_s, frequency_hz)
        now_s += dwell_s
    return now_s


def _each_dwell_hz(stays: Sequence[tuple[float, int]]) -> Iterable[float]:
    return (frequency_mhz * 1e6 for frequency_mhz, dwells in stays for _ in range(dwells))


def try_uploads(plan: Plan, frequency_mhz: float, rig: Rig, info: RigInfo) -> None:
    """Let the devices refuse a power that they can't make now, and not hours into the run."""
    scenario, offsets_db = plan.scenario.at_frequency(frequency_mhz), plan.schedule.power_offsets_db
    for name, book in plan.codebooks:
        for offset_db in {min(offsets_db), max(offsets_db)}:
            beams = calibrated(
                book.beams.scaled(from_db(offset_db)), plan.calibration, scenario, info
            )
            with _naming(name, offset_db):
                rig.upload(beams, frequency_mhz * 1e6)


@contextmanager
def _naming(codebook: str, offset_db: float) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        offset = f" at {offset_db:+g} dB" if offset_db else ""
        raise InputError(f"{codebook}{offset}: {error}") from error


def calibrated(
    beams: Beams, calibration: Calibration | None, scenario: Scenario, info: RigInfo
) -> Beams:
    """What to upload so that `beams` result. The limits hold even if the calibration is wrong."""
    if calibration is None:
        return beams
    beams = beams.through(calibration.correction())
    return within_levels(info.limits, scenario.array, beams) if info.limits else beams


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
    unforeseen = analog and not scenario.array.analog
    loss = max(before.read - after.read, before.served - after.served)
    if loss < _NOTICEABLE_LOSS and not unforeseen:
        return ""
    advice = ' Design with array.analog and reader.combiner = "transmit".' if unforeseen else ""
    return (
        f"the front end cannot make these beams exactly; {change}, and served from "
        f"{before.served:.3f} to {after.served:.3f}.{advice}"
    )
