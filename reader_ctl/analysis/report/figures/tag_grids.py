"""A value for each tag under each codeword, as an image."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from reader_ctl.analysis.findings import Findings
from reader_ctl.analysis.report.figures.canvas import (
    INK,
    RED,
    Drawn,
    canvas,
    codeword_axis,
    colour_bar,
    dots,
)

_MOST_LABELS, _MOST_CELLS, _MOST_DOTS, _MOST_DOTTED_TAGS = 40, 600, 4000, 150


def _beam(findings: Findings) -> str:
    return "port" if findings.comparison.antennas.ports else "codeword"


def _grid(
    findings: Findings, table: pd.DataFrame, key: str, label: str, **look: Any
) -> tuple[Figure, pd.Index]:
    """Also returns the tag of each row. Where rows must share a pixel, it shows their mean."""
    comparison, listed = findings.comparison, findings.tags
    by_angle = comparison.antennas.is_compact and len(comparison.tags.places)
    tags = pd.Index((listed.sort_values("angle_deg") if by_angle else listed)["tag"])
    tags = tags.append(pd.Index(table["tag"].unique()).difference(tags))
    rows = len(tags)
    columns = len(comparison.sent.shown[1])
    shape = min(rows, _MOST_CELLS), min(columns, _MOST_CELLS)
    cell = tags.get_indexer(table["tag"]) * shape[0] // rows * shape[1]
    cell += table["codeword"].to_numpy() * shape[1] // columns
    grid = table[key].groupby(cell).mean().reindex(range(shape[0] * shape[1]))

    labelled = rows <= _MOST_LABELS
    height = max(1 + 0.13 * rows, 2.4) if labelled else 5
    figure, (axes,) = canvas(9, height, left=1.45 if labelled else 0.85, right=1.0)
    image = axes.imshow(
        grid.to_numpy(float).reshape(shape), aspect="auto", interpolation="nearest",
        extent=(-0.5, columns - 0.5, rows - 0.5, -0.5), **look,
    )  # fmt: skip
    colour_bar(figure, image, label)
    unlisted = ", then unlisted" if rows > len(listed) else ""
    order = f"by angle{unlisted}" if by_angle else f"as listed{unlisted}"
    axes.set(ylabel=f"tags {order}" if len(listed) else "EPCs, as first read")
    codeword_axis(axes.xaxis, comparison.antennas.ports)
    if labelled:
        names = [f"{epc[:4]}…{epc[-4:]}" for epc in comparison.tags.epcs[tags]]
        for row in np.flatnonzero(comparison.tags.sweeps[tags] >= 0).tolist():
            names[row] += f" log {comparison.tags.sweeps[tags[row]]}"
        # Plain text, as a tick costs ten times as much to draw.
        axes.set_yticks([])
        axes.yaxis.set_label_coords(-0.16, 0.5)
        for row, name in enumerate(names):
            place = {"transform": axes.get_yaxis_transform(), "ha": "right", "va": "center"}
            axes.text(-0.008, row, name, place, family="monospace", size=7)
    return figure, tags


def read_rates(findings: Findings) -> Drawn | None:
    rates = findings.read_rates
    if rates.empty or findings.comparison.reads_once:
        return None
    figure, tags = _grid(findings, rates, "rate", "read rate", cmap="Blues", vmin=0, vmax=1)
    caption = f"The share of dwells in which each {_beam(findings)} read each tag."
    due = rates[rates["predicted"]]
    if 0 < len(due) <= _MOST_DOTS and len(tags) <= _MOST_DOTTED_TAGS:
        colours = np.where(due["hits"] > 0, np.where(due["rate"] > 0.5, "white", INK), RED)
        for colour, own in due.groupby(colours):
            look: dict[str, Any] = dots(len(own), colour) | {"ms": 2.6, "alpha": 1}
            figure.axes[0].plot(own["codeword"], tags.get_indexer(own["tag"]), **look)
        caption += " Dots mark the predicted pairs, in red if never read."
    return Drawn(figure, caption)


def turn_on_power(findings: Findings) -> Drawn | None:
    if findings.turn_on.empty:
        return None
    least = findings.turn_on.groupby(["tag", "codeword"])["turn_on_dbm"].min().reset_index()
    figure, _ = _grid(findings, least, "turn_on_dbm", "turn-on power, dBm", cmap="viridis")
    return Drawn(figure, f"The least power at which each {_beam(findings)} reads each tag.")
