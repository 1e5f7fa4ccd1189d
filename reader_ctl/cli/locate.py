from pathlib import Path
from typing import Annotated

import typer

from reader_ctl.cli import common


def command(
    run: common.RunArgument,
    output: Annotated[Path, typer.Option("--output", "-o", help="The CSV of places to write.")],
    references: Annotated[
        Path | None, typer.Option(metavar="TAGS", help="Tags at known places, best 20 or more.")
    ] = None,
    force: common.Force = False,
    as_json: common.Json = False,
) -> None:
    """Estimate each tag's place, and a radius that holds it nine times in ten."""
    from reader_ctl.analysis.location.locate import locate_run

    found = locate_run(run, output, references or (), force)
    errors_m = found.reference_errors_m
    radii_m = found.places["radius_m"]
    result = {
        "output": output,
        "origin": found.origin,
        "places": len(radii_m),
        "median_radius_m": float(radii_m.median()),
        "references": len(errors_m),
        "reference_error_m": round(float(errors_m.median()), 3) if len(errors_m) else None,
        "uses_phase": found.uses_phase,
    }
    lines = [
        f"{output} ({found.origin}): {len(radii_m):,} places, with a median radius of "
        f"{radii_m.median():.2f} m, from RSSI{' and phase' if found.uses_phase else ''}."
    ]
    if len(errors_m):
        held = (errors_m <= radii_m[errors_m.index]).sum()
        lines.append(
            f"Placed from the others, the references are off by {errors_m.median():.2f} m in the "
            f"median, and {held} of {len(errors_m)} lie within their radius."
        )
    common.emit(as_json, result, "\n".join(lines))
