"""Random halls with racks, pillars and partitions, ray-traced with Sionna RT."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks._scenarios import random_scenario
from reader_ctl import load_scenario
from reader_ctl.files.channels import ChannelFile
from reader_ctl.model.geometry import element_positions, sample_region, user_points
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Bools, Floats
from reader_ctl.tracing.trace import trace

POINTS, RAYS = 250, 20_000
WALLS = ("concrete", "concrete", "brick", "plasterboard")
OBSTACLES = {  # The least and the most of the length, the depth and the height, in metres.
    "metal": ((1, 0.4, 1.6), (3, 1, 2.6)),  # A rack or a cabinet.
    "concrete": ((0.4, 0.4, 6), (0.8, 0.8, 6)),  # A pillar.
    "wood": ((1, 0.3, 1.6), (3, 0.6, 2.2)),  # Shelves.
}
CLEARANCE_M = 0.4


def scenario_of(seed: int) -> Scenario:
    """In turn hall-915, a random one at 915 MHz or 2.4 GHz, lab-915, and another random one."""
    if seed % 2 == 0:
        return load_scenario("lab-915" if seed % 4 else "hall-915")
    scenario = random_scenario(seed // 2)
    return scenario.changed(reader={"min_sinr_db": 10}, channel={"model": "spherical"})


def traced_room(seed: int, folder: Path) -> ChannelFile:
    """One to six obstacles stand among the tags, and may hide a user. No point lies in one."""
    rng = np.random.default_rng([seed, 1])
    scenario = scenario_of(seed)
    places = sample_region(scenario, 500, rng)
    antennas = np.vstack([element_positions(scenario.array), user_points(scenario)])
    everything = np.vstack([places, antennas])
    low = everything.min(axis=0) - rng.uniform([0.3, 0.3, 1], [2, 3, 1.8])
    high = everything.max(axis=0) + rng.uniform([0.3, 0.3, 1], [3, 3, 4])
    shapes = [cuboid(0, str(rng.choice(WALLS)), low, high)]
    obstacles: list[tuple[Floats, Floats]] = []
    count = rng.integers(1, 7)
    while len(obstacles) < count:
        material = str(rng.choice(list(OBSTACLES), p=[0.5, 0.3, 0.2]))
        size = rng.uniform(*OBSTACLES[material])
        size[:2] = rng.permutation(size[:2])
        centre = rng.uniform(places.min(axis=0), places.max(axis=0))
        corner = np.append(centre[:2] - size[:2] / 2, low[2] + 0.01)
        if not _inside(antennas, corner - CLEARANCE_M, corner + size + CLEARANCE_M).any():
            obstacles.append((corner, corner + size))
            shapes.append(cuboid(len(shapes), material, corner, corner + size))
    scene = folder / f"room-{seed}.xml"
    scene.write_text(f'<scene version="2.1.0">{"".join(shapes)}</scene>')
    file = trace(scenario, scene, points=POINTS, rays=RAYS, coupling_db=-15, seed=seed)
    free = ~np.any([_inside(file.tag_points_m, *corners) for corners in obstacles], axis=0)
    return replace(file, tag_points_m=file.tag_points_m[free], tag_channels=file.tag_channels[free])


def _inside(points: Floats, low: Floats, high: Floats) -> Bools:
    return np.asarray(((points >= low) & (points <= high)).all(axis=1))


def cuboid(number: int, material: str, low: Floats, high: Floats) -> str:
    """A shape and its material, in Mitsuba's XML."""
    scale, centre = (
        'x="{}" y="{}" z="{}"'.format(*v) for v in ((high - low) / 2, (high + low) / 2)
    )
    thickness_m = 0.03 if material == "wood" else 0.2
    return f"""
      <bsdf type="itu-radio-material" id="material-{number}">
        <string name="type" value="{material}"/> <float name="thickness" value="{thickness_m}"/>
      </bsdf>
      <shape type="cube" id="shape-{number}">
        <transform name="to_world"><scale {scale}/><translate {centre}/></transform>
        <ref id="material-{number}"/>
      </shape>"""
