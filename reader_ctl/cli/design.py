"""`reader-ctl design`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import typer

from reader_ctl.cli.common import Force, Json, ScenarioArgument, Seed, emit, progress_bar
from reader_ctl.design.registry import METHODS
from reader_ctl.errors import InputError


def command(
    scenario: ScenarioArgument,
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="BOOK", help="The codebook file to write.")
    ],
    method: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help=f"One of {', '.join(METHODS)}; robust by default.",
            autocompletion=lambda: list(METHODS),
        ),
    ] = None,
    sounding: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Design for the users' channels that `sound` measured."),
    ] = None,
    tracked: Annotated[
        bool,
        typer.Option("--tracked", help="For `sweep --track-users`, which then places the nulls."),
    ] = False,
    drift_db: Annotated[
        float | None,
        typer.Option(help="Allow for the users' channels changing by this much, such as -25."),
    ] = None,
    weights: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Take your own weights: .csv, .npz, .npy or .mat."),
    ] = None,
    conjugate: Annotated[
        bool, typer.Option("--conjugate", help="Those weights are w of wᴴa, so conjugate them.")
    ] = False,
    codewords: Annotated[
        int | None, typer.Option(help="How many codewords; 24 for most methods.")
    ] = None,
    sector_deg: Annotated[
        float | None, typer.Option(help="Or degrees per codeword; 5 for benders, 1 for point.")
    ] = None,
    max_outage: Annotated[
        float | None,
        typer.Option(help="Limit on outage: 0.01, or 0.0002 if sounded."),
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
    from reader_ctl.codebooks.codebook import with_sounding
    from reader_ctl.codebooks.prediction import check_paper_rule, free_space_caveat
    from reader_ctl.design.methods import design_codebook, require_option
    from reader_ctl.files.output import claim
    from reader_ctl.files.scenario import load_scenario

    options: dict[str, Any] = {
        "method": method and method.lower(),
        "codewords": codewords,
        "sector_deg": sector_deg,
        "max_outage": max_outage,
        "target_served": target_served,
        "time_limit_s": time_limit_s,
        "tracked": tracked or None,
        "drift_db": drift_db,
        "jobs": None if jobs == -1 else jobs,
    }
    options = {name: value for name, value in options.items() if value is not None}
    if weights is None and conjugate:
        raise InputError("--conjugate applies only to --weights")
    if weights is not None and (options or dask is not None):
        flag = next(iter(options), "dask").replace("_", "-")
        raise InputError(f"--weights takes the beams as they are, so --{flag} has no use")
    if dask is not None:
        require_option(options.get("method", "robust"), "jobs", "--dask")
    if max_outage is not None:
        require_option(options.get("method", "robust"), "max_outage")
    loaded = load_scenario(scenario)
    if sounding is not None:
        loaded = with_sounding(loaded, sounding)
    claim(output, force, keep=[weights] if weights else [], kind="codebook")
    if weights is not None:
        from reader_ctl.codebooks.weights import codebook_from_weights

        codebook = codebook_from_weights(loaded, weights, conjugate=conjugate)
    else:
        with ExitStack() as stack:
            if dask is not None:
                from reader_ctl.design.parallel import cluster

                stack.enter_context(cluster(dask))
            progress = stack.enter_context(progress_bar("Designing"))
            codebook = design_codebook(loaded, **options, seed=seed, progress=progress)
    codebook.save(output, force=force)
    check_paper_rule(codebook)
    caveat = free_space_caveat(loaded) if codebook.beams.comm.any() else None
    result = {
        "codebook": output,
        "method": codebook.method,
        "codewords": len(codebook),
        "diagnostics": dict(codebook.diagnostics),
        "caveat": caveat,
    }
    plural = "s" * (len(codebook) != 1)
    wrote = f"Wrote {len(codebook)} {codebook.name()} codeword{plural} to {output}."
    following = f"sweep {output} --track-users -o run.db" if tracked else f"predict {output}"
    lines = wrote, caveat, f"Next: reader-ctl {following}"
    emit(as_json, result, "\n".join(filter(None, lines)))
