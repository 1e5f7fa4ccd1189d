"""Measuring each tag's sensitivity, backscatter efficiency and least SIR on a rig."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from reader_ctl.analysis.calibration.result import Calibration
from reader_ctl.analysis.characterisation.figures import Figure, TagUnderTest
from reader_ctl.analysis.characterisation.result import Characterisation, tag_row
from reader_ctl.codebooks.codebook import (
    CodebookLike,
    Progress,
    ScenarioLike,
    as_codebook,
    as_scenario,
)
from reader_ctl.control.devices import Context, Singulation
from reader_ctl.control.experiment.conditions import (
    as_calibration,
    changed_conditions,
    check_calibration,
)
from reader_ctl.control.experiment.plan import Schedule
from reader_ctl.control.experiment.preflight import check_measurement
from reader_ctl.control.experiment.record_folder import record_folder
from reader_ctl.control.experiment.tag_bench import TagBench
from reader_ctl.control.rig.connect import load_rig
from reader_ctl.control.rig.interface import Rig, RigInfo, require_permission
from reader_ctl.control.rig.shutdown import opened
from reader_ctl.errors import InputError, ReaderCtlError
from reader_ctl.files.documents import validate
from reader_ctl.files.tags import TagsLike, as_tags
from reader_ctl.model.beams import Beams
from reader_ctl.model.propagation import check_tags
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.tags import FIGURES, Tag
from reader_ctl.runs.rig_info import reader_settings

MAX_TAGS = 200
# Each trial's level, from the threshold as estimated so far. The first halve the uncertainty.
# The rest show how sharp the threshold is, which trials right on it can't.
_OFFSETS_DB = (*[0.0] * 8, 1.5, -1.5, 1.0, -1.0, 0.5, -0.5, 0.25, -0.25)
_TRIALS = len(_OFFSETS_DB)
_SPARE_DB = 6.0  # Over turn-on while the SIR is stepped, so that only the SIR decides.
_SIR_RANGE_DB = (0.0, 45.0)
_PAUSING_DWELL_S = 0.25  # A reader that picks its own RF mode may pause for 100 ms.

log = logging.getLogger(__name__)


def characterise(
    scenario: ScenarioLike,
    tags: TagsLike,
    *,
    rig: str | Path = "sim",
    calibration: Calibration | str | Path | None = None,
    ports: CodebookLike | None = None,
    dwell_ms: float = 50,
    seed: int = 0,
    transmit: bool = False,
    record: str | Path | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> Characterisation:
    """Measure each tag by stepping the power and the SIR. The list's own figures are not used.

    Args:
        scenario: The array and the path to the tags, which the figures rest on.
        tags: The tags, of which those with a place are measured.
        rig: A rig file, or "sim" for the simulator.
        calibration: The array's calibration or its file, which an SDR needs unless its channels
            are in phase.
        ports: What a reader's ports radiate, if that is not one element each.
        dwell_ms: The least time of a trial. It is lengthened where a beam wakes many tags.
        seed: Seed of the simulator.
        transmit: Allow the rig to radiate.
        record: A folder for an SDR's samples.
        force: Record into a folder that is not empty.
        progress: Called with the trials done and their total.

    Returns:
        The figures with their errors. `save` writes them as a tag list.
    """
    validate(Schedule, {"dwell_ms": dwell_ms, "seed": seed}, "characterise")
    site, applied = as_scenario(scenario), as_calibration(calibration)
    check_calibration(applied, site, calibration)
    listed = as_tags(tags, site)
    under_test = _under_test(site, listed, tags if isinstance(tags, str | Path) else "tags")
    book = None if ports is None else as_codebook(ports).beams
    folder = record_folder(record, force)
    devices = load_rig(rig, transmit=transmit)
    require_permission(devices.origin, transmit)
    with opened(devices):
        held = applied.conditions if applied else {}
        # A simulator's tags have the listed figures, so the rig is told them.
        context = Context(site, listed, seed, record_folder=folder, conditions=held)
        info = _prepared_for_session_0(devices, context)
        require_permission(info.origin, transmit)
        dwell_s = dwell_ms / 1000
        if reader_settings(info.model_dump()).get("rf_mode_autoset"):
            dwell_s = max(dwell_s, _PAUSING_DWELL_S)
        steerable = info.model_copy(update={"antennas": ()})  # Fixed beams will do here.
        trials = 2 * _TRIALS * len(under_test)
        check_measurement("measurement", site.array.frequency_mhz, trials, dwell_s, steerable)
        fixed = _fixed_beams(info, site, book)
        bench = TagBench(
            devices, info, site, under_test, fixed=fixed, calibration=applied, dwell_s=dwell_s
        )
        has_users_signal = bench.sends_users_signal()
        _step(bench, under_test, has_users_signal, progress or (lambda done, total: None))
        if change := changed_conditions("the calibration", held, devices.conditions()):
            log.warning("%s", change)
    if not any(tag.answered for tag in under_test):
        raise ReaderCtlError(
            "no listed tag answered, even at full power. Check the EPCs, move the tags nearer, and "
            "run `selftest`; an SDR's channels may need --calibration"
        )
    rows = {tag.tag.epc: tag_row(tag.tag, _figures(tag, info)) for tag in under_test}
    unplaced = dict.fromkeys(FIGURES, Figure(note="it has no place"))
    found = [rows.get(tag.epc) or tag_row(tag, unplaced) for tag in listed]
    assumptions = _assumptions(site, info, has_users_signal, applied is not None)
    return Characterisation(info.origin, found, assumptions, listed)


def _under_test(scenario: Scenario, listed: Sequence[Tag], source: object) -> list[TagUnderTest]:
    placed = [tag for tag in listed if tag.position_m]
    if not 1 <= len(placed) <= MAX_TAGS:
        raise InputError(
            f"{source}: {len(placed)} tags have a place, and `characterise` takes 1 to {MAX_TAGS}; "
            "a tag's figures follow from the path to it"
        )
    check_tags(scenario, placed)
    return [TagUnderTest(scenario, tag) for tag in placed]


def _prepared_for_session_0(rig: Rig, context: Context) -> RigInfo:
    """In any other session a tag that was read stays silent, and would seem to be off."""
    info = rig.prepare(context)
    if not (session := reader_settings(info.model_dump()).get("session")):
        return info
    if not info.singulates:
        raise InputError(
            f"the reader uses session {session}, in which a tag answers only once; set session = 0 "
            "in the rig file"
        )
    return rig.prepare(replace(context, singulation=Singulation(session=0)))


def _fixed_beams(info: RigInfo, scenario: Scenario, book: Beams | None) -> Beams | None:
    elements = scenario.array.elements
    if not info.antennas:
        if book:
            raise InputError('--ports is for a rig whose front_end.driver is "ports"')
        return None
    sensing = book.sensing if book else np.eye(elements, dtype=complex)
    if sensing.shape != (len(info.antennas), elements):
        raise InputError(
            f"the rig has {len(info.antennas)} ports, and the scenario {elements} elements; give "
            "--ports a codebook of that scenario with a codeword for each port"
        )
    return Beams(sensing, np.zeros((len(sensing), 0, elements), complex))


def _step(
    bench: TagBench, tags: Sequence[TagUnderTest], with_sir: bool, progress: Progress
) -> None:
    """The tags take turns, so that a slow drift of the bench touches all alike."""
    rounds = 2 * _TRIALS if with_sir else _TRIALS
    for number in range(rounds):
        offset_db = _OFFSETS_DB[number % _TRIALS]
        for index, tag in enumerate(tags):
            if number < _TRIALS:
                tag.power_trials.append(bench.run_trial(tag, tag.turn_on().db + offset_db, None))
            elif tag.answered:
                sir_db = float(np.clip(tag.least_sir().db + offset_db, *_SIR_RANGE_DB))
                tag.sir_trials.append(bench.run_trial(tag, tag.working_dbm() + _SPARE_DB, sir_db))
            progress(number * len(tags) + index + 1, rounds * len(tags))


def _figures(tag: TagUnderTest, info: RigInfo) -> dict[str, Figure]:
    return {
        "sensitivity_dbm": tag.sensitivity(),
        "backscatter_efficiency": tag.efficiency(),
        "min_sir_db": tag.min_sir(two_paths=info.separate_comm),
    }


def _assumptions(scenario: Scenario, info: RigInfo, with_sir: bool, calibrated: bool) -> list[str]:
    path = "free space" if scenario.channel.is_free_space else "the scenario's room"
    lines = [
        f"The path is taken to be {path}, with the listed places and axes and the scenario's "
        "element gain. Each dB that it really loses beyond that makes the sensitivity 1 dB worse "
        "and the efficiency 2 dB lower.",
        "An error is one standard error, from the steps, the RSSI's noise and the scenario's "
        "element errors. It leaves out reflections, cables, and the accuracy of the reader's "
        "power and RSSI.",
    ]
    if info.antennas:
        lines.append("Each port is taken to feed one element, in order, unless --ports was given.")
    elif info.bandwidth_hz and not calibrated:
        lines.append("With no --calibration, the array's channels are taken to be in phase.")
    if not with_sir:
        cause = "the rig sends no users' beam" if scenario.users else "the scenario has no user"
        lines.append(f"The least SIR was not measured, as {cause}.")
    elif not info.separate_comm:
        lines.append("The least SIR doesn't depend on the path, as both beams have one shape.")
    return lines
