"""The reply to one command, on a known link: where it starts, how long it is, what it says."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from reader_ctl.gen2.backscatter import ReplyFormat
from reader_ctl.gen2.bits import bits_to_hex
from reader_ctl.gen2.commands import PC_LENGTH_BITS, WORD
from reader_ctl.gen2.decoding.catalogue import NamedCommand, has_right_crc
from reader_ctl.gen2.receiver import Receiver, Reply
from reader_ctl.gen2.waveform import NdArray

SLOTS = ("Query", "QueryRep", "QueryAdjust")
UNANSWERED = ("Select", "NAK")
LONGEST_DELAY_S = 20e-3

_DELAYED = ("Write", "Lock", "Kill", "BlockWrite", "BlockErase")
_XPC_INDICATOR = 6
_ERROR_BITS = 1 + 8 + 2 * WORD
_MOST_WORDS = 255
_MOST_EPC_BITS = 31 * WORD
_PILOT_CYCLES = 12
_ONSETS = 3
_ERRORS = {
    0x00: "other error", 0x01: "not supported", 0x02: "insufficient privileges",
    0x03: "memory overrun", 0x04: "memory locked", 0x05: "crypto suite error",
    0x06: "command not encapsulated", 0x07: "response buffer overflow", 0x08: "security timeout",
    0x0B: "insufficient power", 0x0F: "non-specific error",
}  # fmt: skip

_receiver = lru_cache(32)(Receiver)


@dataclass(frozen=True, eq=False)
class DecodedReply:
    """A clean reply. Only one whose CRC is right has `fields`; an RN16 has no CRC."""

    reply: Reply
    crc_ok: bool | None = None
    fields: dict[str, Any] = field(default_factory=dict)

    @property
    def is_whole(self) -> bool:
        return self.reply.complete and self.crc_ok is not False


@dataclass(frozen=True, eq=False)
class ReplyWindow:
    """The samples (M, count) from `start_s` after a command's end until the next command.

    `start_s` is None if that command came before the recording began.
    """

    samples: NdArray
    start_s: float | None
    rate_hz: float
    tones_hz: tuple[float, ...]


def hear(command: NamedCommand, listening: ReplyWindow, form: ReplyFormat) -> DecodedReply | None:
    """The whole reply if there is one, else the first that is clean."""
    partial = None
    for decode, delayed in _listeners(command, listening, form):
        heard = _read(command, decode, delayed)
        if heard and heard.is_whole:
            return heard
        partial = partial or heard
    return partial


Decode = Callable[[int], Reply | None]


def _listeners(
    command: NamedCommand, listening: ReplyWindow, form: ReplyFormat
) -> Iterator[tuple[Decode, bool]]:
    """For each place where the reply may start, a decoder and whether that is a delayed reply."""
    delayed = command.name in _DELAYED
    # The first of a Kill's two replies comes at once.
    if listening.start_s is not None and (not delayed or command.name == "Kill"):
        yield _decoder(listening, form, -listening.start_s), False
    if delayed or listening.start_s is None:
        # A tag that has written leads with the pilot tone, whatever the Query asked for.
        unsure_s = _PILOT_CYCLES / 2 / form.blf_hz
        around = replace(form, pilot=form.pilot or delayed, t1_s=(unsure_s, 3 * unsure_s))
        for onset_s in _onsets_s(listening, form.blf_hz):
            yield _decoder(listening, around, onset_s - 2 * unsure_s), delayed


def _decoder(listening: ReplyWindow, form: ReplyFormat, origin_s: float) -> Decode:
    """The format's T1 counts from `origin_s` after the first sample."""
    receiver = _receiver(form, listening.rate_hz, listening.tones_hz)
    first = round((origin_s + receiver.delay_s) * listening.rate_hz)
    samples = listening.samples[:, max(first, 0) :]
    if first < 0 and samples.size:
        samples = np.pad(samples, ((0, 0), (-first, 0)), "edge")
    chip = listening.rate_hz / (2 * form.blf_hz)

    def decode(bits: int) -> Reply | None:
        window = samples[:, : receiver.window_samples(bits)]
        if window.shape[1] < 0.75 * len(form.known_chips) * chip:
            return None
        cleaned = receiver.without_carrier(window.astype(np.complex64))
        (detection,) = receiver.find(cleaned[None])
        return receiver.decode(cleaned, detection, bits)

    return decode


def _onsets_s(listening: ReplyWindow, blf_hz: float) -> list[float]:
    """When the level at the link frequency rises through half of its peak."""
    cycle = listening.rate_hz / blf_hz
    latest = int(LONGEST_DELAY_S * listening.rate_hz + 8 * _PILOT_CYCLES * cycle)
    samples = listening.samples[:, :latest]
    if samples.shape[1] < _PILOT_CYCLES * cycle:
        return []
    swing = samples - uniform_filter1d(samples, round(2 * cycle))
    mixed = swing * np.exp(-2j * np.pi * np.arange(samples.shape[1]) / cycle).astype(np.complex64)
    level = np.linalg.norm(uniform_filter1d(mixed, round(2 * cycle)), axis=0)
    level = uniform_filter1d(level, round(_PILOT_CYCLES * cycle), mode="constant")
    floor = min(np.percentile(level, 10), level.max() / 3)
    rising = np.flatnonzero(np.diff(level > (floor + level.max()) / 2, prepend=False))[::2]
    return [at / listening.rate_hz for at in rising[:_ONSETS].tolist()]


def _read(command: NamedCommand, decode: Decode, delayed: bool) -> DecodedReply | None:
    name = command.name
    reply = decode(WORD)
    if reply is None or not reply.clean:
        return None
    if name in SLOTS:
        return DecodedReply(reply)
    if not reply.complete:
        return DecodedReply(reply, False)
    has_header = delayed or name == "Read"
    length = _length(command, reply.bits, has_header, decode)
    whole = decode(length) if length else None
    if whole is None or not whole.clean:
        return None
    if not (whole.complete and has_right_crc(whole.bits)):
        return DecodedReply(whole, False)
    return DecodedReply(whole, True, _fields(name, whole.bits[:-WORD], has_header))


def _length(command: NamedCommand, first_word: str, has_header: bool, decode: Decode) -> int | None:
    """Of the whole reply, with its CRC."""
    if command.name == "ACK":
        words = int(first_word[:PC_LENGTH_BITS], 2)
        # Five zeros also lead an EPC that a Select had truncated.
        lengths = range(PC_LENGTH_BITS + WORD, PC_LENGTH_BITS + _MOST_EPC_BITS + WORD + 1)
        return WORD * (words + 2) if words else _closed_by_crc(decode, lengths)
    if not has_header:
        return 2 * WORD
    if first_word.startswith("1"):
        return _ERROR_BITS
    words = command.fields["word_count"] if command.name == "Read" else 0
    if command.name == "Read" and not words:  # To the end of the bank.
        return _closed_by_crc(decode, range(1 + 2 * WORD, 2 + WORD * (_MOST_WORDS + 2), WORD))
    return 1 + WORD * (int(words) + 2)


def _closed_by_crc(decode: Decode, lengths: range) -> int | None:
    # In growing steps, as the silence after a short reply would lead the clock astray.
    bits = 4 * WORD
    while (reply := decode(bits)) is not None:
        if found := [n for n in lengths if n <= bits and has_right_crc(reply.bits[:n])]:
            return found[0]
        if not (reply.complete and reply.clean) or bits > lengths[-1]:
            break
        bits += max(bits // 4, WORD)
    return None


def _fields(name: str, bits: str, has_header: bool) -> dict[str, Any]:
    if name == "ACK":
        if "1" not in bits[:PC_LENGTH_BITS] and len(bits) != WORD:
            return {"truncated_epc_bits": bits[PC_LENGTH_BITS:]}
        epc = bits[WORD:]
        if bits[_XPC_INDICATOR] == "1":  # One or two XPC words come before the EPC.
            epc = epc[2 * WORD :] if epc.startswith("1") else epc[WORD:]
        return {"pc": int(bits[:WORD], 2), "epc": bits_to_hex(epc)}
    last = {"rn16" if name == "Req_RN" else "handle": int(bits[-WORD:], 2)}
    if has_header and bits.startswith("1"):
        code = int(bits[1:9], 2)
        return {"error_code": code, "error": _ERRORS.get(code, f"code {code:02X}"), **last}
    return {"data": bits_to_hex(bits[1:-WORD]), **last} if name == "Read" else last
