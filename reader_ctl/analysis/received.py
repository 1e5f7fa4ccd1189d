"""What the reader read under one codebook, counted by dwell, by beam and by codeword."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from reader_ctl.analysis.tag_index import TagIndex
from reader_ctl.analysis.transmitted import Transmitted
from reader_ctl.model.units import Ints

_DWELLS_AT_ONCE = 30_000  # A run of hours has millions of reads, and grouping takes memory.
_SUMS = ["reads", "hits", "rssi_sum", "rssi_reads"]


@dataclass(frozen=True, eq=False)
class Received:
    """A `hit` is a dwell with at least one read of a tag. RSSI is averaged in dB."""

    sent: Transmitted
    tags: TagIndex

    @cached_property
    def hits(self) -> pd.DataFrame:
        """A row per `dwell` and `tag` that was read in it, with the count of `reads`."""
        reads = self.sent.run.reads
        dwells = self.sent.dwells["id"].to_numpy()
        dwell = reads["dwell"].to_numpy()
        parts = []
        for start in range(0, len(dwells), _DWELLS_AT_ONCE):
            own = reads[np.isin(dwell, dwells[start : start + _DWELLS_AT_ONCE], kind="table")]
            rssi_dbm = own["rssi_dbm"].astype(float)
            groups = rssi_dbm.groupby([own["dwell"].to_numpy(), self.tags.of_reads(own)])
            part = groups.agg(reads="size", rssi_sum="sum", rssi_reads="count")
            part = part.rename_axis(["dwell", "tag"]).reset_index()
            parts.append(part.astype({key: np.int32 for key in part if key != "rssi_sum"}))
        return pd.concat(parts, ignore_index=True)

    @cached_property
    def answered(self) -> Ints:
        """The tags that were read at any power."""
        return np.flatnonzero(np.bincount(self.hits["tag"]))

    @cached_property
    def by_beam(self) -> pd.DataFrame:
        """A row per `beam` and `tag` that it read, with `reads`, `hits` and the mean `rssi_dbm`.

        It also has the beam's `upload` and `codeword`, and the tag's `place` or −1. The weights
        are in `Transmitted.on_air`.
        """
        dwells = self.sent.dwells
        table = self.summed(dwells.loc[dwells["beam"] >= 0, "beam"])
        table = table.join(self.sent.beams[["upload", "codeword"]], on="beam")
        place = table["tag"].map(self.tags.places["place"])
        return table.assign(place=place.fillna(-1).astype(int))

    def summed(self, groups: pd.Series) -> pd.DataFrame:
        """`reads`, `hits` and `rssi_dbm` by tag and group. `groups` numbers some of the dwells."""
        group_of = np.full(len(self.sent.run.dwells), -1, np.int32)
        group_of[groups.index] = groups
        keys = [str(groups.name), "tag"]
        parts = []
        rows = 10 * _DWELLS_AT_ONCE
        for start in range(0, max(len(self.hits), 1), rows):
            part = self.hits[start : start + rows]
            part = part.assign(hits=1, **{keys[0]: group_of[part["dwell"]]})
            parts.append(part[part[keys[0]] >= 0].groupby(keys)[_SUMS].sum())
        table = pd.concat(parts).groupby(keys).sum().reset_index()
        rssi_dbm = table.pop("rssi_sum") / table.pop("rssi_reads")
        return table.astype(int).assign(rssi_dbm=rssi_dbm)
