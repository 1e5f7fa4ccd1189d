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
    """Predict a codebook's coverage, what limits it, and how it falls with phase error."""
    from reader_ctl.codebooks.codebook import load_codebook, with_sounding
    from reader_ctl.codebooks.prediction import Predictor
    from reader_ctl.files.output import claim
    from reader_ctl.files.scenario import load_scenario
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

        save_curve(curve, f"{len(codebook)} {codebook.name()} codewords", figure)
    result = asdict(prediction) | {"phase_error_curve": asdict(curve)}
    paragraphs = (
        _in_rooms(prediction),
        _shares(prediction, is_uncertain(scored_in)),
        _losses(prediction),
        _curve(curve, bool(scored_in.sounding or (codebook.tracked and scored_in.users))),
        *prediction.notes,
        prediction.caveat,
    )
    emit(as_json, result, "\n\n".join(filter(None, paragraphs)))


def _in_rooms(prediction: "Prediction") -> str | None:
    if prediction.served_in_rooms is None:
        return None
    low, high = prediction.served_in_rooms
    return (
        f"In a room with unknown multipath and shadows, expect {low:.2f} to {high:.2f} to be "
        "served (served_in_rooms).\nThe figures below are for tags in free space."
    )


def _losses(prediction: "Prediction") -> str:
    from reader_ctl.model.link import LIMITS

    rows = (f"{name:20}{share:<7.3f}{LIMITS[name]}" for name, share in prediction.lost_to.items())
    return "\n".join(["Positions lost to:", *rows])


def _curve(curve: "PhaseErrorCurve", users_are_measured: bool) -> str:
    lines = ["phase error" + "".join(f"{phase:6g}°" for phase in curve.phase_deg)]
    for name in ("read", "served", "outage"):
        lines.append(f"{name:11}" + "".join(f"{value:7.3f}" for value in getattr(curve, name)))
    if users_are_measured:
        lines.append(
            "The users' channels are measured, so this curve applies the error to the tags alone. "
            "It understates what large errors cost."
        )
    return "\n".join(lines)


def _shares(prediction: "Prediction", with_spread: bool) -> str:
    lines = [f"{'':8}{'mean':8}90% of arrays"] if with_spread else []
    for name, meaning in _MEANINGS.items():
        spread = prediction.spread.get(name)
        between = f"{spread.p5:.3f} to {spread.p95:.3f}" if spread else ""
        column = f"{between:17}" if with_spread else ""
        # A sounded codebook's outage is too small for three decimals.
        digits = 5 if 0 < getattr(prediction, name) < 0.001 else 3
        lines.append(f"{name:8}{getattr(prediction, name):<8.{digits}f}{column}{meaning}")
    lines.append("")
    if prediction.user_rate:
        lines.append(
            f"A user's rate over a sweep: {prediction.user_rate:.2f} bit/s/Hz (user_rate)."
        )
    lines += [
        "By area: read {read:.3f}, served {served:.3f}.".format(**prediction.by_area),
        "Standard errors, at most: "
        + ", ".join(f"{name} {error:.4f}" for name, error in prediction.standard_error.items())
        + ".",
    ]
    return "\n".join(lines)
