import json
from pathlib import Path
from typing import Annotated

import typer

from reader_ctl.cli.common import Json, emit


def command(
    rig: Annotated[
        str | None, typer.Option(help="A rig file; by default the plan's, or the simulator.")
    ] = None,
    plan: Annotated[
        Path | None, typer.Option(help="Also check this plan against the limits, and time it.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Check libraries, devices and limits without transmitting. An SDR tunes and receives."""
    from reader_ctl.control.experiment.plan import load_plan
    from reader_ctl.control.rig.doctor import examine_rig

    planned = load_plan(plan) if plan else None
    checks = list(examine_rig(rig or (planned.rig if planned else "sim"), planned))
    lines = []
    for check in checks:
        lines.append(f"{'ok  ' if check.ok else 'FAIL'}  {check.name}")
        details = check.detail if check.ok else {"cause": check.detail}
        for key, value in details.items():
            if (check.name, key) == ("plan", "warnings"):
                lines += [f"        warning: {warning}" for warning in value]
                continue
            shown = value if isinstance(value, str) else json.dumps(value, default=str)
            lines.append(f"        {key}: {shown}")
    ok = all(check.ok for check in checks)
    emit(as_json, {"ok": ok, "checks": [vars(check) for check in checks]}, "\n".join(lines))
    raise typer.Exit(0 if ok else 1)
