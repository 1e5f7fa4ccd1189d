"""One entry point for every design method, and the checks of its options."""

import inspect
import math
import pkgutil
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

from reader_ctl.codebooks.codebook import (
    MAX_CODEWORDS,
    Codebook,
    Progress,
    ScenarioLike,
    SoundingLike,
    as_scenario,
    check_seed,
    with_sounding,
)
from reader_ctl.codebooks.held_out import HELD_OUT, for_design
from reader_ctl.design.drift import with_drift
from reader_ctl.design.free_space import assume_free_space
from reader_ctl.design.registry import METHODS
from reader_ctl.design.scoring import DEFAULT_MAX_OUTAGE
from reader_ctl.design.tracked import as_tracked, without_users
from reader_ctl.errors import InputError
from reader_ctl.files.documents import suggestion
from reader_ctl.model.scenario import Scenario

MIN_OUTAGE = 1e-4
_LEAST_DRIFT_DB = -100
_RANGES = {
    "sector_deg": ("an angle", 180),
    "max_outage": ("a share", 1),
    "target_served": ("a share", 1),
    "time_limit_s": ("a time", 86_400),
}
# Callers may pass these to any method, since they were the defaults of the first release.
_NEUTRAL = {"max_outage": 0.01, "jobs": -1}


def design_codebook(
    scenario: ScenarioLike,
    method: str = "robust",
    *,
    codewords: int | None = None,
    sector_deg: float | None = None,
    max_outage: float | None = None,
    target_served: float | None = None,
    time_limit_s: float | None = None,
    jobs: int = -1,
    seed: int = 0,
    progress: Progress | None = None,
    sounding: SoundingLike | None = None,
    tracked: bool = False,
    drift_db: float | None = None,
) -> Codebook:
    """Design a codebook.

    Args:
        scenario: A scenario, its file, or a preset's name.
        method: `robust`, `zero-forcing`, `time-sharing`, `dft`, `ports`, `benders` or `point`.
        codewords: How many; with `target_served`, how many at most.
        sector_deg: The same, as the region's span of angles over the number of codewords.
        max_outage: The limit on `outage`: 0.01, or 0.0002 with a sounding and no drift.
        target_served: Find the fewest codewords that serve this share (robust).
        time_limit_s: Per sector (benders).
        jobs: Worker processes, or -1 for one per core (benders).
        seed: Of the sampled places and errors. One seed always gives the same codebook.
        progress: Called now and then with the steps done and the steps in all.
        sounding: The users' measured channels, or their file. The codebook carries them.
        tracked: Make sensing beams without nulls, for a sweep that tracks the users.
        drift_db: Allow for a change in each user's channel of this relative power, such as -25.

    Returns:
        The codebook, with the scenario that it was made for.

    Raises:
        InputError: An option is out of range, or of no use to the method.
        DesignError: The scenario cannot be met; the message says what binds.
    """
    scenario = as_scenario(scenario)
    if sounding is not None:
        scenario = with_sounding(scenario, sounding)
    offered = {
        "max_outage": max_outage,
        "target_served": target_served,
        "time_limit_s": time_limit_s,
        "jobs": jobs,
        "tracked": tracked or None,
        "drift_db": drift_db,
    }
    check_options(method, offered | {"sector_deg": sector_deg})
    check_seed(seed)
    design = pkgutil.resolve_name(f"reader_ctl.design.{METHODS[method].function}")
    taken = inspect.signature(design).parameters
    size = size_options(scenario, method, codewords, sector_deg)
    if size and not size.keys() & taken:
        raise InputError(
            f"the array sets the size for {method}; it takes no --codewords or --sector-deg"
        )
    arguments = offered | size | {"seed": seed, "progress": progress or None}

    assumed = assume_free_space(scenario, method) if METHODS[method].free_space else scenario
    is_sensing_only = tracked and "tracked" not in taken
    if is_sensing_only:
        assumed = without_users(scenario)
    if drift_db is not None and scenario.users:
        assumed = with_drift(scenario, drift_db)
        arguments["max_outage"] = max_outage or DEFAULT_MAX_OUTAGE
        if scenario.sounding:  # So that a prediction allows for the drift too.
            scenario = assumed
    shown = assumed if METHODS[method].free_space else for_design(assumed)
    codebook: Codebook = design(
        shown, **{k: v for k, v in arguments.items() if k in taken and v is not None}
    )
    if is_sensing_only:
        codebook = as_tracked(codebook, scenario)
    if shown is not assumed:
        codebook = replace(codebook, diagnostics={**codebook.diagnostics, HELD_OUT: True})
    if drift_db is not None:
        codebook = replace(codebook, diagnostics={**codebook.diagnostics, "drift_db": drift_db})
    return replace(codebook, scenario=scenario)


def check_options(method: str, given: dict[str, Any]) -> None:
    """Refuse options that are out of range, of no use to the method, or at odds with each other."""
    check_ranges(given)
    used = [key for key, value in given.items() if value not in (None, _NEUTRAL.get(key))]
    require_option(method, None)
    for option in used:
        if option != "sector_deg":
            require_option(method, option)
        if given.get("tracked") and option in ("max_outage", "target_served", "drift_db"):
            raise InputError(
                f"{_flag(option)} has no use with --tracked: tracking sets the users' beams and "
                "their margin during the sweep"
            )


def require_option(method: str, option: str | None, flag: str | None = None) -> None:
    """Refuse an unknown method, or an option that it would have to ignore."""
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"no design method is called {method}; {suggestion(str(method), METHODS)}")
    if option is not None and option not in METHODS[method].options:
        names = [name for name, other in METHODS.items() if option in other.options]
        able = ", and to ".join(" and ".join(names[n : n + 2]) for n in range(0, len(names), 2))
        raise InputError(f"{flag or _flag(option)} applies only to {able}, not to {method}")


def _flag(option: str) -> str:
    return "--" + option.replace("_", "-")


def check_ranges(given: dict[str, Any]) -> None:
    for option, (meaning, most) in _RANGES.items():
        value = given.get(option)
        if value is not None and not (isinstance(value, Real) and 0 < float(value) <= most):
            shown = f"{value:g}" if isinstance(value, Real) else repr(value)
            raise InputError(f"{_flag(option)} is {meaning} above 0 and up to {most}, not {shown}")
    if (given.get("max_outage") or 1) < MIN_OUTAGE:
        raise InputError(f"--max-outage cannot be verified below {MIN_OUTAGE:g}")
    drift_db = given.get("drift_db")
    if drift_db is not None and not (
        isinstance(drift_db, Real) and _LEAST_DRIFT_DB <= float(drift_db) < 0
    ):
        raise InputError(
            f"--drift-db is the power of the change over that of the channel, from "
            f"{_LEAST_DRIFT_DB} to below 0, as in --drift-db -25; not {drift_db!r}"
        )
    if given.get("tracked") not in (None, True, False):
        raise InputError(f"tracked is true or false, not {given['tracked']!r}")
    if not _whole(jobs := given.get("jobs", -1), -1, 1024) or jobs == 0:
        raise InputError(f"--jobs is from 1 to 1024, or -1 for one per core, not {jobs!r}")


def _whole(value: object, least: int, most: int) -> bool:
    return isinstance(value, Integral) and least <= int(value) <= most


def size_options(
    scenario: Scenario, method: str, codewords: int | None, sector_deg: float | None
) -> dict[str, Any]:
    """Both ways to say how large the codebook is, from either one."""
    if codewords is not None and sector_deg is not None:
        raise InputError("--codewords and --sector-deg both set the size; give one of them")
    span_deg = scenario.region.max_angle_deg - scenario.region.min_angle_deg
    most = METHODS[method].most or MAX_CODEWORDS
    edges = METHODS[method].edges
    if sector_deg is not None:
        if span_deg / sector_deg > most - edges:
            raise InputError(
                f"--sector-deg {sector_deg:g} needs more than the {most} codewords that "
                f"{method} can design"
            )
        return {"codewords": math.ceil(span_deg / sector_deg - 1e-9), "sector_deg": sector_deg}
    if codewords is None:
        return {}
    if not _whole(codewords, 1 + edges, most):
        raise InputError(
            f"--codewords is from {1 + edges} to {most} for {method}, not {codewords!r}"
        )
    return {"codewords": int(codewords), "sector_deg": span_deg / (codewords - edges)}
