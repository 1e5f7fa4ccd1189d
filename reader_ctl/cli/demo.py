from pathlib import Path
from typing import Annotated

import typer

from reader_ctl.cli.common import Force, Json, emit, progress_bar


def command(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="Where to write everything.")
    ] = Path("demo"),
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Do the whole job on the simulator, ending in a report."""
    from reader_ctl.analysis.report.build import build_report
    from reader_ctl.control.experiment.campaign import sweep
    from reader_ctl.design.methods import design_codebook
    from reader_ctl.files.output import claim
    from reader_ctl.files.scenario import load_scenario
    from reader_ctl.files.starter import write_starter

    book, run, page = (output / name for name in ("book.json", "run.db", "report.html"))
    for path in (book, run, page):
        claim(path, force)
    scenario, rig, tags, _ = write_starter(output, "paper-hardware", 60, force)
    with progress_bar("Designing") as progress:
        design_codebook(load_scenario(scenario), progress=progress).save(book, force=force)
    with progress_bar("Sweeping") as progress:
        sweep(
            book, run, rig=rig, tags=tags, sweeps=10, dwell_ms=100, force=force, progress=progress
        )
    report = build_report([run], page, None, force)
    emit(as_json, {"output": page, **report.data}, f"{report.text}\nReport: {page.resolve()}")
