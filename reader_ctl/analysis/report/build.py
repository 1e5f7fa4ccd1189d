"""From run files to the report's text, JSON, page and figure files."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from reader_ctl.analysis.comparison import Comparison
from reader_ctl.analysis.differences import Pairing, Side
from reader_ctl.analysis.findings import examine
from reader_ctl.analysis.report import wording
from reader_ctl.analysis.report.compared import comparison_text
from reader_ctl.analysis.report.facts import run_facts
from reader_ctl.errors import InputError
from reader_ctl.files.inputs import guarding_inputs
from reader_ctl.files.output import claim, write_text
from reader_ctl.runs.run import load_run

MAX_CODEBOOKS = 40
MAX_LINKS = 2_000_000_000
"""Of tags with a place, times codewords summed over the uploads, times beams per codeword."""

_LINK_S, _LINK_ELEMENT_S, _READ_S, _UPLOAD_S, _CODEBOOK_S = 1e-7, 2e-9, 3e-6, 3e-3, 1.0
_WORTH_TELLING_S = 5

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Report:
    """`data` is the JSON: the first codebook's findings, with any others under `compared`."""

    data: dict[str, Any]
    text: str


@guarding_inputs()
def report(
    run: str | Path,
    output: str | Path | None = None,
    *,
    compare: Sequence[str | Path] | str | Path = (),
    figures: str | Path | None = None,
    force: bool = False,
) -> dict[str, Any]:
    """Compare a run with its prediction.

    Args:
        run: The run file.
        output: The HTML page to write. Without it, none is written.
        compare: Other runs to set beside it, each with its paired differences from the first.
        figures: A folder to save each figure in, as PNG, SVG and PDF.
        force: Replace a page or figures that exist.

    Returns:
        What `report --json` prints.
    """
    others = (
        compare if isinstance(compare, Iterable) and not isinstance(compare, str) else [compare]
    )
    paths = [_path("run", run), *(_path("compare", other) for other in others if other is not None)]
    page = None if output is None else _path("output", output)
    folder = None if figures is None else _path("figures", figures)
    return build_report(paths, page, folder, force).data


def _path(argument: str, value: object) -> Path:
    if not isinstance(value, str | PathLike):
        raise InputError(f"{argument}: expected the path of a file, not a {type(value).__name__}")
    return Path(value)


def build_report(
    paths: Sequence[Path], page: Path | None, folder: Path | None, force: bool
) -> Report:
    if page:
        claim(page, force, keep=paths, kind="report")
    runs = [load_run(path) for path in paths]
    for run in runs:
        if run.dwells.empty:
            raise InputError(f"{run.path}: holds no dwell to report on (it is {run.status})")
    comparisons = [Comparison.of(run, i) for run in runs for i in range(len(run.codebooks))]
    comparisons = [comparison for comparison in comparisons if len(comparison.sent.dwells)]
    _check_size(comparisons)
    # The products are small, and a second thread only spins.
    with threadpool_limits(1):
        found = [examine(comparison) for comparison in comparisons]
        facts = {run: run_facts(run) for run in runs}
        parts = [{"run": facts[f.comparison.run], **f.to_json()} for f in found]
        first = Side(found[0].comparison, found[0].kept)
        for part, findings in zip(parts[1:], found[1:], strict=True):
            part |= Pairing(first, Side(findings.comparison, findings.kept)).to_json()
        titles = [wording.title(findings) for findings in found]
        if page or folder:
            from reader_ctl.analysis.report.page import draw_figures, render_page

            images = draw_figures(titles, found, folder, force)
            if page:
                write_text(page, render_page(titles, found, parts, images), force)
    leading = {f.comparison.run: f for f in reversed(found)}.values()
    texts = [
        f"{title} ({f.comparison.run.origin}, {f.comparison.run.status})\n"
        + wording.verdict_text(f, with_run=f in leading)
        for title, f in zip(titles, found, strict=True)
    ]
    texts += [comparison_text(titles, parts), wording.simulation_note(found)]
    return Report({**parts[0], "compared": parts[1:]}, "\n\n".join(filter(None, texts)))


def _check_size(comparisons: Sequence[Comparison]) -> None:
    """Refuse a report beyond the limits, and tell how long a large one will take."""
    path = comparisons[0].run.path
    if len(comparisons) > MAX_CODEBOOKS:
        raise InputError(
            f"{path}: one report compares at most {MAX_CODEBOOKS} codebooks, and these runs have "
            f"{len(comparisons)}; compare fewer"
        )
    links, seconds = 0, 0.0
    for comparison in comparisons:
        scenario = comparison.run.scenario
        own = len(comparison.tags.points) * len(comparison.sent.beams) * (1 + len(scenario.users))
        links += own
        seconds += own * (_LINK_S + _LINK_ELEMENT_S * scenario.array.elements) + _CODEBOOK_S
        seconds += _READ_S * len(comparison.run.reads) + _UPLOAD_S * len(comparison.sent.uploads)
    if links > MAX_LINKS:
        raise InputError(
            f"{path}: tags × codewords of all uploads × beams per codeword is {links:,}, and a "
            f"report takes at most {MAX_LINKS:,}. `export` gives every read; for a report, split "
            "the plan's frequencies or power steps over several runs"
        )
    if seconds > _WORTH_TELLING_S:
        log.info("%s: the report will take about %s s", path, f"{float(f'{seconds:.1g}'):,.0f}")
