"""One case: sounded if it has a room, designed, and scored."""

import logging
from dataclasses import dataclass

from threadpoolctl import threadpool_limits

from reader_ctl.codebooks.held_out import for_scoring
from reader_ctl.codebooks.on_air import on_air
from reader_ctl.control.experiment.sounding import sound
from reader_ctl.control.study.grid import Case
from reader_ctl.control.study.room import room_samples, tracked_channels
from reader_ctl.design.methods import design_codebook
from reader_ctl.errors import DesignError, ReaderCtlError
from reader_ctl.model.metrics import Coverage, coverage, tally
from reader_ctl.model.sounding import Sounding

OK = "ok"
METRICS = ("read", "served", "outage", "user_rate")
CHATTY_LOGGERS = ("reader_ctl.design", "reader_ctl.control.experiment", "reader_ctl.codebooks")
"""What these would say of each case stands in its row."""

# For standard errors of about 0.002 in the shares and 0.001 in an outage of 0.01.
_POSITIONS, _DRAWS = 48_000, 6000


@dataclass(frozen=True)
class Outcome:
    """A case that has no codebook has no figures, and its cause in `status`."""

    status: str
    read: float | None = None
    served: float | None = None
    outage: float | None = None
    user_rate: float | None = None


def run_case(case: Case) -> tuple[str, Outcome]:
    """Returns the case's digest too, since workers finish in any order."""
    for name in CHATTY_LOGGERS:
        logging.getLogger(name).setLevel(logging.ERROR)
    try:
        with threadpool_limits(1):  # Sums then don't depend on a worker's cores.
            found = _coverage(case)
    except ReaderCtlError as error:
        kind = "infeasible" if isinstance(error, DesignError) else "failed"
        return case.digest, Outcome(f"{kind}: {' '.join(str(error).split())}")
    status = OK
    if found.outage > case.max_outage:
        status = f"over the outage limit of {case.max_outage:g}"
    return case.digest, Outcome(status, *(round(getattr(found, name), 6) for name in METRICS))


def _coverage(case: Case) -> Coverage:
    scenario, seed = case.scenario, case.seed
    sounding: Sounding | None = None
    if case.rig and scenario.users:
        if case.options.get("tracked"):
            sounding = tracked_channels(case.rig, scenario, seed)
        else:
            sounding = sound(scenario, rig=case.rig, seed=seed)
    jobs = 1 if case.method == "benders" else -1
    codebook = design_codebook(
        scenario, case.method, **case.options, jobs=jobs, seed=seed, sounding=sounding
    )
    if cause := codebook.diagnostics.get("infeasible"):  # It only reads tags.
        raise DesignError(cause)
    scored_in, beams = on_air(codebook)
    if case.rig:
        return tally(room_samples(case.rig, scenario, seed), beams)
    unseen, _ = for_scoring(codebook, scored_in)
    return coverage(unseen, beams, positions=_POSITIONS, draws=_DRAWS, seed=seed)
