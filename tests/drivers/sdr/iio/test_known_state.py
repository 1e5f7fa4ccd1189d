"""Whatever another program left on the board, the tags are read, or the cause is named."""

from dataclasses import replace

import numpy as np
import pytest

from reader_ctl.control.devices import Beams, Context, Dwell
from reader_ctl.errors import DeviceError
from reader_ctl.model.tags import Tag
from reader_ctl_drivers.emulators.fmcomms5 import iiod
from reader_ctl_drivers.sdr.iio.attributes import find

TAG = Tag("E280" * 6, (3, 0, 0))
BEAMS = Beams(np.full((1, 4), 0.2 + 0j), np.array([[[0.02, 0.02j, -0.02, -0.02j]]]))
DWELL = Dwell(0, 0, 1e-3, 915e6, 24)
WEAK_FILTER = "RX 3 GAIN -12 DEC 4\nTX 3 GAIN -6 INT 4\n" + "512,512\n" * 128
LEFT = {
    "tx synthesizer off": ("ad9361-phy-B", "out_altvoltage1", "powerdown", 1),
    "rx synthesizer off": ("ad9361-phy-B", "out_altvoltage0", "powerdown", 1),
    "external synthesizer": ("ad9361-phy", "out_altvoltage1", "external", 1),
    "standing by": ("ad9361-phy-B", "", "ensm_mode", "alert"),
    "tx port": ("ad9361-phy", "out_voltage0", "rf_port_select", "B"),
    "rx port": ("ad9361-phy-B", "in_voltage0", "rf_port_select", "C_BALANCED"),
    "loopback": ("ad9361-phy-B", "", "loopback", 1),
    "test tone": ("ad9361-phy", "", "bist_tone", "1 0 0 0"),
    "tx scale": ("cf-ad9361-dds-core-B", "out_voltage2", "calibscale", -0.5),
    "tx phase": ("cf-ad9361-dds-core-lpc", "out_voltage1", "calibphase", 0.7),
    "rx scale": ("cf-ad9361-A", "in_voltage*", "calibscale", 0.5),
    "another rate": ("ad9361-phy-B", "in_voltage0", "sampling_frequency", 1_000_000),
    "another filter": ("ad9361-phy-B", "", "filter_fir_config", WEAK_FILTER),
    "another frequency": ("ad9361-phy-B", "out_altvoltage1", "frequency", 868_000_000),
}


def leave(uri, *setting):
    """As another program would, through a connection of its own."""
    import iio

    context = iio.Context(uri)
    for attribute in find(context, *setting[:3]):
        attribute.write(setting[3])


def observe(bed, array):
    array.select(0)
    carrier = bed.bench.board.radiating()[0]
    try:
        return carrier, [read.rssi_dbm for read in array.read(DWELL)]
    except DeviceError:
        return carrier, []


def is_right(seen, rssi_dbm):
    carrier, reads = seen
    return reads and np.allclose(carrier, 0.2, atol=1e-3) and np.allclose(reads, rssi_dbm, atol=0.4)


@pytest.mark.parametrize(
    "groups",
    [[list(LEFT)], pytest.param([[name] for name in LEFT], marks=pytest.mark.heavy)],
    ids=["together", "each alone"],
)
def test_what_another_program_left_spoils_the_reads_until_the_driver_connects(testbed, groups):
    bed = testbed([TAG])
    array, path = bed.array(), bed.room.paths(915e6).tags[0]
    rssi_dbm = 20 * np.log10(np.linalg.norm(path) * abs(bed.room.reflection[0] * path.sum()) * 0.2)
    array.upload(BEAMS, 915e6)
    for names in groups:
        for name in names:
            leave(bed.bench.table["uri"], *LEFT[name])
        assert not is_right(observe(bed, array), rssi_dbm + 30), names
        array.close()
        array.open()
        array.prepare(Context(bed.room.scenario, (TAG,)))
        array.upload(BEAMS, 915e6)
        assert is_right(observe(bed, array), rssi_dbm + 30), names
        array.mute()


def test_a_connection_says_when_it_has_moved_the_chips_phases(testbed, caplog):
    bed = testbed()
    bed.array().close()
    for left in ("another rate", "tx synthesizer off", "another frequency", None):
        if left:
            leave(bed.bench.table["uri"], *LEFT[left])
        caplog.clear()
        bed.array().close()
        assert ("an earlier calibration is void" in caplog.text) == bool(left)


def test_a_chip_left_asleep_refuses_a_gain_and_is_woken(testbed, caplog):
    bed = testbed()
    uri = bed.bench.table["uri"]
    leave(uri, "ad9361-phy-B", "", "ensm_mode", "sleep")
    with pytest.raises(DeviceError, match="Invalid argument"):
        leave(uri, "ad9361-phy-B", "out_voltage0", "hardwaregain", -80)
    assert bed.array().snapshot()["ad9361-phy-B"]["ensm_mode"] == "fdd"
    assert "left with ad9361-phy-B ensm_mode = sleep" in caplog.text


def test_doctor_says_what_it_undid_and_shows_every_chip(cli, bed):
    leave(bed.bench.table["uri"], *LEFT["tx synthesizer off"])
    result = cli("doctor", "--rig", "rig.toml", "--json")
    assert "left with ad9361-phy-B out_altvoltage1 powerdown = 1" in result.err
    (state,) = (check["detail"] for check in result.json["checks"] if check["name"] == "front_end")
    for name in ("ad9361-phy", "ad9361-phy-B"):
        wanted = {"powerdown": "0", "loopback": "0", "sampling_frequency": "2000000"}
        assert state[name].items() >= wanted.items()
    assert float(state["cf-ad9361-dds-core-B"]["calibscale"]) == 1
    assert state["tone_scales"] == [0] * 16


@pytest.mark.parametrize(
    ("stuck", "cause"),
    [
        ("powerdown", "ad9361-phy-B out_altvoltage1 powerdown reads 1"),
        ("sampling_frequency", "sampling_frequency reads 30720000"),
        ("gain_control_mode", "gain_control_mode_chan0 reads slow_attack"),
        ("rf_dc_offset_tracking_en", "rf_dc_offset_tracking_en reads 1"),
        ("scale", "a tone generator's scale is not 0"),
    ],
)
def test_doctor_fails_on_what_it_cannot_set(cli, bed, monkeypatch, stuck, cause):
    def attribute(client, device, place, real=iiod._Client._attribute):
        found = real(client, device, place)
        return replace(found, write=lambda text: None) if place[-1] == stuck else found

    leave(bed.bench.table["uri"], *LEFT["tx synthesizer off"])
    monkeypatch.setattr(iiod._Client, "_attribute", attribute)
    result = cli("doctor", "--rig", "rig.toml")
    assert result.code == 1
    assert cause in result.out


def test_a_probe_left_decimating_measures_the_same_sinr(testbed):
    bed = testbed()
    array, probe = bed.array(), bed.probe()
    array.upload(BEAMS, 915e6)
    array.select(0)
    before = probe.measure(DWELL)[0]
    leave(bed.bench.probes[0]["uri"], "cf-ad9361-lpc", "in_voltage0", "sampling_frequency", 250_000)
    assert bed.probe().measure(DWELL)[0] == pytest.approx(before, abs=0.5)


def test_the_warning_about_libad9361_stays_and_the_library_aligns_the_clocks(
    testbed, monkeypatch, caplog
):
    bed = testbed(unsynced=True)
    with monkeypatch.context() as patch:
        patch.setattr("adi.fmcomms5.libad9361", None)
        for _ in range(2):
            caplog.clear()
            bed.array().close()
            assert "libad9361 is not installed" in caplog.text
    assert not any(chip.aligned for chip in bed.bench.board.chips)
    caplog.clear()
    bed.array(blf_khz=640, tari_us=6.25)  # Its rate is set after pyadi-iio's own sync.
    assert "libad9361" not in caplog.text, "install libad9361-0 and pylibad9361"
    assert all(chip.aligned for chip in bed.bench.board.chips)
