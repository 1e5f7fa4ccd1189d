"""A script as the envelope of one burst, and what the capture of that burst holds."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from reader_ctl.gen2.backscatter import ReplyFormat
from reader_ctl.gen2.commands import Query, QueryRep
from reader_ctl.gen2.discovery import Heard
from reader_ctl.gen2.inventory import POWER_UP_S
from reader_ctl.gen2.leakage import TAP_REACH, cancel
from reader_ctl.gen2.link import Link
from reader_ctl.gen2.noise import Noise, rails
from reader_ctl.gen2.pie import modulate, rising_edges_s
from reader_ctl.gen2.polling import Poller, Script
from reader_ctl.gen2.receiver import RN16_BITS, Detection, Receiver, Reply
from reader_ctl.gen2.waveform import NdArray
from reader_ctl.model.frame import FRAME_S
from reader_ctl_drivers.sdr.alignment import place
from reader_ctl_drivers.sdr.leakage_checks import dead_transmitters, noise_powers
from reader_ctl_drivers.sdr.radio import MARGIN_S

_SETTLE_S = 0.3e-3
"""After the ramp, for the amplifiers and filters."""
_QUIET_S = 2e-3
_QUIET_CYCLES = 500
"""The noise is measured over the longer of these, which gives it to a few per cent."""
_LONGEST_BURST_S = 0.1
"""Muting waits for the burst on the air, and a longer one would save under 3% of the time."""
_DMA_SAMPLES = 8
_SELECT_TAIL_BITS = 24
"""With its CRC, the end of a Select tells its poll from the others."""
_END_MARK = QueryRep(session=3)
"""No tag acts on it. It shows that no sample was dropped from the last reply."""
_BROKEN_QUIET = 4
"""In power over the quietest segment: the bare carrier must have lost samples."""
_STRONG = 2.5
"""Times the strength of a reply that can just be read."""
_SIGNATURE_TOLERANCE = 0.2
"""Of a reply's amplitude. One tag's replies differ by far less, unless something has moved."""


@dataclass(frozen=True, eq=False)
class Schedule:
    """One burst, in samples.

    Attributes:
        envelope: It starts with bare carrier.
        quiet: Where each segment of that carrier starts. Each is as long as a reply's window.
        windows: Where the window for the reply to each Query starts.
        commands: The first command, those just before each window, and the end mark.
    """

    envelope: NdArray
    quiet: NdArray
    windows: NdArray
    commands: list[slice]


class Signature(NamedTuple):
    """A reply's spatial signature (M,), and the leaked carrier that is its phase reference."""

    amplitudes: NdArray
    carrier: NdArray


@dataclass(frozen=True, eq=False)
class Slot:
    """What followed one Query.

    Attributes:
        window, carrier: (M, samples) without leakage, and (M,) the carrier that it had.
        drift: The synthesizers' turn since the bare carrier, by which both have been divided.
        users: (U, samples) what was sent beside the carrier, as uncorrelated signals of unit power.
        earlier: The slots before it in its capture, with None for those that lost samples.
    """

    time_s: float
    window: NdArray
    carrier: NdArray
    drift: complex
    users: NdArray
    detection: Detection
    heard: Heard
    earlier: tuple["Slot | None", ...]
    receiver: Receiver

    @cached_property
    def reply(self) -> Reply | None:
        """If it can be decoded, as neither a collision nor a steady line can."""
        if not self.heard:
            return None
        reply = self.receiver.decode(self.window, self.detection, RN16_BITS, self.users)
        return reply if reply.clean else None

    @property
    def signature(self) -> Signature | None:
        return Signature(self.reply.amplitudes, self.carrier) if self.reply else None

    def matches(self, others: list[Signature]) -> NdArray:
        """Which of these spatial signatures its reply has, within the noise and up to a sign."""
        if not (self.reply and others):
            return np.zeros(len(others), bool)
        amplitudes, carriers = map(np.array, zip(*others, strict=True))
        turns = np.exp(1j * np.angle(carriers.conj() @ self.carrier))
        whitener = self.detection.noise.whitener
        own = whitener @ rails(self.reply.amplitudes[:, None])
        theirs = whitener @ rails(amplitudes.T * turns)
        apart = np.minimum(*(np.linalg.norm(own + sign * theirs, axis=0) for sign in (1, -1)))
        noise = math.sqrt(len(own) / self.window.shape[1])
        return np.asarray(apart < _SIGNATURE_TOLERANCE * np.linalg.norm(own) + 2 * noise)

    def has_signature_of(self, other: "Slot | None") -> bool:
        return bool(other and other.signature and self.matches([other.signature])[0])


class Interrogator:
    """Makes bursts of whole frames, at most `max_samples` long, and finds the slots in captures.

    Attributes:
        lead_s: The bare carrier that each burst starts with.
        margin: The samples that a capture has before its burst.
    """

    def __init__(self, link: Link, rate_hz: int, max_samples: int) -> None:
        self.rate_hz = rate_hz
        self.receiver = Receiver(ReplyFormat.of(link), rate_hz)
        self.margin = round(MARGIN_S * rate_hz)
        self._unit = math.lcm(_DMA_SAMPLES, round(FRAME_S * rate_hz))
        self._max_samples = max_samples // self._unit * self._unit
        self._window = self.receiver.window_samples(RN16_BITS)
        # The bare carrier wakes the tags, and shows the noise that a reply must stand out from.
        quiet_s = max(POWER_UP_S, _QUIET_S, _QUIET_CYCLES / link.blf_hz)
        self._quiet_segments = math.ceil(quiet_s * rate_hz / self._window)
        self._settle = round(_SETTLE_S * rate_hz)
        self._gap = round(link.t4_s * rate_hz)
        self._lead = self._settle + self._quiet_segments * self._window + self._gap
        self.lead_s = self._lead / rate_hz
        command_s = link.command_s(22, query=True) + link.command_s(_SELECT_TAIL_BITS) + link.t4_s
        self._command = int(command_s * rate_hz)
        self._end_s = Poller(link, math.inf).slot_s(_END_MARK)
        longest_s = self._max_samples / rate_hz - self.lead_s - self._end_s
        # A slow link needs more than the usual length for even a few polls.
        usual_s = max(_LONGEST_BURST_S, 25 * self.lead_s)
        self.poller = Poller(link, min(longest_s, usual_s) - 1 / rate_hz)

    def burst_s(self, script: Script) -> float:
        return self._length(script) / self.rate_hz

    def _length(self, script: Script, delay: int = 0) -> int:
        used = self._lead + delay + (self.poller.script_s(script) + self._end_s) * self.rate_hz
        return math.ceil(used / self._unit) * self._unit

    def schedule(self, script: Script, delay_s: float = 0.0) -> Schedule:
        """`delay_s` lengthens the bare carrier, as far as a burst has room."""
        link = self.poller.link
        rate_hz = self.rate_hz
        delay = min(round(delay_s * rate_hz), self._max_samples - self._length(script))
        commands = (*script, _END_MARK)
        first = self._lead + delay
        starts_s = np.cumsum([first / rate_hz, *map(self.poller.slot_s, script)]).tolist()
        timed = list(zip(starts_s, commands, strict=True))
        ends_s = [at + rising_edges_s(link, c)[-1] for at, c in timed if isinstance(c, Query)]
        windows = np.rint((np.array(ends_s) + self.receiver.delay_s) * rate_hz).astype(int)
        end = int((starts_s[-1] + self._end_s) * rate_hz)
        free = [first - self._gap, *(windows + self._window).tolist()]
        spans = [slice(free[0], min(free[0] + self._command, int(windows[0])))]
        for since, until in zip(free, [*windows.tolist(), end], strict=True):
            spans.append(slice(max(since, until - self._command), until))
        return Schedule(
            envelope=modulate(link, timed, rate_hz, self._length(script, delay)),
            quiet=self._settle + delay + self._window * np.arange(self._quiet_segments),
            windows=windows,
            commands=spans,
        )

    def slots(
        self, schedule: Schedule, sent: NdArray, capture: NdArray, users: int, start_s: float = 0
    ) -> list[Slot | None]:
        """One for each Query, or None where samples were dropped."""
        found: list[Slot | None] = [None] * len(schedule.windows)
        noise_floor = noise_powers(capture, self.rate_hz)
        lead_offset, *offsets = place(sent, capture, schedule.commands, self.margin, noise_floor)
        whole = {
            query: offset
            for query, offset in enumerate(offsets[:-1])
            if offset is not None and offset == offsets[query + 1]
        }
        if lead_offset is None or lead_offset + schedule.quiet[0] < 0 or not whole:
            return found
        quiet = len(schedule.quiet)
        starts = [*schedule.quiet, *schedule.windows[list(whole)]]
        places = np.add(starts, [lead_offset] * quiet + list(whole.values()))
        segments = np.stack([sent[:, n - TAP_REACH : n + self._window + TAP_REACH] for n in starts])
        cancelled = cancel(segments, np.stack([capture[:, n : n + self._window] for n in places]))
        if cancelled.powers[:quiet].max() > _BROKEN_QUIET * cancelled.powers.min() + 1e-12:
            return found
        noise = Noise.measured(
            np.hstack(list(cancelled.rest[:quiet])), self.poller.link.blf_hz, self.rate_hz
        )
        receiver = self.receiver
        beside = _principal_signals(segments[..., TAP_REACH:-TAP_REACH], users)
        detections = receiver.find(cancelled.rest[quiet:], noise)
        for n, (query, detection) in enumerate(zip(whole, detections, strict=True), quiet):
            found[query] = Slot(
                time_s=start_s + schedule.windows[query] / self.rate_hz,
                window=cancelled.rest[n],
                carrier=cancelled.carriers[n],
                drift=cancelled.drifts[n],
                users=beside[n],
                detection=detection,
                heard=self._heard(detection, len(capture)),
                earlier=tuple(found[:query]),
                receiver=receiver,
            )
        return found

    def dead_transmitters(self, schedule: Schedule, sent: NdArray, capture: NdArray) -> list[int]:
        """As far as the bare carrier shows them."""
        noise_floor = noise_powers(capture, self.rate_hz)
        (offset,) = place(sent, capture, schedule.commands[:1], self.margin, noise_floor)
        start = schedule.quiet[0]
        stop = schedule.quiet[-1] + self._window
        if offset is None or start + offset < 0:
            return []
        return dead_transmitters(sent[:, start:stop], capture[:, start + offset : stop + offset])

    def _heard(self, detection: Detection, elements: int) -> Heard:
        if detection.strength <= self.receiver.threshold(elements):
            return Heard.NOTHING
        is_strong = detection.strength > _STRONG * self.receiver.readable_strength
        return Heard.STRONG if is_strong else Heard.FAINT


def _principal_signals(segments: NdArray, count: int) -> NdArray:
    """The `count` strongest of what (S, M, n) hold beside their carrier, at unit power."""
    varying = segments - segments.mean(axis=2, keepdims=True)
    covariance = (varying @ varying.conj().swapaxes(1, 2)).mean(axis=0) / segments.shape[2]
    powers, directions = np.linalg.eigh(covariance)
    kept = [n for n in np.argsort(-powers)[:count] if powers[n] > 1e-4 * powers[-1] + 1e-12]
    return np.asarray((directions[:, kept] / np.sqrt(powers[kept])).conj().T @ varying)
