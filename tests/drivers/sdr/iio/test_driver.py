import sys
import time
from itertools import cycle
from pathlib import Path

import numpy as np
import pytest

from reader_ctl.control.devices import Beams, Context, Dwell
from reader_ctl.errors import DeviceError, InputError
from reader_ctl.files.documents import validate
from reader_ctl.model.link import user_powers
from reader_ctl.model.tags import Tag
from reader_ctl.model.units import to_db
from reader_ctl_drivers.emulators.sdr.bench import Air
from reader_ctl_drivers.emulators.sdr.settings import BenchSettings
from reader_ctl_drivers.sdr.iio import libraries
from reader_ctl_drivers.sdr.iio.driver import ArraySettings, IioArray

TAG = Tag("E280" * 6, (3, 0, 0))
BROADSIDE = Beams(np.full((1, 4), 0.2 + 0j), np.zeros((1, 1, 4), complex))
TABLE = {"uri": "ip:127.0.0.1:1", "profile": "fmcomms5", "tx_full_scale_dbm": 30}


def dwell(array, beams=BROADSIDE, duration_s=1e-3):
    array.upload(beams, 915e6)
    array.select(0)
    return array.read(Dwell(0, 0, duration_s, 915e6, 24))


@pytest.mark.parametrize("power_ratio", [1, 1e-5])
def test_the_watts_asked_for_are_the_watts_on_the_air(testbed, book, power_ratio):
    bed, beams = testbed(), book.beams.scaled(power_ratio)
    array, board = bed.array(), bed.bench.board
    made = array.upload(beams, 915e6)
    assert board.radiated_w() == 0
    tolerance = 1e-3 * np.abs(beams.sensing).max()
    assert made.sensing == pytest.approx(beams.sensing, abs=tolerance)
    assert made.comm == pytest.approx(beams.comm, abs=tolerance)
    array.select(3)
    frame = board.on_air.signal.samples[:, 400:4400].astype(complex)  # After the ramp.
    frames_and_pilots = array._session.waveform.signal.waveforms(2_000_000)
    carrier, comm, *_ = np.linalg.lstsq(np.vstack([np.ones(4000), frames_and_pilots]).T, frame.T)[0]
    assert carrier == pytest.approx(made.sensing[3], abs=tolerance / 100)
    assert comm == pytest.approx(made.comm[3, 0], rel=0.005)
    assert board.radiated_w() == pytest.approx(beams.total_power_w[3], rel=0.01)


def test_beams_that_would_clip_are_refused_with_the_figure(testbed):
    with pytest.raises(InputError, match=r"needs peaks of 36\.6 dBm.*Lower the power by 4\.6 dB"):
        testbed().array().upload(BROADSIDE.scaled(100), 915e6)


def test_a_new_session_at_the_same_frequency_keeps_the_chips_phase(testbed):
    bed = testbed(unsynced=True)

    def chip_b_turn(frequency_hz):
        array = bed.array()
        array.upload(BROADSIDE, frequency_hz)
        array.select(0)
        carrier = bed.bench.board.radiating()[0]
        read_back = array.snapshot()["lo_hz"].values()
        assert all(0 < abs(hz - frequency_hz) < 5 for hz in read_back)
        array.close()
        return carrier[2] / carrier[0]

    first, again, elsewhere, back = map(chip_b_turn, (915e6, 915e6, 916e6, 915e6))
    assert again == pytest.approx(first)
    assert abs(elsewhere - first) > 0.1
    assert abs(back - first) > 0.1


@pytest.mark.parametrize(
    "link",
    [
        {"miller": 1, "blf_khz": 40, "tari_us": 25},
        {"miller": 2, "blf_khz": 640, "tari_us": 6.25},
        {"miller": 8, "blf_khz": 160, "tari_us": 12.5},
    ],
)
def test_other_links_read_too(testbed, link):
    array = testbed([TAG, Tag("1234", (3, 0.2, 0))]).array(**link)
    beams = Beams(BROADSIDE.sensing, np.array([[[0.02, -0.02, 0.02, -0.02]]], complex))
    assert {read.epc for read in dwell(array, beams)} == {TAG.epc, "1234"}


@pytest.mark.parametrize("elements", [1, 3])
def test_fewer_elements_and_no_user(testbed, lab, elements):
    array = testbed([TAG], lab.changed(array={"elements": elements}, users=[])).array()
    beams = Beams(np.full((1, elements), 0.5 / elements + 0j), np.zeros((1, 0, elements), complex))
    assert {read.epc for read in dwell(array, beams)} == {TAG.epc}


def test_the_sensitivity_is_a_threshold_that_can_be_lifted(testbed, lab):
    bed = testbed([TAG], lab.changed(reader={"sensitivity_dbm": -40}))
    for applied in (True, False):
        array = bed.array(apply_sensitivity=applied)
        assert bool(dwell(array)) != applied
        array.close()


def test_a_long_search_rests_as_the_region_demands(testbed, lab):
    bed, spans = testbed([Tag("E280", TAG.position_m)]), []
    array = bed.array(Context(lab, max_on_s=0.12))
    array.upload(BROADSIDE, 915e6)
    bed.bench.board.listeners.append(
        lambda e: e.signal.loops or spans.append((e.since_s, e.until_s))
    )
    assert {read.epc for read in dwell(array, duration_s=0.7)} == {"E280"}
    starts_s, ends_s = np.array(spans).T
    rests = np.flatnonzero(starts_s[1:] - ends_s[:-1] >= 0.1)
    assert len(rests) >= 2
    assert (ends_s[[*rests, -1]] - starts_s[[0, *(rests + 1)]]).max() <= 0.12


def test_a_dark_codeword_reads_nothing_and_takes_its_time(testbed):
    array, began_s = testbed([TAG]).array(), time.monotonic()
    assert dwell(array, BROADSIDE.scaled(0), 0.05) == []
    assert time.monotonic() - began_s > 0.049


def test_at_a_real_benchs_isolation_dropped_samples_cost_no_read(testbed):
    tags = [TAG, Tag("1234", (3, 0.2, 0))]
    bed = testbed(tags, settings=BenchSettings())
    bed.bench.board.drops = cycle([200, 0])
    assert {read.epc for read in dwell(bed.array())} == {tag.epc for tag in tags}


def test_a_deaf_receiver_is_an_error_and_not_an_empty_room(testbed, monkeypatch):
    monkeypatch.setattr(Air, "at_array", lambda *request: np.zeros((4, request[-1])))
    with pytest.raises(DeviceError, match="does not hear the transmitter"):
        dwell(testbed([TAG]).array())


def test_as_a_comm_front_end_its_users_suffer_the_other_carrier(testbed, lab):
    users = [{"range_m": 4, "angle_deg": angle, "sinr_db": 10} for angle in (135, 70)]
    scenario, carrier = lab.changed(users=users), np.array([0.1, 0.02j, 0, -0.05])
    bed = testbed(scenario=scenario, other_sensing=lambda at_s: carrier)
    comm = bed.room.paths(915e6).users.conj()[None] * 10
    array = bed.array()
    array.upload(Beams(np.zeros((1, 4), complex), comm), 915e6)
    array.select(0)
    wanted = user_powers(scenario, Beams(carrier[None], comm), bed.room.element_gains)
    for user in (0, 1):
        measured = bed.probe(user).measure(Dwell(0, 0, 0.01, 915e6, 24))
        assert measured == {user: pytest.approx(to_db(np.divide(*wanted))[0, user], abs=0.3)}


def test_what_does_not_fit_the_board_is_refused(testbed, lab):
    bed = testbed()
    with pytest.raises(InputError, match="8 elements"):
        bed.array(Context(lab.changed(array={"elements": 8})))
    with pytest.raises(InputError, match="-1 to 73"):
        bed.array(rx_gain_db=80)
    with pytest.raises(DeviceError, match="has no ad9361-phy-B"):
        bed.array(uri=bed.bench.probes[0]["uri"])
    with pytest.raises(DeviceError, match="could not set tx_lo to 7000000000"):
        bed.array().upload(BROADSIDE, 7e9)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        *(
            ({"uri": uri}, "expected one radio")
            for uri in ("", "ip:", "ip::30431", "usb:", "pluto")
        ),
        ({"blf_khz": 700}, "Gen2 allows 40 to 640 kHz"),
        ({"miller": 3}, "miller is 3"),
    ],
)
def test_bad_settings_are_refused_before_any_connection(change, cause):
    with pytest.raises(InputError, match=cause):
        validate(ArraySettings, TABLE | change, "rig.toml")


@pytest.mark.parametrize(
    ("failure", "library", "remedy"),
    [
        ("raise ModuleNotFoundError(name='iio')", None, r"pip install pyadi-iio"),
        ("raise AttributeError('undefined symbol')", None, "sudo apt-get install libiio0"),
        ("raise OSError('needs libiio 1.0')", "libiio.so.0", r"pylibiio==0\.25"),
    ],
)
def test_a_missing_or_mismatched_library_is_explained(
    tmp_path, monkeypatch, failure, library, remedy
):
    (tmp_path / "iio.py").write_text(failure)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "iio", raising=False)
    monkeypatch.setattr(libraries, "find_library", lambda name: library)
    array = IioArray(ArraySettings(**TABLE), Path())
    with pytest.raises(DeviceError, match=remedy):
        array.open()
    array.mute()
    array.close()
