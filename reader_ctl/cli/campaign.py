from pathlib import Path
from typing import Annotated

import typer

from reader_ctl.cli import common


def command(
    plan: Annotated[Path, typer.Argument(metavar="PLAN", help="A plan file.")],
    output: common.RunOutput,
    resume: Annotated[
        bool, typer.Option("--resume", help="Continue the run where it stopped.")
    ] = False,
    transmit: common.Transmit = False,
    publish: common.Publish = None,
    record: common.Record = None,
    force: common.Force = False,
    as_json: common.Json = False,
) -> None:
    """Run many sweeps under a plan."""
    from reader_ctl.control.experiment.campaign import campaign
    from reader_ctl.errors import InputError

    if output.is_file() and not (resume or force):
        raise InputError(f"{output}: exists already; continue it with --resume, or add --force")
    with common.progress_bar("Campaign") as progress:
        summary = campaign(
            plan,
            output,
            resume=resume,
            transmit=transmit,
            force=force,
            publish=publish,
            record=record,
            progress=progress,
        )
    common.emit_run(as_json, summary)
