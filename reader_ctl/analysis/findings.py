"""All that a report says about one codebook of a run, as numbers."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from reader_ctl.analysis import users
from reader_ctl.analysis.bearing import bearings
from reader_ctl.analysis.comparison import Comparison
from reader_ctl.analysis.diagnosis.causes import Diagnosis, diagnose
from reader_ctl.analysis.phase import phase_with_distance
from reader_ctl.analysis.statistics import residuals_by, wilson_interval
from reader_ctl.analysis.turn_on import turn_on
from reader_ctl.model.metrics import coverage

MOST_ROWS = 100_000
_SURE = 0.95
_POSITIONS, _FEWEST_POSITIONS, _COVERAGE_PAIRS, _COVERAGE_DRAWS = 20_000, 2000, 8_000_000, 100
_TABLES = ("user_sinr", "tags", "unexpected", "codewords", "read_rates", "turn_on")


@dataclass(frozen=True, eq=False)
class Findings:
    """The tables' columns but `tag` are the JSON keys, which docs/report.md describes."""

    comparison: Comparison
    name: str
    verdict: dict[str, Any]
    predicted: dict[str, float]
    diagnosis: Diagnosis
    phase: dict[str, Any] | None
    sensitivity: dict[str, Any] | None
    users: list[dict[str, Any]]
    tracking: dict[str, Any] | None
    user_sinr: pd.DataFrame
    tags: pd.DataFrame
    unexpected: pd.DataFrame
    codewords: pd.DataFrame
    read_rates: pd.DataFrame
    residuals: dict[str, pd.DataFrame]
    turn_on: pd.DataFrame

    def to_json(self) -> dict[str, Any]:
        comparison, diagnosis = self.comparison, self.diagnosis
        tables = {name: getattr(self, name) for name in _TABLES}
        left_out = {name: len(t) - MOST_ROWS for name, t in tables.items() if len(t) > MOST_ROWS}
        if not comparison.predicted.lists_unread:
            left_out["unread_pairs"] = comparison.predicted.unread
        return {
            "name": self.name,
            "power_offset_db": comparison.sent.main_offset_db,
            "verdict": self.verdict,
            "predicted": self.predicted,
            "causes": [asdict(cause) for cause in diagnosis.causes],
            "fit": diagnosis.fit and diagnosis.fit.to_json(),
            "rssi_fit": diagnosis.rssi_fit and diagnosis.rssi_fit.to_json(),
            "phase": self.phase,
            "sensitivity": self.sensitivity,
            "users": self.users,
            "users_predicted_from": users.basis(comparison) if self.users else None,
            "tracking": self.tracking,
            **{name: records(table[:MOST_ROWS]) for name, table in tables.items()},
            "residuals": {name: records(table) for name, table in self.residuals.items()},
            "left_out": left_out,
        }


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Rows of plain values, rounded, with None for what is unknown."""
    rounded = table.drop(columns="tag", errors="ignore").round(3)
    cells, keys = rounded.astype(object).to_numpy(copy=True), list(rounded)
    cells[pd.isna(cells)] = None
    return [dict(zip(keys, row, strict=True)) for row in cells.tolist()]


def examine(comparison: Comparison) -> Findings:
    rates = _named(comparison, comparison.main_pairs)
    rates["rate"] = rates["hits"] / rates["dwells"]
    rates["rate_low"], rates["rate_high"] = wilson_interval(
        rates["hits"].to_numpy(float), rates["dwells"].to_numpy(float)
    )
    steps, diagnosis = _named(comparison, turn_on(comparison)), diagnose(comparison)
    measured = _best_of_each_tag(rates, steps).join(bearings(comparison, diagnosis.compression))
    tags, unexpected = _listed(comparison, measured), _unlisted(comparison, measured)
    user_sinr = users.user_sinr(comparison)
    summaries = users.user_summaries(comparison, user_sinr)
    heard = _named(comparison, comparison.pairs.dropna(subset=["residual_db"]))
    return Findings(
        comparison=comparison,
        name=comparison.run.codebooks[comparison.codebook][0],
        verdict=_verdict(comparison, tags, len(unexpected), summaries),
        predicted=_over_the_region(comparison),
        diagnosis=diagnosis,
        phase=phase_with_distance(comparison),
        sensitivity=_sensitivity(comparison),
        users=summaries,
        tracking=users.tracking(comparison.run),
        user_sinr=user_sinr,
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


def _named(comparison: Comparison, table: pd.DataFrame) -> pd.DataFrame:
    """With the EPC of each row's tag in front, and in a survey the log that it stood there for."""
    if "tag" not in table:
        return table
    tags, table = table["tag"].to_numpy(int), table.copy()
    if comparison.run.is_survey:
        logs = np.array([*comparison.run.meta["survey"]["logs"], None])
        table.insert(0, "log", logs[comparison.tags.sweeps[tags]])
    table.insert(0, "epc", comparison.tags.epcs[tags])
    return table


def _verdict(
    comparison: Comparison, tags: pd.DataFrame, unexpected: int, summaries: list[dict[str, Any]]
) -> dict[str, Any]:
    status, kept = tags["status"], {user["kept"] for user in summaries}
    read = comparison.received.answered
    tags_read = int((tags["reads"] > 0).sum())
    return {
        "tags_listed": len(tags),
        "tags_expected": int(status.isin(["read", "missed"]).sum()),
        "tags_read": tags_read,
        "tags_read_at_other_steps": int((read < len(tags)).sum()) - tags_read,
        "tags_served": users.tags_served(comparison) if len(tags) else None,
        "missed": tags.loc[status == "missed", "epc"].tolist(),
        "read_unpredicted": tags.loc[status == "read_unpredicted", "epc"].tolist(),
        "beyond_errors": tags.loc[tags["beyond_errors"], "epc"].tolist(),
        "unexpected_epcs": unexpected,
        "read_rate": _read_rate(comparison),
        "users_kept_sinr": False if False in kept else True if kept == {True} else None,
    }


def _read_rate(comparison: Comparison) -> float | None:
    """Over the dwells of all predicted pairs, read or not; with none, over the pairs read."""
    if dwells := comparison.predicted.dwells:
        pairs = comparison.pairs
        due = pairs["predicted"] & pairs["upload"].isin(comparison.sent.main_uploads)
        return round(float(pairs.loc[due, "hits"].sum() / dwells), 3)
    pairs = comparison.main_pairs
    return round(float(pairs["hits"].sum() / pairs["dwells"].sum()), 3) if len(pairs) else None


def _over_the_region(comparison: Comparison) -> dict[str, float]:
    scenario, beams = comparison.sent.shown
    pairs = len(beams) * (1 + len(scenario.users))
    positions = int(np.clip(_COVERAGE_PAIRS // pairs, _FEWEST_POSITIONS, _POSITIONS))
    region = coverage(scenario, beams, positions=positions, draws=_COVERAGE_DRAWS)
    return {key: round(getattr(region, key), 3) for key in ("read", "served", "outage")}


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
    listed, read = pairs["tag"] < len(comparison.run.tags), pairs["reads"] > 0
    counts = {
        "reads": pairs["reads"],
        "listed_reads": pairs["reads"] * listed,
        "tags_read": listed & read,
        "tags_missed": pairs["predicted"] & ~read,
    }
    table = comparison.sent.main_dwells.groupby("codeword").size().to_frame("dwells")
    table = table.join(pd.DataFrame(counts).groupby(pairs["codeword"]).sum()).fillna(0).astype(int)
    residual_db = pairs["rssi_dbm"] - pairs["predicted_rssi_dbm"]
    return table.assign(
        tags_missed=table["tags_missed"] if comparison.predicted.lists_unread else np.nan,
        residual_db=residual_db.groupby(pairs["codeword"]).median(),
        antenna=pd.Series(comparison.antennas.ports, dtype="Int64"),
    ).reset_index()


def _best_of_each_tag(rates: pd.DataFrame, steps: pd.DataFrame) -> pd.DataFrame:
    best = rates.sort_values(["rate", "rssi_dbm", "margin_db"], na_position="first")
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
    read, expected, unplaced = tags["reads"] > 0, tags["chance"] >= 0.5, tags["chance"].isna()
    tags["status"] = np.select(
        [unplaced & read, unplaced, expected & read, expected, read],
        ["read_no_place", "unread_no_place", "read", "missed", "read_unpredicted"],
        "out_of_reach",
    )
    return tags.assign(beyond_errors=(tags["chance"] - read).abs() > _SURE)


def _unlisted(comparison: Comparison, measured: pd.DataFrame) -> pd.DataFrame:
    """One row per EPC that was read but not listed, at any power or in no dwell."""
    reads, listed = comparison.run.reads, len(comparison.run.tags)
    own = reads[reads["dwell"].isin(comparison.sent.dwells["id"]) | (reads["dwell"] < 0)]
    counts = (own["epc"].cat.codes.astype(int) + listed).value_counts()
    counts = counts[~comparison.tags.epcs[counts.index].isin(comparison.tags.epcs[:listed])]
    table = counts.to_frame("reads").join(measured.drop(columns=["reads", "predicted_rssi_dbm"]))
    table = _named(comparison, table.rename_axis("tag").reset_index())
    return table.drop(columns="log", errors="ignore")
