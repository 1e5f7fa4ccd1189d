"""Measured beside predicted, for each tag under each codeword of each upload."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from reader_ctl.analysis.on_air import OnAir, Points, blocks, error_draws, read_chance
from reader_ctl.model.beams import Beams
from reader_ctl.model.geometry import element_axes, element_positions, range_and_angle
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.tags import tag_points
from reader_ctl.model.units import Floats, Ints, to_db
from reader_ctl.runs.run import Run, Upload

MOST_UNREAD_PAIRS = 300_000
_MOST_DRAWS, _FEWEST_DRAWS, _DRAWN_PAIRS = 200, 8, 20_000_000
_KEYS = ["upload", "codeword", "tag"]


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


@dataclass(frozen=True, eq=False)
class Comparison:
    """One codebook of a run. Only codewords that were on the air count, so a gap is no miss.

    Of several power offsets, the verdict is taken at the one nearest to 0 dB: the main one.
    A `tag` is an index into `epcs`: a row of the tag list, or beyond those an unlisted EPC. A
    survey lists a moved tag once for each of its places. A `place` is a row of `points`, or −1.
    """

    run: Run
    codebook: int

    @cached_property
    def dwells(self) -> pd.DataFrame:
        own = [i for i, upload in self.run.uploads.items() if upload.codebook == self.codebook]
        return self.run.dwells[self.run.dwells["upload"].isin(own)]

    @cached_property
    def main_dwells(self) -> pd.DataFrame:
        return self.dwells[self.dwells["upload"].isin(self.main_uploads)]

    @cached_property
    def dwell_totals(self) -> pd.DataFrame:
        """`dwells`, `power_dbm` and the measured `sensitivity_dbm`, by upload and codeword."""
        groups = self.dwells.groupby(["upload", "codeword"])
        return groups[["power_dbm", "sensitivity_dbm"]].median().assign(dwells=groups.size())

    @cached_property
    def uploads(self) -> dict[int, Upload]:
        """The most swept comes first."""
        return {i: self.run.uploads[i] for i in self.dwells["upload"].value_counts().index}

    @cached_property
    def offsets_db(self) -> list[float]:
        return sorted({upload.power_offset_db for upload in self.uploads.values()})

    @property
    def main_offset_db(self) -> float:
        return min(self.offsets_db, key=lambda db: (abs(db), -db))

    @cached_property
    def main_uploads(self) -> list[int]:
        main_db = self.main_offset_db
        return [i for i, upload in self.uploads.items() if upload.power_offset_db == main_db]

    @cached_property
    def on_air(self) -> dict[int, OnAir]:
        run, found = self.run, {}
        frequencies_mhz = {upload.frequency_mhz for upload in self.uploads.values()}
        designed = run.codebooks[self.codebook][1].scenario.sounding
        site = run.scenario.model_copy(update={"sounding": designed})
        tuned = {mhz: site.at_frequency(mhz) for mhz in frequencies_mhz}
        for number, totals in self.dwell_totals.reset_index("codeword").groupby("upload"):
            upload, codewords = self.uploads[number], totals["codeword"].to_numpy(int)
            scenario = tuned[upload.frequency_mhz]
            if upload.sounding:
                scenario = scenario.model_copy(update={"sounding": upload.sounding})
            dwells = np.zeros((len(run.sweeps) * run.is_survey + 1, len(codewords)), int)
            dwells[-1] = totals["dwells"]
            if run.is_survey:
                own = self.dwells[self.dwells["upload"] == number]
                np.add.at(dwells, (own["sweep"], codewords.searchsorted(own["codeword"])), 1)
            desense_db = totals["sensitivity_dbm"].to_numpy() - scenario.reader.sensitivity_dbm
            beams = upload.beams.take(codewords)
            found[number] = OnAir(
                number, scenario, beams, codewords, dwells, np.nan_to_num(desense_db)
            )
        return {number: found[number] for number in self.uploads}

    @property
    def main_on_air(self) -> list[OnAir]:
        return [self.on_air[number] for number in self.main_uploads]

    @property
    def shown(self) -> tuple[Scenario, Beams]:
        """The upload that maps and patterns are drawn for, with all of its codewords."""
        return self.main_on_air[0].scenario, self.uploads[self.main_uploads[0]].beams

    @cached_property
    def ports(self) -> Ints | None:
        """(N,) the element of each codeword, if each has a separate antenna to itself."""
        driven = self.shown[1].sensing != 0
        return driven.argmax(axis=1) if (driven.sum(axis=1) <= 1).all() else None

    @cached_property
    def antennas(self) -> list[int]:
        """The reader's port for each codeword; empty unless the front end was those ports."""
        run = self.run
        named = run.meta["survey"] if run.is_survey else self.rig
        antennas = list(named.get("antennas", ()))
        return antennas if len(antennas) == len(self.shown[1]) else []

    @property
    def rig(self) -> dict[str, Any]:
        """What the rig said of itself when the run last started."""
        starts = [event.detail for event in self.run.events if event.kind == "start"]
        return dict(starts[-1].get("rig", {})) if starts else {}

    def port_of(self, element: int) -> int | None:
        """The reader's port that feeds this element alone, if there is one."""
        if self.ports is None or not self.antennas or element not in self.ports:
            return None
        return self.antennas[int(np.argmax(self.ports == element))]

    def antenna_name(self, element: int) -> str:
        port = self.port_of(element)
        return f"element {element}" if port is None else f"port {port}"

    @cached_property
    def is_compact(self) -> bool:
        """The elements are at the origin and face along +x, so a tag has one range and angle."""
        array, region = self.run.scenario.array, self.run.scenario.region
        radius_m = np.linalg.norm(element_positions(array), axis=1).max()
        near = array.positions_m is None or radius_m <= region.max_range_m / 5
        return bool(near and (element_axes(array)[0][:, 0] > 0.7).all())

    @cached_property
    def epcs(self) -> pd.Index:
        listed = pd.Index([tag.epc for tag in self.run.tags], str)
        return listed.append(self.run.reads["epc"].cat.categories)

    @cached_property
    def tag_sweeps(self) -> Ints:
        """By tag, the only sweep in which it was there, or −1."""
        unlisted = np.full(len(self.epcs) - len(self.run.tags), -1)
        return np.concatenate([self.run.tag_sweeps, unlisted]).astype(np.intp)

    @cached_property
    def points(self) -> Points:
        return Points(tag_points(self.run.tags))

    @cached_property
    def places(self) -> pd.DataFrame:
        """By tag, for those with a place."""
        range_m, angle_deg = range_and_angle(self.points.xyz_m)
        tags = np.flatnonzero([bool(tag.position_m) for tag in self.run.tags])
        return pd.DataFrame(
            {"place": np.arange(len(tags)), "range_m": range_m, "angle_deg": angle_deg},
            index=pd.Index(tags, name="tag"),
        )

    def path_m(self, places: Ints, codewords: Ints, order: Ints | slice = slice(None)) -> Floats:
        """The distance to each place from its codeword's antenna, or from the array's centre.

        `order` is the element that each cable goes to.
        """
        elements = element_positions(self.run.scenario.array)[order]
        start = elements.mean(axis=0) if self.ports is None else elements[self.ports[codewords]]
        return np.asarray(np.linalg.norm(self.points.xyz_m[places] - start, axis=1))

    @cached_property
    def place_sweeps(self) -> Ints:
        return np.asarray(self.tag_sweeps[self.places.index])

    @cached_property
    def chance(self) -> Floats:
        """(P,) over the scenario's errors, how likely each tag is to be read at the main power."""
        pairs = max(len(self.points), 1) * sum(map(len, self.main_on_air))
        draws = int(np.clip(_DRAWN_PAIRS // pairs, _FEWEST_DRAWS, _MOST_DRAWS))
        errors = error_draws(self.run.scenario, draws)
        return read_chance(self.main_on_air, self.points, errors, self.place_sweeps)

    @cached_property
    def reads(self) -> pd.DataFrame:
        """Those of this codebook's dwells, with their `tag`, `upload` and `codeword`."""
        reads = self.run.reads
        unlisted = len(self.run.tags) + reads["epc"].cat.codes.astype(int)
        reads = reads[["dwell", "rssi_dbm", "phase_deg", "frequency_mhz", "antenna"]].assign(
            tag=reads["tag"].where(reads["tag"] >= 0, unlisted)
        )
        return reads.join(self.dwells[_KEYS[:2]], on="dwell", how="inner")

    @cached_property
    def measured(self) -> pd.DataFrame:
        """A row per upload, codeword and tag that was read. `hits` counts dwells with a read."""
        groups = self.reads.groupby(_KEYS)
        table = groups[["rssi_dbm"]].mean()
        table = table.assign(reads=groups.size(), hits=groups["dwell"].nunique()).reset_index()
        return table.assign(place=table["tag"].map(self.places["place"]).fillna(-1).astype(int))

    @cached_property
    def predicted(self) -> Predicted:
        points, seen = self.points, self.measured[self.measured["place"] >= 0]
        rows_of = seen.groupby("upload").indices
        places, codewords = (seen[key].to_numpy() for key in ("place", "codeword"))
        found, unread, dwells = [np.empty((0, 5))], 0, 0
        best = np.zeros(len(points))
        for number, air in self.on_air.items():
            own = rows_of.get(number, [])
            read = np.zeros((len(points), len(air)), bool)
            read[places[own], air.codewords.searchsorted(codewords[own])] = True
            for block in blocks(len(points), len(air)):
                links = air.links(points.xyz_m[block], points.channels(air.scenario)[block])
                tries = air.dwells[self.place_sweeps[block]]
                margin = air.margin(links) * (tries > 0)
                due = margin >= 1
                if self.uploads[number].power_offset_db == self.main_offset_db:
                    best[block] = np.maximum(best[block], margin.max(axis=1))
                    dwells += int(tries[due].sum())
                unread += int(np.count_nonzero(due & ~read[block]))
                wanted = read[block] | (due & (unread <= MOST_UNREAD_PAIRS))
                row, column = np.nonzero(wanted)
                keys = np.full(len(row), number), air.codewords[column], block.start + row
                found.append(np.stack([*keys, links.rssi_w[wanted], margin[wanted]], axis=1))
        upload, codeword, place, rssi_w, margin = np.concatenate(found).T
        pairs = pd.DataFrame(
            {
                "upload": upload.astype(int),
                "codeword": codeword.astype(int),
                "tag": self.places.index[place.astype(int)],
                "predicted": margin >= 1,
                "predicted_rssi_dbm": to_db(rssi_w) + 30,
                "margin_db": to_db(margin),
            }
        )
        return Predicted(pairs, unread, to_db(best), dwells)

    @property
    def lists_unread_pairs(self) -> bool:
        return self.predicted.unread <= MOST_UNREAD_PAIRS

    @cached_property
    def pairs(self) -> pd.DataFrame:
        """A row per upload, codeword and tag that was read or, if they are listed, predicted."""
        pairs = self.measured.drop(columns="place").merge(
            self.predicted.pairs, on=_KEYS, how="outer" if self.lists_unread_pairs else "left"
        )
        pairs[["reads", "hits"]] = pairs[["reads", "hits"]].fillna(0).astype(int)
        pairs["predicted"] = pairs["predicted"].eq(True)
        pairs["residual_db"] = pairs["rssi_dbm"] - pairs["predicted_rssi_dbm"]
        for key in ("power_offset_db", "frequency_mhz"):
            pairs[key] = pairs["upload"].map({i: getattr(u, key) for i, u in self.uploads.items()})
        return pairs.join(self.places[["range_m", "angle_deg"]], on="tag")

    @cached_property
    def main_pairs(self) -> pd.DataFrame:
        """By tag and codeword at the main power, pooled over the uploads."""
        main = self.pairs[self.pairs["upload"].isin(self.main_uploads)]
        pooled = main.groupby(["tag", "codeword"]).agg(
            hits=("hits", "sum"),
            reads=("reads", "sum"),
            predicted=("predicted", "any"),
            margin_db=("margin_db", "max"),
            rssi_dbm=("rssi_dbm", "mean"),
            predicted_rssi_dbm=("predicted_rssi_dbm", "mean"),
        )
        pooled = pooled.reset_index()
        dwells = np.zeros((len(self.main_on_air[0].dwells), len(self.shown[1])), int)
        for air in self.main_on_air:
            dwells[:, air.codewords] += air.dwells
        return pooled.assign(dwells=dwells[self.tag_sweeps[pooled["tag"]], pooled["codeword"]])
