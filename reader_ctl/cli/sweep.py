from pathlib import Path
from typing import Annotated

import typer

from reader_ctl.cli import common


def command(
    book: common.BookArgument,
    output: common.RunOutput,
    rig: common.RigOption = "sim",
    tags: Annotated[Path | None, typer.Option(help="The tags to expect, as CSV.")] = None,
    sweeps: Annotated[int, typer.Option(help="Passes through the codebook.")] = 1,
    dwell_ms: common.DwellMs = 50,
    seed: common.Seed = 0,
    calibration: Annotated[Path | None, typer.Option(help="A calibration to apply.")] = None,
    track_users: Annotated[
        bool,
        typer.Option("--track-users", help="Keep the users' links while the room moves."),
    ] = False,
    inventory: Annotated[
        bool, typer.Option("--inventory", help="Read every tag once, then stop.")
    ] = False,
    session: Annotated[
        int | None, typer.Option(help="The Gen2 session, 0 to 3, in place of the rig file's.")
    ] = None,
    target: Annotated[
        str | None, typer.Option(help="The Gen2 target: A, B or dual. Likewise.")
    ] = None,
    epc_prefix: Annotated[
        str, typer.Option(metavar="HEX", help="Read only tags whose EPC starts with this.")
    ] = "",
    transmit: common.Transmit = False,
    publish: common.Publish = None,
    record: common.Record = None,
    force: common.Force = False,
    as_json: common.Json = False,
) -> None:
    """Sweep a codebook on a rig, and log every read."""
    from reader_ctl.control.experiment.campaign import sweep

    with common.progress_bar("Sweeping") as progress:
        summary = sweep(
            book,
            output,
            rig=rig,
            tags=tags or (),
            sweeps=sweeps,
            dwell_ms=dwell_ms,
            seed=seed,
            calibration=calibration,
            track_users=track_users,
            inventory=inventory,
            session=session,
            target=target,
            epc_prefix=epc_prefix,
            transmit=transmit,
            force=force,
            publish=publish,
            record=record,
            progress=progress,
        )
    common.emit_run(as_json, summary)
