"""`reader-ctl design`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from reader_ctl.cli.common import Force, Json, ScenarioArgument, Seed, emit, progress_bar
from reader_ctl.design.registry import METHODS


def command(
    scenario: ScenarioArgument,
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="BOOK", help="The codebook file to write.")
    ],
    method: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help=f"One of {', '.join(METHODS)}.",
            autocompletion=lambda: list(METHODS),
        ),
    ] = "robust",
    sounding: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Design for the users' channels that `sound` measured."),
    ] = None,
    codewords: Annotated[
        int | None, typer.Option(help="How many codewords; 24 for robust and zero-forcing.")
    ] = None,
    sector_deg: Annotated[
        float | None, typer.Option(help="Or degrees per codeword; 5 for benders, 1 for point.")
    ] = None,
    max_outage: Annotated[
        float | None,
        typer.Option(help="Limit on outage: 0.01, or 0.001 if sounded (robust, zero-forcing)."),
    ] = None,
    target_served: Annotated[
        float | None, typer.Option(help="Find the fewest codewords that serve this share (robust).")
    ] = None,
    time_limit_s: Annotated[float | None, typer.Option(help="Time per sector (benders).")] = None,
    jobs: Annotated[
        int, typer.Option(show_default=False, help="Processes, one per core by default (benders).")
    ] = -1,
    dask: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to work on (benders).")
    ] = None,
    seed: Seed = 0,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Design a codebook for a scenario."""
    from reader_ctl.design.methods import design_codebook, require_option
    from reader_ctl.files.output import claim
    from reader_ctl.files.scenario import load_scenario

    method = method.lower()
    if dask is not None:
        require_option(method, "jobs", "--dask")
    if max_outage is not None:
        require_option(method, "max_outage")
    loaded = load_scenario(scenario)
    claim(output, force, keep=[scenario, sounding] if sounding else [scenario])
    with ExitStack() as stack:
        if dask is not None:
            from reader_ctl.design.paper.parallel import cluster

            stack.enter_context(cluster(dask))
        codebook = design_codebook(
            loaded,
            method,
            codewords=codewords,
            sector_deg=sector_deg,
            max_outage=max_outage,
            target_served=target_served,
            time_limit_s=time_limit_s,
            jobs=jobs,
            seed=seed,
            sounding=sounding,
            progress=stack.enter_context(progress_bar("Designing")),
        )
    codebook.save(output, force=force)
    result = {
        "codebook": output,
        "method": codebook.method,
        "codewords": len(codebook),
        "diagnostics": dict(codebook.diagnostics),
    }
    plural = "s" * (len(codebook) != 1)
    text = f"Wrote {len(codebook)} {codebook.method} codeword{plural} to {output}."
    emit(as_json, result, f"{text}\nNext: reader-ctl predict {output}")
