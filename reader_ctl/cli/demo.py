from pathlib import Path
from typing import Annotated

import typer

from reader_ctl.cli.common import Force, Json, emit, progress_bar

_CODEWORDS, _TAGS, _SWEEPS = 12, 20, 20
_PERSON = """
[[front_end.room.people]]      # walks these corners, round and round
path_m = [[2.5, 4], [6.5, 3.5], [6, 0.5], [3, 1]]
speed_m_s = 1
"""


def command(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="Where to write everything.")
    ] = Path("demo"),
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Sweep a simulated hall while a person walks, with and without tracking."""
    from reader_ctl.analysis.report.build import build_report
    from reader_ctl.control.experiment.campaign import sweep
    from reader_ctl.control.experiment.sounding import sound
    from reader_ctl.design.methods import design_codebook
    from reader_ctl.files.output import claim
    from reader_ctl.files.starter import write_starter

    sounding, page = output / "sounding.json", output / "report.html"
    books = [output / "book.json", output / "untracked.json"]
    runs = [output / "run.db", output / "untracked.db"]
    claim(sounding, force, kind="sounding")
    claim(page, force, kind="report")
    for book, run in zip(books, runs, strict=True):
        claim(book, force, kind="codebook")
        claim(run, force, kind="run")
    scenario, rig, tags, _ = write_starter(output, "hall-915", _TAGS, force, _PERSON)
    sound(scenario, rig=rig).save(sounding, force=force)
    for book, run, tracked in zip(books, runs, (True, False), strict=True):
        with progress_bar(f"Designing {book.name}") as progress:
            made = design_codebook(
                scenario,
                codewords=_CODEWORDS,
                sounding=None if tracked else sounding,
                tracked=tracked,
                progress=progress,
            )
        made.save(book, force=force)
        sweep(book, run, rig=rig, tags=tags, sweeps=_SWEEPS, track_users=tracked, force=force)
    report = build_report(runs, page, None, force)
    emit(as_json, {"output": page, **report.data}, f"{report.text}\nReport: {page.resolve()}")
