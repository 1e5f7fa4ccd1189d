from pathlib import Path
from typing import Annotated, Any

import typer

from reader_ctl.cli.common import Force, Json, RigOption, Transmit, emit


def command(
    rig_out: Annotated[Path, typer.Option(help="The rig file to write for controllers.")],
    rig: RigOption = "sim",
    listen: Annotated[
        str, typer.Option(metavar="[HOST:]PORT", help="Port 0 takes a free one.")
    ] = "127.0.0.1:5757",
    key: Annotated[Path | None, typer.Option(help="The server's .key_secret file.")] = None,
    allow: Annotated[
        list[Path] | None, typer.Option(help="A client's .key file, or a folder; repeatable.")
    ] = None,
    transmit: Transmit = False,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Offer a rig to a controller on another host, until stopped."""
    from contextlib import suppress

    import tomli_w

    from reader_ctl.control.remote.addresses import endpoint
    from reader_ctl.control.remote.keys import allowed_clients
    from reader_ctl.control.remote.server import Access, serve
    from reader_ctl.control.rig.connect import load_rig
    from reader_ctl.errors import InputError
    from reader_ctl.files.output import claim, write_text

    clients = allowed_clients(allow or ())
    if (key or allow) and not (key and clients):
        raise InputError("--key and --allow go together, with at least one client's .key file")
    claim(rig_out, True, keep=[rig], kind="generated rig file")
    devices = load_rig(rig, transmit=transmit)

    def ready(remote: dict[str, Any]) -> None:
        heading = "# A rig behind `reader-ctl serve`. Copy this file to the controller's host.\n"
        text = heading + tomli_w.dumps({"remote": remote})
        # A restarted server finds its own file, and loses nothing by writing it again.
        write_text(
            rig_out, text, force or (rig_out.exists() and rig_out.read_bytes() == text.encode())
        )
        mute = "" if transmit or devices.origin == "simulated" else ", which may not transmit,"
        news = f"The {devices.origin} rig{mute} is served at {remote['address']}: {rig_out}"
        emit(as_json, {"rig": rig_out, "address": remote["address"]}, news)

    with suppress(KeyboardInterrupt):
        access = Access(key, clients) if key else None
        serve(devices, endpoint(listen, "--listen"), access, transmit, ready)
