import shlex
from pathlib import Path
from typing import Annotated

import typer

from reader_ctl.cli.common import Force, Json, emit

_DESIGN_OPTIONS = {"four-ports": " --method ports", "hall-915": " --sounding sounding.json"}


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write the files.")],
    preset: Annotated[
        str, typer.Option(help="lab-915, hall-915, four-ports, paper or paper-hardware.")
    ] = "paper-hardware",
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Write commented scenario, rig, tag and plan files."""
    from reader_ctl.files.starter import write_starter

    files = write_starter(folder, preset, 20, force)
    design = "design scenario.toml -o book.json" + _DESIGN_OPTIONS.get(preset.lower(), "")
    sound = "  reader-ctl sound scenario.toml --rig rig.toml -o sounding.json\n"
    text = (
        f"Wrote {', '.join(file.name for file in files)} to {folder}. Next:\n"
        f"  cd {shlex.quote(str(folder))}\n"
        f"{sound if '--sounding' in design else ''}"
        f"  reader-ctl {design}\n"
        "  reader-ctl sweep book.json --rig rig.toml --tags tags.csv -o run.db\n"
        "  reader-ctl report run.db"
    )
    emit(as_json, {"files": files}, text)
