"""What a user should know of a plan that can be run, but may not give what was meant."""

from collections.abc import Iterator

import numpy as np

from reader_ctl.analysis.diagnosis.crowding import foresee_crowding
from reader_ctl.control.experiment.plan import Plan
from reader_ctl.control.experiment.sweep_beams import NOTICEABLE_DB, as_predicted
from reader_ctl.control.regulation.airtime import MUTING_S
from reader_ctl.control.rig.interface import MAX_DWELL_S, RigInfo
from reader_ctl.model.beams import Beams
from reader_ctl.model.channel_table import SAME_FREQUENCY_MHZ
from reader_ctl.model.metrics import coverage
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import from_db, power, to_db

_NOTICEABLE_LOSS = 0.005
"""Of the region."""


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
    found: dict[str, str] = {}
    for index in range(len(plan.codebooks)):
        for cause, message in _codebook_warnings(plan, index, info):
            found.setdefault(cause, f"{plan.codebooks[index][0]}: {message}")
    yield from found.values()


def _codebook_warnings(plan: Plan, index: int, info: RigInfo) -> Iterator[tuple[str, str]]:
    """Each cause, and its message."""
    book = plan.codebooks[index][1]
    schedule = plan.schedule
    beams = as_predicted(plan, index)
    excess_db = to_db(book.beams.total_power_w / beams.total_power_w.clip(1e-300)).max()
    if excess_db > NOTICEABLE_DB:
        message = (
            f"codewords are up to {excess_db:.2f} dB over the scenario's power limits, "
            "and are sent turned down, as `predict` scores them"
        )
        yield "excess", message
    if book.tracked and not schedule.track_users:
        message = (
            "it was designed for tracking, and serves no user without it. Add --track-users, "
            "or track_users = true in a plan"
        )
        yield "untracked", message
    if schedule.inventory:
        return
    strongest = beams.scaled(from_db(max(schedule.power_offsets_db)))
    dwell_s = schedule.dwell_ms / 1000
    if crowding := foresee_crowding(
        plan.scenario, strongest, plan.all_tags, dwell_s, info.shortest_dwell_s
    ):
        remedy = "--dwell-ms, or dwell_ms in a plan"
        if crowding.dwell_ms / 1000 > _longest_dwell_s(plan, info):
            remedy = "more than this rig may dwell, so repeat the sweep instead"
        elif schedule.track_users:
            remedy = "but tracking follows walkers only in short dwells, so rather add sweeps"
        yield "crowded", f"crowded: {crowding.message} ({remedy})"


def _longest_dwell_s(plan: Plan, info: RigInfo) -> float:
    limits = info.limits
    switching_s = 2 * MUTING_S
    if limits and limits.hopping and not info.hops:  # A whole sweep is on one channel.
        codewords = max(len(book) for _, book in plan.codebooks)
        return (limits.hopping.max_channel_s - switching_s) / codewords
    return limits.rest.max_on_s - switching_s if limits and limits.rest else MAX_DWELL_S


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
