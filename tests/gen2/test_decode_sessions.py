"""Whole sessions with a tag, their bits spelled out here from the standard's tables."""

from types import SimpleNamespace

import numpy as np
import pytest

from reader_ctl.gen2.backscatter import LineCode
from reader_ctl.gen2.bits import crc16, hex_to_bits
from reader_ctl.gen2.commands import CHOOSE, SEL_SL, SL, Query, Select
from reader_ctl.gen2.decoding.catalogue import identify
from reader_ctl.gen2.link import Link
from reader_ctl.gen2.pie import modulate, rising_edges_s
from reader_ctl.gen2.traffic import decode_recording
from reader_ctl.gen2.waveform import sample_steps

EPC = "E28011700000020F1234ABCD"
RN16, HANDLE, COVER = map(hex_to_bits, ("6756", "BEEF", "0F5A"))
LINKS = {
    "FM0": Link(25e-6, 2, 40e3, 8, 1, False),
    "fast FM0": Link(6.25e-6, 2, 400e3, 64 / 3, 1, True),
    "Miller-2": Link(12.5e-6, 1.5, 160e3, 8, 2, False),
    "Miller-4": Link(),
    "Miller-8": Link(20e-6, 2, 170e3, 64 / 3, 8, False),
}
QUICK_OR_HEAVY = [
    pytest.param(link, id=name, marks=[] if name in ("FM0", "Miller-2") else pytest.mark.heavy)
    for name, link in LINKS.items()
]


def sealed(*parts):
    bits = "".join(parts).replace(" ", "")
    return bits + crc16(bits)


DONE = sealed("0", HANDLE)
# Name, command, reply, and the reply's delay in ms.
SESSION = [
    ("QueryAdjust", "100100110", None, 0),
    ("QueryRep", "0000", RN16, 0),
    ("ACK", "01" + RN16, sealed(hex_to_bits("3000" + EPC)), 0),
    ("Req_RN", sealed("11000001", RN16), sealed(HANDLE), 0),
    ("Read", sealed("11000010 10 00000000 00000010", HANDLE), sealed("0", RN16, COVER, HANDLE), 0),
    ("Read", sealed("11000010 11 00000000 00000000", HANDLE), sealed("0", RN16 * 9, HANDLE), 0),
    (
        "Read",
        sealed("11000010 11 10000001 00000010 00000001", HANDLE),
        sealed("1 00000011", HANDLE),
        0,
    ),
    ("Req_RN", sealed("11000001", HANDLE), sealed(COVER), 0),
    ("Write", sealed("11000011 01 00000010", hex_to_bits("1D6E"), HANDLE), DONE, 4.1),
    ("BlockWrite", sealed("11000111 11 00000000 00000010", RN16, COVER, HANDLE), DONE, 17),
    ("Lock", sealed("11000101", "0000110000 0000100000", HANDLE), sealed("1 00000100", HANDLE), 1),
    ("Kill", sealed("11000100", COVER, "000", HANDLE), sealed(HANDLE), 0),
    ("Kill", sealed("11000100", RN16, "000", HANDLE), DONE, 2.7),
    ("NAK", "11000000", None, 0),
]


def query(link, **fields):
    return Query(link.divide_ratio, link.miller, link.pilot, **fields)


def record(link, steps, rate_hz=2e6, clock=1.02, paths=None):
    """Of (command, reply bits, delay in ms)."""
    now_s, commands, replies, blf_hz = 1e-3, [], [], link.blf_hz * clock
    for command, bits, delay_ms in steps:
        command = SimpleNamespace(bits=command) if isinstance(command, str) else command
        commands.append((now_s, command))
        now_s += rising_edges_s(link, command)[-1] + link.t1_s / clock + delay_ms / 1e3
        if bits:
            chips = LineCode(link.miller, link.pilot or delay_ms > 0).encode(bits)
            edges_s = now_s + np.arange(len(chips) + 1) / (2 * blf_hz)
            replies.append((edges_s * rate_hz, (chips + 1) / 2))
            now_s = edges_s[-1]
        now_s += max(10 / blf_hz, link.t4_s)
    count = int((now_s + 1e-3) * rate_hz)
    paths = paths or [0.02j] * len(replies)
    tag = sum(
        path * sample_steps(*reply, count) for path, reply in zip(paths, replies, strict=True)
    )
    noise = np.random.default_rng(0).standard_normal(2 * count).view(complex)
    return (modulate(link, commands, rate_hz, count) * (1 + tag) + 2e-3 * noise).astype("c8")[None]


@pytest.mark.parametrize("with_query", [True, False])
@pytest.mark.parametrize("link", QUICK_OR_HEAVY)
def test_every_command_is_named_with_its_reply(link, with_query):
    steps = [(query(link), None, 0)] * with_query + [step[1:] for step in SESSION]
    rate_hz = 4e6 if link.blf_hz > 300e3 else 2e6
    traffic = decode_recording(record(link, steps, rate_hz), rate_hz).exchanges[with_query:]
    assert [exchange.named.name for exchange in traffic] == [step[0] for step in SESSION]
    assert [e.reply and e.reply.bits for e in traffic] == [step[2] for step in SESSION]
    assert [e.epc for e in traffic if e.epc] == [EPC]
    read, _, overrun, _, write, block, lock = traffic[4:11]
    assert read.heard.fields == {"data": "67560F5A", "handle": 0xBEEF}
    assert (overrun.named.fields["pointer"], overrun.heard.fields["error"]) == (
        130,
        "memory overrun",
    )
    assert (write.named.fields["data"], block.named.fields["data"]) == ("1234", "67560F5A")
    assert lock.heard.fields["error"] == "memory locked"


@pytest.mark.parametrize("link", QUICK_OR_HEAVY)
def test_the_link_is_found_from_rn16s_alone(link):
    words = [None, RN16, "0" * 16, None, COVER]
    traffic = decode_recording(
        record(link, [("0000", bits, 0) for bits in words], 4e6, 0.97), 4e6
    ).exchanges
    assert [e.reply and e.reply.bits for e in traffic] == words


def test_a_truncated_epc_is_not_given_as_an_epc():
    link = Link()
    steps = [(query(link), RN16, 0), ("01" + RN16, sealed("00000", "101" * 9), 0)]
    ack = decode_recording(record(link, steps), 2e6).exchanges[1]
    assert (ack.epc, ack.heard.fields) == (None, {"truncated_epc_bits": "101" * 9})


def test_a_wrong_bit_or_length_voids_an_access_command():
    for _, bits, _, _ in SESSION[3:-1]:
        assert not any(
            identify(bits[:n] + "10"[int(b)] + bits[n + 1 :]) for n, b in enumerate(bits)
        )
        assert not identify(sealed(bits[:-17]))
        assert not identify(sealed(bits[:8], "1" * 64))


@pytest.mark.parametrize(("action", "target_b"), [(CHOOSE, False), (4, True)])
def test_a_poll_names_its_epc_only_if_that_tag_answered(action, target_b):
    link, epcs = Link(), ["AAAA", "BBBB", "CCCC"]
    ask = (query(link, sel=SEL_SL, target_b=target_b), RN16, 0)
    steps = [(Select(SL, CHOOSE, 16, "00001"), None, 0)]
    for epc in epcs:
        steps += [(Select(0, action, 32, hex_to_bits(epc)), None, 0), ask]

    def named(steps, *paths):
        return [
            e.epc
            for e in decode_recording(record(link, steps, paths=paths), 2e6).exchanges
            if e.epc
        ]

    assert named(steps, 0.02, 0.02j, -0.03) == epcs
    assert named(steps, 0.02, 0.02, -0.03) == ["AAAA", "CCCC"]  # The first missed a Select.
    control = [(Select(0, action, 0, "0" * 32), None, 0), ask]
    assert named(steps + control, 0.02, 0.02, 0.02, 0.02) == []
