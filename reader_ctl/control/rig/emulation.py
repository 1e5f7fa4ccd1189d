"""What `emulate` asks of an emulator.

An emulator is a function from an `Emulation` to a context manager. Entering it starts the
virtual devices on loopback and gives the tables of a rig file for them; leaving it stops them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from reader_ctl.codebooks.codebook import Codebook
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.tags import Tag


@dataclass(frozen=True)
class Emulation:
    """An emulator refuses an option that means nothing to it.

    Attributes:
        room: The keys of a simulator's `room` table, not yet validated.
        faults: Faults to inject, as the user wrote them.
        unsynced: The SDR's chips take a new phase at each retune.
        comm: An analog rig also has an SDR for the communication beams.
        ports: The reader has no board; each of these codewords is what one antenna port radiates.
        bench: What was given of the SDR's bench, such as `isolation_db` and `phase_noise_deg`.
        folder: Where relative paths in `room` start.
    """

    scenario: Scenario
    tags: tuple[Tag, ...]
    seed: int = 0
    room: Mapping[str, Any] = field(default_factory=dict)
    faults: tuple[str, ...] = ()
    unsynced: bool = False
    comm: bool = False
    ports: Codebook | None = None
    bench: Mapping[str, Any] = field(default_factory=dict)
    folder: Path = Path()
