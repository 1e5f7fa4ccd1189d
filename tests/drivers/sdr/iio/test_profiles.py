"""The profiles against real boards' descriptions, and against pyadi-iio where there is none."""

import time
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pytest

from reader_ctl.control.devices import Beams, Context, Dwell
from reader_ctl.control.regulation.limits import StatedLimits, resolve_limits
from reader_ctl.errors import DeviceError, InputError
from reader_ctl.files.profiles import FIRMWARE_CONFIGS
from reader_ctl.model.tags import Tag
from reader_ctl_drivers.emulators.fmcomms5.iiod import Attribute, Channel, IioDevice, serving
from reader_ctl_drivers.emulators.sdr.bench import Air, Listening
from reader_ctl_drivers.emulators.sdr.settings import BenchSettings
from reader_ctl_drivers.emulators.sdr.transmission import Signal
from reader_ctl_drivers.sdr.iio.driver import ArraySettings, IioArray
from reader_ctl_drivers.sdr.iio.probe import IioProbe, ProbeSettings
from reader_ctl_drivers.sim.room import Room, RoomSettings

DWELL = Dwell(0, 0, 1e-3, 915e6, 24)


def stored(value):
    cell = [value]
    return Attribute(lambda: cell[0], lambda text: cell.__setitem__(0, text))


def buffers(transfer=None):
    def open_buffer(rails, samples, cyclic, blocks):
        size = 2 * len(rails) * samples

        def silence(data, samples):
            time.sleep(0 if data else min(samples / 2e6, 0.02))  # No faster than a board.
            return bytes(size)

        move = transfer or silence
        return SimpleNamespace(size_bytes=size, transfer=lambda d: move(d, samples), close=int)

    return open_buffer


def real_board(name):
    """Devices with just the attributes of a real board, as pytest-libiio has recorded them."""
    if (package := find_spec("pytest_libiio")) is None:
        pytest.skip("pytest-libiio, which holds the boards' descriptions, is not installed")
    context = ElementTree.parse(Path(package.origin).parent / f"resources/devices/{name}.xml")

    def attributes(node, kind="attribute"):
        return {a.get("name"): stored(a.get("value", "")) for a in node.findall(kind)}

    def channel(node):
        scan = next(
            ((int(s.get("index")), s.get("format")) for s in node.iter("scan-element")), None
        )
        output = node.get("type") == "output"
        return Channel(node.get("id"), output, attributes(node), node.get("name"), scan)

    return [
        IioDevice(
            d.get("name"),
            [*map(channel, d.iter("channel"))],
            attributes(d),
            attributes(d, "debug-attribute"),
            buffers(),
        )
        for d in context.iter("device")
        if d.get("name")
    ]


def array_for(stack, devices, profile, context, folder=Path(), **keys):
    uri = stack.enter_context(serving(devices, "a stand-in"))
    keys |= {"tx_full_scale_dbm": 30, "rx_full_scale_dbm": 10}
    settings = ArraySettings(uri=uri, profile=profile, **keys)
    array = IioArray(settings, folder)
    stack.callback(array.close)
    array.open()
    array.prepare(context)
    elements = context.scenario.array.elements
    array.upload(Beams(np.full((1, elements), 0.2 + 0j), np.full((1, 1, elements), 0.002j)), 915e6)
    array.select(0)
    return array


@pytest.mark.parametrize(
    ("board", "profile", "elements"),
    [
        ("fmcomms5", "fmcomms5", 4),
        ("fmcomms2-3", "ad9361", 2),
        ("adrv9361-z7035", "ad9361", 2),
        ("fmcomms4", "ad9364", 1),
        ("adrv9364-z7020", "ad9364", 1),
        ("pluto", "ad9364", 1),
    ],
)
def test_the_drivers_touch_only_what_the_real_board_has(
    libiio, stack, lab, board, profile, elements
):
    context = Context(lab.changed(array={"elements": elements}))
    devices = real_board(board)
    array = array_for(stack, devices, profile, context)
    assert array.radio.capture(64).shape == (elements, 64)
    array.mute()
    assert array.snapshot()["tx_gain_db"] == [-89.75] * elements
    tones = [c for d in devices if "dds" in d.name for c in d.channels if "raw" in c.attributes]
    assert [float(tone.attributes["scale"].read()) for tone in tones] == [0] * 4 * elements

    probe = IioProbe(ProbeSettings(uri=array.settings.uri, profile=profile), Path())
    stack.callback(probe.close)
    probe.open()
    probe.prepare(context)
    assert probe.measure(DWELL) == {}


def test_a_probe_silences_the_tones_of_a_channel_that_its_profile_lacks(libiio, stack):
    devices = real_board("fmcomms2-3")
    tones = [c for d in devices if "dds" in d.name for c in d.channels if "raw" in c.attributes]
    for tone in tones:
        tone.attributes["scale"].write("0.25")
    probe = IioProbe(ProbeSettings(uri=stack.enter_context(serving(devices, "a stand-in"))), Path())
    stack.callback(probe.close)
    probe.open()
    assert [float(tone.attributes["scale"].read()) for tone in tones] == [0] * 8


def test_the_emulator_offers_nothing_that_a_real_fmcomms5_lacks(testbed):
    import iio

    def names(devices, table):
        return {
            (device.name, channel.id, channel.output, channel.name, name)
            for device in devices
            for channel in device.channels
            for name in getattr(channel, table)
        }

    context = iio.Context(testbed().bench.table["uri"])
    assert names(context.devices, "attrs") < names(real_board("fmcomms5"), "attributes")


def zu11eg(chips, sink=None, source=None):
    """A stand-in with the names that pyadi-iio uses; no real board's description is at hand."""

    def phy(name):
        def path(output):
            rate = stored("245760000" if output else "122880000")
            mode, tracking = stored("slow_attack"), stored("1")
            table = {"gain_control_mode": mode, "quadrature_tracking_en": tracking}
            table |= {"powerdown": stored("0")}
            table |= {} if output else {"bb_dc_offset_tracking_en": stored("1")}
            return table | {"hardwaregain": stored("0 dB"), "sampling_frequency": rate}

        paths = [Channel(f"voltage{n}", out, path(out)) for n in (0, 1) for out in (False, True)]
        lo = Channel("altvoltage0", True, {"frequency": stored("2e9")})
        return IioDevice(name, [*paths, lo], {"ensm_mode": stored("radio_on")})

    rails, word = range(4 * chips), "le:S16/16>>0"
    dac = [Channel(f"voltage{n}", True, scan=(n, word)) for n in rails]
    for n in range(8 * chips):
        dac.append(Channel(f"altvoltage{n}", True, {"raw": stored("1"), "scale": stored("0.25")}))
    adc = [Channel(f"voltage{n // 2}_{'iq'[n % 2]}", False, scan=(n, word)) for n in rails]
    return [
        *(phy("adrv9009-phy" + suffix) for suffix in ("", "-b", "-c", "-d")[:chips]),
        IioDevice("axi-adrv9009-tx-hpc", dac, open_buffer=buffers(sink)),
        IioDevice("axi-adrv9009-rx-hpc", adc, open_buffer=buffers(source)),
    ]


@pytest.mark.heavy
def test_a_zu11eg_reads_a_tag_at_its_own_high_rates_within_a_stock_kernels_blocks(
    libiio, stack, lab
):
    tag, sent = Tag("E280" * 6, (1, 0, 0)), []
    room = Room(lab.changed(array={"elements": 1}), [tag], RoomSettings(), 0)
    air = Air(room, BenchSettings(isolation_db=40, phase_noise_deg=0), 0)

    def source(data, samples):
        assert max(len(sent[-1]), 4 * samples) <= 16 * 2**20
        words = np.frombuffer(sent[-1], "<i2").astype(np.float32).view(np.complex64)
        gain_db = float(devices[0].channels[1].attributes["hardwaregain"].read())
        scale = np.float32(10 ** (gain_db / 20) / 2**15)
        now_s = time.monotonic()
        air.send(Signal(words[None, ::2] * scale, 122.88e6, 915e6, now_s), now_s)
        listening = Listening(now_s + 1e-5, now_s + 1, [air.on_air], np.zeros(0))
        heard = air.at_array(listening, 122.88e6, 915e6, samples)
        return np.rint(heard.view(np.float32) * 2**15 / 0.01).astype("<i2").tobytes()

    devices = zu11eg(2, lambda data, samples: sent.append(data), source)
    read, *_ = array_for(stack, devices, "zu11eg", Context(room.scenario, (tag,))).read(DWELL)
    (path,) = room.paths(915e6).tags[0]
    echo = abs(path**2 * room.reflection[0] * 0.2)
    assert read.rssi_dbm == pytest.approx(20 * np.log10(echo) + 30, abs=1.5)


def test_a_zu11eg_whose_polls_outgrow_the_blocks_is_refused_with_the_kernel_parameter(
    libiio, stack, lab
):
    context = Context(lab, (Tag("E280" * 6, (2, 0, 0)),))
    advice = r"industrialio_buffer_dma\.max_block_size=67108864.*max_block_mib = 64"
    with pytest.raises(InputError, match=advice):
        array_for(stack, zu11eg(2), "zu11eg", context)
    array_for(stack, zu11eg(2), "zu11eg", context, max_block_mib=64)


def test_an_adrv9009_is_brought_to_a_known_state(libiio, stack, lab):
    devices = zu11eg(2)
    chip_b, dac = devices[1], devices[2]
    chip_b.attributes["ensm_mode"].write("radio_off")
    chip_b.channels[3].attributes["powerdown"].write("1")
    dac.channels[0].attributes["calibscale"] = Attribute(lambda: "0.000000", lambda text: None)
    state = array_for(stack, devices, "zu11eg", Context(lab), max_block_mib=64).snapshot()
    for chip in ("adrv9009-phy", "adrv9009-phy-b"):
        wanted = {"ensm_mode": "radio_on", "powerdown": "0", "bb_dc_offset_tracking_en": "0"}
        assert state[chip].items() >= wanted.items()
    chip_b.channels[0].attributes["sampling_frequency"].write("245760000")
    with pytest.raises(DeviceError, match=r"the chips differ.*one transceiver profile"):
        array_for(stack, devices, "zu11eg", Context(lab))


def test_an_adrv9009_that_is_off_or_observing_is_muted_and_calibrated_only_to_send(
    libiio, stack, lab
):
    devices, written = zu11eg(2), []
    chip = devices[0]
    state, observing = chip.attributes["ensm_mode"], stored("0")
    state.write("radio_off")
    chip.channels.append(Channel("voltage2", False, {"powerdown": observing}))
    for path in chip.channels[:4]:
        gain, power = path.attributes["hardwaregain"], stored("1")

        def last_active(gain=gain):
            return gain.read() if state.read() == "radio_on" else "-10 dB"

        def power_up(text, power=power):
            if observing.read() == "0":
                raise ValueError("an observation receiver is on")
            power.write(text)

        if path.output:
            path.attributes["hardwaregain"] = Attribute(last_active, gain.write)
        else:
            path.attributes["powerdown"] = Attribute(power.read, power_up)
    chip.attributes["calibrate_tx_qec_en"] = stored("0")
    chip.attributes["calibrate"] = Attribute(lambda: "", written.append)
    uri = stack.enter_context(serving(devices, "a stand-in"))
    array = IioArray(ArraySettings(uri=uri, profile="zu11eg", tx_full_scale_dbm=30), Path())
    stack.callback(array.close)
    array.open()
    array.self_test()
    assert (array.snapshot()["tx_gain_db"], written) == ([-41.95] * 4, [])
    array.close()
    array_for(stack, devices, "zu11eg", Context(lab), max_block_mib=64)
    assert (chip.attributes["calibrate_tx_qec_en"].read(), written) == ("1", ["1"])


def test_a_mute_writes_every_channel_though_the_first_fails(libiio, stack):
    devices = zu11eg(2)
    gains = [c.attributes for d in devices[:2] for c in d.channels[:4] if c.output]
    gains[0]["hardwaregain"] = Attribute(lambda: "0 dB")
    uri = stack.enter_context(serving(devices, "a stand-in"))
    array = IioArray(ArraySettings(uri=uri, profile="zu11eg", tx_full_scale_dbm=30), Path())
    stack.callback(array.radio.disconnect)
    with pytest.raises(DeviceError, match="could not set tx_hardwaregain_chan0"):
        array.open()
    assert [float(gain["hardwaregain"].read()) for gain in gains[1:]] == [-41.95] * 3


def test_a_board_that_can_only_loop_is_refused_where_air_time_is_limited(libiio, stack, lab):
    context = Context(lab, limits=resolve_limits(StatedLimits(region="fcc-902"), ""))
    with pytest.raises(InputError, match="can only loop a buffer"):
        array_for(stack, zu11eg(2), "zu11eg", context, max_block_mib=64)


def test_with_an_fmcomms8_all_eight_channels_are_driven_and_muted(libiio, stack, lab):
    context = Context(lab.changed(array={"elements": 8}))
    array = array_for(stack, zu11eg(4), "zu11eg-fmcomms8", context, max_block_mib=128)
    state = array.snapshot()
    assert state["tx_gain_db"] == [array.conditions()["tx_gain_db"]] * 8
    assert list(state["lo_hz"].values()) == [915e6] * 4
    array.mute()
    assert array.snapshot()["tx_gain_db"] == [-41.95] * 8


def test_a_profile_of_ones_own_works_and_its_mistakes_are_named(libiio, stack, lab, tmp_path):
    text = (FIRMWARE_CONFIGS / "sdr/zu11eg.toml").read_text()
    (tmp_path / "mine.toml").write_text(text.replace("-41.95", "-30"))
    array = array_for(stack, zu11eg(2), "mine.toml", Context(lab), tmp_path, max_block_mib=64)
    array.mute()
    assert array.snapshot()["tx_gain_db"] == [-30] * 4
    (tmp_path / "mine.toml").write_text(text.replace('"trx_lo"', '"tx_lo"'))
    with pytest.raises(InputError, match="with a property tx_lo"):
        array_for(stack, zu11eg(2), "mine.toml", Context(lab), tmp_path, max_block_mib=64)
