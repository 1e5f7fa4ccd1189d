"""The users' SINR, by codeword and in time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from reader_ctl.analysis.findings import Findings
from reader_ctl.analysis.on_air import evenly
from reader_ctl.analysis.report.figures.canvas import (
    BLUE,
    GREY,
    INK,
    MOST_POINTS,
    ORANGE,
    PALE_GREY,
    RED,
    Drawn,
    canvas,
    codeword_axis,
    dots,
    legend_above,
)
from reader_ctl.analysis.user_prediction import basis
from reader_ctl.analysis.users import UserLink
from reader_ctl.model.units import Floats

_RUN_COLOURS = (BLUE, ORANGE, "#1b7a43", "#7b4fa8")
_LONGEST_TITLE = 24
_MOST_BANDS = 200  # More would only tint the whole figure.


def _panel_for_each(users: Sequence[dict[str, float]], xlabel: str) -> tuple[Figure, list[Axes]]:
    figure, panels = canvas(9, 0.5 + 2.2 * len(users), len(users), top=0.4)
    for axes, user in zip(panels, users, strict=True):
        axes.axhline(user["required_db"], color=RED, lw=1, label="required")
        axes.set(xlabel=xlabel, ylabel=f"user {user['user']} SINR, dB")
        axes.locator_params("y", nbins=5)
    return figure, panels


def user_sinr(findings: Findings) -> Drawn | None:
    served = [user for user in findings.users if user["served"]]
    if not served:
        return None
    figure, panels = _panel_for_each(served, "codeword")
    for axes, user in zip(panels, served, strict=True):
        own = findings.user_sinr[findings.user_sinr["user"] == user["user"]]
        at = own["codeword"]
        look = dots(len(own))
        bitmap = {"rasterized": look["rasterized"]}
        if not findings.comparison.sent.is_steered:
            spread = own["predicted_low_db"], own["predicted_high_db"]
            axes.vlines(at, *spread, color=PALE_GREY, lw=7, **bitmap)
            axes.plot(at, own["predicted_db"], "_", ms=9, color=GREY, label="predicted", **bitmap)
        if user["dwells"]:
            axes.vlines(at, own["least_db"], own["median_db"], color=BLUE, lw=1, **bitmap)
            axes.plot(at, own["median_db"], label="measured median, down to the least", **look)
        codeword_axis(axes.xaxis, findings.comparison.antennas.ports)
    legend_above(figure, *panels)
    errors = "sounding's" if basis(findings.comparison) == "sounding" else "scenario's"
    caption = "Each user's SINR under each codeword."
    if not findings.comparison.sent.is_steered:
        caption += f" Grey bars span 90% of the {errors} errors."
    return Drawn(figure, caption)


def _in_time(link: UserLink, key: str, worst: np.ufunc) -> tuple[Floats, Floats]:
    """Seconds, and a column of its dwells. Of too many, the worst of each stretch."""
    dwells = link.dwells
    known = dwells.loc[dwells[key].notna() & ~dwells["waiting"] & ~dwells["given_up"]]
    firsts = evenly(len(known), MOST_POINTS)
    return known["time_s"].to_numpy()[firsts], worst.reduceat(known[key].to_numpy(), firsts)


def user_timeline(findings: Findings) -> Drawn | None:
    measured = [user for user in findings.users if user["served"] and user["dwells"]]
    if not measured:
        return None
    figure, panels = _panel_for_each(measured, "time, s")
    events = findings.tracking["events"] if findings.tracking else []
    soundings = [(e["time_s"], e["cost_s"] or 0) for e in events if len(events) <= _MOST_BANDS]
    for axes, user in zip(panels, measured, strict=True):
        link = findings.links[user["user"]]
        time_s, sinr_db = _in_time(link, "sinr_db", np.minimum)
        axes.plot(time_s, sinr_db, label="measured", **dots(len(time_s)))
        if (short := sinr_db < link.required_db).any():
            axes.plot(time_s[short], sinr_db[short], label="too low", **dots(short.sum(), RED))
        time_s, margin_db = _in_time(link, "margin_db", np.maximum)
        if len(time_s):
            aim_db = link.required_db + margin_db
            axes.plot(time_s, aim_db, color=INK, lw=0.8, label="required + tracking's margin")
        spells = link.given_up_spells()
        given_up = np.c_[spells["start_s"], spells["end_s"] - spells["start_s"]]
        given_up = given_up[evenly(len(given_up), MOST_POINTS)].tolist()
        for label, spans, colour in (("sounding", soundings, ORANGE), ("given up", given_up, GREY)):
            if spans:
                look: dict[str, Any] = {"color": colour, "alpha": 0.4, "lw": 1, "label": label}
                look["rasterized"] = len(spans) > _MOST_BANDS
                axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), **look)
    legend_above(figure, *panels)
    caption = "Each user's SINR, dwell by dwell."
    if max(user["dwells"] for user in measured) > MOST_POINTS:
        caption = "Each user's least SINR, and greatest margin, in each stretch of dwells."
    if soundings:
        caption += " A sounding's band is as wide as the time that it cost."
    return Drawn(figure, caption)


def users_compared(titles: Sequence[str], found: Sequence[Findings]) -> Drawn | None:
    """For a few runs that have the same users."""
    needs = {tuple(user["required_db"] for user in findings.users) for findings in found}
    users = [user for user in found[0].users if user["dwells"] and user["served"]]
    if not users or len(needs) > 1 or len(found) > len(_RUN_COLOURS):
        return None
    figure, panels = _panel_for_each(users, "time in each run, s")
    for axes, user in zip(panels, users, strict=True):
        for title, findings, colour in zip(titles, found, _RUN_COLOURS, strict=False):
            time_s, sinr_db = _in_time(findings.links[user["user"]], "sinr_db", np.minimum)
            longest = 4 * _LONGEST_TITLE // len(found)
            label = title if len(title) <= longest else f"{title[: longest - 1]}…"
            # Matplotlib leaves a label out of the legend if it starts with an underscore.
            axes.plot(time_s, sinr_db, label=f" {label}", **dots(len(time_s), colour))
    legend_above(figure, panels[0])
    return Drawn(figure, "Each user's SINR, dwell by dwell. Below the red line it has no link.")
