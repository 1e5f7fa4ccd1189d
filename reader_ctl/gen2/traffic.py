"""The Gen2 traffic in a recording, whoever the reader was."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from reader_ctl.gen2.backscatter import ReplyFormat
from reader_ctl.gen2.bits import bits_to_hex, crc16, to_bits
from reader_ctl.gen2.commands import (
    CHOOSE,
    EPC_ADDRESS,
    PC_ADDRESS,
    PC_LENGTH_BITS,
    SEL_SL,
    SL,
    Ack,
    Command,
    Query,
    QueryRep,
    Select,
    parse,
)
from reader_ctl.gen2.link import frequency_tolerance
from reader_ctl.gen2.pie import Frame, demodulate, low_pulses
from reader_ctl.gen2.receiver import RN16_BITS, Receiver, Reply
from reader_ctl.gen2.waveform import Array

_LEVEL_S = 4e-3
_LEVEL_PERCENTILE = 70
_EXTRA_TOLERANCE = 0.02
_T1_SHARE = 0.25
_BLF_RANGE_HZ = (35e3, 700e3)
_QUERY_ADJUST = "1001"
_TURN_LAGS_S = (100e-6, 137.5e-6)
_TURN_RAD = 0.03
_WORD = 16
_QUICK_FRAMES = 1000
_XPC_INDICATOR = 6


@dataclass(frozen=True, eq=False)
class Exchange:
    """A command and what followed it.

    Attributes:
        command: None for one that is damaged, or of a kind that is not decoded.
        reply: A clean one. It is not `complete` if the next command cut in.
        epc: From a reply whose CRC is right, or from the mask of a roll call that was answered.
    """

    frame: Frame
    command: Command | None
    reply: Reply | None = None
    epc: str | None = None


def decode_traffic(
    samples: Array,
    rate_hz: float,
    tones_hz: Sequence[float] = (),
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> list[Exchange]:
    """`samples` is (channels, count): complex, or a real envelope."""
    if _turns(samples, rate_hz):
        samples = np.abs(samples)
    pulses_s = low_pulses(_envelope(samples, rate_hz, tones_hz), rate_hz)
    frames = demodulate(pulses_s)
    commands = [parse(frame.bits) for frame in frames]
    # A reply can be heard until the reader modulates again, be that a readable command or not.
    falling_s = np.append(pulses_s[:, 0], samples.shape[1] / rate_hz)
    ends_s = falling_s[np.searchsorted(falling_s[:-1], [frame.end_s for frame in frames])]
    # A capture of a loop may hold the Select that fixes the EPCs' length after the roll call.
    lengths = {_chosen_mask(command, SL, PC_ADDRESS) for command in commands}
    exchanges: list[Exchange] = []
    receiver = None
    for frame, command, end_s in zip(frames, commands, ends_s, strict=True):
        if isinstance(command, Query):
            receiver = _receiver_for(command, frame, rate_hz, tuple(tones_hz))
        reply = epc = None
        adjusts = len(frame.bits) == 9 and frame.bits.startswith(_QUERY_ADJUST)
        if receiver and (adjusts or isinstance(command, Query | QueryRep | Ack)):
            first = round((frame.end_s + receiver.delay_s) * rate_hz)
            window = samples[:, first : int((end_s - frame.tari_s / 4) * rate_hz)]
            reply = _listen(receiver, window, RN16_BITS)
            if isinstance(command, Ack):
                reply, epc = _epc_reply(receiver, window, reply)
            elif reply and isinstance(command, Query) and exchanges:
                epc = _called_epc(exchanges[-1].command, command, lengths)
        exchanges.append(Exchange(frame, command, reply, epc))
        if len(frames) > _QUICK_FRAMES:
            progress(len(exchanges), len(frames))
    return exchanges


def _turns(samples: Array, rate_hz: float) -> bool:
    """Whether the carrier's phase runs, as it does in a recorder that is not the reader."""
    lags = [round(lag_s * rate_hz) for lag_s in _TURN_LAGS_S]
    products = [sum(np.vdot(row[:-lag], row[lag:]) for row in samples) for lag in lags]
    return bool(np.abs(np.angle(products)).max() > _TURN_RAD)


def _envelope(samples: Array, rate_hz: float, tones_hz: Sequence[float]) -> Array:
    """Of the reader's carrier, scaled to 1 where it is unmodulated."""
    size = min(int(_LEVEL_S * rate_hz), samples.shape[1])
    heard = samples[0]
    if len(samples) > 1:
        heard = samples.mean(axis=1).conj() @ samples
    blocks = np.array_split(heard, len(heard) // size)
    for number, block in enumerate(blocks):
        tones = np.exp(2j * np.pi * np.outer(tones_hz, np.arange(len(block))) / rate_hz)
        blocks[number] = np.abs(block - (tones.conj() @ block / len(block)) @ tones).astype("f4")
    levels = np.array([np.percentile(block, _LEVEL_PERCENTILE) for block in blocks])
    # A block in which the carrier comes or goes takes its level from a neighbour.
    padded = np.pad(levels, 1, "edge")
    nearby = np.maximum(padded[:-2], padded[2:])
    levels = np.where(levels > nearby / 2, levels, nearby).clip(1e-30)
    return np.concatenate([block / level for block, level in zip(blocks, levels, strict=True)])


def _receiver_for(
    query: Query, frame: Frame, rate_hz: float, tones_hz: tuple[float, ...]
) -> Receiver | None:
    if frame.trcal_s is None:
        return None
    # Rounded to a percent, so that the Queries of one reader share a receiver.
    blf_hz, t1_s = (
        float(np.exp(round(np.log(value), 2)))
        for value in (
            query.divide_ratio / frame.trcal_s,
            max(frame.rtcal_s, 10 * frame.trcal_s / query.divide_ratio),
        )
    )
    if not _BLF_RANGE_HZ[0] < blf_hz < min(_BLF_RANGE_HZ[1], rate_hz / 3):
        return None
    share = frequency_tolerance(query.divide_ratio, query.divide_ratio / blf_hz) + _EXTRA_TOLERANCE
    between_s = t1_s * (1 - _T1_SHARE), t1_s * (1 + _T1_SHARE)
    form = ReplyFormat(query.miller, query.pilot, blf_hz, share, between_s)
    return _receiver(form, rate_hz, tones_hz)


_receiver = lru_cache(8)(Receiver)


def _listen(receiver: Receiver, window: Array, bits: int) -> Reply | None:
    window = window[:, : receiver.window_samples(bits)]
    form = receiver.form
    if window.shape[1] < 0.75 * len(form.known_chips) * receiver.rate_hz / (2 * form.blf_hz):
        return None
    cleaned = receiver.without_carrier(window.astype(np.complex64))
    (sighting,) = receiver.find(cleaned[None], np.eye(len(window)))
    reply = receiver.decode(cleaned, sighting, bits)
    return reply if reply.clean else None


def _epc_reply(
    receiver: Receiver, window: Array, pc: Reply | None
) -> tuple[Reply | None, str | None]:
    """The whole reply to an ACK, once its first word has told its length."""
    if pc is None or not pc.complete:
        return pc, None
    reply = _listen(receiver, window, _WORD * (int(pc.bits[:PC_LENGTH_BITS], 2) + 2))
    if reply is None or not reply.complete or crc16(reply.bits[:-_WORD]) != reply.bits[-_WORD:]:
        return reply, None
    words = reply.bits[_WORD:-_WORD]
    if reply.bits[_XPC_INDICATOR] == "1":  # One or two XPC words come before the EPC.
        words = words[_WORD * (1 + words.startswith("1")) :]
    return reply, bits_to_hex(words) or None


def _chosen_mask(command: Command | None, target: int, pointer: int) -> str:
    """The mask, if this is a Select that picks tags by it at this place in the EPC bank."""
    if isinstance(command, Select) and command == Select(target, CHOOSE, pointer, command.mask):
        return command.mask
    return ""


def _called_epc(before: Command | None, query: Query, lengths: set[str]) -> str | None:
    """The EPC that a Select and this Query asked for, if only that very EPC could answer."""
    mask = _chosen_mask(before, query.session, EPC_ADDRESS)
    words, spare = divmod(len(mask), _WORD)
    whole = words and not spare and to_bits(words, PC_LENGTH_BITS) in lengths
    return bits_to_hex(mask) if whole and query.sel == SEL_SL and not query.target_b else None
