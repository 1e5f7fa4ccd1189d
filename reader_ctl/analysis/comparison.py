"""Measured beside predicted, for each tag under each codeword of each upload."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from reader_ctl.model.beams import Beams
from reader_ctl.model.element_errors import draw_errors
from reader_ctl.model.geometry import range_and_angle
from reader_ctl.model.link import Links
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.tags import tag_points
from reader_ctl.model.units import Bools, Complexes, Floats, to_db
from reader_ctl.runs.run import Run, Upload

_MOST_DRAWS, _FEWEST_DRAWS, _PAIR_BUDGET = 200, 20, 40_000_000
_PREDICTED = ["predicted", "predicted_rssi_dbm", "margin_db"]


@dataclass(frozen=True, eq=False)
class Comparison:
    """One codebook of a run. Only codewords that were on the air count, so a gap is no miss.

    Of several power offsets, the verdict is taken at the one nearest to 0 dB: the main one.
    """

    run: Run
    codebook: int

    @cached_property
    def dwells(self) -> pd.DataFrame:
        own = [i for i, upload in self.run.uploads.items() if upload.codebook == self.codebook]
        return self.run.dwells[self.run.dwells["upload"].isin(own)]

    @cached_property
    def stays(self) -> pd.DataFrame:
        """`dwells` and `power_dbm` by upload and codeword."""
        groups = self.dwells.groupby(["upload", "codeword"])
        return groups.agg(dwells=("id", "size"), power_dbm=("power_dbm", "mean"))

    @cached_property
    def uploads(self) -> dict[int, Upload]:
        """The most swept comes first."""
        return {i: self.run.uploads[i] for i in self.dwells["upload"].value_counts().index}

    @cached_property
    def main_offset_db(self) -> float:
        offsets = (upload.power_offset_db for upload in self.uploads.values())
        return min(offsets, key=lambda db: (abs(db), -db))

    @cached_property
    def main_uploads(self) -> list[int]:
        return [i for i, u in self.uploads.items() if u.power_offset_db == self.main_offset_db]

    @property
    def shown(self) -> tuple[Scenario, Beams]:
        """The upload that maps and patterns are drawn for."""
        return self.scenario_of(self.main_uploads[0]), self.uploads[self.main_uploads[0]].beams

    def scenario_of(self, upload: int) -> Scenario:
        return self.run.scenario.at_frequency(self.uploads[upload].frequency_mhz)

    @cached_property
    def points(self) -> Floats:
        return tag_points(self.run.tags)

    @cached_property
    def places(self) -> pd.DataFrame:
        """By EPC, for the tags with a place; `tag` is the row in `points`."""
        range_m, angle_deg = range_and_angle(self.points)
        return pd.DataFrame(
            {"tag": np.arange(len(range_m)), "range_m": range_m, "angle_deg": angle_deg},
            index=pd.Index([tag.epc for tag in self.run.tags if tag.position_m], str, name="epc"),
        )

    def swept(self, upload: int) -> Bools:
        """(N,) which codewords had a dwell."""
        return np.isin(np.arange(len(self.uploads[upload].beams)), self.stays.loc[upload].index)

    def links(self) -> Iterator[tuple[int, Links]]:
        """The prediction without errors, for each upload."""
        for number, upload in self.uploads.items():
            yield number, Links(self.scenario_of(number), upload.beams, self.points)

    def error_draws(self, count: int) -> Complexes:
        """(count, M) seeded draws of the scenario's errors, or a single one if it has none."""
        errors, elements = self.run.scenario.errors, self.run.scenario.array.elements
        return draw_errors(
            errors, elements, count if errors.present else 1, np.random.default_rng(0)
        )

    def chance(self, gains: Complexes | None = None, mirrored: bool = False) -> Floats:
        """(T,) over the scenario's errors, how likely each tag is to be read at the main power."""
        sent = [
            self.uploads[i].beams.take(np.flatnonzero(self.swept(i))) for i in self.main_uploads
        ]
        pairs = max(len(self.points), 1) * sum(map(len, sent))
        draws = int(np.clip(_PAIR_BUDGET // pairs, _FEWEST_DRAWS, _MOST_DRAWS))
        errors = self.error_draws(draws) * (1 if gains is None else gains)
        read = np.zeros((len(errors), len(self.points)), bool)
        for number, beams in zip(self.main_uploads, sent, strict=True):
            tuned, beams = self.scenario_of(number), beams.mirrored() if mirrored else beams
            for row, draw in zip(read, errors, strict=True):
                row |= Links(tuned, beams, self.points, draw).read.any(axis=1)
        return np.asarray(read.mean(axis=0))

    @cached_property
    def pairs(self) -> pd.DataFrame:
        """A row per upload, codeword and EPC that was read, or predicted without errors.

        `hits` counts the dwells with at least one read. `tag` is NaN for an EPC with no place.
        `cos` and `sin` are the means over the doubled phase, which many readers know only so.
        """
        keys = ["upload", "codeword", "epc"]
        reads = self.run.reads.join(self.dwells[keys[:2]], on="dwell", how="inner")
        doubled = np.radians(2 * reads["phase_deg"])
        groups = reads.assign(cos=np.cos(doubled), sin=np.sin(doubled)).groupby(keys, observed=True)
        pairs = groups[["rssi_dbm", "cos", "sin"]].mean()
        pairs = pairs.assign(reads=groups.size(), hits=groups["dwell"].nunique())
        pairs = pairs.reset_index().astype({"epc": str})
        seen = pairs.join(self.places["tag"], on="epc", how="inner")
        predictions = []
        for upload, links in self.links():
            read = links.read
            wanted = read & self.swept(upload)
            own = seen[seen["upload"] == upload]
            wanted[own["tag"].to_numpy(int), own["codeword"].to_numpy(int)] = True
            tag, codeword = np.nonzero(wanted)
            values = read[wanted], to_db(links.rssi_w[wanted]) + 30, links.margin_db[wanted]
            columns = upload, codeword, self.places.index[tag], *values
            predictions.append(pd.DataFrame(dict(zip(keys + _PREDICTED, columns, strict=True))))
        pairs = pairs.merge(pd.concat(predictions), on=keys, how="outer")
        pairs[["reads", "hits"]] = pairs[["reads", "hits"]].fillna(0).astype(int)
        pairs["predicted"] = pairs["predicted"].eq(True)
        pairs["residual_db"] = pairs["rssi_dbm"] - pairs["predicted_rssi_dbm"]
        for key in ("power_offset_db", "frequency_mhz"):
            pairs[key] = pairs["upload"].map({i: getattr(u, key) for i, u in self.uploads.items()})
        return pairs.join(self.stays, on=keys[:2]).join(self.places, on="epc")

    @cached_property
    def main_pairs(self) -> pd.DataFrame:
        """By EPC and codeword at the main power, pooled over frequencies and calibrations."""
        main = self.pairs[self.pairs["upload"].isin(self.main_uploads)]
        pooled = main.groupby(["epc", "codeword"]).agg(
            hits=("hits", "sum"),
            reads=("reads", "sum"),
            predicted=("predicted", "any"),
            margin_db=("margin_db", "max"),
            rssi_dbm=("rssi_dbm", "mean"),
            predicted_rssi_dbm=("predicted_rssi_dbm", "mean"),
        )
        return pooled.reset_index().join(self.main_dwells, on="codeword")

    @cached_property
    def main_dwells(self) -> pd.Series:
        """The number of dwells on each codeword at the main power."""
        return self.stays.loc[self.main_uploads, "dwells"].groupby("codeword").sum()
