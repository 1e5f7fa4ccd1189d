from pathlib import Path
from typing import Annotated

import typer

from reader_ctl.cli.common import Force, Json, RunArgument, emit


def command(
    run: RunArgument,
    output: Annotated[Path, typer.Option("--output", "-o", help="A .csv or .parquet file.")],
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Write one row per read, as CSV or Parquet."""
    from reader_ctl.runs.export import export_reads

    reads = export_reads(run, output, force)
    emit(as_json, {"output": output, "reads": reads}, f"{output}: {reads:,} reads.")
