"""The EPCs behind answered polls. Our SDR driver never ACKs, so no EPC is on the air."""

from collections.abc import Sequence

import numpy as np

from reader_ctl.gen2.bits import bits_to_hex, to_bits
from reader_ctl.gen2.commands import (
    ACTIONS,
    CRC_ADDRESS,
    EPC_ADDRESS,
    PC_ADDRESS,
    PC_LENGTH_BITS,
    SEL_SL,
    SL,
    WORD,
    Command,
    Query,
    Select,
)
from reader_ctl.gen2.receiver import Reply

_SIGNATURE_TOLERANCE = 0.2
"""Replies whose amplitudes differ by less than this share came over the same path."""


def polled_epcs(
    commands: Sequence[Command | None], replies: Sequence[Reply | None]
) -> dict[int, str]:
    """By the index of each answered Query that only one EPC could answer."""
    # The Select that fixes the EPCs' length only deselects. Older recordings have it choose, and
    # may hold it after the roll call.
    lengths = {_mask(c, SL, effect, PC_ADDRESS) for c in commands for effect in (" -", "+-")}
    epcs = {}
    earlier = None
    for index, (query, reply) in enumerate(zip(commands, replies, strict=True)):
        if not isinstance(query, Query):
            continue
        if index and reply and query.sel == SEL_SL:
            select = commands[index - 1]
            effect = "-+" if query.target_b else "+-"
            if _mask(select, query.session, effect, CRC_ADDRESS):
                return {}  # A control poll was answered: some tag ignores masks.
            mask = _mask(select, query.session, effect, EPC_ADDRESS)
            words, spare = divmod(len(mask), WORD)
            whole = words and not spare and to_bits(words, PC_LENGTH_BITS) in lengths
            # A tag that missed the Select answers a second time, under the next EPC.
            if whole and not _same_spatial_signature(earlier, reply):
                epcs[index] = bits_to_hex(mask)
        earlier = reply
    return epcs


def _mask(command: Command | None, target: int, effect: str, pointer: int) -> str:
    """The mask, if this is such a Select at this place in the EPC bank."""
    if not isinstance(command, Select):
        return ""
    wanted = Select(target, ACTIONS.index(effect), pointer, command.mask)
    return command.mask if command == wanted else ""


def _same_spatial_signature(earlier: Reply | None, reply: Reply) -> bool:
    if earlier is None:
        return False
    apart = np.linalg.norm(reply.amplitudes - earlier.amplitudes)
    return bool(apart < _SIGNATURE_TOLERANCE * np.linalg.norm(reply.amplitudes))
