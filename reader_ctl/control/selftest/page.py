"""A bundle's page."""

import base64
import io
import json
from collections.abc import Mapping
from importlib.resources import files

import jinja2
import matplotlib
from matplotlib.figure import Figure

from reader_ctl.analysis.report.figures.canvas import STYLE
from reader_ctl.control.selftest.bench import Plot, Verdict
from reader_ctl.control.selftest.bundle import Manifest
from reader_ctl.control.selftest.judging import SelfTest, figure_lines

_MOST_PLOTS = 16
_MOST_LABELS = 8


def render_page(manifest: Manifest, result: SelfTest, verdicts: Mapping[str, Verdict]) -> str:
    plots = [(device, plot) for device, verdict in verdicts.items() for plot in verdict.plots]
    images = [(f"{name}: {p.title}", _drawn(p, manifest.origin)) for name, p in plots[:_MOST_PLOTS]]
    template = jinja2.Template(
        files(__package__).joinpath("page.html").read_text("utf-8"), autoescape=True
    )
    page: str = template.render(
        manifest=manifest,
        result=result,
        images=images,
        figure_lines=figure_lines,
        settings=result.settings_as_toml(),
        devices=json.dumps(manifest.devices, indent=1),
    )
    return page


def _drawn(plot: Plot, origin: str) -> str:
    """A PNG in base64, whose size doesn't grow with the number of points."""
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(5.6, 3.3))
        figure.subplots_adjust(left=0.14, right=0.97, bottom=0.15, top=0.86)
        axes = figure.subplots()
        for label, (x, y) in plot.series.items():
            axes.plot(x, y, "o" if plot.points else "-", label=label, markersize=4, linewidth=1)
        axes.set(xlabel=plot.x_label, ylabel=plot.y_label)
        if plot.points:
            axes.locator_params("x", integer=True)
        if 1 < len(plot.series) <= _MOST_LABELS:
            figure.legend(loc="upper center", ncols=4)
        if origin != "hardware":
            figure.text(0.995, 0.005, origin, ha="right", va="bottom", color="grey", size=8)
        png = io.BytesIO()
        figure.savefig(png, format="png", dpi=110)
    return base64.b64encode(png.getvalue()).decode()
