"""What a run shows of each tag under each codeword. No listed place is looked at."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from reader_ctl.analysis.on_air import evenly
from reader_ctl.model.beams import Beams
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Floats, Ints
from reader_ctl.runs.run import Run

MAX_BEAMS = 128
"""More beams than this only repeat what their neighbours show, so they are thinned evenly."""
_MAX_BEAM_STEPS = 512
"""Beams times power steps, which sets the size of the likelihood's tables."""
_SAMPLES = 4
"""Tracking changes a codeword from dwell to dwell. So many of its dwells stand for all."""
_ENOUGH_REPEATS = 10
"""With fewer second chances to read a tag, the share that succeeds says nothing."""
_FIND_RATE_WITH_TIME_TO_SPARE = 0.95
_FIND_RATE_IF_CROWDED = 0.4
_MOST_HITS_IF_ONCE = 1.5
"""Dwells for each tag. An inventory reads a few tags again, whose flags have lapsed."""


@dataclass(frozen=True, eq=False)
class Observations:
    """T tags under K beams. A beam is one codeword, at any frequency and power.

    Attributes:
        scenario: The run's, without its sounding.
        tags: `epc`, and in a survey the `sweep` of its log, which is otherwise −1.
        samples: Each has the K beams at their greatest power.
        elements: (K,) the one element that each beam drives, or None for an array's beams.
        rssi_dbm: (T, K) the mean at the greatest power that read the tag, or NaN.
        rssi_step_db: (T, K) that power, counted from the beam's greatest.
        read_step_db: (T, K) the least power that read the tag, or infinity.
        missed_step_db: (T, K) the next power tried below that, or minus infinity.
        find_chance: That a tag which a beam can read was read by it at a given power.
        reads_once: A Gen2 session silenced the tags, so only misses before a first read count.
        reads: Rows of `Run.reads`, with their `row` in `tags` and their `beam`.
    """

    scenario: Scenario
    tags: pd.DataFrame
    samples: list[Beams]
    elements: Ints | None
    rssi_dbm: Floats
    rssi_step_db: Floats
    read_step_db: Floats
    missed_step_db: Floats
    find_chance: float
    reads_once: bool
    reads: pd.DataFrame


def observe(
    run: Run, codebook: int | None = None, among: pd.Index | None = None
) -> Observations | None:
    """Of one codebook or of all, in the dwells `among` or in all. None if those hold no read."""
    dwells = _dwells(run, codebook, among)
    reads = run.reads[["epc", "dwell", "rssi_dbm", "phase_deg", "frequency_mhz"]]
    reads = reads[reads["dwell"].isin(dwells.index)]
    if reads.empty:
        return None
    of_read = dwells.index.get_indexer(reads["dwell"])
    logs = len(run.sweeps) + 1
    keys = reads["epc"].cat.codes.to_numpy(np.int64) * logs + dwells["log"].to_numpy()[of_read] + 1
    rows, keys = pd.factorize(keys, sort=True)
    tags = pd.DataFrame(
        {"epc": reads["epc"].cat.categories[keys // logs], "sweep": keys % logs - 1}
    )
    reads = reads.assign(
        row=rows.astype(np.int32),
        beam=dwells["beam"].to_numpy(np.int16)[of_read],
        step_db=dwells["step_db"].to_numpy(np.float32)[of_read],
    )
    groups = reads.groupby(["row", "beam", "step_db"])
    heard = groups[["rssi_dbm"]].mean().assign(hits=groups["dwell"].nunique()).reset_index()
    heard["log"] = tags["sweep"].to_numpy()[heard["row"]]
    tried = dwells.groupby(["log", "beam", "step_db"]).size().rename("tries")
    heard = heard.join(tried, on=["log", "beam", "step_db"])

    samples = _samples(run, dwells)
    shape = len(tags), len(samples[0])
    strongest = heard.dropna().drop_duplicates(["row", "beam"], keep="last")
    weakest = heard.drop_duplicates(["row", "beam"], keep="first")
    read_step_db = _table(weakest, "step_db", shape, np.inf)
    driven = np.any([sample.sensing != 0 for sample in samples], axis=0)
    missed_step_db = _steps_below(read_step_db, tags["sweep"].to_numpy(), tried)
    find_chance = _find_chance(heard, len(reads))
    reads_once = not run.is_survey and _reads_once(heard)
    if reads_once:
        first_reads = reads.groupby("row")["dwell"].min().to_numpy()
        first_dwells = dwells.reset_index(names="number").groupby("beam")["number"].min().to_numpy()
        missed_step_db[first_dwells >= first_reads[:, None]] = -np.inf
        find_chance = _FIND_RATE_IF_CROWDED
    return Observations(
        scenario=run.scenario.with_sounding(None),
        tags=tags,
        samples=samples,
        elements=driven.argmax(axis=1) if (driven.sum(axis=1) <= 1).all() else None,
        rssi_dbm=_table(strongest, "rssi_dbm", shape, np.nan),
        rssi_step_db=_table(strongest, "step_db", shape, 0),
        read_step_db=read_step_db,
        missed_step_db=missed_step_db,
        find_chance=find_chance,
        reads_once=reads_once,
        reads=reads,
    )


def _dwells(run: Run, codebook: int | None, among: pd.Index | None) -> pd.DataFrame:
    """By their numbers, with their `beam`, their `log` or −1, and their power as `step_db`."""
    uploads = run.dwells["upload"]
    dwells = run.dwells[["codeword", "power_dbm"]].assign(
        codebook=uploads.map({n: upload.codebook for n, upload in run.uploads.items()}),
        log=run.dwells["sweep"] if run.is_survey else -1,
        step=uploads
        if run.is_survey
        else uploads.map({n: upload.power_offset_db for n, upload in run.uploads.items()}),
    )
    if among is not None:
        dwells = dwells.loc[among]
    if codebook is not None:
        dwells = dwells[dwells["codebook"] == codebook]
    power_dbm = dwells.groupby(["codebook", "codeword", "step"])["power_dbm"].transform("median")
    dwells = dwells[power_dbm > -100]  # Some codewords are for the users alone.
    beam = dwells.groupby(["codebook", "codeword"]).ngroup()
    step_db = (power_dbm - power_dbm.groupby(beam).transform("max")).dropna()
    dwells = dwells.assign(step_db=(2 * step_db).round() / 2)
    most = max(min(MAX_BEAMS, _MAX_BEAM_STEPS // max(dwells["step_db"].nunique(), 1)), 16)
    kept = evenly(beam.nunique(), most)
    return dwells.assign(beam=kept.searchsorted(beam))[beam.isin(kept)]


def _samples(run: Run, dwells: pd.DataFrame) -> list[Beams]:
    loudest = dwells[dwells["step_db"] == 0]
    count = _SAMPLES if run.steered.any() or run.adaptations else 1
    middles = (np.arange(count) + 0.5) / count
    numbers = [
        own[(middles * len(own)).astype(int)] for own in loudest.groupby("beam").groups.values()
    ]
    return [run.dwell_beams(sample) for sample in np.array(numbers).T]


def _table(rows: pd.DataFrame, column: str, shape: tuple[int, int], empty: float) -> Floats:
    table = np.full(shape, empty, float)
    table[rows["row"], rows["beam"]] = rows[column]
    return table


def _steps_below(read_step_db: Floats, logs: Ints, tried: pd.Series) -> Floats:
    below_db = np.full(read_step_db.shape, -np.inf)
    rows_of = pd.Series(logs).groupby(logs).indices
    for log, beam, step_db in tried.index:  # The steps rise.
        rows = rows_of.get(log, np.empty(0, int))
        below_db[rows[read_step_db[rows, beam] > step_db], beam] = step_db
    return below_db


def _reads_once(heard: pd.DataFrame) -> bool:
    """Few tags were read in a second dwell, though beams overlap."""
    return bool(heard["hits"].sum() < _MOST_HITS_IF_ONCE * heard["row"].nunique())


def _find_chance(heard: pd.DataFrame, reads: int) -> float:
    """Crowded dwells miss tags."""
    hits, tries = heard["hits"], heard["tries"]
    if (repeats := hits @ (tries - 1)) >= _ENOUGH_REPEATS:
        rate = hits @ (hits - 1) / repeats
    elif reads > 1.1 * hits.sum():
        rate = _FIND_RATE_WITH_TIME_TO_SPARE
    else:
        rate = _FIND_RATE_IF_CROWDED
    return float(1 - (1 - rate) ** tries.median())
