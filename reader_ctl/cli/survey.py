from pathlib import Path
from typing import Annotated

import typer

from reader_ctl.cli.common import Force, Json, RunOutput, ScenarioArgument, emit
from reader_ctl.cli.import_log import Columns, Timezone


def command(
    scenario: ScenarioArgument,
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help="The reader's logs.")],
    tags: Annotated[
        Path, typer.Option(help="The tags' places. With a `log` column, for each log.")
    ],
    output: RunOutput,
    antennas: Annotated[
        str | None, typer.Option(metavar="N,N,...", help="The elements' ports; by default 1,2,...")
    ] = None,
    column: Columns = None,
    timezone: Timezone = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Make a run from reader logs alone."""
    from reader_ctl.errors import InputError
    from reader_ctl.runs.survey import survey

    try:
        ports = None if antennas is None else [int(n) for n in antennas.replace(",", " ").split()]
    except ValueError as error:
        raise InputError(f"--antennas {antennas}: write port numbers, such as 2,1") from error
    done = survey(
        scenario,
        logs,
        output,
        tags=tags,
        antennas=ports,
        columns=column or (),
        timezone=timezone,
        force=force,
    )
    text = (
        f"{output}: {done.reads:,} reads of {done.epcs} EPCs from {done.logs} log(s); "
        f"{done.placed:,} are on the ports {', '.join(map(str, done.antennas))}."
    )
    emit(as_json, vars(done), text)
