"""Measured beside predicted, for each tag under each beam."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from reader_ctl.analysis.antennas import Antennas
from reader_ctl.analysis.inventory import reads_once
from reader_ctl.analysis.on_air import blocks, error_draws, read_chance
from reader_ctl.analysis.received import Received
from reader_ctl.analysis.tag_index import TagIndex
from reader_ctl.analysis.transmitted import Transmitted
from reader_ctl.model.units import Floats, to_db
from reader_ctl.runs.rig_info import stored_rig_info
from reader_ctl.runs.run import Run

EXPECTED_FROM = 0.5
"""A tag is expected if it has at least this chance of a read."""
MOST_UNREAD_PAIRS = 300_000
_MOST_DRAWS, _FEWEST_DRAWS, _DRAWN_PAIRS = 200, 8, 20_000_000


class Predicted(NamedTuple):
    """The prediction without errors.

    Attributes:
        pairs: Those that were read or predicted; only the former if that makes too many.
        unread: How many predicted pairs were never read.
        best_margin_db: (P,) at the main power.
        dwells: The dwells of all predicted pairs at the main power, summed.
    """

    pairs: pd.DataFrame
    unread: int
    best_margin_db: Floats
    dwells: int

    @property
    def lists_unread(self) -> bool:
        return self.unread <= MOST_UNREAD_PAIRS


@dataclass(frozen=True, eq=False)
class Comparison:
    """One codebook of a run. `rig` is what the rig said of itself."""

    run: Run
    codebook: int
    rig: dict[str, Any]
    tags: TagIndex
    sent: Transmitted
    received: Received

    @classmethod
    def of(cls, run: Run, codebook: int = 0) -> Self:
        tags = TagIndex(run)
        sent = Transmitted(run, codebook)
        return cls(run, codebook, stored_rig_info(run.events), tags, sent, Received(sent, tags))

    @cached_property
    def antennas(self) -> Antennas:
        named = self.run.meta["survey"] if self.run.is_survey else self.rig
        return Antennas.of(self.run.scenario, self.sent.shown[1], named.get("antennas", ()))

    @cached_property
    def reads_once(self) -> bool:
        """A Gen2 session silenced each tag once it was read, so a later miss means nothing."""
        return reads_once(self.received, self.rig)

    @property
    def is_sdr(self) -> bool:
        """The tags' signal came from a radio that we drive sample by sample, not from a reader."""
        return self.rig.get("bandwidth_hz") is not None and not self.rig.get("separate_comm")

    @cached_property
    def chance(self) -> Floats:
        """(P,) over the scenario's errors, how likely each tag is to be read at the main power."""
        points, aired = self.tags.points, self.sent.main_on_air
        pairs = max(len(points), 1) * sum(map(len, aired))
        draws = int(np.clip(_DRAWN_PAIRS // pairs, _FEWEST_DRAWS, _MOST_DRAWS))
        errors = error_draws(self.run.scenario, draws)
        return read_chance(aired, points, errors, self.tags.place_sweeps)

    @cached_property
    def predicted(self) -> Predicted:
        points, seen = self.tags.points, self.received.by_beam
        seen = seen[seen["place"] >= 0]
        rows_of = seen.groupby("upload").indices
        places, beams = (seen[key].to_numpy() for key in ("place", "beam"))
        found = [np.empty((0, 4))]
        unread = 0
        dwells = 0
        best = np.zeros(len(points))
        for number, air in self.sent.on_air.items():
            own = rows_of.get(number, [])
            read = np.zeros((len(points), len(air)), bool)
            read[places[own], air.numbers.searchsorted(beams[own])] = True
            for block in blocks(len(points), len(air)):
                links = air.links(points, block)
                tries = air.dwells[self.tags.place_sweeps[block]]
                margin = air.margin(links) * (tries > 0)
                due = margin >= 1
                if self.sent.uploads[number].power_offset_db == self.sent.main_offset_db:
                    best[block] = np.maximum(best[block], margin.max(axis=1))
                    dwells += int(tries[due].sum())
                unread += int(np.count_nonzero(due & ~read[block]))
                wanted = read[block] | (due & (unread <= MOST_UNREAD_PAIRS))
                row, column = np.nonzero(wanted)
                keys = air.numbers[column], block.start + row
                found.append(np.stack([*keys, links.rssi_w[wanted], margin[wanted]], axis=1))
        beam, place, rssi_w, margin = np.concatenate(found).T
        pairs = pd.DataFrame(
            {
                "beam": beam.astype(int),
                "tag": self.tags.places.index[place.astype(int)],
                "predicted": margin >= 1,
                "predicted_rssi_dbm": to_db(rssi_w) + 30,
                "margin_db": to_db(margin),
            }
        )
        return Predicted(pairs, unread, to_db(best), dwells)

    @cached_property
    def pairs(self) -> pd.DataFrame:
        """A row per beam and tag that was read or, if they are listed, predicted."""
        measured = self.received.by_beam.drop(columns=["place", "upload", "codeword"])
        how = "outer" if self.predicted.lists_unread else "left"
        pairs = measured.merge(self.predicted.pairs, on=["beam", "tag"], how=how)
        pairs[["reads", "hits"]] = pairs[["reads", "hits"]].fillna(0).astype(int)
        pairs["predicted"] = pairs["predicted"].eq(True)
        pairs["residual_db"] = pairs["rssi_dbm"] - pairs["predicted_rssi_dbm"]
        pairs["dwells"] = self.sent.dwells_of(pairs["beam"], self.tags.sweeps[pairs["tag"]])
        pairs = pairs.join(
            self.sent.beams.drop(columns=["id", "dwells", "sensitivity_dbm"]), on="beam"
        )
        return pairs.join(self.tags.places[["range_m", "angle_deg"]], on="tag")

    @cached_property
    def main_pairs(self) -> pd.DataFrame:
        """By tag and codeword at the main power, pooled over the beams."""
        keys = ["tag", "codeword"]
        dwells = self.sent.main_dwells
        main = self.pairs[self.pairs["upload"].isin(self.sent.main_uploads)]
        predicted = main.groupby(keys).agg(
            predicted=("predicted", "any"),
            margin_db=("margin_db", "max"),
            predicted_rssi_dbm=("predicted_rssi_dbm", "mean"),
            residual_db=("residual_db", "mean"),
        )
        measured = self.received.summed(dwells["codeword"])
        pooled = measured.merge(predicted.reset_index(), on=keys, how="outer")
        pooled[["reads", "hits"]] = pooled[["reads", "hits"]].fillna(0).astype(int)
        pooled["predicted"] = pooled["predicted"].eq(True)
        # Of a pair that was read, only the beams that read it are set beside its RSSI.
        beside_dbm = pooled["rssi_dbm"] - pooled.pop("residual_db")
        pooled["predicted_rssi_dbm"] = beside_dbm.fillna(pooled["predicted_rssi_dbm"])
        counts = np.zeros((len(self.sent.main_on_air[0].dwells), len(self.sent.shown[1])), int)
        counts[-1] = np.bincount(dwells["codeword"], minlength=counts.shape[1])
        if self.run.is_survey:
            np.add.at(counts, (dwells["sweep"], dwells["codeword"]), 1)
        pooled["dwells"] = counts[self.tags.sweeps[pooled["tag"]], pooled["codeword"]]
        return pooled[[*keys, *pooled.columns.drop(keys)]]
