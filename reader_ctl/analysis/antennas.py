"""The antennas as a run used them: one array, or separate antennas on a reader's ports."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from reader_ctl.model.beams import Beams
from reader_ctl.model.geometry import element_axes, element_positions
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Floats, Ints

_COMPACT_SHARE = 0.2  # Of the region's range. Wider apart, elements see a tag at other angles.
_FACING_FORWARD = 0.7  # The cosine of 45°.


@dataclass(frozen=True, eq=False)
class Antennas:
    """Which antenna each codeword used.

    Attributes:
        positions_m: (M, 3).
        elements: (N,) the element of each codeword, if each has a separate antenna to itself.
        ports: The reader's port for each codeword; empty unless the front end was those ports.
        is_compact: The elements are at the origin and face along +x, so that a tag has one range
            and one angle.
    """

    positions_m: Floats
    elements: Ints | None
    ports: list[int]
    is_compact: bool

    @classmethod
    def of(cls, scenario: Scenario, beams: Beams, ports: Sequence[int]) -> Self:
        array = scenario.array
        positions_m = element_positions(array)
        radius_m = np.linalg.norm(positions_m, axis=1).max()
        near = array.positions_m is None or radius_m <= _COMPACT_SHARE * scenario.region.max_range_m
        facing_forward = (element_axes(array)[0][:, 0] > _FACING_FORWARD).all()
        driven = beams.sensing != 0
        return cls(
            positions_m,
            elements=driven.argmax(axis=1) if (driven.sum(axis=1) <= 1).all() else None,
            ports=list(ports) if len(ports) == len(beams) else [],
            is_compact=bool(near and facing_forward),
        )

    def port_of(self, element: int) -> int | None:
        """The reader's port that feeds this element alone, if there is one."""
        if self.elements is None or not self.ports or element not in self.elements:
            return None
        return self.ports[int(np.argmax(self.elements == element))]

    def name(self, element: int) -> str:
        port = self.port_of(element)
        return f"element {element}" if port is None else f"port {port}"

    def range_m(self, xyz_m: Floats, codewords: Ints, order: Ints | slice = slice(None)) -> Floats:
        """The distance to each point from its codeword's antenna, or from the array's centre.

        `order` is the element that each cable goes to.
        """
        positions_m = self.positions_m[order]
        if self.elements is None:
            start_m = positions_m.mean(axis=0)
        else:
            start_m = positions_m[self.elements[codewords]]
        return np.asarray(np.linalg.norm(xyz_m - start_m, axis=1))
