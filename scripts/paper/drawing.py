"""What the figures share."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from reader_ctl.files.output import replacing
from reader_ctl.model.beams import Beams
from reader_ctl.model.geometry import polar_points, steering
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import power, to_db

BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#777777"


def panels(count: int, height_in: float = 3.4, **shared: Any) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(9.6, height_in), layout="constrained")
    axes = list(figure.subplots(1, count, **shared))
    for ax in axes:
        ax.grid(color="#e5e5e5")
        ax.set_axisbelow(True)
    return figure, axes


def over_angle(ax: Axes, scenario: Scenario, title: str) -> None:
    """Label an axis of angle, and mark the users on it."""
    for user in scenario.users:
        ax.axvline(user.angle_deg, color=GREY, linestyle=":", linewidth=1, label="User")
    ax.set(xlim=(0, 180), xticks=range(0, 181, 30), xlabel="Angle (°)", title=title)


def draw_pattern(ax: Axes, scenario: Scenario, codeword: Beams, title: str) -> None:
    """The far-field pattern of one codeword's beams, each relative to its own peak."""
    angles_deg = np.linspace(0, 180, 3601)
    response = steering(scenario.array, polar_points(1, angles_deg))
    beams = [("Sensing", BLUE, codeword.sensing[0])]
    beams += [("Communication", ORANGE, weights) for weights in codeword.comm[0]]
    for label, colour, weights in beams:
        gain = power(response @ weights)
        if gain.any():
            ax.plot(angles_deg, to_db(gain / gain.max()), color=colour, label=label)
    over_angle(ax, scenario, title)
    ax.set(ylim=(-130, 5), ylabel="Gain over the beam's peak (dB)")
    ax.label_outer()


def save(figure: Figure, title: str, path: Path) -> None:
    """With one legend for all panels."""
    entries = {
        label: handle
        for ax in figure.axes
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        entries.values(), entries, loc="outside lower center", ncols=len(entries), frameon=False,
        columnspacing=1.2,
    )  # fmt: skip
    figure.suptitle(f"{title} (simulated)")
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=100)
