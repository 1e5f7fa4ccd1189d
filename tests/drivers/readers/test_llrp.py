import asyncio
import base64
import json
import socket
import sys
import threading
from dataclasses import replace
from pathlib import Path

import pytest
from llrpkit.emulator import EmulatedTag, LLRPEmulator
from llrpkit.reader import Reader

from reader_ctl import DeviceError, InputError, load_scenario
from reader_ctl.control.devices import Context, Dwell
from reader_ctl_drivers.emulators.llrp import wire
from reader_ctl_drivers.llrp import messages
from reader_ctl_drivers.llrp.codec import message_class
from reader_ctl_drivers.llrp.driver import LlrpReader, LlrpSettings
from reader_ctl_drivers.llrp.placement import Placement


def recorded(folder, name, kind):
    body = (folder / "llrp" / f"{name}.bytes").read_bytes()
    (fields,) = message_class()(msgbytes=wire.message(kind, 1, body)).msgdict.values()
    return fields, json.loads((folder / "llrp" / f"{name}.json").read_text())


def driver(port, **settings):
    return LlrpReader(LlrpSettings(host="127.0.0.1", port=port, **settings), Path())


@pytest.mark.parametrize("number", range(1, 10))
def test_a_real_readers_tag_reports_decode_to_their_json(reference_data, number):
    fields, answer = recorded(reference_data, f"ROAccessReport-00{number}", 61)
    assert [(s.epc, s.rssi_dbm, s.reader_s) for s in messages.sightings(fields)] == [
        (base64.b64decode(t["EPC96"]["EPC"]).hex().upper(), t["PeakRSSI"], t["FirstSeenUTC"] / 1e6)
        for t in answer["TagReportData"]
    ]


def test_a_real_readers_capabilities_decode_to_their_json(reference_data):
    fields, answer = recorded(reference_data, "GetReaderCapabilitiesResponse-000", 11)
    general = answer["GeneralDeviceCapabilities"]
    band = answer["RegulatoryCapabilities"]["UHFBandCapabilities"]
    (hops,) = band["FrequencyInformation"]["FrequencyHopTables"]
    found = messages.capabilities(fields)
    assert replace(found, modes=tuple(found.modes)) == messages.Capabilities(
        general["DeviceManufacturer"],
        general["Model"],
        general["FirmwareVersion"],
        general["MaxSupportedAntennas"],
        {
            level["TransmitPowerValue"] / 100: level["Index"]
            for level in band["TransmitPowerLevels"]
        },
        tuple(hops["Frequencies"]),
        hops["HopTableID"],
        tuple(mode["ModeID"] for mode in band["C1G2RFModes"]["UHFC1G2RFModeTableEntries"]),
        answer["LLRPCapabilities"]["MaxSpecsPerROSpec"],
        answer["LLRPCapabilities"]["CanDoTagInventoryStateAwareSingulation"],
    )
    assert str(found.modes[found.steady_mode]) == "2 (Miller-4, Tari 20 µs)"
    assert str(found.modes[1002]) == "1002 (autoset)"


def test_a_real_readers_event_gives_its_time(reference_data):
    fields, answer = recorded(reference_data, "ReaderEventNotification-000", 63)
    micros = answer["ReaderEventNotificationData"]["UTCTimestamp"]
    assert messages.event_time_s(fields["ReaderEventNotificationData"]) == micros / 1e6


def test_the_driver_runs_against_llrpkits_emulator():
    strong, weak = EmulatedTag(b"\xe2" * 12, rssi_dbm=-45), EmulatedTag(b"\x30" * 16, rssi_dbm=-65)

    def use(emulator):
        reader = driver(emulator.port, mode=2, timeout_s=1.5)
        reader.open()
        try:
            reader.prepare(Context(load_scenario("lab-915")))
            assert reader.nearest_power_dbm(27.9) == 27
            return [reader.read(Dwell(n, 0, 0.3, 915e6, dbm)) for n, dbm in enumerate([30, 15])]
        finally:
            reader.close()

    async def serve():
        async with LLRPEmulator(host="127.0.0.1", tags=[strong, weak], reads_per_sec=400) as other:
            return await asyncio.to_thread(use, other), other.keepalive_acks

    (loud, quiet), acknowledged = asyncio.run(serve())
    assert {(read.epc, read.dwell) for read in loud} == {("E2" * 12, 0), ("30" * 16, 0)}
    assert {(read.epc, read.dwell) for read in quiet} == {("E2" * 12, 1)}
    assert all(0 <= read.phase_deg < 360 and 902e6 < read.frequency_hz < 928e6 for read in loud)
    assert any(read.rssi_dbm % 1 for read in loud)
    assert acknowledged


def test_llrpkits_client_runs_against_our_emulator(bench):
    virtual = bench("llrp", room={"rssi_noise_db": 0})
    rig = virtual.rig()
    ours = rig.dwell(0, 1, 0.08).reads[0]
    rig.parts.reader.close()

    async def inventory():
        async with Reader("127.0.0.1", virtual.tables["reader"]["port"]) as reader:
            options = {"session": 0, "tx_power_dbm": 23.75, "include_phase": True}
            return [tag async for tag in reader.inventory(max_tags=2, duration=5, **options)]

    theirs = asyncio.run(inventory())[0]
    assert theirs.epc.hex().upper() == ours.epc
    assert theirs.rssi_dbm == pytest.approx(ours.rssi_dbm, abs=0.7)  # On another channel.
    assert theirs.phase_deg is not None


def test_a_limit_on_rssi_that_another_program_left_hides_no_tag(bench):
    virtual = bench("llrp", reader={"timeout_s": 0.9})
    rig = virtual.rig()
    deaf = {"AntennaID": 0, "RFReceiver": {"ReceiverSensitivity": 2}}
    rig.parts.reader._link.request("SET_READER_CONFIG", AntennaConfiguration=[deaf])
    assert not rig.dwell(0, 1, 0.08).reads
    rig.close()
    assert virtual.rig().dwell(0, 1, 0.08).reads


def test_a_late_report_goes_to_its_own_dwell_whatever_the_clock_says(bench):
    rig = bench("llrp", "late-report@0", "wrong-clock@2")
    logs = rig.sweep()
    assert all(read.dwell is not None for read in rig.check_placed(logs))
    assert sum(read.dwell < log.number for log in logs for read in log.reads) >= 4


@pytest.mark.parametrize("clock", [[], ["wrong-clock@0"]])
def test_a_late_report_without_an_id_is_kept_and_marked(bench, clock):
    rig = bench("llrp", "late-report@0", "no-rospec-id", *clock)
    reads = rig.check_placed(rig.sweep(dwell_s=0.04))
    assert sum(read.dwell is None for read in reads) >= 4


@pytest.mark.parametrize("drift", [-2e-4, 2e-4])
def test_placing_by_time_follows_a_clock_that_drifts(drift):
    placement = Placement()
    placement.synchronise(0, 500)
    for dwell in range(20_000):
        start_s = 0.05 * (dwell + 1)
        window = placement.begin(dwell, {1: dwell}, start_s, 1e9 + start_s)
        late, timely = (500 + (start_s + after_s) * (1 + drift) for after_s in (-0.005, 0.002))
        assert dwell == 0 or placement.place(None, late, start_s + 0.001) is None
        assert placement.place(None, timely, start_s + 0.0025)[0] == dwell
        window.end_s = start_s + 0.047


def test_a_report_of_an_unknown_rospec_or_an_earlier_run_is_not_placed():
    placement = Placement()
    placement.begin(7, {1: 0}, 1.0, 100.0)
    assert placement.place(7, None, 1.5) == (0, 100.5)
    assert placement.place(6, None, 1.5) is None
    placement.disown()
    assert placement.place(7, None, 1.5) is None


@pytest.mark.heavy
def test_keepalives_carry_a_dwell_that_is_longer_than_the_timeout(bench):
    rig = bench("llrp", room={"loss_db": 50}, reader={"timeout_s": 0.9}).rig()
    assert rig.dwell(0, 0, 1.1).reads == ()


def test_a_lost_reader_without_a_stop_trigger_is_not_called_mute(bench):
    virtual = bench("llrp", "no-stop-trigger", "drop@0")
    rig = virtual.rig()
    with pytest.raises(DeviceError, match="dropped"):
        rig.dwell(0, 0, 0.01)
    with pytest.raises(DeviceError, match="takes no stop trigger"):
        rig.mute()
    assert virtual.air.reader_is_on
    assert not virtual.air.board_is_open


@pytest.mark.parametrize(
    ("faults", "settings", "error", "complaint"),
    [
        ((), {"antenna": 5}, InputError, "ports 1 to 2"),
        ((), {"antenna": 2}, DeviceError, "no antenna on port 2"),
        ((), {"mode": 9}, InputError, "has 0, 2"),
        (("busy",), {}, DeviceError, "another client holds"),
    ],
)
def test_opening_says_what_is_wrong(bench, faults, settings, error, complaint):
    with pytest.raises(error, match=complaint):
        bench("llrp", *faults, reader=settings).rig()


@pytest.mark.parametrize(
    ("greeting", "complaint"),
    [
        (b"SSH-2.0-OpenSSH_9.2\r\n", "not LLRP"),
        (wire.message(63, 0, b"\x00\xf6\x00\x09\x01\x00\x00\x05\x00"), "damaged message"),
        (b"", "dropped the connection"),
    ],
)
def test_a_server_that_is_no_reader_is_named_so(greeting, complaint):
    with socket.create_server(("127.0.0.1", 0)) as server:

        def greet():
            with server.accept()[0] as client:
                client.sendall(greeting)

        threading.Thread(target=greet, daemon=True).start()
        with pytest.raises(DeviceError, match=complaint):
            driver(server.getsockname()[1], timeout_s=0.5).open()


def test_the_missing_extra_is_explained(bench, monkeypatch):
    monkeypatch.setitem(sys.modules, "sllurp.llrp", None)
    with pytest.raises(InputError, match="pip install 'sllurp"):
        bench("llrp").rig()
