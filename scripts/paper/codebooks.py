"""The results for many tags at unknown places. As in the paper, there are no element errors."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib import colormaps

from paper.drawing import BLUE, ORANGE, draw_pattern, panels, save
from reader_ctl.codebooks.codebook import Codebook
from reader_ctl.design.paper.single_tag.joint import joint
from reader_ctl.model.front_end import as_uploaded
from reader_ctl.model.geometry import sample_region, user_points
from reader_ctl.model.link import Links
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Bools, Floats

TRIALS, TAGS = 1000, 100
BASELINE, BOUND = "Point targeting", "Bound"
_MAP_TAGS = 1000


def sectors_name(sector_deg: float) -> str:
    return f"{sector_deg:g}° sectors"


def success_rates(scenario: Scenario, books: Mapping[str, Codebook]) -> dict[str, Floats]:
    """The share of its tags that each trial reads, for each codebook and for the bound."""
    points = sample_region(scenario, TRIALS * TAGS, np.random.default_rng(0), even=False)
    blocks = np.array_split(points, 100)
    read = {name: [_read(book, block) for block in blocks] for name, book in books.items()}
    read[BOUND] = [joint(scenario, block).feasible for block in blocks]
    return {name: np.reshape(hits, (TRIALS, TAGS)).mean(axis=1) for name, hits in read.items()}


def _read(book: Codebook, points: Floats) -> Bools:
    beams = as_uploaded(book.scenario.array, book.beams)
    return np.asarray(Links(book.scenario, beams, points).read.any(axis=1))


def draw_success(rates: Mapping[str, Floats], path: Path) -> None:
    figure, (left, right) = panels(2, sharey=True)
    sectors = [name for name in rates if name not in (BASELINE, BOUND)]
    for index, name in enumerate(sectors):
        left.ecdf(rates[name], label=name, color=colormaps["viridis"](0.15 + 0.18 * index))
    right.ecdf(rates[BASELINE], label=BASELINE, color=ORANGE)
    for ax, title in ((left, "Sector codebooks"), (right, "Baseline")):
        ax.ecdf(rates[BOUND], label=BOUND, color="black", linestyle="--")
        ax.set(xlabel="Share of tags read", title=title)
    left.set(ylabel="Cumulative share of samples")
    save(figure, f"Success rate in {TRIALS} samples of {TAGS} tags", path)


def draw_coverage(scenario: Scenario, books: Mapping[str, Codebook], path: Path) -> None:
    figure, axes = panels(len(books), height_in=6, sharex=True, sharey=True)
    points = sample_region(scenario, _MAP_TAGS, np.random.default_rng(1), even=False)
    (x, y, _), (user_x, user_y, _) = points.T, user_points(scenario).T
    for ax, (name, book) in zip(axes, books.items(), strict=True):
        read = _read(book, points)
        ax.scatter(x[read], y[read], s=6, color=BLUE, label="Read")
        ax.scatter(x[~read], y[~read], s=14, marker="x", lw=1, color=ORANGE, label="Missed")
        ax.scatter(user_x, user_y, s=70, marker="^", color="black", label="User")
        ax.set(aspect="equal", xlabel="x (m)", title=f"{name}: {read.sum()} read")
    axes[0].set(ylabel="y (m)")
    save(figure, f"Coverage of {_MAP_TAGS} tags", path)


def draw_sector_patterns(books: list[Codebook], path: Path) -> None:
    """For each codebook, the sector that ends nearest to broadside."""
    figure, axes = panels(len(books), sharey=True)
    for ax, book in zip(axes, books, strict=True):
        spans_deg = np.array([note["sector_deg"] for note in book.codeword_diagnostics])
        index = int(np.abs(spans_deg[:, 1] - 90).argmin())
        first, last = spans_deg[index]
        draw_pattern(ax, book.scenario, book.beams.take([index]), f"{first:g}° to {last:g}°")
        ax.axvspan(first, last, color=BLUE, alpha=0.15, linewidth=0, label="Sector")
    save(figure, "Beams for one sector", path)
