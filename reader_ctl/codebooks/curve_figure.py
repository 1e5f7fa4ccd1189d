"""The figure of coverage against phase error."""

from pathlib import Path

from matplotlib.figure import Figure

from reader_ctl.codebooks.prediction import PhaseErrorCurve
from reader_ctl.files.output import replacing


def save_curve(curve: PhaseErrorCurve, subject: str, path: Path) -> None:
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for name, style in (("read", "o--"), ("served", "s-"), ("outage", "^-")):
        axes.plot(curve.phase_deg, getattr(curve, name), style, label=name, markersize=4)
    axes.set_title(f"{subject} (simulated)", parse_math=False)
    axes.set(xlabel="Phase error per element (degrees rms)", ylabel="Share", ylim=(-0.02, 1.02))
    axes.grid(alpha=0.3)
    axes.legend()
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=150)
