"""`reader-ctl predict`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from reader_ctl.cli.common import BookArgument, Force, Json, Seed, emit, progress_bar
from reader_ctl.errors import InputError

if TYPE_CHECKING:
    from reader_ctl.codebooks.prediction import PhaseErrorCurve, Prediction

_MEANINGS = {
    "read": "positions read by some codeword",
    "served": "positions read while every user keeps its SINR",
    "outage": "reads that cost a user its SINR",
    "bound": "positions readable by a beam of their own, without errors",
}


def command(
    book: BookArgument,
    scenario: Annotated[
        Path | None,
        typer.Option(help="Score in this scenario file or preset, not in the codebook's own."),
    ] = None,
    sounding: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Score on this sounding of the users' channels."),
    ] = None,
    figure: Annotated[
        Path | None,
        typer.Option(help="Save coverage against phase error as a .png, .svg or .pdf file."),
    ] = None,
    seed: Seed = 0,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Predict a codebook's coverage, its spread, and how it falls with phase error."""
    from reader_ctl.codebooks.codebook import load_codebook, with_sounding
    from reader_ctl.codebooks.prediction import Predictor
    from reader_ctl.files.output import claim
    from reader_ctl.files.scenario import load_scenario
    from reader_ctl.model.geometry import tabulated_region
    from reader_ctl.model.metrics import is_uncertain

    codebook = load_codebook(book)
    scored_in = codebook.scenario if scenario is None else load_scenario(scenario)
    if sounding is not None:
        scored_in = with_sounding(scored_in, sounding)
    if figure is not None:
        if figure.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise InputError(f"{figure}: a figure's name ends in .png, .svg or .pdf")
        claim(figure, force, kind="figure")
    with progress_bar("Predicting") as progress:
        try:
            predictor = Predictor(codebook, scored_in, seed, progress)
        except InputError as error:
            raise InputError(f"{scenario or book}: {error}") from error
        prediction, curve = predictor.prediction(), predictor.phase_error_curve()
    if figure is not None:
        from reader_ctl.codebooks.curve_figure import save_curve

        save_curve(curve, f"{len(codebook)} {codebook.method} codewords", figure)
    result = asdict(prediction) | {"phase_error_curve": asdict(curve)}
    text = _describe(prediction, curve, is_uncertain(scored_in))
    if scored_in.channel.file:
        text += (
            f"\n\nThese are shares of the channel file's {len(tabulated_region(scored_in)):,} "
            "points in the region. A codebook designed on them does less well between them."
        )
    emit(as_json, result, text)


def _describe(prediction: "Prediction", curve: "PhaseErrorCurve", with_spread: bool) -> str:
    lines = [f"{'':8}{'mean':8}90% of arrays"] if with_spread else []
    for name, meaning in _MEANINGS.items():
        spread = prediction.spread.get(name)
        between = f"{spread.p5:.3f} to {spread.p95:.3f}" if spread else ""
        column = f"{between:17}" if with_spread else ""
        # A sounded codebook's outage is too small for three decimals.
        digits = 5 if 0 < getattr(prediction, name) < 0.001 else 3
        lines.append(f"{name:8}{getattr(prediction, name):<8.{digits}f}{column}{meaning}")
    lines += [
        "",
        "By area: read {read:.3f}, served {served:.3f}.".format(**prediction.by_area),
        "Standard errors, at most: "
        + ", ".join(f"{name} {error:.4f}" for name, error in prediction.standard_error.items())
        + ".",
    ]
    lines += ["", "phase error" + "".join(f"{phase:6g}°" for phase in curve.phase_deg)]
    for name in ("read", "served", "outage"):
        lines.append(f"{name:11}" + "".join(f"{value:7.3f}" for value in getattr(curve, name)))
    return "\n".join([*lines, "", prediction.caveat] if prediction.caveat else lines)
