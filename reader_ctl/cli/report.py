from pathlib import Path
from typing import Annotated

import typer

from reader_ctl.cli.common import Force, Json, RunArgument, emit


def command(
    run: RunArgument,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The page; RUN's name with .html.")
    ] = None,
    compare: Annotated[
        list[Path] | None, typer.Option(metavar="RUN", help="A run to set beside it; repeatable.")
    ] = None,
    figures: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also save figures as PNG, SVG and PDF.")
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Compare a run with its prediction, on one offline page."""
    from reader_ctl.analysis.report.build import build_report

    page = output or run.parent / f"{run.stem}.html"
    report = build_report([run, *(compare or ())], page, figures, force)
    emit(as_json, {"output": page, **report.data}, f"{report.text}\nReport: {page}")
