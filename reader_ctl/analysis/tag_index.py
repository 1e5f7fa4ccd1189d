"""The tags of a run, listed or not, and where they stand."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from reader_ctl.analysis.on_air import Points
from reader_ctl.model.geometry import range_and_angle
from reader_ctl.model.tags import tag_points
from reader_ctl.model.units import Ints
from reader_ctl.runs.run import Run


@dataclass(frozen=True, eq=False)
class TagIndex:
    """A `tag` is an index into `epcs`: a row of the tag list, or beyond those an unlisted EPC.

    A survey lists a moved tag once for each of its places. A `place` is a row of `points`.
    """

    run: Run

    @property
    def listed(self) -> int:
        return len(self.run.tags)

    @cached_property
    def epcs(self) -> pd.Index:
        listed = pd.Index([tag.epc for tag in self.run.tags], str)
        return listed.append(self.run.reads["epc"].cat.categories)

    def of_reads(self, reads: pd.DataFrame) -> Ints:
        """The tag of each of these rows of `Run.reads`."""
        tags = reads["tag"].to_numpy()
        unlisted = reads["epc"].cat.codes.to_numpy(np.int32) + self.listed
        return np.asarray(np.where(tags >= 0, tags, unlisted))

    @cached_property
    def sweeps(self) -> Ints:
        """By tag, the only sweep in which it was there, or −1."""
        unlisted = np.full(len(self.epcs) - self.listed, -1)
        return np.concatenate([self.run.tag_sweeps, unlisted]).astype(np.intp)

    @cached_property
    def points(self) -> Points:
        return Points(tag_points(self.run.tags), [t for t in self.run.tags if t.position_m])

    @cached_property
    def places(self) -> pd.DataFrame:
        """By tag, for those with a place."""
        range_m, angle_deg = range_and_angle(self.points.xyz_m)
        tags = np.flatnonzero([bool(tag.position_m) for tag in self.run.tags])
        return pd.DataFrame(
            {"place": np.arange(len(tags)), "range_m": range_m, "angle_deg": angle_deg},
            index=pd.Index(tags, name="tag"),
        )

    @cached_property
    def place_sweeps(self) -> Ints:
        return np.asarray(self.sweeps[self.places.index])

    @property
    def place_epcs(self) -> pd.Index:
        return self.epcs[self.places.index]
