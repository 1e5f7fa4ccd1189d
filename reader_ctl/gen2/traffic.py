"""The Gen2 traffic in a recording, whoever the reader was."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from reader_ctl.gen2.backscatter import ReplyFormat
from reader_ctl.gen2.commands import Command, Query, parse
from reader_ctl.gen2.decoding.catalogue import NamedCommand, identify
from reader_ctl.gen2.decoding.dips import carrier_turns, find_commands
from reader_ctl.gen2.decoding.links import asked_for, guess
from reader_ctl.gen2.decoding.replies import SLOTS, UNANSWERED, DecodedReply, ReplyWindow, hear
from reader_ctl.gen2.decoding.roll_call import polled_epcs
from reader_ctl.gen2.pie import Frame
from reader_ctl.gen2.receiver import Reply
from reader_ctl.gen2.waveform import NdArray

_QUICK_FRAMES = 1000
_MOST_GUESSES, _MOST_OPENINGS = 40, 2
_LONGEST_SYMBOL_S = 250e-6
_SETTLING_S = 15e-6


@dataclass(frozen=True, eq=False)
class Exchange:
    """A command and what followed it.

    Attributes:
        named: None for a command that is damaged, or of a kind that is not decoded.
        heard: A clean reply. It is not complete if the next command cut in.
        epc: From a reply whose CRC is right, or from the mask of a poll that was answered.
    """

    frame: Frame
    named: NamedCommand | None
    heard: DecodedReply | None = None
    epc: str | None = None

    @property
    def command(self) -> Command | None:
        """If it is one that our own reader sends."""
        return parse(self.frame.bits)

    @property
    def reply(self) -> Reply | None:
        return self.heard.reply if self.heard else None


class Traffic(NamedTuple):
    """`first_reply` answers a command that came before the recording began."""

    exchanges: list[Exchange]
    first_reply: DecodedReply | None


def decode_recording(
    samples: NdArray,
    rate_hz: float,
    tones_hz: Sequence[float] = (),
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Traffic:
    """`samples` is (channels, count): complex, or a real envelope."""
    # A recording that lists its tones is the reader's own, and they would pass for a turning.
    if not len(tones_hz) and carrier_turns(samples, rate_hz):
        samples = np.abs(samples)
    frames, pulses_s, _ = find_commands(samples, rate_hz, tones_hz)
    names = [identify(frame.bits) for frame in frames]
    end_s = samples.shape[1] / rate_hz
    falling_s = np.append(pulses_s[:, 0], end_s)
    starts_s = [frame.start_s for frame in frames] + [end_s]

    def reply_windows(index: int) -> list[ReplyWindow]:
        """Until the next dip and, as a strong reply looks like dips, until the next command."""
        frame = frames[index]
        dip_s = falling_s[np.searchsorted(falling_s[:-1], frame.end_s)]
        first = round((frame.end_s + frame.tari_s / 2) * rate_hz)
        return [
            ReplyWindow(
                samples[:, first : max(int((until_s - frame.tari_s / 4) * rate_hz), first)],
                first / rate_hz - frame.end_s,
                rate_hz,
                tuple(tones_hz),
            )
            for until_s in sorted({dip_s, starts_s[index + 1]})
        ]

    exchanges: list[Exchange] = []
    form = _link_before_the_first_query(frames, names, reply_windows, rate_hz)
    first_reply = None
    for since_s, until_s in _openings_s(pulses_s, starts_s[0]):
        span = samples[:, round(since_s * rate_hz) : int(until_s * rate_hz)]
        opening = ReplyWindow(span, None, rate_hz, tuple(tones_hz))
        first_reply = first_reply or _first_reply(opening, names[0] if names else None, form)
    for index, (frame, named) in enumerate(zip(frames, names, strict=True)):
        if isinstance(command := parse(frame.bits), Query):
            form = asked_for(command, frame, rate_hz)
        heard = None
        if form and named and named.name not in UNANSWERED:
            heard, *across_dips = (
                hear(named, listening, form) for listening in reply_windows(index)
            )
            # Those dips may also be a damaged command, so only a CRC vouches for such a reply.
            heard = next((each for each in across_dips if each and each.crc_ok), heard)
        epc = heard.fields.get("epc") if heard else None
        exchanges.append(Exchange(frame, _uncovered(named, exchanges), heard, epc or None))
        if len(frames) > _QUICK_FRAMES:
            progress(len(exchanges), len(frames))
    polled = polled_epcs([e.command for e in exchanges], [e.reply for e in exchanges])
    for index, epc in polled.items():
        exchanges[index] = replace(exchanges[index], epc=epc)
    return Traffic(exchanges, first_reply)


def _openings_s(pulses_s: NdArray, before_s: float) -> list[tuple[float, float]]:
    """Where a reply may lie before the first command: in the longest stretches free of dips or,
    as a strong reply looks like dips, anywhere after those of a command that was cut."""
    gaps_s = np.r_[0, pulses_s[pulses_s[:, 0] < before_s].ravel(), before_s].reshape(-1, 2)
    gaps_s = gaps_s[np.diff(gaps_s)[:, 0] > _LONGEST_SYMBOL_S]
    longest = gaps_s[np.argsort(-np.diff(gaps_s)[:, 0])[:_MOST_OPENINGS]].tolist()
    spans = [(since_s, before_s) for since_s in gaps_s[:1, 0].tolist()]
    spans += [(since_s, until_s) for since_s, until_s in longest if (since_s, until_s) not in spans]
    return [(since_s + _SETTLING_S, until_s - _SETTLING_S) for since_s, until_s in spans]


def _first_reply(
    opening: ReplyWindow, following: NamedCommand | None, form: ReplyFormat | None
) -> DecodedReply | None:
    """With no command to place it, a reply counts only if an ACK repeats it or its CRC is right."""
    if following and following.name == "ACK":
        heard = hear(NamedCommand("Query", {}), opening, form) if form else None
        repeated = heard and heard.is_whole and int(heard.reply.bits, 2) == following.fields["rn16"]
        return heard if repeated else None
    ack = NamedCommand("ACK", {})
    form = form or guess(ack, 0, opening)
    heard = hear(ack, opening, form) if form else None
    return heard if heard and heard.fields.get("epc") else None


def _link_before_the_first_query(
    frames: list[Frame],
    names: list[NamedCommand | None],
    reply_windows: Callable[[int], list[ReplyWindow]],
    rate_hz: float,
) -> ReplyFormat | None:
    """From a reply, best from one with a CRC; failing that, the link of the next round."""
    answerable = []
    following = None
    for index, (frame, named) in enumerate(zip(frames, names, strict=True)):
        if isinstance(command := parse(frame.bits), Query):
            following = asked_for(command, frame, rate_hz)
            break
        if named and named.name not in UNANSWERED:
            answerable.append((named.name in SLOTS, index, named))
    for _, index, named in sorted(answerable, key=lambda entry: entry[:2])[:_MOST_GUESSES]:
        for listening in reply_windows(index):
            if following and (heard := hear(named, listening, following)) and heard.crc_ok:
                return following
            if form := guess(named, frames[index].rtcal_s, listening):
                return form
    return following


def _uncovered(named: NamedCommand | None, before: list[Exchange]) -> NamedCommand | None:
    """A Write's word is XORed with the RN16 that the tag gave just before."""
    heard = before[-1].heard if before else None
    if named and named.name == "Write" and heard and "rn16" in heard.fields:
        word = named.fields["covered_data"] ^ heard.fields["rn16"]
        return replace(named, fields=named.fields | {"data": f"{word:04X}"})
    return named
