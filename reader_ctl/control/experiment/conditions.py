"""What a calibration or a sounding holds for, and whether a run still matches that."""

import logging
import math
from collections.abc import Mapping
from pathlib import Path

from reader_ctl.analysis.calibration.result import Calibration, load_calibration
from reader_ctl.errors import InputError
from reader_ctl.model.channel_table import SAME_FREQUENCY_MHZ
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.sounding import Sounding

log = logging.getLogger(__name__)


def as_calibration(calibration: Calibration | str | Path | None) -> Calibration | None:
    """A calibration itself, or the one in a file."""
    if calibration is None or isinstance(calibration, Calibration):
        return calibration
    if not isinstance(calibration, str | Path):
        raise InputError(f"expected a calibration or its file, not {type(calibration).__name__}")
    return load_calibration(calibration) if calibration else None


def check_calibration(calibration: Calibration | None, scenario: Scenario, source: object) -> None:
    """For a sounding: refuse another array's calibration, and warn of another frequency's."""
    if calibration is None:
        return
    if isinstance(source, Calibration):
        source = "the calibration"
    if len(calibration.gain_db) != scenario.array.elements:
        raise InputError(
            f"{source}: has {len(calibration.gain_db)} elements, and the scenario "
            f"{scenario.array.elements}"
        )
    if abs(calibration.frequency_mhz - scenario.array.frequency_mhz) > SAME_FREQUENCY_MHZ:
        log.warning(
            "%s was made at %g MHz, and a retune may void it", source, calibration.frequency_mhz
        )


def why_stale(
    sounding: Sounding, frequencies_mhz: tuple[float, ...], calibration: Calibration | None
) -> str:
    """Why a sounding doesn't hold for such a sweep, or "" if it does."""
    for frequency_mhz in frequencies_mhz:
        if abs(frequency_mhz - sounding.frequency_mhz) > SAME_FREQUENCY_MHZ:
            sounded_mhz = sounding.frequency_mhz
            return f"at {sounded_mhz:g} MHz, and that does not hold at {frequency_mhz:g} MHz"
    if sounding.calibration == (calibration.digest() if calibration else None):
        return ""
    if sounding.calibration is None:
        return "without a calibration, and that does not hold with one"
    if calibration is None:
        return "with a calibration, and that does not hold without it"
    return "with another calibration"


def changed_conditions(subject: str, then: Mapping[str, float], now: Mapping[str, float]) -> str:
    """A warning that names each radio setting that differs, or "" if none does."""
    changes = [
        f"{key} was {then[key]:.10g} and is {now[key]:.10g}"
        for key in sorted(then.keys() & now.keys())
        if not math.isclose(then[key], now[key], rel_tol=1e-7, abs_tol=0.01)
    ]
    if not changes:
        return ""
    return (
        f"{subject} was made under other conditions: {', '.join(changes)}. The elements' phases "
        "move with these, so measure it again"
    )
