"""The users' SINR, by codeword and in time."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from reader_ctl.analysis.findings import Findings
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
from reader_ctl.analysis.users import basis, sinr_in_time

_RUN_COLOURS = (BLUE, ORANGE, "#1b7a43", "#7b4fa8")
_LONGEST_TITLE = 24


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
        at, look = own["codeword"], dots(len(own))
        bitmap = {"rasterized": look["rasterized"]}
        spread = own["predicted_low_db"], own["predicted_high_db"]
        axes.vlines(at, *spread, color=PALE_GREY, lw=7, **bitmap)
        axes.plot(at, own["predicted_db"], "_", ms=9, color=GREY, label="predicted", **bitmap)
        if user["dwells"]:
            axes.vlines(at, own["least_db"], own["median_db"], color=BLUE, lw=1, **bitmap)
            axes.plot(at, own["median_db"], label="measured median, down to the least", **look)
        codeword_axis(axes.xaxis, findings.comparison.antennas.ports)
    legend_above(figure, max(panels, key=lambda axes: len(axes.lines)))
    errors = "sounding's" if basis(findings.comparison) == "sounding" else "scenario's"
    caption = f"Each user's SINR under each codeword. Grey bars span 90% of the {errors} errors."
    return Drawn(figure, caption)


def user_timeline(findings: Findings) -> Drawn | None:
    measured = [user for user in findings.users if user["served"] and user["dwells"]]
    if not measured:
        return None
    figure, panels = _panel_for_each(measured, "time, s")
    events = findings.tracking["events"] if findings.tracking else []
    for axes, user in zip(panels, measured, strict=True):
        time_s, sinr_db = sinr_in_time(findings.comparison, user["user"], MOST_POINTS)
        axes.plot(time_s, sinr_db, label="a dwell", **dots(len(time_s)))
        short = sinr_db < user["required_db"]
        if short.any():
            axes.plot(time_s[short], sinr_db[short], label="short", **dots(short.sum(), RED))
        across: dict[str, Any] = {"transform": axes.get_xaxis_transform()}
        if events:
            spans = [(event["time_s"], event["cost_s"] or 0) for event in events]
            look: dict[str, Any] = {"color": ORANGE, "alpha": 0.5, "rasterized": len(spans) > 200}
            axes.broken_barh(spans, (0, 1), label="sounding", lw=1, **look | across)
        if raised_s := [e["time_s"] for e in events if user["user"] in (e["raised"] or ())]:
            tops = [0.97] * len(raised_s)
            axes.plot(raised_s, tops, "^", color=INK, label="given more power", **across)
    legend_above(figure, max(panels, key=lambda axes: len(axes.lines)))
    caption = "Each user's SINR, dwell by dwell."
    if events:
        caption += " Each band is a sounding, as wide as the time that it cost."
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
            time_s, sinr_db = sinr_in_time(findings.comparison, user["user"], MOST_POINTS)
            longest = 4 * _LONGEST_TITLE // len(found)
            label = title if len(title) <= longest else f"{title[: longest - 1]}…"
            # Matplotlib leaves a label out of the legend if it starts with an underscore.
            axes.plot(time_s, sinr_db, label=f" {label}", **dots(len(time_s), colour))
    legend_above(figure, panels[0])
    return Drawn(figure, "Each user's SINR, dwell by dwell. Below the red line it has no link.")
