import argparse
import json
import logging
import sys
from pathlib import Path

from paper import codebooks, single_tag
from reader_ctl.cli.common import progress_bar
from reader_ctl.design.free_space import assume_free_space
from reader_ctl.design.paper.benders.codebook import design_benders
from reader_ctl.design.paper.point import design_point
from reader_ctl.errors import InputError, ReaderCtlError
from reader_ctl.files.output import claim
from reader_ctl.files.scenario import load_scenario
from reader_ctl.model.scenario import Scenario

FILES = (
    "range.png", "power.png", "tag-beams.png", "sector-beams.png", "success.png", "coverage.png",
    "results.json", "results.md",
)  # fmt: skip
_PAPER_LINK_M = {4: 21.1, 8: 29.9}
_PAPER_REACH_M = {4: 12, 8: 17}


def reproduce(scenario: Scenario, folder: Path) -> str:
    """Write all of `FILES`, and return the tables."""
    longest_m = single_tag.draw_reach(scenario, folder / "range.png")
    single_tag.draw_power(scenario, folder / "power.png")
    single_tag.draw_patterns(scenario, folder / "tag-beams.png")
    link_m = {
        elements: single_tag.reader_limited_from_m(single_tag.variant(scenario, elements))
        for elements in single_tag.ELEMENTS
    }

    name = codebooks.sectors_name
    books = {}
    for sector_deg in range(1, 6):
        with progress_bar(name(sector_deg)) as bar:
            books[name(sector_deg)] = design_benders(scenario, sector_deg=sector_deg, progress=bar)
    books[codebooks.BASELINE] = design_point(scenario)
    rates = codebooks.success_rates(scenario, books)
    codebooks.draw_success(rates, folder / "success.png")
    mapped = {key: books[key] for key in (name(1), name(5), codebooks.BASELINE)}
    codebooks.draw_coverage(scenario, mapped, folder / "coverage.png")
    codebooks.draw_sector_patterns([books[name(2)], books[name(5)]], folder / "sector-beams.png")

    results = {
        "reader_limited_from_m": link_m,
        "longest_range_m": longest_m,
        "success_rate": {key: float(rate.mean()) for key, rate in rates.items()},
    }
    lines = [
        "Simulated. The paper's values are for its own scenario.",
        "",
        "| Elements | Reader-limited from (m) | Paper | Longest range (m) | Paper |",
        "|---|---|---|---|---|",
        *(
            f"| {m} | {link_m[m]:.2f} | {_PAPER_LINK_M[m]} | {longest_m[m]:.2f} "
            f"| {_PAPER_REACH_M[m]} |"
            for m in single_tag.ELEMENTS
        ),
        "",
        "| Codebook | Codewords | Mean success rate | Standard deviation |",
        "|---|---|---|---|",
        *(
            f"| {key} | {len(books[key]) if key in books else ''} | {rate.mean():.3f} "
            f"| {rate.std():.3f} |"
            for key, rate in rates.items()
        ),
    ]
    tables = "\n".join(lines) + "\n"
    (folder / "results.json").write_text(json.dumps(results, indent=1) + "\n")
    (folder / "results.md").write_text(tables, encoding="utf-8")
    return tables


def main() -> None:
    parser = argparse.ArgumentParser(
        "scripts/reproduce_paper", description="Compute the paper's table and result figures."
    )
    parser.add_argument(
        "-o", "--output", type=Path, default="paper-figures", help="the folder (paper-figures)"
    )
    parser.add_argument("--scenario", default="paper", help="a scenario file or preset (paper)")
    parser.add_argument("--force", action="store_true", help="replace existing output")
    options = parser.parse_args()
    logging.basicConfig(format="warning: %(message)s")
    try:
        scenario = assume_free_space(load_scenario(options.scenario), "the paper")
        for file in FILES:
            path = options.output / file
            if path.suffix == ".png":
                claim(path, options.force, kind="figure")
            elif path.exists() and not options.force:
                raise InputError(f"{path}: exists already; choose another folder, or add --force")
        print(f"{reproduce(scenario, options.output)}\nThe figures are in {options.output}.")
    except ReaderCtlError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
