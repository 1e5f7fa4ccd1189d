"""A box room by the image method, with polarisation and each surface as a slab.

Each path is unfolded into a straight ray from a mirror image of its element. What the surfaces
do to it then depends only on the image and on the ray's direction, so it is tabulated.
"""

from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reader_ctl.model.box import Box, Slab
from reader_ctl.model.geometry import element_axes, element_positions, pattern_gain
from reader_ctl.model.propagation.free_space import line_of_sight
from reader_ctl.model.propagation.interface import Propagation
from reader_ctl.model.scenario import Array, Scenario
from reader_ctl.model.units import Complexes, Floats, Ints

_CELLS = 256  # Along each side of an octant of directions: a ray is rounded by about 0.1°.
_PATHS_PER_BLOCK = 32_000  # Keeps the working arrays in the processor's cache.


class BoxRoom(Propagation):
    """Beyond the walls it gives the line of sight alone, so that a map may overlap them."""

    names = ("room",)
    not_covered = "is outside the room"

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        assert scenario.channel.room
        self._box, self._array = scenario.channel.room, scenario.array
        self._coupling = coupling_matrix(self._array, self._box.coupling_db)
        orders, *vectors = _images(self._box, self._array)
        self._orders = orders
        # One row for each image and element, in single precision.
        self._sources, self._forward, self._leftward = (
            v.reshape(-1, 3).astype(np.float32) for v in vectors
        )
        first_cells = np.arange(len(orders), dtype=np.float32) * _CELLS
        self._first_row = np.repeat(first_cells, self._array.elements)[:, None]
        # Zero marks a cell that no ray has needed yet.
        self._table = np.zeros(len(orders) * _CELLS**2, np.complex64)

    def channels(self, points: Floats) -> Complexes:
        field = line_of_sight(self._array, points)
        inside = np.flatnonzero(self._box.contains(points) & bool(len(self._orders)))
        block = max(_PATHS_PER_BLOCK // max(len(self._sources), 1), 16)
        for start in range(0, len(inside), block):
            rows = inside[start : start + block]
            field[rows] += self._reflected(points[rows].T.astype(np.float32)).T
        return np.asarray(field @ self._coupling)

    def nearest_covered(self, points: Floats) -> Floats:
        return np.clip(points, self._box.min_m, self._box.max_m)

    def _reflected(self, points: NDArray[np.float32]) -> NDArray[np.complex64]:
        """(M, P) summed over the images, for points (3, P)."""
        wavenumber = 2 * np.pi / self._array.wavelength_m
        x, y, z = (np.abs(points[axis] - self._sources[:, axis, None]) for axis in range(3))
        distance_m = np.maximum(np.sqrt(x * x + y * y + z * z), np.float32(0.5 / wavenumber))
        forward, leftward = (
            (axes @ points - (axes * self._sources).sum(axis=1, keepdims=True)) / distance_m
            for axes in (self._forward, self._leftward)
        )
        amplitude = np.sqrt(pattern_gain(self._array, forward, leftward))
        phase = distance_m * np.float32(-wavenumber)
        amplitude /= -2 * phase
        rays = np.empty(phase.shape, np.complex64)
        rays.real, rays.imag = amplitude * np.cos(phase), amplitude * np.sin(phase)

        scale = (_CELLS - 1) / (x + y + z + 1e-9)
        cells = (self._first_row + np.rint(z * scale)).astype(np.intp) * _CELLS
        cells += np.rint(y * scale).astype(np.intp)
        rays *= self._looked_up(cells)
        return np.asarray(rays.reshape(len(self._orders), self._array.elements, -1).sum(axis=0))

    def _looked_up(self, cells: Ints) -> NDArray[np.complex64]:
        found = self._table.take(cells)
        if not found.view(np.int64).all():
            new = np.unique(cells[found == 0])
            image, z, y = np.unravel_index(new, (len(self._orders), _CELLS, _CELLS))
            directions = np.stack([_CELLS - 1 - y - z, y, z]).clip(1e-3)
            directions /= np.linalg.norm(directions, axis=0)
            factors = _reflection(self._box, self._array, self._orders[image].T, directions)
            self._table[new] = np.where(np.abs(factors) < 1e-12, 1e-12, factors)
            found = self._table.take(cells)
        return found


def _images(box: Box, array: Array) -> tuple[Ints, Floats, Floats, Floats]:
    """The images' orders (I, 3), and their elements' places, boresights and left axes (I, M, 3).

    An order counts the reflections across one axis, and is positive beyond the upper surface.
    """
    span = range(-box.reflections, box.reflections + 1)
    wanted = [n for n in product(span, repeat=3) if 0 < np.abs(n).sum() <= box.reflections]
    orders = np.array(wanted, np.intp).reshape(-1, 3)
    low, high = np.array(box.min_m), np.array(box.max_m)
    centre, flips = (low + high) / 2, (1 - 2 * (orders % 2))[:, None]
    places = centre + orders[:, None] * (high - low) + flips * (element_positions(array) - centre)
    forward, leftward = (flips * axes for axes in element_axes(array))
    seen = np.ones(len(orders), bool)
    if array.pattern == "cosine" and array.pattern_exponent >= 1:  # 60 dB down behind.
        farthest = np.where(forward > 0, high, low)
        seen = (((farthest - places) * forward).sum(axis=2) > 0).any(axis=1)
    return orders[seen], places[seen], forward[seen], leftward[seen]


def _reflection(box: Box, array: Array, orders: Ints, directions: Floats) -> Complexes:
    """(K,) what the surfaces leave of the co-polar field, for orders and directions (3, K).

    The true sequence of the surfaces varies from place to place. By reciprocity it matters only
    from the third reflection on, and little there, so they are taken axis by axis.
    """
    x, y, z = directions
    level = np.hypot(x, y)
    # Each axis as the ray sees it, in the vertical and the horizontal polarisation.
    normals = np.array([[z * x, -y], [z * y, x], [-level, 0 * z]])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    polarisation = int(box.polarisation == "horizontal")
    field: Any = np.eye(2)[polarisation][:, None]
    for axis in (0, 2, 1):
        order, normal = orders[axis], normals[axis]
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


def slab_reflection(slab: Slab, array: Array, cos_incidence: Floats) -> tuple[Complexes, Complexes]:
    """The TE and TM coefficients of ITU-R P.2040's single layer. Metal has −1 and +1."""
    permittivity = slab.complex_permittivity(array.frequency_mhz)
    inner = np.sqrt(permittivity - 1 + cos_incidence**2)
    round_trip = np.exp(-4j * np.pi * slab.thickness_m / array.wavelength_m * inner)
    te, tm = ((c - inner) / (c + inner) for c in (cos_incidence, permittivity * cos_incidence))
    te, tm = (face * (1 - round_trip) / (1 - face**2 * round_trip) for face in (te, tm))
    return te, tm


def coupling_matrix(array: Array, coupling_db: float | None) -> Complexes:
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
