"""A study's page, and its figure as PDF and SVG."""

import base64
from collections.abc import Sequence
from pathlib import Path

import jinja2
import matplotlib

from reader_ctl.control.study.curves import MAX_ROWS, Layout, draw_curves
from reader_ctl.control.study.grid import Case
from reader_ctl.control.study.summary import Row, points_of, spoken
from reader_ctl.files.output import replacing, write_text

# Publishers refuse Type 3 fonts. A fixed salt and no date give equal studies equal files.
_FOR_PRINT = {"pdf.fonttype": 42, "svg.hashsalt": "reader-ctl"}
_UNDATED = {"curves.pdf": {"CreationDate": None}, "curves.svg": {"Date": None}}


def write_page(folder: Path, title: str, cases: Sequence[Case], rows: Sequence[Row]) -> None:
    varied = list(cases[0].values)
    points = points_of(rows, varied)
    layout = Layout.of(points)
    caption = _caption(cases)
    figure = draw_curves(layout, caption)
    with matplotlib.rc_context(_FOR_PRINT):  # type: ignore[arg-type]
        for name, metadata in _UNDATED.items():
            with replacing(folder / name) as scratch:
                figure.savefig(scratch, metadata=metadata)
            figure.set_layout_engine("none")  # The first layout serves both.

    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    page = templates.get_template("page.html").render(
        title=title,
        caption=caption,
        cases=len(cases),
        svg=base64.b64encode((folder / "curves.svg").read_bytes()).decode(),
        rows_left_out=max(len(layout.rows) - MAX_ROWS, 0),
        shares_time=any(case.method == "time-sharing" for case in cases),
        varied=varied,
        points=points,
        spoken=spoken,
    )
    write_text(folder / "study.html", page, force=True)


def _caption(cases: Sequence[Case]) -> str:
    source = "Predicted by the model, not measured."
    if cases[0].rig:
        source = "Sounded and scored in a simulated room, as it stands at the start."
    limits = " or ".join(f"{limit:g}" for limit in sorted({case.max_outage for case in cases}))
    seeds = cases[-1].seed + 1
    spread = f"Means of {seeds} seeds, with 95% intervals." if seeds > 1 else "One seed."
    if any(case.options.get("tracked") for case in cases):
        source += " Tracked methods are scored with nothing moving."
    return f"{source} Outage limit {limits}. {spread}"
