"""`reader-ctl study`."""

from pathlib import Path
from typing import Annotated

import typer

from reader_ctl.cli.common import Json, emit, progress_bar


def command(
    file: Annotated[Path, typer.Argument(metavar="STUDY", help="A study's TOML file.")],
    output: Annotated[
        Path,
        typer.Option(
            "-o", "--output", metavar="DIR", help="The folder to write. Its cases are not redone."
        ),
    ],
    jobs: Annotated[
        int, typer.Option(show_default=False, help="Processes, one per core by default.")
    ] = -1,
    dask: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to work on.")
    ] = None,
    force: Annotated[
        bool, typer.Option("--force", help="Start afresh, and replace the folder's results.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Design and score a grid of scenarios, methods and seeds, and draw the curves."""
    from reader_ctl.control.study.run import OUTPUTS, study
    from reader_ctl.control.study.scoring import OK

    with progress_bar("Studying") as progress:
        rows = study(file, output, jobs=jobs, dask=dask, force=force, progress=progress)
    ok = sum(row["status"] == OK for row in rows)
    files = [output / name for name in OUTPUTS]
    emit(
        as_json,
        {"output": output, "files": files, "cases": len(rows), "ok": ok},
        f"{ok} of {len(rows)} cases are ok (simulated). Wrote {', '.join(map(str, files))}.",
    )
