import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from reader_ctl.gen2.bits import bits_to_hex, crc5, crc16, hex_to_bits
from reader_ctl.gen2.commands import Ack, Query, QueryRep, Select, parse
from reader_ctl.gen2.link import DIVIDE_RATIOS, Link, frequency_tolerance
from reader_ctl.gen2.pie import demodulate, low_pulses, modulate

COMMANDS = st.one_of(
    st.builds(
        Select,
        st.integers(0, 4),
        st.integers(0, 7),
        st.integers(0, 20_000),
        st.text("01", max_size=255),
        st.integers(0, 3),
        st.booleans(),
    ),
    st.builds(
        Query,
        st.sampled_from(DIVIDE_RATIOS),
        st.sampled_from([1, 2, 4, 8]),
        st.booleans(),
        st.integers(0, 3),
        st.integers(0, 3),
        st.booleans(),
        st.integers(0, 15),
    ),
    st.builds(QueryRep, st.integers(0, 3)),
    st.builds(Ack, st.integers(0, 0xFFFF)),
)
LINKS = [
    Link(),
    Link.quickest(12.5e-6, 250e3, 4),
    Link.quickest(6.25e-6, 640e3, 1),
    Link.quickest(25e-6, 40e3, 2),
]


def test_crcs_match_the_standards_examples():
    assert crc5("10000000000000000") == "10000"
    assert bits_to_hex(crc16(hex_to_bits("0000"))) == "E2F0"
    assert bits_to_hex(crc16(hex_to_bits("3000111122223333444455556666"))) == "1835"


def test_commands_have_the_bits_that_real_readers_send():
    assert Query().bits == "1000000000000000010000"
    assert Query(miller=2, pilot=True).bits == "1000001100000000010101"
    assert Ack(0x6756).bits == "010110011101010110"


def test_select_lays_out_its_fields_with_an_extensible_pointer():
    fields = ["1010", "100", "010", "01", "1000000100000000", "00000011", "101", "0"]
    assert Select(4, 2, 128, "101").bits[:-16] == "".join(fields)


@given(COMMANDS)
def test_a_command_parses_back(command):
    assert parse(command.bits) == command


@pytest.mark.parametrize("command", [Query(q=4), Select(0, 0, 32, "1" * 20)])
def test_any_wrong_bit_voids_a_command_with_a_crc(command):
    bits = command.bits
    assert not any(parse(bits[:n] + "10"[int(bit)] + bits[n + 1 :]) for n, bit in enumerate(bits))


@given(st.text("01", max_size=80))
def test_any_bits_behind_a_right_crc_parse_or_are_refused(body):
    bits = "1010" + body + crc16("1010" + body)
    assert (command := parse(bits)) is None or len(command.bits) <= len(bits)


@given(COMMANDS, st.sampled_from(LINKS))
def test_pie_carries_a_command_and_its_calibration(command, link):
    envelope = modulate(link, [(100.3e-6, command)], 4e6, 72_000)
    (frame,) = demodulate(low_pulses(envelope, 4e6))
    assert frame.bits == command.bits
    assert frame.rtcal_s == pytest.approx(link.rtcal_s, rel=0.02)
    assert frame.trcal_s == (
        pytest.approx(link.trcal_s, rel=0.01) if isinstance(command, Query) else None
    )


@pytest.mark.parametrize("link", LINKS)
def test_the_envelope_keeps_to_the_standards_mask(link):
    rate_hz = 40e6
    envelope = modulate(link, [(20e-6, QueryRep())], rate_hz, 16_000)
    assert envelope.max() <= 1 + 1e-6
    assert 0 <= envelope.min() <= 0.2
    share = (envelope - envelope.min()) / np.ptp(envelope)
    edge_s = ((share > 0.1) & (share < 0.9)).sum() / rate_hz / 14
    assert 0.1 < edge_s / link.tari_s < 0.33
    delimiter_s, *pulses_s = np.diff(np.flatnonzero(np.diff(share < 0.5)))[::2] / rate_hz
    assert delimiter_s == pytest.approx(12.5e-6, rel=0.05)
    assert all(0.265 < pulse_s / link.tari_s < 0.525 for pulse_s in pulses_s)


def test_the_quickest_link_is_lawful_or_refused():
    assert Link.quickest(12.5e-6, 250e3, 4).data1_taris == 1.5
    assert Link.quickest(25e-6, 40e3, 1).trcal_s == pytest.approx(200e-6)
    with pytest.raises(ValueError, match="TRcal"):
        Link.quickest(25e-6, 640e3, 1)


@pytest.mark.parametrize(
    ("ratio", "blf_khz", "share"),
    [(64 / 3, 640, 0.15), (64 / 3, 400, 0.22), (64 / 3, 256, 0.1), (8, 160, 0.07), (8, 40, 0.04)],
)
def test_the_tolerance_follows_the_link_frequency(ratio, blf_khz, share):
    assert frequency_tolerance(ratio, ratio / (blf_khz * 1e3)) == share
