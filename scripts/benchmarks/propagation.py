"""The box room's speed, and its error against a ray-traced hall."""

import os
import time
from pathlib import Path

import numpy as np

from reader_ctl import load_scenario
from reader_ctl.files.channels import load_channels
from reader_ctl.model.geometry import sample_region
from reader_ctl.model.propagation import channels
from reader_ctl.model.units import power, to_db

BOX = {"min_m": [-0.5, -8.5, -1.5], "max_m": [12, 9, 2], "walls": "concrete"}
POINTS = 300_000


def main() -> None:
    free = load_scenario("hall-915")
    boxed = free.changed(channel={"model": "room", "room": BOX})
    points = sample_region(boxed, POINTS, np.random.default_rng(0))
    for name, scenario in (("free space", free), ("box", boxed)):
        start_s = time.process_time()
        channels(scenario, points)
        print(f"{name}: {time.process_time() - start_s:.2f} s of CPU for {POINTS:,} points")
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
