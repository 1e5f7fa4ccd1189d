"""The process that runs Sionna RT, apart from ours because an unfit LLVM aborts it.

It reads one `Job` as JSON, and writes lines of JSON that start with `MARK`.
"""

import json
import sys
from importlib import import_module
from typing import Any, Literal

import numpy as np
from pydantic import Field

from reader_ctl.model.array import Array
from reader_ctl.model.beams import to_pairs
from reader_ctl.model.box import Point
from reader_ctl.model.geometry import element_gain, element_positions
from reader_ctl.model.section import Section
from reader_ctl.model.units import Complexes, Floats
from reader_ctl.tracing.llvm import OLDEST

MARK = "reader-ctl:"

# Sionna keeps its candidate paths in a hash table, and loses some as that fills.
_POINTS_PER_SOLVE = 25
_ITU_LOWEST_GHZ = 1.0


class Job(Section):
    """`origin_m` is where the array's origin stands in the scene. The axes are the same."""

    origin_m: Point
    reflections: int = Field(ge=0, le=10)
    rays: int = Field(ge=1000, le=10_000_000)
    polarisation: Literal["vertical", "horizontal"]
    seed: int = Field(ge=0)
    scene_xml: str
    scene_folder: str
    array: Array
    points: tuple[tuple[float, float, float], ...]


def _tell(**message: Any) -> None:
    print(f"\n{MARK}{json.dumps(message)}", flush=True)


def main() -> None:
    job = Job.model_validate_json(sys.stdin.buffer.read())
    drjit, mitsuba = import_module("drjit"), import_module("mitsuba")

    try:
        from sionna import rt
    except ImportError:
        if drjit.has_backend(drjit.JitBackend.LLVM):
            raise
        _tell(llvm="it could load none")
        return
    if mitsuba.variant().startswith("llvm") and (major := drjit.detail.llvm_version()[0]) < OLDEST:
        _tell(llvm=f"it crashes on LLVM {major}")
        return
    try:
        mitsuba.file_resolver().append(job.scene_folder)
        scene = rt.load_scene_from_string(job.scene_xml)
        _tune(rt, scene, job.array.frequency_mhz / 1e3)
    except Exception as error:  # Mitsuba and Sionna have no error types of their own.
        _tell(scene=str(error).strip())
        return
    polarisation = job.polarisation[0].upper()
    scene.tx_array = scene.rx_array = rt.PlanarArray(
        num_rows=1, num_cols=1, pattern="iso", polarization=polarisation
    )
    for m, place in enumerate(element_positions(job.array) + job.origin_m):
        scene.add(rt.Transmitter(f"element-{m}", place.tolist()))
    solver, points = rt.PathSolver(deterministic=True), np.array(job.points) + job.origin_m
    for start in range(0, len(points), _POINTS_PER_SOLVE):
        _tell(channels=to_pairs(_solve(rt, solver, scene, job, points[start:][:_POINTS_PER_SOLVE])))


def _tune(rt: Any, scene: Any, ghz: float) -> None:
    """Sionna refuses most ITU materials below 1 GHz, so there their power laws are carried on."""
    from sionna.rt.radio_materials.itu import ITU_MATERIALS_PROPERTIES

    for material in scene.radio_materials.values():
        if isinstance(material, rt.ITURadioMaterial):
            (low_ghz, _), (a, b, c, d) = min(ITU_MATERIALS_PROPERTIES[material.itu_type].items())
            if ghz < low_ghz <= _ITU_LOWEST_GHZ:
                material.frequency_update_callback = None
                material.relative_permittivity, material.conductivity = a * ghz**b, c * ghz**d
    scene.frequency = ghz * 1e9


def _solve(rt: Any, solver: Any, scene: Any, job: Job, points: Floats) -> Complexes:
    """(P, M). The rays leave isotropic antennas, and the scenario's pattern then weights each."""
    for name in list(scene.receivers):
        scene.remove(name)
    for p, place in enumerate(points):
        scene.add(rt.Receiver(f"point-{p}", place.tolist()))
    paths = solver(
        scene,
        max_depth=job.reflections,
        samples_per_src=job.rays,
        max_num_paths_per_src=200_000,
        seed=job.seed % 2**31,
    )
    shape = len(points), job.array.elements, paths.tau.shape[-1]
    if not shape[2]:
        return np.zeros(shape[:2], complex)
    real, imaginary, delay_s, zenith, azimuth = (
        np.array(tensor, float).reshape(shape).swapaxes(1, 2)
        for tensor in (*paths.a, paths.tau, paths.theta_t, paths.phi_t)
    )
    level = np.sin(zenith)
    leaving = np.stack([level * np.cos(azimuth), level * np.sin(azimuth), np.cos(zenith)], axis=-1)
    rays = (real + 1j * imaginary) * np.exp(-2e6j * np.pi * job.array.frequency_mhz * delay_s)
    rays *= np.sqrt(element_gain(job.array, leaving))
    # Sionna's horizontal axis turns round with the direction, which negates the line of sight.
    sign = -1 if job.polarisation == "horizontal" else 1
    return np.asarray(sign * np.where(delay_s >= 0, rays, 0).sum(axis=1))


if __name__ == "__main__":
    main()
