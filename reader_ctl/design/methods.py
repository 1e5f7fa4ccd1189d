"""One entry point for every design method, and the options that each can use."""

import math

from reader_ctl.codebooks.codebook import MAX_CODEWORDS, Codebook, Progress
from reader_ctl.design.baselines.zero_forcing import design_zero_forcing
from reader_ctl.design.robust.codebook import design_robust
from reader_ctl.errors import InputError
from reader_ctl.files.documents import suggestion
from reader_ctl.model.scenario import Scenario

DEFAULT_CODEWORDS = 24
DEFAULT_MAX_OUTAGE = 0.01
MIN_OUTAGE = 1e-4
MAX_TUNED_CODEWORDS = 512
_MOST_FOR_TARGET = 128

_OPTIONS = {
    "robust": {"max_outage", "target_served"},
    "zero-forcing": {"max_outage"},
    "benders": {"time_limit_s", "jobs"},
    "point": set(),
}


def design_codebook(
    scenario: Scenario,
    method: str = "robust",
    *,
    codewords: int | None = None,
    sector_deg: float | None = None,
    max_outage: float = DEFAULT_MAX_OUTAGE,
    target_served: float | None = None,
    time_limit_s: float | None = None,
    jobs: int = -1,
    seed: int = 0,
    progress: Progress | None = None,
) -> Codebook:
    """Design a codebook by `robust`, `zero-forcing`, `benders` or `point`.

    Args:
        codewords: How many; with `target_served`, how many at most.
        sector_deg: The same, as the region's span of angles over the number of codewords.
        max_outage: The limit on `outage` (robust, zero-forcing).
        target_served: Find the fewest codewords that serve this share (robust).
        time_limit_s: Per sector (benders).
        jobs: Worker processes, or -1 for one per core (benders).

    Raises:
        InputError: An option is out of range, or of no use to the method.
        DesignError: The scenario cannot be met; the message says what binds.
    """
    if method not in _OPTIONS:
        raise InputError(f"no design method is called {method}; {suggestion(method, _OPTIONS)}")
    given = {
        "max_outage": max_outage != DEFAULT_MAX_OUTAGE,
        "target_served": target_served is not None,
        "time_limit_s": time_limit_s is not None,
        "jobs": jobs != -1,
    }
    for option in given:
        if given[option]:
            require_option(method, option)
    _check_ranges(sector_deg, max_outage, target_served, time_limit_s, jobs)
    codewords, sector_deg = _size(scenario, method, codewords, sector_deg)

    # Imports are late, because cvxpy takes a second to load.
    if method == "benders":
        from reader_ctl.design.paper.benders.codebook import design_benders

        limit = {} if time_limit_s is None else {"time_limit_s": time_limit_s}
        return design_benders(
            scenario, sector_deg=sector_deg or 5.0, jobs=jobs, progress=progress, **limit
        )
    if method == "point":
        from reader_ctl.design.paper.point import design_point

        return design_point(scenario, sector_deg=sector_deg or 1.0, progress=progress)
    if method == "zero-forcing":
        codewords = codewords or DEFAULT_CODEWORDS
        return design_zero_forcing(
            scenario, codewords=codewords, max_outage=max_outage, seed=seed, progress=progress
        )
    return design_robust(
        scenario,
        codewords=codewords or (DEFAULT_CODEWORDS if target_served is None else _MOST_FOR_TARGET),
        max_outage=max_outage,
        target_served=target_served,
        seed=seed,
        progress=progress,
    )


def require_option(method: str, option: str, flag: str | None = None) -> None:
    """Refuse an option that `method` would have to ignore."""
    if option not in _OPTIONS[method]:
        able = " and ".join(name for name, options in _OPTIONS.items() if option in options)
        raise InputError(f"{flag or _flag(option)} applies only to {able}, not to {method}")


def _flag(option: str) -> str:
    return "--" + option.replace("_", "-")


def _check_ranges(
    sector_deg: float | None,
    max_outage: float,
    target_served: float | None,
    time_limit_s: float | None,
    jobs: int,
) -> None:
    for option, value, most, meaning in (
        ("sector_deg", sector_deg, 180, "an angle"),
        ("max_outage", max_outage, 1, "a share"),
        ("target_served", target_served, 1, "a share"),
        ("time_limit_s", time_limit_s, 86_400, "a time"),
    ):
        if value is not None and not 0 < value <= most:
            raise InputError(
                f"{_flag(option)} is {meaning} above 0 and up to {most}, not {value:g}"
            )
    if max_outage < MIN_OUTAGE:
        raise InputError(f"--max-outage cannot be verified below {MIN_OUTAGE:g}")
    if jobs != -1 and not 1 <= jobs <= 1024:
        raise InputError(f"--jobs is from 1 to 1024, or -1 for one per core, not {jobs}")


def _size(
    scenario: Scenario, method: str, codewords: int | None, sector_deg: float | None
) -> tuple[int | None, float | None]:
    """Both ways to say how large the codebook is, from either one."""
    if codewords is not None and sector_deg is not None:
        raise InputError("--codewords and --sector-deg both set the size; give one of them")
    span_deg = scenario.region.max_angle_deg - scenario.region.min_angle_deg
    most = MAX_TUNED_CODEWORDS if "max_outage" in _OPTIONS[method] else MAX_CODEWORDS
    if sector_deg is not None:
        if span_deg / sector_deg > most:
            raise InputError(
                f"--sector-deg {sector_deg:g} needs more than the {most} codewords that "
                f"{method} can design"
            )
        return math.ceil(span_deg / sector_deg - 1e-9), sector_deg
    if codewords is None:
        return None, None
    edges = int(method == "point")  # It aims at the sectors' edges, of which there is one more.
    if not 1 + edges <= codewords <= most:
        raise InputError(f"--codewords is from {1 + edges} to {most} for {method}, not {codewords}")
    return codewords, span_deg / (codewords - edges)
