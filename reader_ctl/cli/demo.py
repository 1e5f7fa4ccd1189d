from pathlib import Path
from typing import Annotated

import typer

from reader_ctl.cli.common import Force, Json, emit, progress_bar

_CODEWORDS, _TAGS = 12, 60


def command(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="Where to write everything.")
    ] = Path("demo"),
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Do the whole job in a simulated hall, with and without sounding the user."""
    from reader_ctl.analysis.report.build import build_report
    from reader_ctl.control.experiment.campaign import sweep
    from reader_ctl.control.experiment.sounding import sound
    from reader_ctl.design.methods import design_codebook
    from reader_ctl.files.output import claim
    from reader_ctl.files.starter import write_starter

    sounding, page = output / "sounding.json", output / "report.html"
    books = [output / "book.json", output / "free-space.json"]
    runs = [output / "run.db", output / "free-space.db"]
    claim(sounding, force, kind="sounding")
    claim(page, force, kind="report")
    for book, run in zip(books, runs, strict=True):
        claim(book, force, kind="codebook")
        claim(run, force, kind="run")
    scenario, rig, tags, _ = write_starter(output, "hall-915", _TAGS, force)
    sound(scenario, rig=rig).save(sounding, force=force)
    for book, run, measured in zip(books, runs, (sounding, None), strict=True):
        with progress_bar(f"Designing {book.name}") as progress:
            made = design_codebook(
                scenario, codewords=_CODEWORDS, sounding=measured, progress=progress
            )
        made.save(book, force=force)
        sweep(book, run, rig=rig, tags=tags, sweeps=5, dwell_ms=200, force=force)
    report = build_report(runs, page, None, force)
    emit(as_json, {"output": page, **report.data}, f"{report.text}\nReport: {page.resolve()}")
