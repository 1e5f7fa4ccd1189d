"""Tags found against time."""

import numpy as np

from reader_ctl.analysis.findings import Findings
from reader_ctl.analysis.inventory import SHARES_PERCENT
from reader_ctl.analysis.on_air import evenly
from reader_ctl.analysis.report.figures.canvas import (
    BLUE,
    GREY,
    INK,
    MOST_POINTS,
    ORANGE,
    Drawn,
    canvas,
    legend_above,
)
from reader_ctl.analysis.report.numbers import seconds


def tags_found(findings: Findings) -> Drawn | None:
    times_s, summary = findings.found_s, findings.inventory
    if not summary or not times_s[-1] or findings.comparison.run.is_survey:
        return None
    figure, (axes,) = canvas(9, 3, top=0.4)
    some = evenly(len(times_s), MOST_POINTS)
    axes.step(times_s[some], some + 1, where="post", color=BLUE, label="EPCs found")
    if listed := findings.verdict["tags_listed"]:
        axes.axhline(listed, color=GREY, lw=1, ls="--", label="listed tags")
    for share, marker, colour in zip(SHARES_PERCENT, "osD", (GREY, ORANGE, INK), strict=True):
        time_s = summary[f"time_to_{share}_s"]
        label = f"{share}% in {seconds(time_s)}"
        axes.plot(time_s, np.ceil(share * len(times_s) / 100), marker, color=colour, label=label)
    axes.set(xlabel="time from the first read, s", ylabel="tags", ylim=(0, None))
    legend_above(figure, axes)
    return Drawn(figure, "Tags found against time. The shares are of all EPCs that were found.")
