from pathlib import Path
from typing import Annotated

import typer

from reader_ctl.cli.common import Force, Json, emit


def command(
    run: Annotated[Path, typer.Argument(metavar="RUN|BOOK", help="A run, or a codebook.")],
    output: Annotated[
        Path,
        typer.Option("--output", "-o", help=".csv or .parquet; for a codebook .csv, .npz or .mat."),
    ],
    beams: Annotated[
        bool, typer.Option("--beams", help="Write the beams of each of a run's dwells, as .npz.")
    ] = False,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Write a run's reads or its beams, or a codebook's weights."""
    from reader_ctl.files.kinds import kind_of

    if beams:
        from reader_ctl.runs.export import export_beams

        dwells = export_beams(run, output, force)
        emit(as_json, {"output": output, "dwells": dwells}, f"{output}: {dwells:,} dwells' beams.")
        return

    kind = kind_of(run) if run.is_file() else None
    if kind == "codebook" or (kind != "run" and run.suffix.lower() == ".json"):
        from reader_ctl.codebooks.weights import CONVENTION, export_weights

        count = export_weights(run, output, force=force)
        result = {"output": output, "codewords": count, "convention": CONVENTION}
        emit(as_json, result, f"{output}: {count} codewords. {CONVENTION}")
        return

    from reader_ctl.runs.export import export_reads

    reads = export_reads(run, output, force)
    emit(as_json, {"output": output, "reads": reads}, f"{output}: {reads:,} reads.")
