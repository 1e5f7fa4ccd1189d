"""The communication users as measured: their SINR, their frames, and when they were given up."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from reader_ctl.analysis.comparison import Comparison
from reader_ctl.analysis.tracking import start_s
from reader_ctl.analysis.user_prediction import predicted_sinr_db
from reader_ctl.model.frame import FRAME_S
from reader_ctl.model.units import Bools, from_db, to_db

_FRAME_COUNTS = ["sent", "received", "payload_bits"]
_MOST_SPELLS = 100


@dataclass(frozen=True, eq=False)
class UserLink:
    """One user's dwells at the main power."""

    comparison: Comparison
    index: int

    @property
    def required_db(self) -> float:
        return self.comparison.run.scenario.users[self.index].sinr_db

    @cached_property
    def dwells(self) -> pd.DataFrame:
        """A row per dwell. Times count from the run's start.

        `wall_s` lasts until the run's next dwell, so it includes any gap. `waiting` marks a dwell
        of a time-sharing codebook that is not this user's turn. The others are `judged` if their
        outcome is known, and `short` if the user had no link: too low an SINR, no frame heard,
        or given up.
        """
        run = self.comparison.run
        own = self.comparison.sent.main_dwells
        ids = own["id"].to_numpy()
        next_s = run.dwells["start_s"].shift(-1).to_numpy()[ids]
        table = pd.DataFrame(
            {
                "codeword": own["codeword"],
                "time_s": own["start_s"] - start_s(run),
                "air_s": own["end_s"] - own["start_s"],
                "wall_s": np.fmax(next_s, own["end_s"]) - own["start_s"],
                "sinr_db": run.user_sinr_db[ids, self.index],
                "margin_db": run.margin_db[ids, self.index],
                "given_up": run.given_up[ids, self.index],
                "waiting": self._waiting(),
            }
        )
        columns = [*_FRAME_COUNTS, "evm_db", "cancellation_db"]
        table = table.join(self._frames.set_index("dwell")[columns].astype(float))
        unheard = table["sinr_db"].isna() & (table["sent"] > 0) & (table["received"] == 0)
        lost = (table["sinr_db"] < self.required_db) | table["given_up"] | unheard
        table["short"] = lost & ~table["waiting"]
        table["judged"] = (lost | table["sinr_db"].notna()) & ~table["waiting"]
        return table

    @property
    def _frames(self) -> pd.DataFrame:
        frames = self.comparison.run.frames
        return frames.loc[frames["user"] == self.index]

    def _waiting(self) -> Bools:
        sent = self.comparison.sent
        codewords = sent.main_dwells["codeword"].to_numpy()
        waiting = np.zeros(len(codewords), bool)
        for upload, rows in sent.main_dwells.groupby("upload").indices.items():
            has_beam = sent.uploads[upload].beams.scheduled[:, self.index]
            waiting[rows] = ~has_beam[codewords[rows]] & has_beam.any()
        return waiting

    def by_codeword(self) -> pd.DataFrame:
        dwells = self.dwells
        groups = dwells.groupby("codeword")
        sinr_db = dwells["sinr_db"].where(~dwells["waiting"]).groupby(dwells["codeword"])
        frames = groups[_FRAME_COUNTS].sum(min_count=1)
        return pd.DataFrame(
            {
                "user": self.index,
                "dwells": groups["judged"].sum(),
                "dwells_below": groups["short"].sum(),
                "median_db": sinr_db.median(),
                "least_db": sinr_db.min(),
                "frames_sent": frames["sent"].astype("Int64"),
                "frames_received": frames["received"].astype("Int64"),
                "evm_db": groups["evm_db"].agg(mean_in_power_db),
                "goodput_kbps": frames["payload_bits"] / groups["wall_s"].sum() / 1000,
            }
        )

    def summary(self, predicted_least_db: float) -> dict[str, Any]:
        dwells = self.dwells
        sent = self.comparison.sent
        served = sent.is_steered or bool(sent.shown[1].comm[:, self.index].any())
        judged, below = int(dwells["judged"].sum()), int(dwells["short"].sum())
        sinr_db = dwells["sinr_db"].where(~dwells["waiting"])
        known = dwells["judged"] | dwells["waiting"]
        rate = np.log2(1 + from_db(sinr_db.where(~dwells["given_up"]))).fillna(0)
        return {
            "user": self.index,
            "required_db": self.required_db,
            "served": served,
            "kept": False if not served else below == 0 if judged else None,
            "kept_share": round(1 - below / judged, 6) if judged else None,
            "dwells": judged,
            "dwells_below": below,
            "least_db": _rounded(sinr_db.min()),
            "predicted_least_db": _rounded(predicted_least_db) if served else None,
            "scheduled_share": _rounded(self._time_mean(~dwells["waiting"]), 4) if served else 0.0,
            "user_rate": _rounded(self._time_mean(rate[known]), 3) if judged else None,
            "median_margin_db": _rounded(dwells["margin_db"].dropna().median()),
            "most_margin_db": _rounded(dwells["margin_db"].max()),
            "given_up_s": _rounded(dwells.loc[dwells["given_up"], "air_s"].sum(), 3),
            "given_up": self.given_up_spells()[:_MOST_SPELLS].round(3).to_dict("records"),
            **self._data(),
        }

    def _time_mean(self, values: pd.Series) -> float:
        air_s = self.dwells["air_s"][values.index].fillna(1)  # A survey's dwells have no length.
        return float(values @ air_s / max(air_s.sum(), 1e-12))

    def given_up_spells(self) -> pd.DataFrame:
        """`start_s` and `end_s` of each unbroken run of dwells in which it was given up."""
        dwells = self.dwells[~self.dwells["waiting"]]
        steps = np.diff(dwells["given_up"].to_numpy(int), prepend=0, append=0)
        first = dwells.iloc[steps[:-1] > 0]
        last = dwells.iloc[steps[1:] < 0]
        ends_s = last["time_s"] + last["air_s"]
        return pd.DataFrame({"start_s": first["time_s"].to_numpy(), "end_s": ends_s.to_numpy()})

    def _data(self) -> dict[str, Any]:
        dwells, frames = self.dwells, self._frames
        sent, received, bits = (int(dwells[key].sum()) for key in _FRAME_COUNTS)
        wall_s = max(dwells["wall_s"].sum(), 1e-12)
        data = {
            "frames_sent": sent,
            "frames_received": received,
            "frames_modelled": bool(frames["modelled"].any()),
            "modulation": next(iter(frames["modulation"]), None),
            "evm_db": _rounded(mean_in_power_db(dwells["evm_db"])),
            "goodput_kbps": _rounded(bits / wall_s / 1000),
            "goodput_on_air_kbps": _rounded(bits / max(sent * FRAME_S, 1e-12) / 1000),
            "on_air_share": _rounded(min(sent * FRAME_S / wall_s, 1), 4),
            # What is left of the sensing signal is what harms, so that is averaged.
            "cancellation_db": _rounded(-mean_in_power_db(-dwells["cancellation_db"])),
        }
        assumed_db = self.comparison.run.scenario.users[self.index].cancellation_db
        has_frames = dwells["sent"].notna().any()
        return (data if has_frames else dict.fromkeys(data)) | {
            "scenario_cancellation_db": assumed_db
        }


def mean_in_power_db(values_db: pd.Series) -> float:
    mean = from_db(values_db).mean()
    return float(to_db(mean)) if mean > 0 else np.nan


def _rounded(value: float, digits: int = 2) -> float | None:
    return round(float(value), digits) + 0.0 if np.isfinite(value) else None


def user_sinr(links: list[UserLink]) -> pd.DataFrame:
    """By user and codeword, measured and predicted."""
    if not links:
        return pd.DataFrame()
    predicted_db = predicted_sinr_db(links[0].comparison)
    tables = []
    for link in links:
        table = link.by_codeword()
        columns = ["predicted_low_db", "predicted_db", "predicted_high_db"]
        table[columns] = predicted_db[:, table.index, link.index].T
        tables.append(table.reset_index())
    return pd.concat(tables, ignore_index=True)


def kept_dwells(links: list[UserLink]) -> pd.Series | None:
    """By dwell, whether every user kept its SINR. None unless every user was measured.

    One that waits for its turn counts as kept, if it keeps its SINR in any turn.
    """
    if not links or not all(link.dwells["judged"].any() for link in links):
        return None
    each = []
    for dwells in (link.dwells for link in links):
        kept = dwells["judged"] & ~dwells["short"]
        each.append(kept | (dwells["waiting"] & kept.any()))
    return pd.concat(each, axis=1).all(axis=1)
