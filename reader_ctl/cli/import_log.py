from pathlib import Path
from typing import Annotated

import typer

from reader_ctl.cli.common import Json, emit

Columns = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        metavar="ROLE=HEADER[:UNIT]",
        help="Say what a column is, by its heading or its place from 1, such as phase=Angle:rad "
        "or epc=6; repeatable.",
    ),
]
Timezone = Annotated[
    str | None, typer.Option(help="The zone of times that name none, such as -03:00.")
]


def command(
    log: Annotated[Path, typer.Argument(metavar="LOG", help="A reader's log.")],
    into: Annotated[Path, typer.Option(help="The run that steered the beams meanwhile.")],
    offset_s: Annotated[float, typer.Option(help="Seconds to add to the log's times.")] = 0,
    guard_ms: Annotated[
        float, typer.Option(min=0, help="Leave reads this near a dwell's edge unplaced.")
    ] = 0,
    timezone: Timezone = None,
    antenna: Annotated[
        int | None, typer.Option(metavar="N", help="Take only the reads on this port.")
    ] = None,
    column: Columns = None,
    force: Annotated[
        bool, typer.Option("--force", help="Replace an earlier import of this log.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Attach another program's reads to a run's dwells."""
    from reader_ctl.runs.importing import import_log

    done = import_log(log, into, offset_s, guard_ms / 1000, timezone, force, antenna, column or ())
    text = (
        f"{into}: added {done.reads:,} reads of {done.epcs} EPCs; {done.placed:,} fall in a dwell."
    )
    emit(as_json, vars(done), text)
