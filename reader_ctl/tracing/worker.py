"""The process that runs Sionna RT, apart from ours because an unfit LLVM aborts it.

It reads one `Job` as JSON, and writes lines of JSON that start with `MARK`.
"""

import json
import math
import sys
from importlib import import_module
from typing import Any

import numpy as np
from pydantic import Field

from reader_ctl.model.array import AntennaArray, Polarisation
from reader_ctl.model.beams import to_pairs
from reader_ctl.model.box import Point
from reader_ctl.model.geometry import element_gain, element_positions
from reader_ctl.model.polarisation import JONES
from reader_ctl.model.section import Section
from reader_ctl.model.units import Complexes
from reader_ctl.tracing.llvm import OLDEST

MARK = "reader-ctl:"

# Sionna keeps its candidate paths in a hash table, and loses some as that fills.
_POINTS_PER_SOLVE = 25
_ITU_LOWEST_GHZ = 1.0


class Job(Section):
    """`origin_m` is where the array's origin stands in the scene. The axes are the same.

    `axes` has the dipole's axis at each point, or None for a matched antenna.
    """

    origin_m: Point
    reflections: int = Field(ge=0, le=10)
    rays: int = Field(ge=1000, le=10_000_000)
    polarisation: Polarisation
    seed: int = Field(ge=0)
    scene_xml: str
    scene_folder: str
    array: AntennaArray
    points: tuple[tuple[float, float, float], ...]
    axes: tuple[tuple[float, float, float] | None, ...]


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
    solver = rt.PathSolver(deterministic=True)
    for are_dipoles in (False, True):
        rows = [row for row, axis in enumerate(job.axes) if (axis is not None) == are_dipoles]
        for start in range(0, len(rows), _POINTS_PER_SOLVE):
            some = rows[start : start + _POINTS_PER_SOLVE]
            weights = _place_antennas(rt, scene, job, some)
            _tell(rows=some, channels=to_pairs(_solve(solver, scene, job, weights)))


def _tune(rt: Any, scene: Any, ghz: float) -> None:
    """Sionna refuses most ITU materials below 1 GHz, so there their power laws are carried on."""
    from sionna.rt.radio_materials.itu import ITU_MATERIALS_PROPERTIES

    for material in scene.radio_materials.values():
        if isinstance(material, rt.ITURadioMaterial):
            (low_ghz, _), (a, b, c, d) = min(ITU_MATERIALS_PROPERTIES[material.itu_type].items())
            if ghz < low_ghz <= _ITU_LOWEST_GHZ:
                material.frequency_update_callback = None
                material.relative_permittivity = a * ghz**b
                material.conductivity = c * ghz**d
    scene.frequency = ghz * 1e9


def _place_antennas(rt: Any, scene: Any, job: Job, rows: list[int]) -> Complexes:
    """Set up the elements, and those points, which are all dipoles or all matched.

    Returns the weight of each pair of a point's and an element's ports. A circular antenna has two.
    """
    for name in [*scene.receivers, *scene.transmitters]:
        scene.remove(name)
    jones = np.array(JONES[job.polarisation], complex)
    ports = "".join(port for port, part in zip("VH", jones, strict=True) if part)
    scene.tx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization=ports)
    are_dipoles = job.axes[rows[0]] is not None
    if are_dipoles:
        scene.rx_array = rt.PlanarArray(
            num_rows=1, num_cols=1, pattern="hw_dipole", polarization="V"
        )
        receiving = np.ones(1)
    else:
        scene.rx_array = scene.tx_array
        # Sionna's horizontal axis turns round with the direction, which negates the line of sight.
        receiving = (jones.conj() * [1, -1])[jones != 0]
    for m, place in enumerate(element_positions(job.array) + job.origin_m):
        angle_deg, tilt_deg = 90.0, 0.0
        if are_dipoles and job.array.orientations_deg:
            angle_deg, tilt_deg = job.array.orientations_deg[m]
        turned = np.radians([angle_deg - 90, -tilt_deg, 0]).tolist()
        scene.add(rt.Transmitter(f"element-{m}", place.tolist(), orientation=turned))
    for row in rows:
        x, y, z = job.axes[row] or (0, 0, 1)
        turned = [math.atan2(y, x), math.atan2(math.hypot(x, y), z), 0.0]
        place = np.add(job.points[row], job.origin_m)
        scene.add(rt.Receiver(f"point-{row}", place.tolist(), orientation=turned))
    return np.outer(receiving, jones[jones != 0])


def _solve(solver: Any, scene: Any, job: Job, port_weights: Complexes) -> Complexes:
    """(P, M). The rays leave isotropic antennas, and the scenario's pattern then weights each."""
    paths = solver(
        scene,
        max_depth=job.reflections,
        samples_per_src=job.rays,
        max_num_paths_per_src=200_000,
        seed=job.seed % 2**31,
    )
    shape = len(scene.receivers), job.array.elements, paths.tau.shape[-1]
    if not shape[2]:
        return np.zeros(shape[:2], complex)
    real, imaginary = (np.array(part, float) for part in paths.a)
    rays = np.einsum("prmtk,rt->pkm", real + 1j * imaginary, port_weights)
    delay_s, zenith, azimuth = (
        np.array(tensor, float).reshape(shape).swapaxes(1, 2)
        for tensor in (paths.tau, paths.theta_t, paths.phi_t)
    )
    level = np.sin(zenith)
    leaving = np.stack([level * np.cos(azimuth), level * np.sin(azimuth), np.cos(zenith)], axis=-1)
    rays *= np.exp(-2e6j * np.pi * job.array.frequency_mhz * delay_s)
    rays *= np.sqrt(element_gain(job.array, leaving))
    return np.asarray(np.where(delay_s >= 0, rays, 0).sum(axis=1))


if __name__ == "__main__":
    main()
