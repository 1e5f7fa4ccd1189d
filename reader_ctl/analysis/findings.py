"""All that a report says about one codebook of a run, as numbers."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from reader_ctl.analysis.comparison import EXPECTED_FROM, Comparison
from reader_ctl.analysis.diagnosis.causes import Diagnosis, diagnose
from reader_ctl.analysis.inventory import found_at_s, inventory_summary
from reader_ctl.analysis.location.for_report import estimated_places
from reader_ctl.analysis.phase import phase_with_distance
from reader_ctl.analysis.region import over_the_region
from reader_ctl.analysis.statistics import residuals_by, wilson_interval
from reader_ctl.analysis.tracking import tracking
from reader_ctl.analysis.turn_on import turn_on
from reader_ctl.analysis.user_prediction import basis
from reader_ctl.analysis.users import UserLink, kept_dwells, user_sinr
from reader_ctl.model.units import Floats

MOST_ROWS = 100_000
_SURE = 0.95
_TABLES = ("user_sinr", "tags", "unexpected", "codewords", "read_rates", "turn_on")


@dataclass(frozen=True, eq=False)
class Findings:
    """The tables' columns but `tag` are the JSON keys, which docs/report.md describes.

    Attributes:
        kept: By dwell, whether every user kept its SINR; None unless all were measured.
        found_s: When each EPC was first read, rising.
    """

    comparison: Comparison
    name: str
    verdict: dict[str, Any]
    predicted: dict[str, float | None]
    diagnosis: Diagnosis
    phase: dict[str, Any] | None
    sensitivity: dict[str, Any] | None
    links: list[UserLink]
    kept: pd.Series | None
    users: list[dict[str, Any]]
    tracking: dict[str, Any] | None
    found_s: Floats
    inventory: dict[str, Any] | None
    user_sinr: pd.DataFrame
    tags: pd.DataFrame
    unexpected: pd.DataFrame
    codewords: pd.DataFrame
    read_rates: pd.DataFrame
    residuals: dict[str, pd.DataFrame]
    turn_on: pd.DataFrame

    @property
    def method(self) -> str:
        comparison = self.comparison
        return comparison.run.codebooks[comparison.codebook][1].name(tracking=bool(self.tracking))

    def to_json(self) -> dict[str, Any]:
        comparison, diagnosis = self.comparison, self.diagnosis
        tables = {name: getattr(self, name) for name in _TABLES}
        left_out = {name: len(t) - MOST_ROWS for name, t in tables.items() if len(t) > MOST_ROWS}
        if not comparison.predicted.lists_unread:
            left_out["unread_pairs"] = comparison.predicted.unread
        if unpredicted := int((comparison.sent.dwells["beam"] < 0).sum()):
            left_out["unpredicted_dwells"] = unpredicted
        return {
            "name": self.name,
            "method": self.method,
            "power_offset_db": comparison.sent.main_offset_db,
            "verdict": self.verdict,
            "predicted": self.predicted,
            "causes": [asdict(cause) for cause in diagnosis.causes],
            "fit": diagnosis.fit and diagnosis.fit.to_json(),
            "rssi_fit": diagnosis.rssi_fit and diagnosis.rssi_fit.to_json(),
            "phase": self.phase,
            "sensitivity": self.sensitivity,
            "users": self.users,
            "users_predicted_from": basis(comparison) if self.users else None,
            "tracking": self.tracking,
            "inventory": self.inventory,
            **{name: records(table[:MOST_ROWS]) for name, table in tables.items()},
            "residuals": {name: records(table) for name, table in self.residuals.items()},
            "left_out": left_out,
        }


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Rows of plain values, rounded, with None for what is unknown."""
    rounded = table.drop(columns="tag", errors="ignore").round(3)
    cells = rounded.astype(object).to_numpy(copy=True)
    keys = list(rounded)
    cells[pd.isna(cells)] = None
    return [dict(zip(keys, row, strict=True)) for row in cells.tolist()]


def examine(comparison: Comparison) -> Findings:
    rates = _named(comparison, _read_rates(comparison))
    steps = _named(comparison, turn_on(comparison))
    diagnosis = diagnose(comparison)
    places = estimated_places(comparison).sort_values("radius_m")
    measured = _best_of_each_tag(rates, steps).join(places[~places.index.duplicated()])
    tags = _listed(comparison, measured)
    unexpected = _unlisted(comparison, measured)
    links = [UserLink(comparison, index) for index in range(len(comparison.run.scenario.users))]
    by_codeword = user_sinr(links)
    summaries = [
        link.summary(by_codeword.loc[by_codeword["user"] == link.index, "predicted_db"].min())
        for link in links
    ]
    kept = kept_dwells(links)
    heard = _named(comparison, comparison.pairs.dropna(subset=["residual_db"]))
    found_s = found_at_s(comparison.received)
    return Findings(
        comparison=comparison,
        name=comparison.run.codebooks[comparison.codebook][0],
        verdict=_verdict(comparison, tags, len(unexpected), summaries, kept),
        predicted=over_the_region(comparison, kept),
        diagnosis=diagnosis,
        phase=phase_with_distance(comparison),
        sensitivity=_sensitivity(comparison),
        links=links,
        kept=kept,
        users=summaries,
        tracking=tracking(comparison.run),
        found_s=found_s,
        inventory=inventory_summary(comparison.received, found_s),
        user_sinr=by_codeword,
        tags=tags,
        unexpected=unexpected,
        codewords=_by_codeword(comparison),
        read_rates=rates,
        residuals={
            key: residuals_by(heard, key, bins)
            for key, bins in (("range_m", 8), ("angle_deg", 12), ("codeword", 0), ("epc", 0))
        },
        turn_on=steps,
    )


def _read_rates(comparison: Comparison) -> pd.DataFrame:
    """A pair has no rate where a session silences its tag after the first read."""
    pairs = comparison.main_pairs
    hits = np.full(len(pairs), np.nan) if comparison.reads_once else pairs["hits"].to_numpy(float)
    low, high = wilson_interval(hits, pairs["dwells"].to_numpy(float))
    return pairs.assign(rate=hits / pairs["dwells"], rate_low=low, rate_high=high)


def _named(comparison: Comparison, table: pd.DataFrame) -> pd.DataFrame:
    """With the EPC of each row's tag in front, and in a survey the log that it stood there for."""
    if "tag" not in table:
        return table
    tags = table["tag"].to_numpy(int)
    table = table.copy()
    if comparison.run.is_survey:
        logs = np.array([*comparison.run.meta["survey"]["logs"], None])
        table.insert(0, "log", logs[comparison.tags.sweeps[tags]])
    table.insert(0, "epc", comparison.tags.epcs[tags])
    return table


def _verdict(
    comparison: Comparison,
    tags: pd.DataFrame,
    unexpected: int,
    summaries: list[dict[str, Any]],
    kept: pd.Series | None,
) -> dict[str, Any]:
    status = tags["status"]
    outcomes = {user["kept"] for user in summaries}
    read = comparison.received.answered
    tags_read = int((tags["reads"] > 0).sum())
    return {
        "tags_listed": len(tags),
        "tags_expected": int(status.isin(["read", "missed"]).sum()),
        "tags_read": tags_read,
        "tags_read_at_other_steps": int((read < len(tags)).sum()) - tags_read,
        "tags_served": _tags_served(comparison, kept),
        "missed": tags.loc[status == "missed", "epc"].tolist(),
        "read_unpredicted": tags.loc[status == "read_unpredicted", "epc"].tolist(),
        "beyond_errors": tags.loc[tags["beyond_errors"], "epc"].tolist(),
        "unexpected_epcs": unexpected,
        "read_rate": _read_rate(comparison, status),
        "users_kept_sinr": False if False in outcomes else True if outcomes == {True} else None,
        "reads_once": comparison.reads_once,
    }


def _tags_served(comparison: Comparison, kept: pd.Series | None) -> int | None:
    """The listed tags that were read in a dwell in which every user kept its SINR."""
    if kept is None or not comparison.tags.listed:
        return None
    hits = comparison.received.hits
    tags = hits.loc[hits["dwell"].isin(kept.index[kept]), "tag"].unique()
    return int((tags < comparison.tags.listed).sum())


def _read_rate(comparison: Comparison, status: pd.Series) -> float | None:
    """Over the dwells of all predicted pairs, read or not; with none, over the pairs read.

    Where each tag is read once, it is the share of the expected tags that were found.
    """
    if comparison.reads_once:
        due = status[status.isin(["read", "missed"])]
        due = due if len(due) else status[status.isin(["read_no_place", "unread_no_place"])]
        return round(float(due.isin(["read", "read_no_place"]).mean()), 3) if len(due) else None
    if dwells := comparison.predicted.dwells:
        pairs = comparison.pairs
        due = pairs["predicted"] & pairs["upload"].isin(comparison.sent.main_uploads)
        return round(float(pairs.loc[due, "hits"].sum() / dwells), 3)
    pairs = comparison.main_pairs
    return round(float(pairs["hits"].sum() / pairs["dwells"].sum()), 3) if len(pairs) else None


def _sensitivity(comparison: Comparison) -> dict[str, Any] | None:
    measured_dbm = comparison.sent.main_dwells["sensitivity_dbm"].dropna()
    if measured_dbm.empty:
        return None
    return {
        "median_dbm": round(float(measured_dbm.median()), 1),
        "worst_dbm": round(float(measured_dbm.max()), 1),
        "scenario_dbm": comparison.run.scenario.reader.sensitivity_dbm,
    }


def _by_codeword(comparison: Comparison) -> pd.DataFrame:
    pairs = comparison.main_pairs
    listed = pairs["tag"] < len(comparison.run.tags)
    read = pairs["reads"] > 0
    counts = {
        "reads": pairs["reads"],
        "listed_reads": pairs["reads"] * listed,
        "tags_read": listed & read,
        "tags_missed": pairs["predicted"] & ~read,
    }
    table = comparison.sent.main_dwells.groupby("codeword").size().to_frame("dwells")
    table = table.join(pd.DataFrame(counts).groupby(pairs["codeword"]).sum()).fillna(0).astype(int)
    misses_count = comparison.predicted.lists_unread and not comparison.reads_once
    residual_db = pairs["rssi_dbm"] - pairs["predicted_rssi_dbm"]
    return table.assign(
        tags_missed=table["tags_missed"] if misses_count else np.nan,
        residual_db=residual_db.groupby(pairs["codeword"]).median(),
        antenna=pd.Series(comparison.antennas.ports, dtype="Int64"),
    ).reset_index()


def _best_of_each_tag(rates: pd.DataFrame, steps: pd.DataFrame) -> pd.DataFrame:
    best = rates.sort_values(["rate", "hits", "rssi_dbm", "margin_db"], na_position="first")
    best = best.drop_duplicates("tag", keep="last").set_index("tag")
    best = best[["codeword", "rate", "rate_low", "rate_high", "rssi_dbm", "predicted_rssi_dbm"]]
    best = best.astype({"codeword": "Int64"}).assign(reads=rates.groupby("tag")["reads"].sum())
    if steps.empty:
        return best
    first_on = steps.sort_values("margin_db").drop_duplicates("tag", keep="last").set_index("tag")
    columns = ["turn_on_dbm", "below_lowest_step", "margin_db", "read_range_m"]
    return best.join(first_on[columns], how="outer")


def _listed(comparison: Comparison, measured: pd.DataFrame) -> pd.DataFrame:
    """One row per row of the tag list."""
    places = comparison.tags.places.drop(columns="place").assign(
        **dict(zip(("x_m", "y_m", "z_m"), comparison.tags.points.xyz_m.T, strict=True)),
        chance=comparison.chance,
        predicted_margin_db=comparison.predicted.best_margin_db,
    )
    tags = pd.DataFrame({"label": [tag.label for tag in comparison.run.tags]})
    tags = _named(comparison, tags.join(places).join(measured).rename_axis("tag").reset_index())
    tags["reads"] = tags["reads"].fillna(0).astype(int)
    read = tags["reads"] > 0
    expected = tags["chance"] >= EXPECTED_FROM
    unplaced = tags["chance"].isna()
    tags["status"] = np.select(
        [unplaced & read, unplaced, expected & read, expected, read],
        ["read_no_place", "unread_no_place", "read", "missed", "read_unpredicted"],
        "out_of_reach",
    )
    return tags.assign(beyond_errors=(tags["chance"] - read).abs() > _SURE)


def _unlisted(comparison: Comparison, measured: pd.DataFrame) -> pd.DataFrame:
    """One row per EPC that was read but not listed, at any power or in no dwell."""
    reads, listed = comparison.run.reads, comparison.tags.listed
    own = reads["dwell"].isin(comparison.sent.dwells["id"]) | (reads["dwell"] < 0)
    counts = reads["epc"].cat.codes[own].value_counts()
    counts.index = counts.index.astype(int) + listed
    counts = counts[~comparison.tags.epcs[counts.index].isin(comparison.tags.epcs[:listed])]
    table = counts.to_frame("reads").join(measured.drop(columns=["reads", "predicted_rssi_dbm"]))
    table = _named(comparison, table.rename_axis("tag").reset_index())
    return table.drop(columns="log", errors="ignore")
