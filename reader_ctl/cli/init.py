import shlex
from pathlib import Path
from typing import Annotated

import typer

from reader_ctl.cli.common import Force, Json, emit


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
    steps = [f"reader-ctl {step}" for step in _steps(preset)]
    where = "here"
    if folder != Path():
        where = f"to {folder}"
        steps = [f"cd {shlex.quote(str(folder))}", *steps]
    text = f"Wrote {', '.join(file.name for file in files)} {where}. Next:"
    emit(as_json, {"files": files}, "\n  ".join([text, *steps]))


def _steps(preset: str) -> list[str]:
    design = "design scenario.toml -o book.json"
    sweep = "sweep book.json --rig rig.toml --tags tags.csv -o run.db"
    sound = "sound scenario.toml --rig rig.toml -o sounding.json"
    special = {
        "four-ports": [f"{design} --method ports", f"{sweep} --dwell-ms 200"],
        "hall-915": [sound, f"{design} --sounding sounding.json", sweep],
    }
    return [*special.get(preset.lower(), [design, sweep]), "report run.db"]
