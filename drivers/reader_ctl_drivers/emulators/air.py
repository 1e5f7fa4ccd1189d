"""Between an emulated reader's port and the tags: a board or fixed antennas, and the room."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from random import Random
from typing import NamedTuple

import numpy as np

from reader_ctl.gen2.inventory import Population, Target
from reader_ctl.gen2.link import Link
from reader_ctl.model.units import Complexes, watts
from reader_ctl_drivers.sim.room import Room

HOP_S = 0.2
BURST_S = 0.03
"""Five or six reads. An Impinj R420 in mode 1002 made 56 a second, in bursts 100 ms apart."""
_BOARD_PORT = 1
_REMEMBERED = 64
"""Of the carriers and the board's settings, for a receiver that is behind."""


class Reply(NamedTuple):
    """One reply that the reader decoded, at a monotonic time."""

    epc: bytes
    at_s: float
    rssi_dbm: float
    phase_deg: float
    channel_khz: int


@dataclass(frozen=True)
class Interrogation:
    """How a reader was told to interrogate. It takes a channel for each `HOP_S`.

    Attributes:
        prefix: The mask of a Select on the EPC, in hex.
        burst_period_s: If it reads in bursts, how far apart they start, on a clock of its own.
    """

    power_dbm: float
    channels_khz: Iterator[int]
    session: int = 0
    target: Target = "dual"
    q: int = 4
    link: Link = Link()  # noqa: RUF009
    antenna: int = 1
    prefix: str = ""
    burst_period_s: float = 0.0

    def stretch(self, start_s: float) -> tuple[bool, float]:
        """Whether it is reading at `start_s`, and until when at most that and its channel hold."""
        if not (period_s := self.burst_period_s):
            return True, start_s + HOP_S
        burst_start_s = period_s * math.floor(start_s / period_s + 1e-6)
        burst_end_s = burst_start_s + min(BURST_S, period_s / 2)
        if start_s < burst_end_s:
            return True, burst_end_s
        return False, min(burst_start_s + period_s, start_s + HOP_S)


class Air:
    """The board's thread writes the gains, and the reader's thread interrogates through them.

    Attributes:
        ports: Without a board, the fixed gains (M,) from each antenna port to the elements.
        comm: Gives the weights (U, M) that an SDR adds at the elements just now.
    """

    def __init__(self, room: Room, seed: int, ports: Mapping[int, Complexes] | None = None) -> None:
        self.room = room
        self.seed = seed
        self.ports = ports
        self.population = Population([4 * len(epc) for epc in room.epcs], Random(seed))
        self.segments = 0
        self.carrier: Carrier | None = None
        self._carriers: deque[Carrier] = deque(maxlen=_REMEMBERED)
        self._first_on_s = math.inf
        # An emulator may wait long for its client, so users move by the time since the run began.
        room.elapsed_s = lambda: max(time.monotonic() - self._first_on_s, 0)
        self._off = np.zeros(room.scenario.array.elements, complex)
        self._gains = deque([(-math.inf, self._off)], maxlen=_REMEMBERED)
        self.comm: Callable[[], Complexes] = lambda: np.zeros((0, len(self._off)), complex)

    def set_gains(self, gains: Complexes | None) -> None:
        """From the reader's port to each element; None while the board's switch is open."""
        self._gains.append((time.monotonic(), self._off if gains is None else gains))

    def has_antenna(self, port: int) -> bool:
        return port in (self.ports or [_BOARD_PORT])

    def gains_at(self, at_s: float, port: int = _BOARD_PORT) -> Complexes:
        if not self.has_antenna(port):
            return self._off
        if self.ports:
            return self.ports[port]
        history = reversed(self._gains.copy())
        return next((gains for since_s, gains in history if since_s <= at_s), self._off)

    def next_change_s(self, after_s: float) -> float:
        return next((at_s for at_s, _ in self._gains.copy() if at_s > after_s), math.inf)

    @property
    def board_is_open(self) -> bool:
        """Whether the board would pass a carrier to the antennas."""
        return bool(self._gains[-1][1].any())

    @property
    def reader_is_on(self) -> bool:
        carrier = self.carrier
        return carrier is not None and time.monotonic() < carrier.end_s

    def sensing(self, at_s: float) -> Complexes:
        """(M,) the weights that reader and board had on the air at this recent time."""
        for carrier in reversed(self._carriers.copy()):
            if carrier.start_s <= at_s < carrier.end_s:
                gains = self.gains_at(at_s, carrier.interrogation.antenna)
                return np.asarray(gains * math.sqrt(watts(carrier.interrogation.power_dbm)))
        return self._off

    def switch_on(self, interrogation: Interrogation, duration_s: float = math.inf) -> "Carrier":
        self.carrier = Carrier(self, interrogation, duration_s)
        self._carriers.append(self.carrier)
        self._first_on_s = min(self._first_on_s, self.carrier.start_s)
        return self.carrier


class Carrier:
    """A reader's transmission in real time. It reads through whatever the board is set to.

    It runs in segments, each ended by a hop, a burst, a change of the board, or the stop.
    """

    def __init__(self, air: Air, interrogation: Interrogation, duration_s: float) -> None:
        self.interrogation = interrogation
        self._air = air
        self.start_s = self._done_s = time.monotonic()
        self.end_s = self.start_s + duration_s
        self._segment: _Segment | None = None

    @property
    def due_s(self) -> float:
        """When `take` may next have something."""
        if self._segment is None:
            return self._done_s
        ahead = self._segment.replies
        return min(ahead[0].at_s if ahead else self._segment.latest_end_s, self.end_s)

    @property
    def is_over(self) -> bool:
        return self._done_s >= self.end_s

    def take(self) -> list[Reply]:
        """The replies since the last call."""
        now_s = time.monotonic()
        replies = []
        while not self.is_over:
            segment = self._segment = self._segment or _Segment(
                self._air, self.interrogation, self._done_s
            )
            end_s = min(segment.latest_end_s, self.end_s, self._air.next_change_s(self._done_s))
            while segment.replies and segment.replies[0].at_s <= min(now_s, end_s):
                replies.append(segment.replies.popleft())
            if now_s < end_s:
                break
            segment.finish(end_s)
            self._segment = None
            self._done_s = end_s
        return replies

    def stop(self) -> list[Reply]:
        self.end_s = min(self.end_s, time.monotonic())
        return self.take()


class _Segment:
    """Worked out ahead on a copy of the tags, as nobody knows yet when it will be cut off."""

    def __init__(self, air: Air, interrogation: Interrogation, start_s: float) -> None:
        self._air = air
        self._interrogation = interrogation
        self._start_s = start_s
        self._is_reading, self.latest_end_s = interrogation.stretch(start_s)
        self._number = air.segments = air.segments + 1
        room = air.room
        channel_khz = next(interrogation.channels_khz)
        gains = air.gains_at(start_s, interrogation.antenna)
        self._tags = room.illuminate(
            gains * math.sqrt(watts(interrogation.power_dbm)),
            air.comm(),
            channel_khz * 1e3,
            receive=gains,
            moment=self._number,
        )
        found = self._run(air.population.copy(), self.latest_end_s - start_s)
        rng = np.random.default_rng([air.seed, 5, self._number])
        rssi_dbm, phase_deg = room.measured(self._tags.reply[[tag for tag, _ in found]], rng)
        self.replies = deque(
            Reply(bytes.fromhex(room.epcs[tag]), at_s, rssi, phase, channel_khz)
            for (tag, at_s), rssi, phase in zip(
                found, rssi_dbm.tolist(), phase_deg.tolist(), strict=True
            )
        )

    def finish(self, end_s: float) -> None:
        if self._interrogation.session:  # Session 0 leaves nothing behind.
            self._run(self._air.population, end_s - self._start_s)

    def _run(self, population: Population, duration_s: float) -> list[tuple[int, float]]:
        if not self._is_reading:
            return []
        epcs = self._air.room.epcs
        prefix = self._interrogation.prefix
        readable = np.flatnonzero(self._tags.readable).tolist()
        return population.inventory(
            self._interrogation.link,
            self._start_s,
            duration_s,
            [tag for tag in readable if epcs[tag].startswith(prefix)],
            Random(f"{self._air.seed} {self._number}"),
            powered=np.flatnonzero(self._tags.powered).tolist(),
            session=self._interrogation.session,
            target=self._interrogation.target,
            mask_bits=4 * len(prefix),
            q=self._interrogation.q,
        )
