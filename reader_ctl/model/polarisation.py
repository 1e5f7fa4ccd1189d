"""The direction of a ray's electric field, and what an antenna takes from it.

Vectors here have their three components first, (3, ...), so that each is contiguous.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from reader_ctl.model.array import Polarisation

Vectors = NDArray[Any]

JONES: dict[Polarisation, tuple[complex, complex]] = {
    "vertical": (1, 0),
    "horizontal": (0, 1),
    "rhcp": (0.5**0.5, -1j * 0.5**0.5),
    "lhcp": (0.5**0.5, 1j * 0.5**0.5),
}
"""The field's parts along θ and φ, with the hands as the IEEE defines them."""

_DIPOLE_GAIN = 1.643  # Of a half-wave dipole: 2.15 dBi.
_TINY = 1e-10


def radiated_field(
    polarisation: Polarisation, directions: Vectors, up: Vectors, handedness: Any = 1
) -> Vectors:
    """The unit field along unit `directions`, from an antenna whose own z axis is `up`.

    `handedness` is −1 for the mirror image of an antenna.
    """
    along_up = (directions * up).sum(axis=0)
    sine = np.sqrt(np.maximum(1 - along_up**2, _TINY))
    along_theta, along_phi = JONES[polarisation]
    field = (along_up * directions - up) * (along_theta / sine)
    if along_phi:
        field = field + np.cross(up, directions, axis=0) * (along_phi * handedness / sine)
    return np.asarray(field)


def dipole_amplitude(field: Vectors, directions: Vectors, axes: Vectors) -> Vectors:
    """What half-wave dipoles along unit `axes` take from a field, over an isotropic antenna."""
    cosine = (directions * axes).sum(axis=0)
    pattern = np.cos(np.pi / 2 * cosine) / np.maximum(1 - cosine**2, 1e-6)
    # The sign makes a vertical dipole agree with a matched tag.
    return np.asarray(-(_DIPOLE_GAIN**0.5) * pattern * (field * axes).sum(axis=0))
