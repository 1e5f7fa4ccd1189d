"""From run files to the report's page, its JSON and its figure files."""

import base64
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import jinja2
import matplotlib

from reader_ctl.analysis.comparison import Comparison
from reader_ctl.analysis.findings import Findings, examine
from reader_ctl.analysis.report import wording
from reader_ctl.analysis.report.figures import FIGURES, GREY, STYLE
from reader_ctl.errors import InputError
from reader_ctl.files.output import claim, replacing, write_text
from reader_ctl.runs.run import Run, load_run

_FIGURE_KINDS = ("png", "svg", "pdf")


@dataclass(frozen=True, eq=False)
class Report:
    """`data` is the JSON: the first codebook's findings, with any others under `compared`."""

    data: dict[str, Any]
    text: str


def report(
    run: str | Path,
    output: str | Path | None = None,
    *,
    compare: Sequence[str | Path] = (),
    figures: str | Path | None = None,
    force: bool = False,
) -> dict[str, Any]:
    """Compare a run with its prediction, and return what `report --json` prints.

    The page is written only if `output` is given, and figure files only if `figures` is.
    """
    page, folder = (None if path is None else Path(path) for path in (output, figures))
    return build_report([Path(path) for path in (run, *compare)], page, folder, force).data


def build_report(
    paths: Sequence[Path], page: Path | None, folder: Path | None, force: bool
) -> Report:
    if page:
        claim(page, force, keep=paths)
    runs = [load_run(path) for path in paths]
    for run in runs:
        if run.dwells.empty:
            raise InputError(f"{run.path}: holds no dwell to report on (it is {run.status})")
    comparisons = [Comparison(run, i) for run in runs for i in range(len(run.codebooks))]
    found = [examine(comparison) for comparison in comparisons if len(comparison.dwells)]
    facts = {run: _facts(run) for run in runs}
    parts = [{"run": facts[f.comparison.run], **f.to_json()} for f in found]
    data = {**parts[0], "compared": parts[1:]}
    titles = [f"{f.comparison.run.path.name}, {f.name}" for f in found]

    if page or folder:
        images = [
            _draw(findings, folder, _prefix(index, findings) if len(found) > 1 else "", force)
            for index, findings in enumerate(found)
        ]
    if page:
        templates = jinja2.Environment(
            loader=jinja2.PackageLoader("reader_ctl.analysis.report"),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        html = templates.get_template("page.html").render(
            data=data,
            runs=list(facts.values()),
            parts=[
                {"title": title, "findings": findings, "images": drawn, **part}
                for title, findings, drawn, part in zip(titles, found, images, parts, strict=True)
            ],
            side_by_side=_side_by_side(parts),
            wording=wording,
        )
        write_text(page, html, force)
    texts = [
        f"{title} ({f.comparison.run.origin}, {f.comparison.run.status})\n{wording.verdict_text(f)}"
        for title, f in zip(titles, found, strict=True)
    ]
    return Report(data, "\n\n".join(texts))


def _prefix(index: int, findings: Findings) -> str:
    names = f"{findings.comparison.run.path.stem}-{Path(findings.name).stem}"
    return f"{index}-{re.sub(r'[^A-Za-z0-9-]', '_', names)[:80]}-"


def _side_by_side(parts: Sequence[dict[str, Any]]) -> list[tuple[str, list[Any]]]:
    """Each listed EPC with its row from each part, or None where that part doesn't list it."""
    tables = [{tag["epc"]: tag for tag in part["tags"]} for part in parts]
    epcs = dict.fromkeys(epc for table in tables for epc in table)
    return [(epc, [table.get(epc) for table in tables]) for epc in epcs]


def _iso(time_s: float) -> str:
    return datetime.fromtimestamp(time_s, UTC).isoformat(timespec="seconds")


def _facts(run: Run) -> dict[str, Any]:
    def details(kind: str) -> list[dict[str, Any]]:
        return [event.detail for event in run.events if event.kind == kind]

    start = (details("start") or [{}])[-1]
    doubts = [f"calibration: {w}" for c in run.calibrations.values() for w in c["warnings"]]
    return {
        "file": run.path.name,
        "origin": run.origin,
        "status": run.status,
        "cause": run.events[-1].detail.get("cause", "") if run.events else "",
        "started": _iso(run.dwells["start_s"].min()),
        "ended": _iso(run.dwells["end_s"].max()),
        "dwells": len(run.dwells),
        "planned_dwells": run.planned_dwells,
        "reads": len(run.reads),
        "unplaced_reads": int((run.reads["dwell"] < 0).sum()),
        "gaps": [
            {
                "start": _iso(event.time_s),
                "duration_s": None if event.end_s is None else round(event.end_s - event.time_s, 3),
                "cause": event.detail["cause"],
            }
            for event in run.events
            if event.kind == "gap"
        ],
        "warnings": list(dict.fromkeys([d["message"] for d in details("warning")] + doubts)),
        "calibrations": len(run.calibrations),
        "devices": start.get("rig", {}).get("devices", {}),
        "versions": start.get("versions", {}),
    }


def _draw(findings: Findings, folder: Path | None, prefix: str, force: bool) -> dict[str, Any]:
    """Each figure's PNG as base64 and its caption, by name; also saved to `folder` if given."""
    images = {}
    with matplotlib.rc_context(STYLE):
        for draw in FIGURES:
            if (figure := draw(findings)) is None:
                continue
            if (origin := findings.comparison.run.origin) != "hardware":
                figure.text(0.995, 0.005, origin, ha="right", va="bottom", color=GREY, size=8)
            png = io.BytesIO()
            figure.savefig(png, format="png", dpi=150)
            images[draw.__name__] = base64.b64encode(png.getvalue()).decode(), draw.__doc__
            for kind in _FIGURE_KINDS if folder else ():
                path = Path(folder or "") / f"{prefix}{draw.__name__}.{kind}"
                claim(path, force)
                with replacing(path) as scratch:
                    figure.savefig(scratch, dpi=200)
    return images
