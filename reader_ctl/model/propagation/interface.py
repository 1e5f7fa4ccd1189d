"""What every channel model provides."""

from abc import ABC, abstractmethod
from typing import ClassVar

from reader_ctl.model.geometry import user_points
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Complexes, Floats


class Propagation(ABC):
    """A subclass in any module of this package serves the values of `channel.model` it names.

    Attributes:
        names: Those values.
        not_covered: Says of a point why the model has no channel for it.
    """

    names: ClassVar[tuple[str, ...]]
    not_covered: ClassVar[str] = ""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario

    @abstractmethod
    def channels(self, points: Floats) -> Complexes:
        """(P, M) to a matched antenna at each point (P, 3), element gain and coupling included."""

    def dipole_channels(self, points: Floats, axes: Floats) -> Complexes:
        """The same to half-wave dipoles along unit `axes` (P, 3), if the model knows of those."""
        return self.channels(points)

    def user_channels(self) -> Complexes:
        """(U, M)."""
        return self.channels(user_points(self.scenario))

    def nearest_covered(self, points: Floats) -> Floats:
        """For each point (P, 3), the nearest at which the model holds."""
        return points
