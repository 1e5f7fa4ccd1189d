"""Measuring a calibration on a rig."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from reader_ctl.analysis.calibration.result import Calibration
from reader_ctl.codebooks.codebook import Progress, ScenarioLike, as_scenario
from reader_ctl.control.devices import Context
from reader_ctl.control.experiment.dwells import first_calibration_dwell, measure_with
from reader_ctl.control.experiment.plan import (
    Schedule,
    reference_tags,
)
from reader_ctl.control.experiment.power_control import measuring_beams
from reader_ctl.control.experiment.preflight import check_measurement
from reader_ctl.control.experiment.record_folder import record_folder
from reader_ctl.control.rig.connect import load_rig
from reader_ctl.control.rig.interface import Rig, RigInfo, require_permission
from reader_ctl.control.rig.shutdown import opened
from reader_ctl.files.documents import validate
from reader_ctl.files.tags import TagsLike
from reader_ctl.model.beams import Beams
from reader_ctl.model.propagation import check_tags
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.tags import Tag, tag_points
from reader_ctl.runs.records import DwellLog, Read

_OPENING_SHARE = 0.4

log = logging.getLogger(__name__)


def calibrate(
    scenario: ScenarioLike,
    tags: TagsLike,
    *,
    rig: str | Path = "sim",
    dwells: int = 400,
    dwell_ms: float = 50,
    seed: int = 0,
    match_level: bool = True,
    transmit: bool = False,
    progress: Progress | None = None,
    record: str | Path | None = None,
    force: bool = False,
) -> Calibration:
    """Estimate each element's gain and phase from reads of tags at known places.

    Args:
        scenario: A scenario, its file or a preset's name.
        tags: A few tags at known places, or their file.
        rig: A rig file, or "sim" for the simulator.
        dwells: How many beams to send.
        dwell_ms: The time on each.
        seed: Of those beams, and of the simulator.
        match_level: Also find the elements' common gain, from the power at which the tags turn on.
        transmit: Allow a real rig to radiate.
        progress: Called with the dwells done and in all.
        record: A folder in which an SDR saves its samples.
        force: Record into a folder that is not empty.

    Returns:
        The calibration, to `save` or to give to `sweep`.
    """
    folder = record_folder(record, force)
    validate(
        Schedule, {"calibration_dwells": dwells, "dwell_ms": dwell_ms, "seed": seed}, "calibrate"
    )
    scenario = as_scenario(scenario)
    placed = reference_tags(tags, scenario)
    check_tags(scenario, placed)
    devices = load_rig(rig, transmit=transmit)
    require_permission(devices.origin, transmit)
    with opened(devices):
        info = devices.prepare(Context(scenario, placed, seed, record_folder=folder))
        require_permission(info.origin, transmit)
        frequency_mhz = scenario.array.frequency_mhz
        check_measurement("calibration", frequency_mhz, dwells, dwell_ms / 1000, info)
        return measure_calibration(
            devices,
            info,
            scenario,
            placed,
            dwells=dwells,
            dwell_s=dwell_ms / 1000,
            seed=seed,
            match_level=match_level,
            progress=progress,
        )


def measure_calibration(
    rig: Rig,
    info: RigInfo,
    scenario: Scenario,
    tags: Sequence[Tag],
    *,
    dwells: int,
    dwell_s: float,
    seed: int,
    round_number: int = 0,
    match_level: bool = True,
    progress: Progress | None = None,
) -> Calibration:
    """On a prepared rig. Each `round_number` has dwell numbers of its own, beyond any run's."""
    # Imported here, as most runs don't calibrate and these bring in SciPy and pandas.
    from reader_ctl.analysis.calibration.beams import most_informative_beams, perturbed_beams
    from reader_ctl.analysis.calibration.estimate import estimate, fewest_observations
    from reader_ctl.analysis.calibration.fit import search
    from reader_ctl.analysis.calibration.observations import observe

    first = first_calibration_dwell(round_number)
    rng = np.random.default_rng([seed, 6, round_number])
    points = tag_points(tags)
    sent: list[Beams] = []
    reads: list[Read] = []

    def note(dwell: DwellLog) -> None:
        for read in dwell.reads:
            if read.dwell is not None and first <= read.dwell <= dwell.number:
                reads.append(read._replace(dwell=read.dwell - first))
        if progress:
            progress(dwell.number - first + 1, dwells)

    def send(beams: Beams) -> None:
        beams = measuring_beams(beams, None, scenario, info)
        number = first + sum(map(len, sent))
        frequency_mhz = scenario.array.frequency_mhz
        sent.append(measure_with(rig, beams, frequency_mhz, number, dwell_s, on_dwell=note)[0])

    opening = max(round(dwells * _OPENING_SHARE), 1)
    send(perturbed_beams(scenario, points, opening, rng))
    if dwells > opening:
        data = observe(scenario, tags, Beams.joined(sent), reads)
        if len(data) >= 2 * fewest_observations(scenario.array.elements, len(tags)):
            send(
                most_informative_beams(
                    scenario, points, dwells - opening, rng, data, search(data, rng)
                )
            )
        else:
            send(perturbed_beams(scenario, points, dwells - opening, rng))
    calibration = estimate(scenario, tags, Beams.joined(sent), reads, info.origin, match_level)
    for doubt in calibration.warnings:
        log.warning("calibration: %s", doubt)
    return calibration.model_copy(update={"conditions": rig.conditions()})
