from ctypes.util import find_library
from itertools import repeat

import numpy as np
import pytest
import tomli_w

from reader_ctl import InputError, load_scenario, sweep
from reader_ctl.codebooks.codebook import Codebook
from reader_ctl.control.rig.discovery import load_plugin
from reader_ctl.control.rig.emulation import Emulation
from reader_ctl.files.channels import ChannelFile
from reader_ctl.model.beams import Beams
from reader_ctl.model.geometry import polar_points, steering, user_points
from reader_ctl.model.link import Links, user_powers
from reader_ctl.model.propagation import channels, user_channels
from reader_ctl.model.tags import Tag, scatter_tags, tag_points
from reader_ctl.model.units import power, to_db
from reader_ctl.runs.run import load_run
from reader_ctl_drivers.emulators.air import Interrogation
from reader_ctl_drivers.emulators.analog import analog_rig

KINDS = ["llrp", "mercury", "m100"]


@pytest.mark.parametrize(
    "kind", ["m100", *(pytest.param(kind, marks=pytest.mark.heavy) for kind in ("llrp", "mercury"))]
)
def test_a_sweep_reads_what_the_model_predicts_for_that_rig(kind, tmp_path, caplog):
    scenario = load_scenario("lab-915")
    tags = scatter_tags(scenario, 20, seed=1)
    aims = steering(scenario.array, polar_points(1, np.array([50.0, 75, 100, 125])))
    sensing = 0.24 * np.exp(-1j * np.angle(aims)) * [0.8, 1, 1, 0.8]
    book = Codebook(scenario, Beams(sensing, 0.01 * sensing[::-1, None]), "point")
    with load_plugin("emulator", kind)(Emulation(scenario, tags)) as tables:
        rig = tmp_path / "rig.toml"
        rig.write_text(tomli_w.dumps({"emulated": True, **tables}))
        sweep(book, tmp_path / "run.db", rig=rig, tags=tags, sweeps=2, dwell_ms=150, transmit=True)

    run = load_run(tmp_path / "run.db")
    (upload,) = run.uploads.values()
    links = Links(scenario, upload.beams, tag_points(tags))
    rows = [[tag.epc for tag in tags].index(epc) for epc in run.reads.epc]
    columns = run.dwells.codeword[run.reads.dwell].to_numpy()
    read = np.zeros(links.read.shape, bool)
    read[rows, columns] = True
    sure, hopeless = links.margin_db > 3, links.margin_db < -3
    assert min(sure.sum(), hopeless.sum()) >= 10
    assert read[sure].all()
    assert not read[hopeless].any()
    assert abs(np.median(run.reads.rssi_dbm - to_db(links.rssi_w[rows, columns]) - 30)) < 1
    assert "users are not served" in caplog.text


@pytest.mark.skipif(not find_library("iio"), reason="libiio is not installed")
@pytest.mark.heavy
def test_with_an_sdr_the_user_is_served_and_its_beam_silences_tags_near_it(tmp_path):
    scenario = load_scenario("lab-915").changed(errors={"phase_deg": 0, "gain_db": 0})
    aims = steering(scenario.array, polar_points(1, np.array([100.0, 135.0])))
    sensing, comm = np.exp(-1j * np.angle(aims)) * [[0.2], [0.1]]
    book = Codebook(scenario, Beams(sensing[None], comm[None, None]), "point")
    places = polar_points(np.array([3.0, 1.5]), np.array([100.0, 120.0]))
    tags = (Tag("AAAA", tuple(places[0])), Tag("BBBB", tuple(places[1])))
    with analog_rig("mercury", Emulation(scenario, tags, comm=True)) as virtual:
        rig = tmp_path / "rig.toml"
        rig.write_text(tomli_w.dumps({"emulated": True, **virtual.tables}))
        sweep(book, tmp_path / "run.db", rig=rig, sweeps=3, dwell_ms=300, transmit=True)
        assert virtual.sdr.board.radiated_w() == 0

    run = load_run(tmp_path / "run.db")
    beams = next(iter(run.uploads.values())).beams
    assert Links(scenario, Beams(beams.sensing, 0 * beams.comm), places).read.all()
    assert set(run.reads.epc) == {"AAAA"}
    wanted_w, others_w = user_powers(scenario, beams)
    assert np.nanmedian(run.user_sinr_db) == pytest.approx(to_db(wanted_w / others_w).item(), abs=1)


def test_the_air_follows_a_channel_file_and_its_users_move_once_the_run_has_begun(
    tmp_path, eventually
):
    scenario = load_scenario("lab-915")
    tags = scatter_tags(scenario, 2, seed=1)
    states, points = (scenario, scenario.changed(users={0: {"angle_deg": 100}})), tag_points(tags)
    users = (np.array([of(state) for state in states]) for of in (user_points, user_channels))
    shadowed = np.array([[0], [10]]) * channels(scenario, points)
    ChannelFile(915, points, shadowed, np.array([0, 1e-3]), *users).save(tmp_path / "room.npz")
    emulation = Emulation(scenario, tags, room={"channel_file": "room.npz"}, folder=tmp_path)
    with analog_rig("llrp", emulation) as virtual:
        air = virtual.air
        air.set_gains(np.array([1, 0, 0, 0], complex))
        assert air.room.user_state == 0
        carrier = air.switch_on(Interrogation(24, repeat(903_250)), 0.05)
        eventually(lambda: not air.reader_is_on)
        assert air.room.user_state == 1
        assert {reply.epc.hex().upper() for reply in carrier.take()} == {tags[1].epc}


def test_an_external_readers_stated_channels_are_held_against_the_limits(bench):
    virtual = bench("m100", limits={"band_mhz": [914, 916]})
    virtual.tables["reader"] = {"driver": "external", "power_dbm": 20, "hops": True}
    virtual.tables["limits"]["reader_channels_mhz"] = [914.75, 915.25]
    virtual.save().rig().close()
    virtual.tables["limits"]["reader_channels_mhz"] = [915.25, 916.25]
    with pytest.raises(InputError, match=r"916\.25 MHz is outside"):
        virtual.save().rig()


@pytest.mark.parametrize("kind", KINDS)
def test_epcs_of_any_length_are_read_under_their_own_codeword(bench, kind):
    rig = bench(kind)
    reads = rig.check_placed(rig.sweep(8, 0.05))
    assert {read.epc for read in reads} == {tag.epc for tag in rig.tags}
    assert all(read.dwell is not None for read in reads)
    assert {read.phase_deg is None for read in reads} == {kind == "m100"}
    assert not rig.air.board_is_open
    assert not rig.air.reader_is_on


@pytest.mark.parametrize(("kind", "step_db"), [("llrp", 0.25), ("mercury", 0.5), ("m100", 1)])
def test_the_power_on_the_air_is_the_greatest_level_not_above_the_codeword(bench, kind, step_db):
    virtual = bench(kind, reader={"timeout_s": 0.9})
    rig = virtual.rig()
    asked = virtual.book.beams.scaled(np.array([0.15, 0.38, 0.72, 0.99]))
    made = rig.upload(asked, 915e6)
    for codeword in range(4):
        rig.dwell(codeword, codeword, 0.002)
        carrier = virtual.air.carrier
        gains = virtual.air.gains_at(carrier.start_s)
        on_air = gains * 10 ** (carrier.interrogation.power_dbm / 20 - 1.5)
        assert on_air == pytest.approx(made.sensing[codeword])
        assert -step_db < to_db(power(on_air).sum() / asked.total_power_w[codeword]) <= 1e-6
    with pytest.raises(InputError, match="least power"):
        rig.upload(asked.scaled(1e-3), 915e6)


@pytest.mark.parametrize("kind", KINDS)
def test_a_european_rig_stays_on_the_channel_asked_for(bench, kind):
    virtual = bench(kind, array={"frequency_mhz": 866.3})
    rig = virtual.rig()
    for number, frequency_hz in enumerate([866.3e6, 867.5e6]):
        rig.upload(virtual.book.beams, frequency_hz)
        reads = rig.dwell(number, 0, 0.08).reads
        assert {read.frequency_hz for read in reads} == {frequency_hz}
        assert next(virtual.air.carrier.interrogation.channels_khz) == frequency_hz / 1e3
    assert not rig.parts.reader.traits().hops
    rig.upload(virtual.book.beams, 915e6)
    with pytest.raises(InputError, match="cannot work at 915 MHz"):
        rig.dwell(2, 0, 0.01)


@pytest.mark.parametrize("kind", KINDS)
def test_a_reader_that_says_it_hops_does(bench, kind):
    virtual = bench(kind, reader={} if kind == "llrp" else {"hop": True})
    rig = virtual.rig()
    reads = rig.dwell(0, 0, 0.08).reads + rig.dwell(1, 0, 0.08).reads
    assert rig.parts.reader.traits().hops
    assert len({next(virtual.air.carrier.interrogation.channels_khz) for _ in range(60)}) >= 50
    channels = {read.frequency_hz for read in reads}
    assert channels == {None} if kind == "m100" else len(channels) >= 2


@pytest.mark.parametrize("kind", KINDS)
def test_a_scenario_outside_the_readers_band_is_refused(bench, kind):
    with pytest.raises(InputError, match="cannot work at 950 MHz"):
        bench(kind, array={"frequency_mhz": 950}).rig()


@pytest.mark.parametrize("kind", KINDS)
def test_in_session_2_only_a_dual_target_reader_hears_a_tag_again(bench, kind, caplog):
    rig = bench(kind, reader={"session": 2}).rig()
    first, second = (rig.dwell(number, 0, 0.08).reads for number in range(2))
    assert first
    assert bool(second) == (kind != "m100") == ("session 2" not in caplog.text)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"faults": ("overheet",)}, "did you mean overheat"),
        ({"faults": ("drop@soon",)}, "as in drop@10"),
        ({"faults": ("drop@1", "DROP@2")}, "given twice"),
        ({"faults": ("busy@2",)}, "holds from the start"),
        ({"faults": ("drop=2",)}, "takes no figure"),
        ({"faults": ("late-stop=soon",)}, "as in late-stop=120"),
        ({"bench": {"isolation_db": 30}}, "only with --comm"),
        ({"unsynced": True}, "fmcomms5"),
        ({"room": {"los_db": 1}}, "room.los_db: unknown key"),
        ({"scenario": load_scenario("paper")}, "860 to 960 MHz"),
    ],
)
def test_the_emulator_refuses_what_means_nothing_to_it(changes, complaint):
    emulation = Emulation(**{"scenario": load_scenario("lab-915"), "tags": ()} | changes)
    with pytest.raises(InputError, match=complaint), load_plugin("emulator", "llrp")(emulation):
        pass
