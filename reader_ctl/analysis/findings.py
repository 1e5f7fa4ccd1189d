"""All that a report says about one codebook of a run, as numbers."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from reader_ctl.analysis.bearing import bearings
from reader_ctl.analysis.comparison import Comparison
from reader_ctl.analysis.diagnosis.causes import Cause, likely_causes
from reader_ctl.analysis.statistics import residuals_by, wilson_interval
from reader_ctl.analysis.turn_on import turn_on
from reader_ctl.model.link import Links, user_powers
from reader_ctl.model.metrics import coverage
from reader_ctl.model.units import to_db

_SURE = 0.95


@dataclass(frozen=True, eq=False)
class Findings:
    """The tables' columns are the JSON keys, which docs/report.md describes."""

    comparison: Comparison
    name: str
    verdict: dict[str, Any]
    predicted: dict[str, float]
    causes: list[Cause]
    users: list[dict[str, Any]]
    user_sinr: pd.DataFrame
    tags: pd.DataFrame
    unexpected: pd.DataFrame
    read_rates: pd.DataFrame
    residuals: dict[str, pd.DataFrame]
    turn_on: pd.DataFrame

    def to_json(self) -> dict[str, Any]:
        tables = ("user_sinr", "tags", "unexpected", "read_rates", "turn_on")
        return {
            "name": self.name,
            "power_offset_db": self.comparison.main_offset_db,
            "verdict": self.verdict,
            "predicted": self.predicted,
            "causes": [asdict(cause) for cause in self.causes],
            "users": self.users,
            **{name: records(getattr(self, name)) for name in tables},
            "residuals": {name: records(table) for name, table in self.residuals.items()},
        }


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Rows of plain values, rounded, with None for what is unknown."""
    rounded = table.round(3)
    return list(rounded.astype(object).where(rounded.notna(), None).to_dict("records"))


def examine(comparison: Comparison) -> Findings:
    rates = comparison.main_pairs.copy()
    rates["rate"] = rates["hits"] / rates["dwells"]
    rates["rate_low"], rates["rate_high"] = wilson_interval(
        rates["hits"].to_numpy(float), rates["dwells"].to_numpy(float)
    )
    steps = turn_on(comparison)
    tags, unexpected = _tag_tables(comparison, rates, steps)
    user_sinr = _user_sinr(comparison)
    users = _users(comparison, user_sinr)
    region = coverage(*comparison.shown, positions=100_000, draws=200)
    kept = [user["kept"] for user in users]
    status, hit = tags["status"], rates[rates["hits"] > 0]
    return Findings(
        comparison=comparison,
        name=comparison.run.codebooks[comparison.codebook][0],
        verdict={
            "tags_listed": len(tags),
            "tags_expected": int(status.isin(["read", "missed"]).sum()),
            "tags_read": int((tags["reads"] > 0).sum()),
            "missed": tags.loc[status == "missed", "epc"].tolist(),
            "read_unpredicted": tags.loc[status == "read_unpredicted", "epc"].tolist(),
            "beyond_errors": tags.loc[tags["beyond_errors"], "epc"].tolist(),
            "unexpected_epcs": len(unexpected),
            "read_rate": round(float(hit["rate"].mean()), 3) if len(hit) else None,
            "users_kept_sinr": False
            if False in kept
            else None
            if None in kept or not kept
            else True,
        },
        predicted={k: round(getattr(region, k), 3) for k in ("read", "served", "outage")},
        causes=likely_causes(comparison),
        users=users,
        user_sinr=user_sinr,
        tags=tags,
        unexpected=unexpected,
        read_rates=rates,
        residuals={
            key: residuals_by(comparison.pairs, key, bins)
            for key, bins in (("range_m", 8), ("angle_deg", 12), ("codeword", 0), ("epc", 0))
        },
        turn_on=steps,
    )


def _tag_tables(
    comparison: Comparison, rates: pd.DataFrame, steps: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """One row per listed tag, and one per EPC that was read but not listed."""
    run = comparison.run
    best = rates.sort_values(["rate", "rssi_dbm", "margin_db"], na_position="first")
    best = best.drop_duplicates("epc", keep="last").set_index("epc")
    measured = best[["codeword", "rate", "rate_low", "rate_high", "rssi_dbm", "predicted_rssi_dbm"]]
    measured = measured.join(bearings(comparison)).assign(reads=rates.groupby("epc")["reads"].sum())
    if len(steps):
        first_on = steps.sort_values("margin_db").drop_duplicates("epc", keep="last")
        columns = ["turn_on_dbm", "below_lowest_step", "margin_db", "read_range_m"]
        measured = measured.join(first_on.set_index("epc")[columns])

    listed = pd.Index([tag.epc for tag in run.tags], str, name="epc")
    places = comparison.places.drop(columns="tag").assign(chance=comparison.chance())
    places["predicted_margin_db"] = np.max(
        [
            links.margin_db[:, comparison.swept(upload)].max(axis=1)
            for upload, links in comparison.links()
            if upload in comparison.main_uploads
        ],
        axis=0,
    )
    tags = pd.DataFrame({"label": [tag.label for tag in run.tags]}, listed).join([places, measured])
    tags["reads"] = tags["reads"].fillna(0).astype(int)
    read, expected, unplaced = tags["reads"] > 0, tags["chance"] >= 0.5, tags["chance"].isna()
    tags["status"] = np.select(
        [unplaced & read, unplaced, expected & read, expected, read],
        ["read_no_place", "unread_no_place", "read", "missed", "read_unpredicted"],
        "out_of_reach",
    )
    tags["beyond_errors"] = (tags["chance"] - read).abs() > _SURE

    # Reads at other powers and unplaced ones show an unlisted tag as well as any.
    reads = run.reads
    own = reads[reads["dwell"].isin(comparison.dwells["id"]) | (reads["dwell"] < 0)]
    counts = own["epc"].value_counts().loc[lambda n: n > 0]
    counts = counts.set_axis(pd.Index(counts.index, str, name="epc")).drop(listed, errors="ignore")
    unexpected = counts.to_frame("reads").join(
        measured.drop(columns=["reads", "predicted_rssi_dbm"])
    )
    tags, unexpected = (
        table.astype({"codeword": "Int64"}).rename_axis("epc").reset_index()
        for table in (tags, unexpected)
    )
    return tags, unexpected


def _user_sinr(comparison: Comparison) -> pd.DataFrame:
    """By user and codeword: measured, and predicted beside the worst listed tag that is awake."""
    scenario, beams = comparison.shown
    drawn = []
    for errors in comparison.error_draws(100 if len(comparison.points) < 1000 else 20):
        links = Links(scenario, beams, comparison.points, errors)
        beside_tags = np.where((links.forward_link_margin >= 1)[..., None], links.user_sinr, np.inf)
        alone = np.divide(*user_powers(scenario, beams, errors))
        drawn.append(np.minimum(alone, beside_tags.min(axis=0, initial=np.inf)))
    predicted_db = to_db(np.quantile(drawn, [0.05, 0.5, 0.95], axis=0))
    dwells = comparison.dwells[comparison.dwells["upload"].isin(comparison.main_uploads)]
    tables = []
    for index, user in enumerate(scenario.users):
        sinr_db = pd.Series(comparison.run.user_sinr_db[dwells["id"], index], dwells["codeword"])
        groups = sinr_db.groupby("codeword")
        table = pd.DataFrame(
            {
                "user": index,
                "dwells": groups.count(),
                "dwells_below": (sinr_db < user.sinr_db).groupby("codeword").sum(),
                "median_db": groups.median(),
                "least_db": groups.min(),
            }
        )
        columns = ["predicted_low_db", "predicted_db", "predicted_high_db"]
        table[columns] = predicted_db[:, table.index, index].T
        tables.append(table.reset_index())
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()


def _users(comparison: Comparison, user_sinr: pd.DataFrame) -> list[dict[str, Any]]:
    scenario, beams = comparison.shown
    users = []
    for index, user in enumerate(scenario.users):
        own = user_sinr[user_sinr["user"] == index]
        served = bool(beams.comm[:, index].any())
        dwells, below = int(own["dwells"].sum()), int(own["dwells_below"].sum())
        users.append(
            {
                "user": index,
                "required_db": user.sinr_db,
                "served": served,
                "kept": False if not served else below == 0 if dwells else None,
                "dwells": dwells,
                "dwells_below": below,
                "least_db": round(float(own["least_db"].min()), 2) if dwells else None,
                "predicted_least_db": round(float(own["predicted_db"].min()), 2)
                if served
                else None,
            }
        )
    return users
