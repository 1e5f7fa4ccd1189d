from pathlib import Path
from typing import Annotated

import typer

from reader_ctl.cli.common import Force, Json, emit


def command(
    name: Annotated[Path, typer.Argument(metavar="NAME", help="Such as lab-host or laptop.")],
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Make a key pair for `serve` or for one of its clients."""
    from reader_ctl.control.remote.keys import make_keys

    public, secret = make_keys(name, force)
    text = f"Wrote {public}, to hand out, and {secret}, which stays on this host."
    emit(as_json, {"public": public, "secret": secret}, text)
