"""What the calibration beams showed, in the form that the fit needs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from reader_ctl.model.beams import Beams
from reader_ctl.model.link import passes_of
from reader_ctl.model.propagation import channels
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.tags import Tag, tag_axes, tag_points
from reader_ctl.model.units import Complexes, Floats, Ints, power, to_db
from reader_ctl.runs.records import Read

# Averaging the reads of one dwell helps only so far, as they share their fading and rounding.
_DWELL_NOISE_DB = 0.25
_ASSUMED_READ_NOISE_DB = 1.0


@dataclass(frozen=True, eq=False)
class Observations:
    """One row per beam, tag and frequency that was read.

    With element gains g, the field at the tag is `terms @ g`. `level_db` follows it `passes`
    times, once on a digital array and twice on an analog one, plus a constant per tag.

    Attributes:
        turn: The mean phase, doubled and as a unit vector, since many readers know it only
            modulo 180°. Zero where there is none.
        track: Numbers the (tag, frequency) pairs, each of which has its own phase constant.
    """

    beam: Ints
    tag: Ints
    track: Ints
    terms: Complexes
    level_db: Floats
    noise_db: Floats
    turn: Complexes
    passes: int

    def __len__(self) -> int:
        return len(self.tag)


def observe(
    scenario: Scenario, tags: Sequence[Tag], beams: Beams, reads: Sequence[Read]
) -> Observations:
    """`Read.dwell` must be the index of the beam. Reads of other tags are left out."""
    table = pd.DataFrame(reads, columns=Read._fields)
    table["tag"] = table["epc"].map({tag.epc: index for index, tag in enumerate(tags)})
    table = table.drop(columns="epc").astype(float).dropna(subset=["tag", "dwell", "rssi_dbm"])
    table["mhz"] = (table["frequency_hz"] / 1e6).fillna(scenario.array.frequency_mhz).round(3)
    doubled = np.radians(2 * table["phase_deg"])
    groups = table.assign(cos=np.cos(doubled), sin=np.sin(doubled)).groupby(["dwell", "tag", "mhz"])
    rows = groups[["rssi_dbm", "cos", "sin"]].mean().reset_index()
    counts = groups.size().to_numpy()
    repeats = (counts - 1).sum()
    scatter = np.nansum(groups["rssi_dbm"].var().to_numpy() * (counts - 1))
    read_variance = scatter / repeats if repeats >= 10 else _ASSUMED_READ_NOISE_DB**2

    beam, tag = rows["dwell"].to_numpy(int), rows["tag"].to_numpy(int)
    terms = beams.sensing[beam]
    for mhz, same in rows.groupby("mhz").indices.items():  # A hopping reader's beams squint.
        # A channel file has one frequency. What that misses counts as multipath.
        tuned = scenario if scenario.channel.file else scenario.at_frequency(mhz)
        terms[same] *= channels(tuned, tag_points(tags), tag_axes(tags))[tag[same]]
    passes = passes_of(scenario, beams)
    fed_w = power(beams.sensing).sum(axis=1) if beams.drive_w is None else beams.drive_w
    turn = np.nan_to_num(rows["cos"].to_numpy() + 1j * rows["sin"].to_numpy())
    return Observations(
        beam=beam,
        tag=tag,
        track=rows.groupby(["tag", "mhz"]).ngroup().to_numpy(int),
        terms=terms,
        level_db=rows["rssi_dbm"].to_numpy() + (passes - 1) * to_db(fed_w)[beam],
        noise_db=np.sqrt(_DWELL_NOISE_DB**2 + read_variance / counts),
        turn=turn / np.maximum(np.abs(turn), 1e-12),
        passes=passes,
    )
