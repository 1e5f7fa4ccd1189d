"""Line of sight alone, as a plane wave or with each element's own distance."""

import numpy as np

from reader_ctl.model.array import AntennaArray, Polarisation
from reader_ctl.model.geometry import element_gain, element_positions, element_up, steering
from reader_ctl.model.polarisation import dipole_amplitude, radiated_field
from reader_ctl.model.propagation.interface import Propagation
from reader_ctl.model.units import Complexes, Floats


class FreeSpace(Propagation):
    names = ("plane", "spherical")

    def channels(self, points: Floats) -> Complexes:
        array = self.scenario.array
        if self.scenario.channel.model == "spherical":
            return line_of_sight(array, points)
        distance_m, directions = _rays(points)
        return _wave(distance_m, array.wavelength_m)[..., None] * steering(array, directions)

    def dipole_channels(self, points: Floats, axes: Floats) -> Complexes:
        array = self.scenario.array
        polarisation = self.scenario.polarisation
        offsets_m = points[:, None]
        if self.scenario.channel.model == "spherical":
            offsets_m = offsets_m - element_positions(array)
        return self.channels(points) * dipole_factor(array, polarisation, offsets_m, axes)


def dipole_factor(
    array: AntennaArray, polarisation: Polarisation, offsets_m: Floats, axes: Floats
) -> Complexes:
    """(P, M) a dipole's line of sight over a matched tag's, for offsets (P, M or 1, 3)."""
    directions = np.moveaxis(_rays(offsets_m)[1], -1, 0)
    field = radiated_field(polarisation, directions, element_up(array).T[:, None])
    return dipole_amplitude(field, directions, axes.T[:, :, None])


def line_of_sight(array: AntennaArray, points: Floats) -> Complexes:
    """(P, M), with each element's own distance and direction."""
    distance_m, directions = _rays(points[..., None, :] - element_positions(array))
    wave = _wave(distance_m, array.wavelength_m)
    return np.asarray(np.sqrt(element_gain(array, directions)) * wave)


def path_amplitude(distance_m: Floats, wavelength_m: float) -> Floats:
    # Capped at 1: nearer than λ/4π the far-field law would create power.
    return np.asarray(1 / np.maximum(4 * np.pi * distance_m / wavelength_m, 1))


def _rays(offsets_m: Floats) -> tuple[Floats, Floats]:
    distance_m = np.sqrt(np.einsum("...i,...i->...", offsets_m, offsets_m))
    return distance_m, offsets_m / np.maximum(distance_m, 1e-12)[..., None]


def _wave(distance_m: Floats, wavelength_m: float) -> Complexes:
    delay = np.exp(-2j * np.pi * distance_m / wavelength_m)
    return np.asarray(path_amplitude(distance_m, wavelength_m) * delay)
