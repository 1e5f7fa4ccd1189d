"""The box room's speed, and its error against a ray-traced hall, with dipoles too."""

import os
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks._traced_rooms import cuboid
from reader_ctl import load_scenario
from reader_ctl.files.channels import load_channels
from reader_ctl.model.geometry import sample_region
from reader_ctl.model.propagation import channels, sampled_channels
from reader_ctl.model.units import power, to_db
from reader_ctl.tracing.trace import trace

BOX = {"min_m": [-0.5, -8.5, -1.5], "max_m": [12, 9, 2], "walls": "concrete"}
POINTS = 300_000
ANTENNAS = [
    ("vertical", "z"),
    ("vertical", "y"),
    ("vertical", "random"),
    ("horizontal", "random"),
    ("rhcp", "random"),
    ("lhcp", "x"),
    ("rhcp", "matched"),
]


def dipoles() -> None:
    """Against Sionna's own dipole and polarisations, at 50 points from 1 m below to 1 m above."""
    hall = load_scenario("hall-915").changed(
        channel={"model": "room", "room": BOX}, region={"z_m": [-1, 1]}
    )
    walls = cuboid(0, "concrete", np.array(BOX["min_m"]), np.array(BOX["max_m"]))
    with tempfile.TemporaryDirectory() as folder:
        scene = Path(folder, "hall.xml")
        scene.write_text(f'<scene version="2.1.0">{walls}</scene>')
        for polarisation, axis in ANTENNAS:
            scenario = hall.changed(array={"polarisation": polarisation}, tag={"orientation": axis})
            traced = trace(scenario, scene, points=50)
            error = sampled_channels(scenario, traced.tag_points_m) - traced.tag_channels
            error_db = to_db(power(error).sum() / power(traced.tag_channels).sum())
            print(f"{polarisation} antennas, tags {axis}: {error_db:.1f} dB", flush=True)


def main() -> None:
    free = load_scenario("hall-915")
    boxed = free.changed(channel={"model": "room", "room": BOX})
    points = sample_region(boxed, POINTS, np.random.default_rng(0))
    for name, scenario in (("free space", free), ("box", boxed)):
        start_s = time.process_time()
        channels(scenario, points)
        print(f"{name}: {time.process_time() - start_s:.2f} s of CPU for {POINTS:,} points")
    turned = boxed.changed(tag={"orientation": "random"})
    start_s = time.process_time()
    sampled_channels(turned, points[: POINTS // 10])
    print(f"box, dipoles: {time.process_time() - start_s:.2f} s of CPU for {POINTS // 10:,} points")
    dipoles()
    if not (data := os.environ.get("READER_CTL_REFERENCE_DATA")):
        print("the hall is left out, as READER_CTL_REFERENCE_DATA is not set")
        return
    hall = load_channels(Path(data, "rooms/empty-hall.npz"))
    true_w = power(hall.tag_channels).sum(axis=1)
    for name, scenario in (("free space", free), ("box", boxed)):
        error_w = power(channels(scenario, hall.tag_points_m) - hall.tag_channels).sum(axis=1)
        each_db = to_db(error_w / true_w)
        print(
            f"{name} against the ray-traced hall: {to_db(error_w.sum() / true_w.sum()):.1f} dB; "
            f"median point {np.median(each_db):.1f} dB, worst {each_db.max():.1f} dB"
        )
