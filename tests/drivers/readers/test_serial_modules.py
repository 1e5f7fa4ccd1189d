import json
import os
import select
import socket
import threading
from contextlib import suppress
from itertools import islice
from pathlib import Path

import pytest
import serial
from hypothesis import given
from hypothesis import strategies as st

from reader_ctl import DeviceError, InputError, load_scenario
from reader_ctl.control.devices import Context, Dwell
from reader_ctl_drivers.emulators.m100 import module as virtual_m100
from reader_ctl_drivers.m100 import protocol as m100
from reader_ctl_drivers.m100.driver import M100Reader, M100Settings
from reader_ctl_drivers.mercury import protocol as mercury
from reader_ctl_drivers.mercury.driver import MercuryReader
from reader_ctl_drivers.serial_line import Deframer
from reader_ctl_drivers.tag_reply import tag_reply

M100 = m100.VARIANTS["m100"]


@pytest.fixture
def published(reference_data):
    frames = json.loads((reference_data / "serial" / "frames.json").read_text())
    return [frame | {"bytes": bytes.fromhex(frame["hex"])} for frame in frames]


def meaning(published, start):
    return next(frame["bytes"] for frame in published if frame["meaning"].startswith(start))


def behind_the_drivers_back(rig, *commands):
    """Each is a code and its data in hex, as the vendor's own programs send them."""
    reader = rig.parts.reader
    is_mercury = isinstance(reader, MercuryReader)
    ask, op = (reader._module.ask, mercury.Op) if is_mercury else (reader._module._ask, m100.Op)
    for command in map(bytes.fromhex, commands):
        ask(op(command[0]), command[1:])


def test_published_frames_parse_or_are_rejected_as_marked(published):
    assert {frame["checksum_ok"] for frame in published} == {True, False}
    for frame in published:
        whole, sent = frame["bytes"], frame["direction"] == "tx"
        if variant := m100.VARIANTS.get(frame["protocol"]):
            framing, rebuilt = variant.framing, variant.frame(whole[2], whole[5:-2], whole[1])
        elif sent:
            framing, rebuilt = mercury.COMMANDS, mercury.frame(whole[2], whole[3:-2])
        else:
            status = int.from_bytes(whole[3:5])
            framing, rebuilt = mercury.REPLIES, mercury.frame(whole[2], whole[5:-2], status)
        deframer = Deframer(framing)
        deframer.feed(whole)
        assert deframer.take(stalled=True) == (whole if frame["checksum_ok"] else None), frame
        assert (rebuilt == whole) == frame["checksum_ok"], frame


def test_published_tags_decode_to_their_meaning(published):
    streamed = meaning(published, "streamed tag")[8:-2]
    assert mercury.tag_records(streamed[:2] + b"\x00" + streamed[2:]) == [
        ("000000000000000000001545", -60, 923.2e6, 0.295, 0, 0x11)
    ]
    buffer = mercury.tag_records(meaning(published, "live buffer")[5:-2])
    assert [tag.rssi_dbm for tag in buffer] == [-71, -66, -71, -71]
    assert buffer[0].epc == "E2806894000040262FE8A9D3"
    assert {tag.phase_deg for tag in buffer} == {None}
    counts = (meaning(published, start)[5:-2] for start in ("inventory done", "stop-on-N"))
    assert list(map(mercury.tag_count, counts)) == [4, 5]
    notice = meaning(published, "manual tag")[5:-2]
    assert m100.tag_notice(notice) == ("30751FEB705C5904E3D50D70", -55)
    assert m100.tag_notice(notice[:5] + b"\x00" + notice[6:]) is None


def test_extended_pc_words_are_not_taken_for_the_epc():
    record = bytes.fromhex("0000 00 01 0060 2200 8000 0001 AABBCCDD 0000")
    assert mercury.tag_records(record)[0].epc == "AABBCCDD"
    with pytest.raises(ValueError, match="cut short"):
        mercury.tag_records(record[:-1])


@given(
    st.lists(st.tuples(st.binary(max_size=9), st.binary(max_size=40)), max_size=6),
    st.integers(1, 20),
    st.booleans(),
)
def test_frames_are_found_among_noise_however_they_are_split(pieces, step, is_mercury):
    framing = mercury.REPLIES if is_mercury else M100.framing
    frames = [
        mercury.frame(0x29, d, 0) if is_mercury else M100.frame(0x22, d, 2) for _, d in pieces
    ]
    start = bytes([framing.start])
    stream = b"".join(start + noise + f for (noise, _), f in zip(pieces, frames, strict=True))
    deframer, found = Deframer(framing), []
    for at in range(0, len(stream), step):
        deframer.feed(stream[at : at + step])
        found += iter(deframer.take, None)
    found += iter(lambda: deframer.take(stalled=True), None)
    assert found == frames


def test_an_epc_that_holds_a_whole_frame_stays_an_epc():
    notice = M100.frame(0x22, b"\xc9" + tag_reply(M100.frame(0x28, b"\x00", 1)), 2)
    deframer = Deframer(M100.framing)
    deframer.feed(notice[:-2])
    assert deframer.take() is None
    deframer.feed(notice[-2:])
    assert deframer.take() == notice


def test_a_module_behind_a_socket_url_works(bench):
    virtual = bench("mercury")
    rig = virtual.rig()
    reader = rig.parts.reader
    reader.close()
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        serial.Serial(reader.settings.port, 115200, timeout=0) as module,
    ):

        def bridge():
            with server.accept()[0] as client, suppress(OSError):
                while True:
                    if module in select.select([client, module], [], [])[0]:
                        client.sendall(module.read(4096))
                    elif not module.write(client.recv(4096)):
                        return

        thread = threading.Thread(target=bridge, daemon=True)
        thread.start()
        url = f"socket://127.0.0.1:{server.getsockname()[1]}"
        remote = MercuryReader(reader.settings.model_copy(update={"port": url}), Path())
        remote.open()
        remote.prepare(Context(virtual.book.scenario))
        rig.parts.front_end.select(2)
        reads = remote.read(Dwell(5, 2, 0.05, 915e6, 24))
        remote.close()
        thread.join()
    assert [(read.epc, read.dwell) for read in reads] == [(virtual.tags[2].epc, 5)]


def test_a_mercury_fetches_a_buffer_of_many_frames(bench):
    virtual = bench("mercury", room={"stray_tags": 150})
    reads = virtual.rig().dwell(0, 1, 0.2).reads
    assert len({read.epc for read in reads}) == len(reads) > 20
    assert {read.epc for read in reads} <= set(virtual.air.room.epcs)


@pytest.mark.parametrize(("kind", "command"), [("mercury", "C3 01"), ("m100", "B0 FF")])
def test_opening_stops_a_test_carrier(bench, kind, command):
    virtual = bench(kind)
    rig = virtual.rig()
    behind_the_drivers_back(rig, command)
    assert virtual.air.reader_is_on
    rig.open()
    assert not virtual.air.reader_is_on


def test_a_mercury_port_with_a_power_of_its_own_is_refused(bench):
    virtual = bench("mercury")
    rig = virtual.rig()
    behind_the_drivers_back(rig, "91 04 01 02 0BB8")
    rig.prepare(Context(virtual.book.scenario))
    behind_the_drivers_back(rig, "91 04 01 01 0BB8")
    with pytest.raises(DeviceError, match="30 dBm set for port 1"):
        rig.prepare(Context(virtual.book.scenario))
    assert virtual.air.carrier is None


def test_a_mercury_that_went_back_to_saved_settings_sends_no_more_than_asked(bench):
    virtual = bench("mercury")
    rig = virtual.rig()
    rig.dwell(0, 0, 0.002)
    behind_the_drivers_back(rig, "92 0BB8", "97 01")
    log = rig.dwell(1, 0, 0.002)
    radio = virtual.air.carrier.interrogation
    assert radio.power_dbm == pytest.approx(log.power_dbm)
    assert next(radio.channels_khz) == 915_000


def test_a_mercury_gives_one_record_a_tag_after_a_program_that_streamed(bench):
    virtual = bench("mercury")
    rig = virtual.rig()
    behind_the_drivers_back(rig, "9A 01 0C 00")
    assert len(rig.dwell(0, 1, 0.08).reads) > 1
    rig.close()
    assert len(virtual.rig().dwell(0, 1, 0.08).reads) == 1


def test_an_m100_forgets_another_programs_select_and_hop_list(bench):
    virtual = bench("m100", reader={"hop": True})
    rig = virtual.rig()
    behind_the_drivers_back(rig, "0C 01 00000020 10 00 1234", "12 00", "A9 01 05")
    assert not rig.dwell(0, 1, 0.08).reads
    assert set(islice(virtual.air.carrier.interrogation.channels_khz, 60)) == {904_750}
    rig.close()
    assert virtual.rig().dwell(0, 1, 0.15).reads
    assert len(set(islice(virtual.air.carrier.interrogation.channels_khz, 60))) == 52


def test_an_r200_is_read_with_its_own_delimiters(bench, monkeypatch):
    monkeypatch.setattr(virtual_m100.VirtualM100.__init__, "__defaults__", ("r200",))
    rig = bench("m100", reader={"variant": "R200"})
    assert rig.check_placed(rig.sweep(4, 0.04))


def test_an_m100_that_would_send_more_than_asked_is_not_started(bench):
    virtual = bench("m100", reader={"min_power_dbm": 5})
    rig = virtual.rig()
    with pytest.raises(InputError, match="least power is 15 dBm"):
        rig.upload(virtual.book.beams.scaled(0.05), 915e6)
    assert virtual.air.carrier is None


def test_an_m100_notice_between_dwells_is_kept_and_marked(bench):
    rig = bench("m100").rig()
    rig.dwell(0, 0, 0.002)
    rig.parts.reader._module.line._frames.feed(
        M100.frame(0x22, b"\xc9" + tag_reply(b"\x12\x34"), 2)
    )
    assert ("1234", None) in [(read.epc, read.dwell) for read in rig.dwell(1, 1, 0.002).reads]


@pytest.mark.parametrize(
    ("kind", "settings", "error", "complaint"),
    [
        ("mercury", {"baud": 57600, "timeout_s": 0.1}, DeviceError, "runs at 57600 baud"),
        ("mercury", {"driver": "m100", "timeout_s": 0.1}, DeviceError, "does not answer"),
        ("mercury", {"antenna": 3}, DeviceError, "lacks that antenna port"),
        ("mercury", {"region": "na2"}, InputError, "from 917.4 to 927.2 MHz"),
        ("m100", {"port": "nonsense://x"}, InputError, "nonsense"),
        ("m100", {"port": os.devnull}, DeviceError, "cannot open"),
        ("m100", {"min_power_dbm": 30}, InputError, "must not be above"),
    ],
)
def test_wrong_settings_are_explained(bench, kind, settings, error, complaint):
    with pytest.raises(error, match=complaint):
        bench(kind, reader=settings).rig()


def test_a_missing_port_is_explained(tmp_path):
    with pytest.raises(DeviceError, match="no such port"):
        M100Reader(M100Settings(port=str(tmp_path / "ttyUSB9")), tmp_path).open()


def test_an_m100_does_not_hop_over_channels_that_europe_forbids(tmp_path):
    scenario = load_scenario("lab-915").at_frequency(866.3)
    with pytest.raises(InputError, match="leave hop out"):
        M100Reader(M100Settings(port="loop://", hop=True), tmp_path).prepare(Context(scenario))
