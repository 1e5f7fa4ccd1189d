"""What a codebook is expected to do, on positions and element errors that no designer saw."""

import logging
from dataclasses import dataclass

import numpy as np

from reader_ctl.codebooks.codebook import (
    Codebook,
    CodebookLike,
    ScenarioLike,
    as_codebook,
    as_scenario,
)
from reader_ctl.errors import InputError
from reader_ctl.model.beams import Beams
from reader_ctl.model.bound.coverage import bound
from reader_ctl.model.front_end import as_uploaded, load
from reader_ctl.model.metrics import coverage
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Floats, to_db

CURVE_PHASES_DEG = (0.0, 0.5, 1.0, 2.0, 3.0, 5.0, 7.0, 10.0, 15.0, 20.0, 30.0)


@dataclass(frozen=True)
class Spread:
    """Percentiles of a metric over arrays, each with element errors of its own."""

    p5: float
    p50: float
    p95: float

    @classmethod
    def of(cls, by_draw: Floats) -> "Spread":
        return cls(*np.percentile(by_draw, [5, 50, 95]).tolist())


@dataclass(frozen=True)
class Prediction:
    """Means over positions and errors; `spread` has the keys read, served and outage."""

    read: float
    served: float
    outage: float
    bound: float
    spread: dict[str, Spread]


@dataclass(frozen=True)
class PhaseErrorCurve:
    """The metrics at each standard deviation of phase, with the scenario's own gain error."""

    phase_deg: tuple[float, ...]
    read: tuple[float, ...]
    served: tuple[float, ...]
    outage: tuple[float, ...]


def predict(
    codebook: CodebookLike, scenario: ScenarioLike | None = None, *, seed: int = 0
) -> Prediction:
    """Score a codebook as it would be uploaded, in its own scenario or in another."""
    codebook = as_codebook(codebook)
    scenario = codebook.scenario if scenario is None else as_scenario(scenario)
    beams = _uploaded(codebook, scenario)
    if (excess_db := to_db(load(scenario.array, codebook.beams).max())) > 0.01:
        logging.getLogger(__name__).warning(
            "codewords are up to %.2f dB over this array's limits, and are scored turned down",
            excess_db,
        )
    # A few bad arrays make most of the outage, so it takes many draws to settle.
    positions = 1_000_000 if scenario.errors.present else 200_000
    result = coverage(scenario, beams, positions=positions, draws=1000, seed=seed)
    spread = {
        "read": Spread.of(result.read_by_draw),
        "served": Spread.of(result.served_by_draw),
        "outage": Spread.of(result.outage_by_draw),
    }
    return Prediction(result.read, result.served, result.outage, bound(scenario, seed=seed), spread)


def phase_error_curve(
    codebook: Codebook, scenario: Scenario | None = None, *, seed: int = 0
) -> PhaseErrorCurve:
    """How well the array must be calibrated. All points scale the same draws, so it is smooth."""
    scenario = scenario or codebook.scenario
    beams = _uploaded(codebook, scenario)
    rooms = [scenario.changed(errors={"phase_deg": phase}) for phase in CURVE_PHASES_DEG]
    results = [coverage(room, beams, positions=40_000, draws=400, seed=seed) for room in rooms]
    return PhaseErrorCurve(
        CURVE_PHASES_DEG,
        tuple(result.read for result in results),
        tuple(result.served for result in results),
        tuple(result.outage for result in results),
    )


def _uploaded(codebook: Codebook, scenario: Scenario) -> Beams:
    _, users, elements = codebook.beams.comm.shape
    for what, made_for, given in (
        ("elements", elements, scenario.array.elements),
        ("users", users, len(scenario.users)),
    ):
        if made_for != given:
            raise InputError(
                f"the number of {what} is {given} in the scenario but {made_for} in the codebook; "
                "design a codebook for this scenario"
            )
    return as_uploaded(scenario.array, codebook.beams)
