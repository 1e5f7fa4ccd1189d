"""`locate`: its error, how often its radius holds the truth, and its cost."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

import reader_ctl
from benchmarks._lab import scratch, simulator
from benchmarks.commands import cost
from reader_ctl.codebooks.codebook import Codebook
from reader_ctl.files.tags import full_tags_csv
from reader_ctl.model.tags import Tag, scatter_tags

_AXES = ["x_m", "y_m", "z_m"]
_REFERENCES, _TAGS, _DRAWS = 20, 120, 6
_REAL_TAGS = {"rssi_db_per_db": 0.7}
_HOPS_MHZ = (902.75 + 2 * np.arange(13)).tolist()


def scored(places: pd.DataFrame, truth: pd.DataFrame, key: str) -> pd.DataFrame:
    both = places.merge(truth, on=key, suffixes=("", "_true"))
    apart = both[_AXES].to_numpy() - both[[f"{axis}_true" for axis in _AXES]].to_numpy()
    both["error_m"] = np.linalg.norm(apart, axis=1)
    return both.assign(held=both["error_m"] <= both["radius_m"])


def tell(name: str, runs: Sequence[pd.DataFrame]) -> None:
    every = pd.concat(runs)
    errors, held = [run["error_m"].median() for run in runs], [run["held"].mean() for run in runs]
    print(
        f"{name}: median error {every['error_m'].median():.3f} m ({min(errors):.2f} to "
        f"{max(errors):.2f}), median radius {every['radius_m'].median():.2f} m, which holds "
        f"{every['held'].mean():.0%} of {len(every)} ({min(held):.0%} to {max(held):.0%})",
        flush=True,
    )


def real_grid(data: Path, folder: Path) -> Iterator[tuple[str, pd.DataFrame]]:
    grid, run = data / "survey-grid", folder / "grid.db"
    truth = pd.read_csv(grid / "tags.csv", dtype={"epc": str}).assign(z_m=0.0)
    references = pd.read_csv(grid / "references.csv", dtype={"epc": str})
    logs = [grid / name for name in truth["log"]]
    site = data / "survey/scenario.toml"
    reader_ctl.survey(site, logs, run, tags=references, antennas=[2, 1], force=True)
    others = truth[~truth["log"].isin(references["log"])]
    for range_m in (None, *references["x_m"].unique()):
        places = reader_ctl.locate(run, references=references[references["x_m"] != range_m])
        found = scored(places[places["epc"] == truth["epc"][0]], others, "log")
        if range_m is None:
            yield "The real survey-grid", found
        else:
            yield f"  with no reference at {range_m} m", found
            yield "    at that range alone", found[found["x_m_true"] == range_m]


def swept(
    folder: Path, book: Codebook, tags: Sequence[Tag], seed: int, rig: Path, **plan: Any
) -> pd.DataFrame:
    """The first tags are the references, and the others are scored."""
    book.save(folder / "book.json", force=True)
    (folder / "tags.csv").write_text(full_tags_csv(tags))
    plan = {"codebook": "book.json", "rig": rig.name, "tags": "tags.csv", "seed": seed} | plan
    (folder / "plan.toml").write_text(tomli_w.dumps(plan))
    reader_ctl.campaign(folder / "plan.toml", folder / "run.db", force=True)
    places = reader_ctl.locate(folder / "run.db", references=tags[:_REFERENCES])
    others = [(tag.epc, *(tag.position_m or ())) for tag in tags[_REFERENCES:]]
    return scored(places, pd.DataFrame(others, columns=["epc", *_AXES]), "epc")


def warehouse(data: Path, folder: Path, seed: int) -> pd.DataFrame:
    room = data / "rooms/warehouse.npz"
    rig = simulator(folder, channel_file=str(room), seed=seed, **_REAL_TAGS)
    site = reader_ctl.load_scenario("hall-915")
    book = reader_ctl.design_codebook(site, codewords=12, sounding=reader_ctl.sound(site, rig=rig))
    points = np.random.default_rng(seed).permutation(np.load(room)["tag_points_m"][8:])[:_TAGS]
    tags = [Tag(f"{n:024X}", (x, y, z)) for n, (x, y, z) in enumerate(points.tolist())]
    return swept(folder, book, tags, seed, rig, sweeps=3, dwell_ms=300)


def box(folder: Path, seed: int, preset: str, hops: bool) -> pd.DataFrame:
    """Walls 0.3 to 4 m beyond the region, of a random material. The array only reads."""
    rng = np.random.default_rng(seed)
    site = reader_ctl.load_scenario(preset).changed(users=[], reader={"combiner": "transmit"})
    tags = scatter_tags(site, _TAGS // 2, seed)
    points = np.array([*(tag.position_m for tag in tags), *site.array.element_points])
    walls = {
        "min_m": (points.min(axis=0) - rng.uniform([0.3, 0.5, 1], [2, 4, 2])).tolist(),
        "max_m": (points.max(axis=0) + rng.uniform([0.5, 0.5, 1], [4, 4, 3])).tolist(),
        "walls": str(rng.choice(["concrete", "brick", "plasterboard"])),
    }
    rig = simulator(folder, box=walls, seed=seed, rssi_spread_db=1, **_REAL_TAGS)
    if preset == "four-ports":
        book = reader_ctl.design_codebook(site, "ports")
    else:
        book = reader_ctl.design_codebook(site, codewords=12)
    plan = {"frequencies_mhz": _HOPS_MHZ} if hops else {"sweeps": 3}
    return swept(folder, book, tags, seed, rig, dwell_ms=150, **plan)


def many_tags(folder: Path) -> None:
    site = reader_ctl.load_scenario("hall-915").changed(users=[])
    tags = scatter_tags(site, 10_000, 0)
    book = reader_ctl.design_codebook(site, codewords=12)
    reader_ctl.sweep(book, folder / "big.db", tags=tags, dwell_ms=20_000)
    (folder / "references.csv").write_text(full_tags_csv(tags[:_REFERENCES]))
    spent = cost("locate big.db --references references.csv -o places.csv", folder)
    print(f"{len(pd.read_csv(folder / 'places.csv')):,} tags: {spent}")


def main() -> None:
    with scratch() as folder:
        if data := os.environ.get("READER_CTL_REFERENCE_DATA"):
            for name, found in real_grid(Path(data), folder):
                tell(name, [found])
            tell("warehouse", [warehouse(Path(data), folder, seed) for seed in range(_DRAWS)])
        for preset in ("hall-915", "four-ports"):
            for hops in (False, True):
                runs = [box(folder, seed, preset, hops) for seed in range(_DRAWS)]
                tell(f"{preset} in boxes, {'hopping' if hops else 'one channel'}", runs)
        many_tags(folder)
