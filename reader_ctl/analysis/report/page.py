"""The report's page, and its figures as files."""

import base64
import io
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
import matplotlib

from reader_ctl.analysis.findings import Findings
from reader_ctl.analysis.report import compared, numbers, user_wording, wording
from reader_ctl.analysis.report.figures import FIGURES
from reader_ctl.analysis.report.figures.canvas import GREY, STYLE, Drawn
from reader_ctl.analysis.report.figures.users import users_compared
from reader_ctl.files.output import claim, replacing

_FIGURE_KINDS = ("png", "svg", "pdf")
_ON_PAGE: dict[Any, Any] = {"svg.fonttype": "none", "svg.hashsalt": "report"}
_MOST_ROWS, _ROWS_IN_ALL = 2000, 3000
_MOST_JSON_BYTES = 5_000_000
_LONG_TABLES = (
    "read_rates",
    "turn_on",
    "user_sinr",
    "residuals",
    "unexpected",
    "tags",
    "codewords",
)

Images = dict[str, tuple[str, str]]
"""Each figure's SVG as base64 and its caption, by name."""


def draw_figures(
    titles: Sequence[str], found: Sequence[Findings], folder: Path | None, force: bool
) -> tuple[list[Images], Images]:
    """Those of each codebook, and those that compare them. Also saved to `folder` if given."""

    def rendered(drawn: dict[str, Drawn | None], of: Sequence[Findings], prefix: str) -> Images:
        origins = sorted({findings.comparison.run.origin for findings in of} - {"hardware"})
        images = {}
        for name, (figure, caption) in ((n, d) for n, d in drawn.items() if d):
            figure.text(
                0.995, 0.005, ", ".join(origins), ha="right", va="bottom", color=GREY, size=8
            )
            svg = io.BytesIO()
            with matplotlib.rc_context(_ON_PAGE):
                figure.savefig(svg, format="svg", dpi=130, metadata={"Date": None})
            images[name] = base64.b64encode(svg.getvalue()).decode(), caption
            for path in [folder / f"{prefix}{name}.{k}" for k in _FIGURE_KINDS] if folder else ():
                claim(path, force, kind="figure")
                with replacing(path) as scratch:
                    figure.savefig(scratch, dpi=200)
        return images

    several = len(found) > 1
    with matplotlib.rc_context(STYLE):
        each = [
            rendered({draw.__name__: draw(f) for draw in FIGURES}, [f], _prefix(i, f) * several)
            for i, f in enumerate(found)
        ]
        shared = {"users_compared": users_compared(titles, found) if several else None}
        return each, rendered(shared, found, "")


def _prefix(index: int, findings: Findings) -> str:
    names = f"{findings.comparison.run.path.stem}-{Path(findings.name).stem}"
    return f"{index}-{re.sub(r'[^A-Za-z0-9-]', '_', names)[:80]}-"


def render_page(
    titles: Sequence[str],
    found: Sequence[Findings],
    parts: Sequence[dict[str, Any]],
    images: tuple[list[Images], Images],
) -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("reader_ctl.analysis.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        optimized=False,  # Folding constants takes longer than the one rendering that it speeds up.
    )
    templates.globals["paired"] = compared
    templates.globals["most_rows"] = min(_MOST_ROWS, _ROWS_IN_ALL // len(parts))
    embedded, omitted = _embeddable(parts)
    return templates.get_template("page.html").render(
        data={**embedded[0], "compared": embedded[1:]},
        omitted=omitted,
        runs=list({id(part["run"]): part["run"] for part in parts}.values()),
        parts=[
            {"title": title, "findings": findings, "images": drawn, **part}
            for title, findings, drawn, part in zip(titles, found, images[0], parts, strict=True)
        ],
        compared={"images": images[1]},
        side_by_side=_side_by_side(parts),
        wording=wording,
        numbers=numbers,
        user_wording=user_wording,
    )


def _embeddable(parts: Sequence[dict[str, Any]]) -> tuple[list[dict[str, Any]], list[str]]:
    """The JSON without those tables that would make the page too large, and their names."""
    omitted = []
    left = _MOST_JSON_BYTES
    for name in reversed(_LONG_TABLES):
        tables = [part[name] for part in parts]
        too_many = sum(map(len, tables)) > _MOST_JSON_BYTES // 100
        if too_many or (size := len(json.dumps(tables))) > left:
            omitted.append(name)
        else:
            left -= size
    return [part | dict.fromkeys(omitted) for part in parts], omitted


def _side_by_side(parts: Sequence[dict[str, Any]]) -> list[tuple[str, list[Any]]]:
    """Each listed EPC with its row from each part, or None where that part doesn't list it."""
    tables = [{(tag["epc"], tag.get("log")): tag for tag in part["tags"]} for part in parts]
    keys = dict.fromkeys(key for table in tables for key in table)
    return [(key[0], [table.get(key) for table in tables]) for key in keys]
