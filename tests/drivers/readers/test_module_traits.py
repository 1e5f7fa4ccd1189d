"""What real serial modules do: each is ridden out with every tag on its beam, or named."""

import pytest

from reader_ctl import DeviceError, InputError
from reader_ctl_drivers.emulators.mercury import module as virtual_mercury
from reader_ctl_drivers.mercury import protocol
from reader_ctl_drivers.tag_reply import tag_reply


@pytest.mark.parametrize(
    ("kind", "fault"),
    [
        pytest.param("mercury", "asleep", marks=pytest.mark.heavy),
        *(("mercury", fault) for fault in ("odd-tag", "m7e", "one-power=22.3")),
        *(("m100", fault) for fault in ("lost-command@1", "one-power", "one-power=23.5")),
    ],
)
def test_every_tag_is_read_on_its_own_beam(bench, kind, fault):
    virtual = bench(kind, fault, reader={"timeout_s": 0.6} if "lost" in fault else {})
    virtual.check_complete(virtual.sweep(4, 0.06))


@pytest.mark.parametrize(
    ("kind", "fault", "complaint"),
    [
        ("m100", "lost-command=3@0", "silent during an inventory"),
        pytest.param("m100", "stall@0", "silent during an inventory", marks=pytest.mark.heavy),
        ("mercury", "wrong-antenna@0", "told to read on port 1"),
    ],
)
def test_a_dwell_that_cannot_be_trusted_fails_with_the_cause(bench, kind, fault, complaint):
    rig = bench(kind, fault, reader={"timeout_s": 0.6}).rig()
    with pytest.raises(DeviceError, match=complaint):
        rig.dwell(0, 0, 0.05)


def test_the_read_command_is_the_mercury_apis_with_the_short_one_for_old_firmware(
    bench, monkeypatch
):
    requests, read = [], virtual_mercury.VirtualMercury._read

    def old_firmware(module, request):
        requests.append(request.hex(" "))
        virtual_mercury._require(len(request) == 5, 0x0100)
        return read(module, request)

    monkeypatch.setattr(virtual_mercury.VirtualMercury, "_read", old_firmware)
    virtual = bench("mercury")
    virtual.check_complete(virtual.sweep(2, 0.05))
    assert requests == ["10 00 13 00 32 00 3e", "00 00 10 00 32", "00 00 10 00 32"]


@pytest.mark.heavy
def test_a_full_buffer_is_fetched_and_the_rest_of_the_tags_follow(bench, caplog):
    def epcs(*faults):
        virtual = bench("mercury", *faults, room={"stray_tags": 25})
        return [read.epc for read in virtual.rig().dwell(0, 1, 0.05 if faults else 0.3).reads]

    few_at_a_time = epcs("full-buffer=4")
    assert len(few_at_a_time) > 5
    assert sorted(few_at_a_time) == sorted(epcs())
    assert "buffer is full" in caplog.text


def test_a_full_buffer_that_always_holds_the_same_tags_is_not_called_complete(
    bench, monkeypatch, caplog
):
    store = virtual_mercury.VirtualMercury._store
    monkeypatch.setattr(
        virtual_mercury.VirtualMercury,
        "_store",
        lambda module, replies, *rest: store(module, every_tag(replies), *rest),
    )

    def every_tag(replies):
        return [reply._replace(epc=bytes([n, n])) for reply in replies for n in range(3)]

    assert len(bench("mercury", "full-buffer=2").rig().dwell(0, 1, 0.04).reads) == 2
    assert "only the same 2 tags, so others may be missing" in caplog.text


@pytest.mark.parametrize("odd", ["", "02", "0200", "0200 8492", "0200 8000 1234", "0000 E2F0"])
def test_an_odd_tag_costs_only_itself(odd):
    replies = tag_reply(b"\x11\x11"), bytes.fromhex(odd), tag_reply(b"\x22\x22")
    data = b"\x00\x00\x00\x03" + b"".join((8 * len(r)).to_bytes(2) + r for r in replies)
    assert [tag.epc for tag in protocol.tag_records(data)] == ["1111", "", "2222"]


@pytest.mark.parametrize("hop", [False, True])
def test_a_nano_works_on_defaults_in_its_band(bench, hop):
    virtual = bench("mercury", "nano", array={"frequency_mhz": 920}, reader={"hop": hop})
    reads = virtual.check_complete(virtual.sweep(4, 0.05))
    assert all(917.4e6 <= read.frequency_hz <= 927.2e6 for read in reads)


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [({}, "na2 but not na, .* array.frequency_mhz = 917.4"), ({"region": "na"}, 'region = "na2"')],
)
def test_a_nano_is_otherwise_told_what_to_set(bench, settings, remedy):
    with pytest.raises(InputError, match=remedy):
        bench("mercury", "nano", reader=settings).rig()


@pytest.mark.parametrize("kind", ["mercury", "m100"])
def test_a_module_with_one_power_level_says_so_and_logs_that_level(bench, caplog, kind):
    assert bench(kind, "one-power").rig().dwell(0, 0, 0.01).power_dbm == pytest.approx(20)
    assert "one power level, 20 dBm" in caplog.text
    with pytest.raises(InputError, match=r"only power is 26 dBm. Raise the power by 2.1 dB"):
        bench(kind, "one-power=26").rig()


def test_an_amplified_m100_is_turned_down_by_its_gain(bench):
    virtual = bench("m100", reader={"extra_gain_db": 6})
    assert virtual.rig().dwell(0, 0, 0.01).power_dbm == pytest.approx(23)
    assert virtual.air.carrier.interrogation.power_dbm == 17


@pytest.mark.parametrize("kind", ["llrp", "mercury", "m100"])
def test_a_hopping_reader_states_the_channels_that_it_uses(bench, kind):
    limits = {} if kind == "llrp" else {"band_mhz": [912, 918]}
    virtual = bench(kind, limits=limits, reader={} if kind == "llrp" else {"hop": True})
    rig = virtual.rig()
    rig.dwell(0, 0, 0.01)
    used_khz = {next(virtual.air.carrier.interrogation.channels_khz) for _ in range(60)}
    assert set(rig.parts.reader.traits().channels_hz) == {1e3 * khz for khz in used_khz}
    assert len(used_khz) == (50 if kind == "llrp" else 12)


def test_a_module_is_tuned_to_the_nearest_channel_that_the_limits_allow(bench):
    virtual = bench("m100", limits={"band_mhz": [914.7, 916]})
    reads = virtual.rig().dwell(0, 0, 0.06).reads
    assert {read.frequency_hz for read in reads} == {915.25e6}
