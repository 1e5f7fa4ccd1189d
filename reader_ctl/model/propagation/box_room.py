"""A box room by the image method, with polarisation and each surface as a slab.

Each path is unfolded into a straight ray from a mirror image of its element. Between linear,
matched antennas, what the surfaces do to it depends only on the image and on the ray's direction,
so it is tabulated. Dipoles and circular antennas need the field followed from surface to surface.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reader_ctl.model.array import AntennaArray, Polarisation
from reader_ctl.model.box import Box, Slab
from reader_ctl.model.geometry import element_axes, element_positions, pattern_gain
from reader_ctl.model.polarisation import Vectors, dipole_amplitude, radiated_field
from reader_ctl.model.propagation.free_space import dipole_factor, line_of_sight
from reader_ctl.model.propagation.interface import Propagation
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Complexes, Floats, Ints

_CELLS = 128  # Along each side of an octant of directions: a ray is rounded by about 0.2°.
_COSINES = 4096  # Of the angle of incidence, at which each surface's coefficients are tabulated.
_NEAR_M = 1e-6
_PATHS_PER_BLOCK = 32_000  # Keeps the working arrays in the processor's cache.


class BoxRoom(Propagation):
    """Beyond the walls it gives the line of sight alone, so that a map may overlap them."""

    names = ("room",)
    not_covered = "is outside the room"

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        assert scenario.channel.room
        self._box = scenario.channel.room
        self._array = scenario.array
        self._coupling = coupling_matrix(self._array, self._box.coupling_db)
        self._images = _Images.of(self._box, self._array, scenario.polarisation)

    def channels(self, points: Floats) -> Complexes:
        direct = line_of_sight(self._array, points)
        images = self._images
        if self.scenario.polarisation in ("rhcp", "lhcp"):
            return self._with_echoes(direct, points, lambda rows: images.followed(points[rows]))
        return self._with_echoes(direct, points, lambda rows: images.field(points[rows]))

    def dipole_channels(self, points: Floats, axes: Floats) -> Complexes:
        offsets_m = points[:, None] - element_positions(self._array)
        direct = line_of_sight(self._array, points)
        direct *= dipole_factor(self._array, self.scenario.polarisation, offsets_m, axes)
        return self._with_echoes(
            direct, points, lambda rows: self._images.followed(points[rows], axes[rows])
        )

    def _with_echoes(
        self, field: Complexes, points: Floats, echoes: Callable[[Ints], NDArray[np.complex64]]
    ) -> Complexes:
        """Add the `echoes` of those rows of the points that are inside, and then the coupling."""
        count = self._images.count
        inside = np.flatnonzero(self._box.contains(points) & (count > 0))
        block = max(_PATHS_PER_BLOCK // max(count * self._array.elements, 1), 1)
        for start in range(0, len(inside), block):
            rows = inside[start : start + block]
            field[rows] += echoes(rows)
        return np.asarray(field @ self._coupling)

    def nearest_covered(self, points: Floats) -> Floats:
        return np.clip(points, self._box.min_m, self._box.max_m)


class _Images:
    """The mirror images of an array, in single precision, with a column per image and element."""

    def __init__(self, box: Box, array: AntennaArray, polarisation: Polarisation) -> None:
        self._box = box
        self._array = array
        self._polarisation = polarisation
        self._orders, places, forward, leftward = _mirrored(box, array)
        self.count = len(self._orders)
        # A ray's component along an axis is linear in (x, y, z, 1) of the point that it reaches.
        axes = np.stack([*np.eye(3)[:, None, None] + 0 * places, forward, leftward])
        offsets = -(axes * places).sum(axis=3, keepdims=True)
        components = np.concatenate([axes, offsets], axis=3).reshape(5, -1, 4).swapaxes(1, 2)
        self._components = components.astype(np.float32, order="C")
        self._first_cell = np.repeat(np.arange(self.count) * _CELLS**2, array.elements)
        self._places = places.reshape(-1, 3).T.astype(np.float32)
        self._handedness = np.repeat(1 - 2 * (self._orders.sum(axis=1) % 2), array.elements)
        self._up = np.cross(forward, leftward).reshape(-1, 3).T * self._handedness
        self._table: NDArray[np.complex64] | None = None
        self._rays_seen = 0

    @staticmethod
    @lru_cache(maxsize=2)  # Scenarios that differ only in their errors or users share a table.
    def of(box: Box, array: AntennaArray, polarisation: Polarisation) -> "_Images":
        return _Images(box, array, polarisation)

    def field(self, points: Floats) -> NDArray[np.complex64]:
        """(P, M) summed over the images, between matched linear antennas."""
        rays, _, waves = self._waves(points)
        x, y, z = np.abs(rays, out=rays)
        scale = (_CELLS - 1) / (x + y + z + _NEAR_M)
        cells = (np.rint(z * scale) * _CELLS + np.rint(y * scale)).astype(np.intp)
        cells += self._first_cell
        waves *= self._looked_up(cells)
        return self._summed(waves)

    def followed(self, points: Floats, axes: Floats | None = None) -> NDArray[np.complex64]:
        """The same with any polarisation, and at dipoles along `axes` (P, 3) if those are given."""
        rays, distance_m, waves = self._waves(points)
        directions = rays / distance_m
        zenith = np.array([0, 0, 1], np.float32)[:, None, None]
        if axes is None:  # Matched antennas keep to the room's vertical, however they are tilted.
            up = zenith * np.repeat(1 - 2 * (self._orders[:, 2] % 2), self._array.elements)
        else:
            up = self._up[:, None]
        handedness = self._handedness.astype(np.float32)
        field = radiated_field(self._polarisation, directions, up.astype(np.float32), handedness)
        field = self._reflected(field.astype(np.complex64), rays, directions)
        if axes is None:
            matched = radiated_field(self._polarisation, directions, zenith)
            waves *= (field * matched.conj()).sum(axis=0)
        else:
            waves *= dipole_amplitude(field, directions, axes.T[:, :, None].astype(np.float32))
        return self._summed(waves)

    def _reflected(self, field: Vectors, rays: Vectors, directions: Vectors) -> Vectors:
        """The field (3, P, S) after each ray's surfaces, in the order in which it meets them."""
        surfaces, offsets_m = self._crossings
        with np.errstate(divide="ignore", invalid="ignore"):
            along = offsets_m[:, None] / np.take_along_axis(rays, surfaces[:, None] // 2 % 3, 0)
        met = np.take_along_axis(surfaces[:, None], along.argsort(axis=0), 0)
        perpendicular, parallel = self._coefficients
        for surface in met:
            normal = (surface // 2 == np.arange(3)[:, None, None]).astype(np.float32)
            cosine = (directions * normal).sum(axis=0)
            cells = surface * _COSINES + np.rint(np.abs(cosine) * (_COSINES - 1)).astype(np.intp)
            in_plane = (field * normal).sum(axis=0) * parallel.take(cells)
            field *= perpendicular.take(cells)
            field += in_plane * (normal - cosine * directions)
        return field

    @cached_property
    def _crossings(self) -> tuple[Ints, NDArray[np.float32]]:
        """(R, S) the surfaces that each image's rays cross, and how far those are from it.

        Surface 2a is the lower one across axis a, and 2a + 1 the upper. 6 stands for none.
        """
        low, high = np.array(self._box.min_m), np.array(self._box.max_m)
        surfaces: Ints = np.full((self._box.reflections, self.count), 6)
        planes_m: Floats = np.zeros(surfaces.shape)
        for image, orders in enumerate(self._orders):
            # Across one axis, plane 0 is the lower surface, 1 the upper, 2 the lower's image.
            planes = [
                (axis, plane)
                for axis, order in enumerate(orders)
                for plane in range(min(order, 0) + 1, max(order, 0) + 1)
            ]
            for row, (axis, plane) in enumerate(planes):
                surfaces[row, image] = 2 * axis + plane % 2
                planes_m[row, image] = low[axis] + plane * (high - low)[axis]
        surfaces = surfaces.repeat(self._array.elements, axis=1)
        planes_m = planes_m.repeat(self._array.elements, axis=1)
        offsets_m = planes_m - np.take_along_axis(self._places, surfaces // 2 % 3, 0)
        return surfaces, offsets_m.astype(np.float32)

    @cached_property
    def _coefficients(self) -> tuple[NDArray[np.complex64], NDArray[np.complex64]]:
        """By surface and cosine: the whole field's factor, and what its normal part adds."""
        cosine = np.linspace(0, 1, _COSINES).clip(1e-4, 1 - 1e-6)
        perpendicular, parallel = np.ones((7, _COSINES), "c8"), np.zeros((7, _COSINES), "c8")
        for surface in range(6):
            slab = self._box.surfaces(surface // 2)[surface % 2]
            te, tm = slab_reflection(slab, self._array, cosine)
            perpendicular[surface] = te
            parallel[surface] = (-tm - te) / (1 - cosine**2)
        return perpendicular, parallel

    def _waves(self, points: Floats) -> tuple[Vectors, Vectors, NDArray[np.complex64]]:
        """Each ray (3, P, S), its length, and the wave that it would carry through free space."""
        wavenumber = 2 * np.pi / self._array.wavelength_m
        rays = np.column_stack([points, np.ones(len(points))]).astype(np.float32) @ self._components
        distance_m = np.sqrt(np.einsum("ips,ips->ps", rays[:3], rays[:3]) + _NEAR_M**2)
        rays[3:] /= distance_m
        phase = distance_m * -wavenumber
        amplitude = np.sqrt(pattern_gain(self._array, *rays[3:])) / np.maximum(-2 * phase, 1)
        waves = np.empty(phase.shape, np.complex64)
        np.multiply(amplitude, np.cos(phase), out=waves.real)
        np.multiply(amplitude, np.sin(phase), out=waves.imag)
        return rays[:3], distance_m, waves

    def _summed(self, waves: NDArray[np.complex64]) -> NDArray[np.complex64]:
        by_image = waves.reshape(len(waves), self.count, -1).view(np.float32)
        return np.asarray((np.ones(self.count, np.float32) @ by_image).view(np.complex64))

    def _looked_up(self, cells: Ints) -> NDArray[np.complex64]:
        """A few rays are worked out as they come. Once many have come, the whole table is."""
        if self._table is None:
            self._rays_seen += cells.size
            if self._rays_seen < self.count * _CELLS**2 // 4:
                return self._worked_out(cells.ravel()).reshape(cells.shape)
            z, y = np.divmod(np.arange(_CELLS**2), _CELLS)
            used = np.flatnonzero(y + z <= _CELLS)
            table = np.zeros((self.count, _CELLS**2), "c8")
            for image, row in enumerate(table):
                row[used] = self._worked_out(image * _CELLS**2 + used)
            self._table = table
        return self._table.take(cells)

    def _worked_out(self, cells: Ints) -> NDArray[np.complex64]:
        image, z, y = np.unravel_index(cells, (self.count, _CELLS, _CELLS))
        directions = np.stack([_CELLS - 1 - y - z, y, z]).clip(1e-3)
        directions /= np.linalg.norm(directions, axis=0)
        is_horizontal = self._polarisation == "horizontal"
        orders = self._orders[image].T
        factors = _reflection(self._box, self._array, is_horizontal, orders, directions)
        return factors.astype(np.complex64)


def _mirrored(box: Box, array: AntennaArray) -> tuple[Ints, Floats, Floats, Floats]:
    """The images' orders (I, 3), and their elements' places, boresights and left axes (I, M, 3).

    An order counts the reflections across one axis, and is positive beyond the upper surface.
    """
    span = range(-box.reflections, box.reflections + 1)
    wanted = [n for n in product(span, repeat=3) if 0 < np.abs(n).sum() <= box.reflections]
    orders = np.array(wanted, np.intp).reshape(-1, 3)
    low, high = np.array(box.min_m), np.array(box.max_m)
    centre = (low + high) / 2
    flips = (1 - 2 * (orders % 2))[:, None]
    places = centre + orders[:, None] * (high - low) + flips * (element_positions(array) - centre)
    forward, leftward = (flips * axes for axes in element_axes(array))
    seen = np.ones(len(orders), bool)
    if array.pattern == "cosine" and array.pattern_exponent >= 1:  # 60 dB down behind.
        farthest = np.where(forward > 0, high, low)
        seen = (((farthest - places) * forward).sum(axis=2) > 0).any(axis=1)
    return orders[seen], places[seen], forward[seen], leftward[seen]


def _reflection(
    box: Box, array: AntennaArray, is_horizontal: bool, orders: Ints, directions: Floats
) -> Complexes:
    """(K,) what the surfaces leave of the co-polar field, for orders and directions (3, K).

    The true sequence of the surfaces varies from place to place. By reciprocity it matters only
    from the third reflection on, and little there, so they are taken axis by axis.
    """
    x, y, z = directions
    level = np.hypot(x, y)
    # Each axis as the ray sees it, in the vertical and the horizontal polarisation.
    normals = np.array([[z * x, -y], [z * y, x], [-level, 0 * z]])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    polarisation = int(is_horizontal)
    field: Any = np.eye(2)[polarisation][:, None]
    for axis in (0, 2, 1):
        order = orders[axis]
        normal = normals[axis]
        perpendicular, parallel = np.ones((2, len(order)), complex)
        for slab, towards in zip(box.surfaces(axis), (-1, 1), strict=True):
            hits = (np.abs(order) + (order * towards > 0)) // 2
            hit = hits > 0
            te, tm = slab_reflection(slab, array, directions[axis][hit])
            perpendicular[hit] *= te ** hits[hit]
            parallel[hit] *= (-tm) ** hits[hit]
        in_plane = normal * (normal * field).sum(axis=0)
        field = parallel * in_plane + perpendicular * (field - in_plane)
    # A floor's image of a vertical antenna is upside down; a wall turns a horizontal one round.
    mirrorings = orders[0] + orders[1] if polarisation else orders[2]
    return np.asarray(field[polarisation] * (1 - 2 * (mirrorings % 2)))


def slab_reflection(
    slab: Slab, array: AntennaArray, cos_incidence: Floats
) -> tuple[Complexes, Complexes]:
    """The TE and TM coefficients of ITU-R P.2040's single layer. Metal has −1 and +1."""
    permittivity = slab.complex_permittivity(array.frequency_mhz)
    inner = np.sqrt(permittivity - 1 + cos_incidence**2)
    round_trip = np.exp(-4j * np.pi * slab.thickness_m / array.wavelength_m * inner)
    te, tm = ((c - inner) / (c + inner) for c in (cos_incidence, permittivity * cos_incidence))
    te, tm = (face * (1 - round_trip) / (1 - face**2 * round_trip) for face in (te, tm))
    return te, tm


def coupling_matrix(array: AntennaArray, coupling_db: float | None) -> Complexes:
    """(M, M) what each element radiates of each one's weight.

    The nearest pair has `coupling_db`. The others fall as 1/distance, all with the phase of a
    dipole's far field.
    """
    identity = np.eye(array.elements, dtype=complex)
    if coupling_db is None or array.elements == 1:
        return identity
    places = element_positions(array)
    apart_m = np.linalg.norm(places[:, None] - places, axis=2)
    delay = np.exp(-2j * np.pi * apart_m / array.wavelength_m)
    np.fill_diagonal(apart_m, np.inf)
    return np.asarray(identity - 1j * 10 ** (coupling_db / 20) * apart_m.min() / apart_m * delay)
