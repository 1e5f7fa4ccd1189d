"""What calibration leaves of 30° and 1.5 dB errors, and what it says that it leaves."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from benchmarks._lab import scratch, simulator
from reader_ctl import calibrate, design_codebook, load_scenario
from reader_ctl.analysis.calibration.result import Calibration
from reader_ctl.control.rig.emulation import Emulation
from reader_ctl.files.channels import load_channels
from reader_ctl.model.geometry import polar_points
from reader_ctl.model.metrics import coverage
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.tags import Tag
from reader_ctl.model.units import Complexes, Floats
from reader_ctl_drivers.emulators.analog import start_llrp
from reader_ctl_drivers.emulators.fmcomms5 import bench
from reader_ctl_drivers.sim.room import Room, RoomSettings

ARRAYS = 20
BOXES = 60
MATERIALS = ("concrete", "brick", "plasterboard", "wood", "glass", "metal")
ROOM = {"errors": {"phase_deg": 30, "gain_db": 1.5}, "rssi_noise_db": 1, "rssi_spread_db": 3}
CASES = {
    "RSSI and phase, 50 ms dwells": (3, 50, True),
    "RSSI alone, 50 ms dwells": (360, 50, True),
    "RSSI alone, 15 ms dwells": (360, 15, True),
    "RSSI alone, --no-match-level": (360, 50, False),
}


def reference_tags(seed: int, farthest_m: float = 8) -> tuple[Tag, ...]:
    rng = np.random.default_rng(seed)
    points = polar_points(
        rng.uniform(2, farthest_m, 5), np.linspace(40, 140, 5) + rng.uniform(-8, 8, 5)
    )
    return tags_on(points)


def tags_on(points: Floats) -> tuple[Tag, ...]:
    return tuple(Tag(f"{i + 1:024X}", (x, y, z)) for i, (x, y, z) in enumerate(points.tolist()))


def left_over(truth: Complexes, found: Calibration) -> Complexes:
    """The gains after correction, less their common gain and phase."""
    left = truth * found.correction()
    return np.asarray(left / np.exp(np.log(np.abs(left)).mean() + 1j * np.angle(left.sum())))


def through_emulators(folder: Path) -> None:
    """The real drivers, at 915 MHz. The emulated FMComms5 has four channels."""
    four = load_scenario("lab-915")
    settings = RoomSettings.model_validate(ROOM)
    eight = four.changed(array={"elements": 8})
    tags = reference_tags(0, farthest_m=4)

    def found_with(scenario: Scenario, tables: dict[str, Any]) -> Calibration:
        rig = folder / "emulated.toml"
        rig.write_text(tomli_w.dumps({"emulated": True, **tables}))
        return calibrate(scenario, tags, rig=rig, dwell_ms=30, transmit=True)

    def tell(name: str, truth: Complexes, found: Calibration) -> None:
        left = left_over(truth, found)
        print(
            f"{name}: {np.degrees(np.angle(left)).std():.2f}° rms left, "
            f"{(20 * np.log10(np.abs(left))).std():.2f} dB; warnings: {list(found.warnings)}"
        )

    with start_llrp(Emulation(eight, tags, room=ROOM)) as tables:
        truth = Room(eight, tags, settings, 0).element_gains
        tell("llrp emulator, 8 elements", truth, found_with(eight, tables))
    room = Room(four, tags, settings, 0)
    with bench(room, unsynced=True) as virtual:
        limits = {"region": "shielded", "max_conducted_dbm": 30}
        board, seen = virtual.board, []  # A chip's phase moves with its gain, and so with muting.
        board.listeners.append(lambda _: seen.append(np.ravel([c.tx_gains() for c in board.chips])))
        found = found_with(four, {"limits": limits, "front_end": virtual.table})
        chips = max(seen, key=lambda gains: np.abs(gains).min())
        tell("unsynced fmcomms5 emulator, 4 elements", room.element_gains * chips, found)


def real_and_stated(
    folder: Path, scenario: Scenario, tags: tuple[Tag, ...], seed: int, **room: Any
) -> list[float]:
    """The rms errors of phase in degrees, then of gain in dB, with tags whose RSSI compresses."""
    room |= ROOM | {"rssi_db_per_db": 0.7}
    found = calibrate(scenario, tags, rig=simulator(folder, **room), seed=seed)
    truth = Room(scenario, tags, RoomSettings.model_validate(room), seed).element_gains
    left = left_over(truth, found)
    errors = np.degrees(np.angle(left)), found.phase_error_deg
    gain_errors = 20 * np.log10(np.abs(left)), found.gain_error_db
    return [float(np.sqrt(np.mean(np.square(e)))) for e in (*errors, *gain_errors)]


def tell_honesty(title: str, rows: list[list[float]]) -> None:
    print(f"{title}:")
    for unit, (real, stated) in zip(("°", " dB"), np.array(rows).T.reshape(2, 2, -1), strict=True):
        ratios = stated / real
        print(
            f"  median {np.median(real):.2f}{unit} left, {np.median(stated):.2f}{unit} stated; "
            f"stated over real {ratios.min():.2f} to {ratios.max():.2f}, median "
            f"{np.median(ratios):.2f}; {np.sum(abs(np.log2(ratios)) <= 1)} of {len(rows)} within "
            f"a factor of two, {np.sum(ratios < 0.5)} too small"
        )


def in_rooms(folder: Path) -> None:
    hall = load_scenario("hall-915")
    if data := os.environ.get("READER_CTL_REFERENCE_DATA"):
        file = str(Path(data, "rooms/warehouse.npz").absolute())
        tags = tags_on(load_channels(file).tag_points_m[:8])
        rows = [real_and_stated(folder, hall, tags, s, channel_file=file) for s in range(10)]
        tell_honesty("ray-traced warehouse, 10 arrays", rows)
    else:
        print("the warehouse is left out, as READER_CTL_REFERENCE_DATA is not set")
    unknown, known = [], []
    for seed in range(BOXES):
        rng = np.random.default_rng([seed, 1])
        box: dict[str, Any] = {
            "min_m": rng.uniform([-2, -10, -2], [-0.2, -4, -1]).tolist(),
            "max_m": rng.uniform([6, 4, 1], [15, 10, 5]).tolist(),
            **{side: str(rng.choice(MATERIALS)) for side in ("walls", "floor", "ceiling")},
            "coupling_db": rng.uniform(-30, -13),
        }
        scenario = hall.changed(array={"elements": int(rng.integers(4, 17))})
        tags = tags_on(polar_points(rng.uniform(2, 3.5, 8), np.linspace(50, 130, 8)))
        unknown.append(real_and_stated(folder, scenario, tags, seed, box=box))
        if seed < ARRAYS:
            boxed = scenario.changed(channel={"model": "room", "room": box})
            known.append(real_and_stated(folder, boxed, tags, seed))
    tell_honesty("random boxes, with a free-space scenario", unknown)
    tell_honesty("random boxes, with the very box in the scenario", known)


def main() -> None:
    scenario = load_scenario("paper-hardware")
    beams = design_codebook(scenario).beams
    predicted = coverage(scenario, beams).served

    def served(gains: Complexes) -> float:
        return coverage(scenario, beams, positions=20_000, errors=gains[None]).served

    print(f"paper-hardware, 24 codewords, 5 tags, 400 dwells; predicted served {predicted:.3f}")
    with scratch() as folder:
        for name, (phase_noise_deg, dwell_ms, match_level) in CASES.items():
            rig = simulator(folder, **ROOM, phase_noise_deg=phase_noise_deg)
            rows = []
            for seed in range(ARRAYS):
                tags = reference_tags(seed)
                truth = Room(scenario, tags, RoomSettings.model_validate(ROOM), seed).element_gains
                found = calibrate(
                    scenario, tags, rig=rig, seed=seed, dwell_ms=dwell_ms, match_level=match_level
                )
                left = left_over(truth, found)
                rows.append(
                    [
                        np.degrees(np.angle(left)).std(),
                        np.sqrt(np.mean(np.square(found.phase_error_deg))),
                        (20 * np.log10(np.abs(left))).std(),
                        served(truth),
                        served(left),
                        served(truth * found.correction()),
                    ]
                )
            phase_deg, stated_deg, gain_db, before, relative, after = np.array(rows).T
            print(
                f"{name}: {phase_deg.mean():.2f}° rms left (worst {phase_deg.max():.2f}°, stated "
                f"{stated_deg.mean():.2f}°), {gain_db.mean():.2f} dB. served: {before.mean():.3f} "
                f"before; after, {after.mean():.3f} ({after.min():.3f} to {after.max():.3f}, "
                f"{np.sum(abs(after - predicted) <= 0.02)} of {ARRAYS} within 0.02); without the "
                f"array's common gain, {relative.min():.3f} to {relative.max():.3f}"
            )
        in_rooms(folder)
        through_emulators(folder)
