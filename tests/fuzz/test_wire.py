import socket
import struct
from binascii import crc_hqx

import pytest

from mutations import of_bytes
from reader_ctl_drivers.beamformer import protocol as beamformer
from reader_ctl_drivers.emulators.llrp.wire import Message, P, message, pack, status, string
from reader_ctl_drivers.llrp import messages
from reader_ctl_drivers.llrp.connection import ROSPEC_STATES, Connection
from reader_ctl_drivers.llrp.events import Events
from reader_ctl_drivers.m100 import protocol as m100
from reader_ctl_drivers.mercury import protocol as mercury
from reader_ctl_drivers.serial_line import Deframer

EPC = bytes.fromhex("E2801160600002054CC2096F")
REPLY = b"\x30\x00" + EPC + (crc_hqx(b"\x30\x00" + EPC, 0xFFFF) ^ 0xFFFF).to_bytes(2)
RECORDS = bytes.fromhex("003e 00 01 c9 11 0df732 00000012 005a 0080") + REPLY
M100 = m100.VARIANTS["m100"]


@pytest.mark.parametrize(
    ("framing", "frame"),
    [
        (mercury.REPLIES, mercury.frame(mercury.Op.FETCH_TAGS, RECORDS, mercury.OK)),
        (M100.framing, M100.frame(m100.Op.READ_ONCE, b"\xc9" + REPLY, m100.NOTICE)),
        (beamformer.REPLIES, beamformer.frame(1, 0, b"board")),
    ],
    ids=["mercury", "m100", "beamformer"],
)
def test_serial_streams(fuzz, framing, frame):
    def use(noise):
        frames = Deframer(framing)
        frames.feed(noise + 2 * frame)
        taken = list(iter(lambda: frames.take(stalled=True), None))
        assert all(map(framing.is_valid, taken)) and frame in taken

    fuzz([3 * frame], of_bytes, use, 200)


def test_what_sound_frames_carry(fuzz):
    assert mercury.tag_records(RECORDS)[0].epc == m100.tag_notice(b"\xc9" + REPLY)[0]
    fuzz([RECORDS], of_bytes, lambda d: (mercury.tag_count(d), mercury.tag_records(d)), 300)
    fuzz([b"\xc9" + REPLY], of_bytes, m100.tag_notice, 100)


def test_llrp_messages(fuzz):
    def event(body):
        return Message.EVENT, pack(P.EVENT_DATA, then=pack(P.UTC_TIMESTAMP, "Q", 10**15) + body)

    tag = pack(P.EPC_DATA, "H", 96, then=EPC) + struct.pack(">BHBbBH", 0x81, 1, 0x86, -55, 0x87, 7)
    bodies = [
        (Message.REPORT, pack(P.TAG_REPORT, then=tag + pack(P.PHASE, "H", 1024))),
        event(pack(P.ROSPEC_EVENT, "BII", 0, 0, 0)),
        event(pack(P.CONNECTION_EVENT, "H", 0)),
        event(pack(P.ANTENNA_EVENT, "BH", 0, 1)),
        event(pack(P.EXCEPTION_EVENT, then=string("too hot"))),
        (Message.GET_ROSPECS + 10, status() + pack(P.ROSPEC, "IBB", 1, 0, 2)),
        (Message.ADD_ROSPEC + 10, status(101, "no")),
    ]

    def spoil(data, rng):
        """Mostly with a header that fits."""
        if rng.random() < 0.2:
            return of_bytes(data, rng)
        return message(int.from_bytes(data[:2]) & 0x3FF, 0, of_bytes(data[10:], rng))

    def on_unasked(name, fields):
        if name == "RO_ACCESS_REPORT":
            messages.sightings(fields)
        elif name != ROSPEC_STATES:
            Events(True, str).take(fields["ReaderEventNotificationData"])

    def use(data):
        reader, host = socket.socketpair()
        with reader, host:
            reader.sendall(data)
            Connection(host, "the reader", 60, on_unasked).listen(0)

    fuzz([message(kind, 0, body) for kind, body in bodies], spoil, use, 300)
