"""What a driver implements to take part in `selftest`, and what it is given.

Measuring and judging are apart, so that the judgement can be repeated from a bundle alone.
"""

import logging
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from reader_ctl.control.devices import Context
from reader_ctl.model.beams import Beams
from reader_ctl.model.tags import Tag
from reader_ctl.model.units import watts

if TYPE_CHECKING:
    from reader_ctl.control.rig.interface import Rig

wire_log = logging.getLogger("reader_ctl_wire")
"""Log each call or message exchanged with a device here, at DEBUG. Only `selftest` listens."""
wire_log.propagate = False
wire_log.setLevel(logging.INFO)


@dataclass
class Evidence:
    """What was measured of one device. Fill it in as you go: a failure keeps what is there.

    Attributes:
        values: JSON values. What isn't finite is stored as null.
        samples: Short numeric arrays. A bundle has room for 14 MB of them.
    """

    values: dict[str, Any] = field(default_factory=dict)
    samples: dict[str, NDArray[Any]] = field(default_factory=dict)


@dataclass(frozen=True)
class Fault:
    """`kind` is a name with underscores. `message` gives the figure, the cause and the remedy."""

    kind: str
    message: str
    element: int | None = None


@dataclass(frozen=True)
class Plot:
    """`series` holds the (x, y) of each curve by its label, drawn as lines or as `points`."""

    title: str
    x_label: str
    y_label: str
    series: Mapping[str, tuple[Any, Any]]
    points: bool = False


@dataclass(frozen=True)
class Verdict:
    """What the evidence shows.

    Attributes:
        figures: JSON values by names that end in their unit.
        settings: Proposed keys for the device's table in the rig file.
        notes: Sentences on what is no fault, or could not be tested.
    """

    faults: Sequence[Fault] = ()
    figures: Mapping[str, Any] = field(default_factory=dict)
    settings: Mapping[str, Any] = field(default_factory=dict)
    notes: Sequence[str] = ()
    plots: Sequence[Plot] = ()


@dataclass(frozen=True)
class Bench:
    """An open rig that may transmit. It enforces the limits, so transmit only through it.

    Attributes:
        context: For `rig.prepare`, which has not been called.
    """

    rig: "Rig"
    context: Context

    @property
    def frequency_hz(self) -> float:
        return self.context.scenario.array.frequency_mhz * 1e6

    @property
    def without_search(self) -> Context:
        """It lists one made-up tag, so that a reader that would search for others doesn't."""
        return replace(self.context, tags=(Tag("0" * 24),))

    def carriers(self, back_off_db: float) -> Beams:
        """A codeword for each element alone, this far under its share of the scenario's power."""
        scenario = self.context.scenario
        elements = scenario.array.elements
        no_users = np.zeros((elements, len(scenario.users), elements), complex)
        power_w = watts(scenario.array.power_dbm - back_off_db) / elements
        return Beams(np.eye(elements, dtype=complex), no_users).scaled(power_w)


class BenchTested(ABC):
    """A further role for a `Device`. A reader without it gets a few dwells as its test."""

    @abstractmethod
    def measure_bench(self, bench: Bench, evidence: Evidence) -> None:
        """Measure, and draw no conclusion. The rig is muted afterwards, however this ends.

        Args:
            bench: The rig that this device is part of.
            evidence: Empty, to be filled.
        """

    @staticmethod
    @abstractmethod
    def judge_bench(evidence: Evidence) -> Verdict:
        """Find the faults, with no device at hand.

        Args:
            evidence: As read back from the bundle. It is partial if measuring was cut short.
        """
