"""`locate`: from a run and a list of reference tags to a table of places."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from reader_ctl.analysis.location.estimate import COLUMNS, FEWEST_REFERENCES, Locator
from reader_ctl.analysis.location.observations import MAX_BEAMS, Observations, observe
from reader_ctl.errors import InputError
from reader_ctl.files.output import claim, replacing
from reader_ctl.files.tags import TagsLike, listed_tags
from reader_ctl.files.text import as_cell
from reader_ctl.model.tags import Tag
from reader_ctl.runs.logs.places import some, tags_by_log
from reader_ctl.runs.records import Origin
from reader_ctl.runs.run import Run, load_run

MAX_PLACES = 100_000

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Located:
    """`reference_errors_m` has, for each reference, its error when placed from the others."""

    origin: Origin
    places: pd.DataFrame
    reference_errors_m: pd.Series
    uses_phase: bool


def locate(
    run: str | Path,
    output: str | Path | None = None,
    *,
    references: TagsLike = (),
    force: bool = False,
) -> pd.DataFrame:
    """Estimate where each tag of a sweep or a survey is.

    Args:
        run: The run file. The places in its own tag list are not used.
        output: A CSV file to write the table to.
        references: Tags at known places, to which the RSSI's offset and slope are fitted. With a
            `log` column, a place holds only for that log of a survey.
        force: Replace an earlier table of places.

    Returns:
        A row for each tag that was read, and in a survey for each log: `epc`, `log`, `x_m`, `y_m`,
        `z_m`, and `radius_m`, which holds the true place nine times in ten. `origin` is the run's.
    """
    return locate_run(Path(run), None if output is None else Path(output), references, force).places


def locate_run(path: Path, output: Path | None, references: TagsLike, force: bool) -> Located:
    if output:
        if output.suffix.lower() != ".csv":
            raise InputError(f"{output}: the name must end in .csv")
        claim(output, force, [path], "table of places")
    run = load_run(path)
    listed = _references_by_log(run, references)
    if (seen := observe(run)) is None:
        raise InputError(f"{path}: no read falls in a dwell, so there is nothing to place")
    if len(seen.tags) > MAX_PLACES:
        raise InputError(f"{path}: {len(seen.tags):,} places to find; the limit is {MAX_PLACES:,}")
    locator = locator_with(seen, listed)
    _warn(locator, listed)
    if left_out := sorted(set(run.reads["epc"].cat.categories) - set(seen.tags["epc"])):
        log.warning(
            "no place for %s: read only outside the dwells, or by codewords beyond the %d used",
            some(left_out),
            MAX_BEAMS,
        )
    found = locator.estimates()
    logs = np.array([*run.meta.get("survey", {}).get("logs", ()), ""], object)
    places = pd.DataFrame({"epc": seen.tags["epc"], "log": logs[seen.tags["sweep"]]})
    places = places.join(found[COLUMNS[:4]].round(3)).assign(origin=run.origin)
    if output:
        with replacing(output) as scratch:
            written = places.assign(log=places["log"].map(as_cell))
            written.to_csv(scratch, index=False, lineterminator="\n")
    errors_m = pd.Series(locator.errors_m(found), locator.references)
    return Located(run.origin, places, errors_m, locator.ranges is not None)


def locator_with(seen: Observations, listed: list[tuple[Tag, int | None]]) -> Locator:
    """Each tag comes with the only log in which it had its place, or with None."""
    known = {(tag.epc, sweep): tag.position_m for tag, sweep in listed if tag.position_m}
    points = [
        known.get((epc, sweep)) or known.get((epc, None))
        for epc, sweep in zip(seen.tags["epc"], seen.tags["sweep"], strict=True)
    ]
    rows = np.flatnonzero([point is not None for point in points])
    return Locator(seen, rows, np.array([points[row] for row in rows], float).reshape(-1, 3))


def _references_by_log(run: Run, references: TagsLike) -> list[tuple[Tag, int | None]]:
    source = references if isinstance(references, str | Path) else "references"
    listed = listed_tags(references, run.scenario, {})
    if listed and not any(row.tag.position_m for row in listed):
        raise InputError(f"{source}: no tag has a place, so none can serve as a reference")
    if not run.is_survey and any(row.log for row in listed):
        raise InputError(f"{source}: it names logs, but {run.path} is a sweep and not a survey")
    names = run.meta["survey"]["logs"] if run.is_survey else []
    found, warnings = tags_by_log(listed, [Path(name) for name in names], source, whole=False)
    for warning in warnings:
        log.warning("%s", warning)
    return found


def _warn(locator: Locator, listed: list[tuple[Tag, int | None]]) -> None:
    seen = locator.seen
    count = len(locator.references)
    read = set(seen.tags["epc"].iloc[locator.references])
    unread = sorted({tag.epc for tag, _ in listed if tag.position_m} - read)
    if unread and not count:
        raise InputError(f"none of the references was read in this run, such as {unread[0]}")
    if unread:
        log.warning("references that were not read are left out: %s", some(unread))
    if count < FEWEST_REFERENCES:
        log.warning(
            "%d reference tags are too few to check the radii, which then rest on the scenario's "
            "link budget. Give %d or more with --references, spread over range and angle",
            count,
            FEWEST_REFERENCES,
        )
    if np.isnan(seen.rssi_dbm).all():
        log.warning("the reads have no RSSI, so the places rest on silence alone")
    elif seen.rssi_dbm.shape[1] == 1 or seen.reads_once:
        log.warning(
            "most tags were read under one beam only, so their places are rough. An inventory "
            "silences each tag that it reads: for places, run a plain sweep"
        )
