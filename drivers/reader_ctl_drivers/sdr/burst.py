"""A script as one period of a looping waveform, and what a capture of that loop holds."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.fft import next_fast_len

from reader_ctl.gen2.backscatter import ReplyFormat
from reader_ctl.gen2.commands import Query
from reader_ctl.gen2.discovery import Heard
from reader_ctl.gen2.inventory import POWER_UP_S
from reader_ctl.gen2.link import Link
from reader_ctl.gen2.pie import modulate, rising_edges_s
from reader_ctl.gen2.polling import Poller, Script
from reader_ctl.gen2.receiver import RN16_BITS, Detection, Receiver, Reply
from reader_ctl.gen2.waveform import Array
from reader_ctl_drivers.sdr.alignment import Stretch, align
from reader_ctl_drivers.sdr.leakage import Leakage
from reader_ctl_drivers.sdr.tones import SPACING_HZ

_QUIET_CYCLES = 500
_QUIET_PERIODS = 20
_SETTLE_S = 0.5e-3
_DMA_SAMPLES = 8
"""Lengths are multiples of this, and of the tones' period."""
_USUAL_EPC = "F" * 32
_SELECT_TAIL_BITS = 24
"""With its CRC, the end of a Select tells its poll from the others."""
_STRONG = 2.5
"""Times the strength of a reply that can just be read."""


@dataclass(frozen=True, eq=False)
class Burst:
    """`envelope` starts with bare carrier. `windows` are where the replies to its Queries start,
    and `listening` marks all the samples that they may take.
    """

    envelope: Array
    windows: Array
    listening: Array
    capture_samples: int


@dataclass(frozen=True, eq=False)
class Slot:
    """What followed one Query.

    Attributes:
        window, carrier: (M, samples) without leakage, and (M,) the carrier that it had.
        drift: The synthesizers' turn since the bare carrier, by which both have been divided.
        before: The slot before it on the air, if the capture holds all from there to here.
    """

    time_s: float
    window: Array
    carrier: Array
    drift: complex
    detection: Detection
    heard: Heard
    before: "Slot | None"
    receiver: Receiver

    @cached_property
    def reply(self) -> Reply | None:
        """If it can be decoded, as neither a collision nor a steady line can."""
        if not self.heard:
            return None
        reply = self.receiver.decode(self.window, self.detection, RN16_BITS)
        return reply if reply.clean else None


class Interrogator:
    """Makes bursts whose captures take at most `max_samples`, and finds the slots in those."""

    def __init__(self, link: Link, rate_hz: int, tones_hz: Sequence[int], max_samples: int) -> None:
        self.rate_hz, self.tones_hz, self._max_samples = rate_hz, tuple(tones_hz), max_samples
        self.receiver = Receiver(ReplyFormat.of(link), rate_hz, tones_hz)
        self._period = rate_hz // SPACING_HZ
        self._unit = math.lcm(_DMA_SAMPLES, self._period)
        self._window = self.receiver.window_samples(RN16_BITS)
        self._settle = int(_SETTLE_S * rate_hz)
        # The bare carrier wakes the tags, and shows the noise that a reply must stand out from.
        quiet_s = max(POWER_UP_S, _QUIET_CYCLES / link.blf_hz, _QUIET_PERIODS / SPACING_HZ)
        self._quiet = round(quiet_s * SPACING_HZ) * self._period
        self._lead = self._quiet + self._settle
        command_s = link.command_s(22, query=True) + link.command_s(_SELECT_TAIL_BITS) + link.t4_s
        self._preceding = int(command_s * rate_hz)
        # A capture may start anywhere. It must hold each slot together with the one before it,
        # and the bare carrier together with the commands on both sides.
        unlimited = Poller(link, math.inf)
        poll = int(unlimited.script_s(unlimited.poll(_USUAL_EPC)) * rate_hz)
        least = self._lead + self._preceding + self._window + self._settle
        self._extra = least + max(poll - self._lead, 0) + self._settle
        # Where buffers are short, polls that lack the slot before them are left to be repeated.
        longest, units = max_samples - min(self._extra, max(least, max_samples // 4)), 1
        while (more := next_fast_len(units + 1)) * self._unit <= longest:
            units = more
        self.poller = Poller(link, (units * self._unit - self._lead - 1) / rate_hz)

    def burst(self, script: Script) -> Burst:
        link, rate_hz = self.poller.link, self.rate_hz
        starts_s = np.cumsum([self._lead / rate_hz, *map(self.poller.slot_s, script)])
        timed = list(zip(starts_s.tolist(), script, strict=False))
        ends_s = [at + rising_edges_s(link, c)[-1] for at, c in timed if isinstance(c, Query)]
        windows = np.rint((np.array(ends_s) + self.receiver.delay_s) * rate_hz).astype(int)
        used = starts_s[-1] * rate_hz
        length = next_fast_len(math.ceil(used / self._unit)) * self._unit
        captured = min(2 * length - int(used) + self._extra, self._max_samples)
        envelope = modulate(link, timed, rate_hz, length)
        listening = np.zeros(length, bool)
        listening[windows[:, None] + np.arange(self._window)] = True
        return Burst(envelope, windows, listening, captured // self._unit * self._unit)

    def ample_samples(self, burst: Burst) -> int:
        """For a capture that holds all of the burst on one side of a break, if buffers allow."""
        return min(2 * burst.capture_samples, self._max_samples // self._unit * self._unit)

    def slots(self, burst: Burst, capture: Array, start_s: float = 0) -> list[Slot | None]:
        """One for each Query, or None where samples were dropped."""
        found: list[Slot | None] = [None] * len(burst.windows)
        stretches = align(burst.envelope, burst.listening, capture, self._period, self._settle)
        if (quiet := self._quiet_part(burst, capture, stretches)) is None:
            return found
        leakage = Leakage.measured(quiet, self._period, self.poller.link.blf_hz, self.rate_hz)
        for stretch in stretches:
            for query, slot in self._slots_in(burst, capture, start_s, stretch, leakage):
                if (earlier := found[query]) is None or earlier.before is None:
                    found[query] = slot
        return found

    def _quiet_part(self, burst: Burst, capture: Array, stretches: list[Stretch]) -> Array | None:
        """Bare carrier, from the start of a period of the tones."""
        start = np.array([self._settle // 2 // self._period * self._period])
        for stretch in stretches:
            for _, at in stretch.find(start, len(burst.envelope), 0, self._quiet):
                return capture[:, at : at + self._quiet]
        return None

    def _slots_in(
        self, burst: Burst, capture: Array, start_s: float, stretch: Stretch, leakage: Leakage
    ) -> Iterator[tuple[int, Slot]]:
        places = stretch.find(burst.windows, len(burst.envelope), self._preceding, self._window)
        if not places:
            return
        receiver, slot = self.receiver, None
        windows = np.stack([capture[:, at : at + self._window] for _, at in places])
        carriers = windows.mean(axis=2)
        windows, drifts = leakage.cancel(windows, burst.windows[[query for query, _ in places]])
        windows = receiver.without_carrier(windows)
        levels = receiver.threshold(len(capture)), _STRONG * receiver.readable_strength
        for n, detection in enumerate(receiver.find(windows, leakage.noise)):
            query, at = places[n]
            slot = Slot(
                time_s=start_s + at / self.rate_hz,
                window=windows[n],
                carrier=carriers[n] / drifts[n],
                drift=drifts[n],
                detection=detection,
                heard=Heard(sum(detection.strength > level for level in levels)),
                before=slot,
                receiver=receiver,
            )
            yield query, slot
