"""RSSI against the prediction, against range, and as a bearing."""

import numpy as np
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from reader_ctl.analysis.findings import Findings
from reader_ctl.analysis.on_air import evenly
from reader_ctl.analysis.report.figures.canvas import (
    GREY,
    MOST_POINTS,
    ORANGE,
    PALE_BLUE,
    Drawn,
    canvas,
    codeword_axis,
    dots,
    legend_above,
    thinned,
)

_RESIDUAL_AXES = {
    "range_m": "range, m",
    "angle_deg": "angle, degrees",
    "codeword": "codeword",
    "epc": "tags, weakest first",
}


def range_fit(findings: Findings) -> Drawn | None:
    if (fit := findings.diagnosis.fit) is None:
        return None
    is_rssi = fit.quantity == "rssi"
    some = evenly(len(fit.range_m), MOST_POINTS)
    name, sign = ("RSSI", -1) if is_rssi else ("turn-on power", 1)
    ends_m = np.array([fit.range_m.min(), fit.range_m.max()])
    decades, ends = (np.log10(m / fit.reference_range_m) for m in (fit.range_m[some], ends_m))
    predicted_db, slope_db = fit.predicted_db_per_decade, fit.slope_db_per_decade

    figure, (axes,) = canvas(9, 3.6, top=0.4)
    level_db = sign * (predicted_db * decades - fit.residual_db[some] + fit.offset_db)
    axes.plot(fit.range_m[some], level_db, label="measured", **dots(len(some)))
    label = f"fit: {slope_db:.1f} ± {fit.slope_error_db:.1f} dB a decade"
    axes.plot(ends_m, sign * slope_db * ends, color=ORANGE, label=label)
    label = f"predicted slope: {predicted_db:g} dB a decade"
    axes.plot(ends_m, sign * predicted_db * ends, color=GREY, lw=1, ls="--", label=label)
    axes.set(xscale="log", xlabel="range, m", ylabel=f"relative {name}, dB")
    axes.xaxis.set_major_locator(
        LogLocator(subs=(1, 2, 5)) if np.ptp(ends) > 0.8 else MaxNLocator(7)
    )
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter("{x:g}")
    legend_above(figure, axes)
    caption = (
        f"{name[0].upper()}{name[1:]} against range, with the gain of the beams and any modelled "
        f"room taken out. At {fit.reference_range_m:.2f} m, drawn as 0 dB, the fit is "
        f"{-sign * fit.offset_db:+.1f} dB from the prediction. The points scatter by "
        f"{fit.scatter_db:.1f} dB."
    )
    return Drawn(figure, caption)


def rssi(findings: Findings) -> Drawn | None:
    pairs = thinned(findings.comparison.pairs.dropna(subset=["residual_db"]))
    if pairs.empty:
        return None
    figure, (axes,) = canvas(4.5, 4)
    floor_dbm = pairs["rssi_dbm"].min() - 30  # A read in a predicted null would squash the rest.
    axes.plot(
        pairs["predicted_rssi_dbm"].clip(lower=floor_dbm), pairs["rssi_dbm"], **dots(len(pairs))
    )
    axes.axline((pairs["rssi_dbm"].median(),) * 2, slope=1, color=GREY, lw=1)
    axes.set(xlabel="predicted RSSI, dBm", ylabel="measured RSSI, dBm")
    axes.locator_params(nbins=6)
    each = "on each port" if findings.comparison.antennas.ports else "under each codeword"
    each = "in each dwell" if findings.comparison.sent.is_steered else each
    caption = f"The mean RSSI of each tag {each}. On the grey line it equals the prediction."
    return Drawn(figure, caption)


def bearing(findings: Findings) -> Drawn | None:
    tags = thinned(findings.tags.dropna(subset=["angle_deg", "bearing_deg"]))
    if tags.empty:
        return None
    figure, (axes,) = canvas(4.5, 4)
    look = dots(len(tags))
    error_deg = tags["bearing_error_deg"]
    axes.plot([0, 180], [0, 180], color=GREY, lw=1)
    bars = tags["bearing_deg"] - error_deg, tags["bearing_deg"] + error_deg
    axes.vlines(tags["angle_deg"], *bars, color=PALE_BLUE, rasterized=look["rasterized"])
    axes.plot(tags["angle_deg"], tags["bearing_deg"], **look)
    axes.set(xlabel="listed angle, degrees", ylabel="bearing from RSSI, degrees", ylim=(-5, 185))
    axes.set(xticks=range(0, 181, 45), yticks=range(0, 181, 45))
    caption = (
        "Each tag's bearing, from its RSSI across the beams, against its listed angle. "
        "About two bars in three hold the true angle."
    )
    return Drawn(figure, caption)


def residuals(findings: Findings) -> Drawn | None:
    if findings.residuals["epc"].empty:
        return None
    keys = list(_RESIDUAL_AXES)[0 if findings.comparison.antennas.is_compact else 2 :]
    figure, panels = canvas(9, 2.8, 1, len(keys), sharey=True)
    for axes, key in zip(panels, keys, strict=True):
        table = thinned(findings.residuals[key].sort_values("median_db"))
        at = (
            np.linspace(0, len(findings.residuals[key]) - 1, len(table))
            if key == "epc"
            else table[key]
        )
        look = dots(len(table))
        axes.axhline(0, color=GREY, lw=1)
        bars = table["low_db"], table["high_db"]
        axes.vlines(at, *bars, color=PALE_BLUE, lw=2, rasterized=look["rasterized"])
        axes.plot(at, table["median_db"], **look)
        axes.set(xlabel=_RESIDUAL_AXES[key])
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=key == "epc", min_n_ticks=1))
    codeword_axis(panels[-2].xaxis, findings.comparison.antennas.ports, 4)
    panels[0].set_ylabel("residual, dB")
    panels[0].locator_params("y", nbins=5)
    return Drawn(figure, "Measured less predicted RSSI: medians, with bars between the quartiles.")
