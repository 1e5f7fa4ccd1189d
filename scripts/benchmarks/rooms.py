"""The closed loop in rooms: sound through the simulator, design, and score on the true channels.

The design knows only free space and its sounding. The score uses the room's own channels for tags
and users, through the array's hidden errors.
"""

import logging
import os
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

import reader_ctl
from reader_ctl.analysis.calibration.result import Calibration
from reader_ctl.codebooks.codebook import Codebook
from reader_ctl.errors import DesignError
from reader_ctl.model.beams import to_pairs
from reader_ctl.model.box import MATERIALS
from reader_ctl.model.geometry import sample_region
from reader_ctl.model.link import Links
from reader_ctl.model.propagation import UserChannels
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.sounding import Sounding
from reader_ctl.model.tags import Tag
from reader_ctl.model.units import Floats
from reader_ctl_drivers.sim.room import Room, RoomSettings

CODEWORDS = 12
ROUGH_ERRORS = {"phase_deg": 30, "gain_db": 1.5}


def tags_at(points: Floats) -> list[Tag]:
    return [Tag(f"E280{i:020X}", (x, y, z)) for i, (x, y, z) in enumerate(points.tolist())]


@dataclass(frozen=True)
class Site:
    """A simulator's room, and the places in it that are scored."""

    scenario: Scenario
    room: dict[str, Any]
    points: Floats
    folder: Path

    def rig(self, **settings: Any) -> Path:
        table = {"driver": "sim", **settings, "room": self.room}
        (path := self.folder / "rig.toml").write_text(tomli_w.dumps({"front_end": table}))
        return path

    def _truth(self) -> Any:
        room = Room(self.scenario, tags_at(self.points), RoomSettings(**self.room), 0)
        room.elapsed_s = lambda: 0.0
        return room.paths(self.scenario.array.frequency_mhz * 1e6)

    def exact_sounding(self) -> Sounding:
        return Sounding.model_validate(
            {
                "frequency_mhz": self.scenario.array.frequency_mhz,
                "channels": to_pairs(self._truth().users),
                "error_db": [-200] * len(self.scenario.users),
            }
        )

    def score(self, book: Codebook, calibration: Calibration | None = None) -> tuple[float, float]:
        """`served` and `outage`."""
        truth = self._truth()
        beams = book.beams.through(calibration.correction()) if calibration else book.beams
        users = UserChannels(truth.users, truth.users)
        links = Links(self.scenario, beams, self.points, users=users, tag_channels=truth.tags)
        served = links.read & links.users_ok
        return float(served.any(axis=1).mean()), float(1 - served.sum() / max(links.read.sum(), 1))


def warehouse(
    data: Path, folder: Path, seed: int, file: str = "warehouse.npz", **room: Any
) -> tuple[Site, list[Tag]]:
    """The ray-traced warehouse with one array, and its eight calibration tags."""
    path = data.resolve() / "rooms" / file
    points = np.load(path)["tag_points_m"]
    room |= {"channel_file": str(path), "seed": seed}
    return Site(reader_ctl.load_scenario("hall-915"), room, points[8:], folder), tags_at(points[:8])


def sounded(
    site: Site, codewords: int = CODEWORDS, calibration: Calibration | None = None, **settings: Any
) -> Codebook:
    sounding = reader_ctl.sound(
        site.scenario, rig=site.rig(**settings), calibration=calibration, seed=site.room["seed"]
    )
    return reader_ctl.design_codebook(site.scenario, codewords=codewords, sounding=sounding)


def _row(name: str, scores: list[Any], note: str = "") -> None:
    served, outage = np.array(scores).T
    print(
        f"{name:42} served {served.mean():.3f} (worst {served.min():.3f})  "
        f"outage {outage.mean():.4f} (worst {outage.max():.4f})  {note}"
    )


def _warehouse(data: Path, folder: Path, arrays: int = 4) -> None:
    print(f"warehouse.npz, ray-traced; {arrays} arrays with errors of their own")
    sites = [warehouse(data, folder, seed)[0] for seed in range(arrays)]
    blind = reader_ctl.design_codebook("hall-915", codewords=CODEWORDS)
    predicted = f"predicted {reader_ctl.predict(blind).served:.3f}"
    _row("free space", [site.score(blind) for site in sites], predicted)
    kinds: dict[str, Any] = {"sounded": {}, "sounded from SINR alone": {"probe": "sinr"}}
    for name, settings in kinds.items():
        books = [sounded(site, **settings) for site in sites]
        note = f"predicted {np.mean([reader_ctl.predict(book).served for book in books]):.3f}"
        assert books[0].scenario.sounding
        note += f", {books[0].scenario.sounding.air_time_s:.3f} s on the air"
        _row(name, [site.score(book) for site, book in zip(sites, books, strict=True)], note)
    calibrated, raw = [], []
    for seed in range(arrays):
        site, reference = warehouse(data, folder, seed, errors=ROUGH_ERRORS)
        calibration = reader_ctl.calibrate(site.scenario, reference, rig=site.rig())
        calibrated.append(site.score(sounded(site, calibration=calibration), calibration))
        raw.append(site.score(sounded(site)))
    _row("30° and 1.5 dB, calibrated, sounded", calibrated)
    _row("30° and 1.5 dB, sounded only", raw)


def random_box(seed: int, folder: Path) -> Site:
    """4 to 16 elements, 1 to 3 users at least 15° apart, and a box that holds the region."""
    rng = np.random.default_rng([13, seed])
    elements, count = int(rng.integers(4, 17)), int(rng.integers(1, 4))
    while np.diff(angles_deg := np.sort(rng.uniform(45, 135, count))).min(initial=90) < 15:
        pass
    reach_m = rng.uniform(6, 11)
    users = [
        {"range_m": rng.uniform(3, reach_m), "angle_deg": angle, "sinr_db": 10}
        for angle in angles_deg.tolist()
    ]
    scenario = reader_ctl.load_scenario("hall-915").changed(
        array={"elements": elements}, users=users, region={"max_range_m": reach_m}
    )
    spare_m = rng.uniform([[0.3, 0.3, 1], [0.3, 0.3, 1]], [[2, 4, 2], [5, 4, 5]])
    materials = ["concrete", "brick", "plasterboard", "wood", "glass", "metal"]
    assert set(materials) <= set(MATERIALS)
    box = {
        "min_m": (-spare_m[0] - [0, 0.71 * reach_m, 0]).tolist(),
        "max_m": (spare_m[1] + [reach_m, 0.71 * reach_m, 0]).tolist(),
        "coupling_db": rng.uniform(-25, -13),
        **{side: str(rng.choice(materials)) for side in ("walls", "floor", "ceiling")},
    }
    return Site(scenario, {"box": box, "seed": seed}, sample_region(scenario, 4000, rng), folder)


def _boxes(folder: Path, count: int = 20) -> None:
    print(
        f"\n{count} random boxes: served / outage for free space, a sounding and the true channels"
    )
    scores = []
    for seed in range(count):
        site = random_box(seed, folder)
        row = []
        for sounding in (
            None,
            reader_ctl.sound(site.scenario, rig=site.rig()),
            site.exact_sounding(),
        ):
            try:
                book = reader_ctl.design_codebook(
                    site.scenario, codewords=CODEWORDS, sounding=sounding
                )
                row.append(site.score(book))
            except DesignError:  # No codebook serves nothing.
                row.append((0.0, 0.0))
        scores.append(row)
        size = f"{site.scenario.array.elements:2} elements, {len(site.scenario.users)} users"
        cells = "   ".join("{:.3f} / {:.4f}".format(*cell) for cell in row)
        print(f"  {size}, {site.room['box']['walls']:12} {cells}", flush=True)
    for index, name in enumerate(("free space", "sounded", "true channels")):
        _row(name, [row[index] for row in scores])
    losses = [exact[0] - measured[0] for _, measured, exact in scores]
    within = sum(loss <= 0.03 for loss in losses)
    print(f"sounded loses {np.mean(losses):.3f}, at most {max(losses):.3f}; {within} within 0.03")


def _paper_hardware(folder: Path, arrays: int = 10) -> None:
    scenario = reader_ctl.load_scenario("paper-hardware")
    points = sample_region(scenario, 100_000, np.random.default_rng(1))
    sites = [Site(scenario, {"seed": seed}, points, folder) for seed in range(arrays)]
    print()
    _row(f"paper-hardware, 24 sounded, {arrays} arrays", [s.score(sounded(s, 24)) for s in sites])


def main() -> None:
    logging.getLogger("reader_ctl").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as name:
        if data := os.environ.get("READER_CTL_REFERENCE_DATA"):
            _warehouse(Path(data), Path(name))
        else:
            print("READER_CTL_REFERENCE_DATA is not set, so the warehouse is left out.")
        _boxes(Path(name))
        _paper_hardware(Path(name))
