"""The signal that goes on the air: its spectrum and its gain."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import spectrogram

from lab import steered
from reader_ctl.control.devices import Beams
from reader_ctl.control.regulation.limits import StatedLimits, resolve_limits
from reader_ctl.errors import DeviceError, InputError
from reader_ctl.gen2.commands import Query
from reader_ctl.gen2.link import Link
from reader_ctl.gen2.pie import modulate
from reader_ctl.model.tags import Tag
from reader_ctl.model.units import watts
from sdr_bench import Bench

TAGS = [Tag(epc, (3, y_m, 0)) for epc, y_m in (("0" * 24, 0), ("F" * 24, 0.2))]


def under(region):
    return {"limits": resolve_limits(StatedLimits(region=region), "rig.toml")}


def with_users(lab, count, **array):
    users = [{"range_m": 4, "angle_deg": 150 - 9 * n, "sinr_db": 10} for n in range(count)]
    return lab.changed(users=users, array=array)


def broadside(users, sensing=0.24, comm=0.02):
    return Beams(
        np.full((1, 4), sensing + 0j), np.tile([comm, -comm, comm, -comm + 0j], (1, users, 1))
    )


def spectrum(bench):
    """Offsets, and the ERP in dBm that an analyser at broadside holds in 1 kHz."""
    samples = np.hstack(
        [s.samples.sum(axis=0) for _, s in bench.sent if s.samples.shape[1] > 9e3][:1] * 2
    )
    options = {"nperseg": 4000, "noverlap": 3000, "detrend": False, "return_onesided": False}
    offsets_hz, _, watts = spectrogram(
        samples, 2e6, "blackmanharris", scaling="spectrum", **options
    )
    return abs(offsets_hz), 10 * np.log10(watts.max(axis=1)) + 30 + 3 - 2.15


@pytest.mark.parametrize("users", [0, 1, 8])
def test_the_signal_fits_etsi_and_the_probe_follows(lab, users):
    bench = Bench(with_users(lab, users, frequency_mhz=866.3, power_dbm=26), TAGS)
    array = bench.array(under("etsi-866"))
    made = array.upload(broadside(users, 0.31, 0.01), 866.3e6)
    assert {read.epc for read in bench.read(array)} == {tag.epc for tag in TAGS}
    offsets_hz, erp_dbm = spectrum(bench)
    assert erp_dbm.max() > 32
    assert erp_dbm[offsets_hz >= 200e3].max() < -36
    assert erp_dbm[offsets_hz > 400e3].max() < -46
    assert 2 * offsets_hz[erp_dbm > erp_dbm.max() - 20].max() < array.bandwidth_hz < 200e3
    assert array.snapshot()["tari_us"] > 12.5
    if users:
        true = made.comm[0, -1] @ bench.room.paths(866.3e6).users[-1]
        sounding = bench.dwell(duration_s=0.04, sounding=True)
        own = bench.probe(users - 1).receive(sounding)[users - 1].own
        assert abs(own) == pytest.approx(abs(true), rel=0.02)


def test_the_quick_link_stays_where_it_fits(lab):
    array = Bench(lab).array(under("fcc-902"))
    array.upload(broadside(1), 915e6)
    assert array.snapshot()["tari_us"] == 12.5
    assert array.snapshot()["subcarriers"] == "wide"
    assert 240e3 < array.bandwidth_hz < 300e3


def test_a_stated_link_is_kept_and_refused_at_the_power_that_breaks_the_mask(lab):
    array = Bench(with_users(lab, 1, frequency_mhz=866.3)).array(under("etsi-866"), tari_us=17)
    array.upload(broadside(1).scaled(1e-3), 866.3e6)
    with pytest.raises(InputError, match=r"would send .* dBm ERP.*longer tari_us"):
        array.upload(broadside(1), 866.3e6)
    array.upload(broadside(1).scaled(1e-3), 866.3e6)
    steered_down = array.steer(0, broadside(1))
    assert 1e-3 < steered_down.total_power_w / broadside(1).total_power_w < 1
    array.upload(steered_down, 866.3e6)


def test_a_gain_whose_rounding_noise_breaks_the_mask_is_refused(lab):
    bench = Bench(with_users(lab, 0, frequency_mhz=866.3, power_dbm=40))
    array = bench.array(under("etsi-866"))
    with pytest.raises(InputError, match=r"rounding would send -4\d.*lower array\.power_dbm"):
        array.upload(broadside(0), 866.3e6)
    with pytest.raises(DeviceError, match="has not been uploaded"):
        array.select(0)


def test_subcarriers_that_cannot_fit_are_refused_before_any_upload(lab):
    limits = under("etsi-866")["limits"].model_copy(update={"max_bandwidth_khz": 150})
    with pytest.raises(InputError, match=r"bandwidth is 19\d kHz.*fewer users"):
        Bench(with_users(lab, 1, frequency_mhz=866.3)).array({"limits": limits})


@pytest.mark.parametrize(
    ("link", "layout", "warned"),
    [
        ({"blf_khz": 640, "tari_us": 6.25}, "wide", False),
        ({"blf_khz": 160}, "narrow", False),
        ({"blf_khz": 120, "tari_us": 25}, "narrow", True),
        ({"blf_khz": 40, "tari_us": 25}, "outer", False),
    ],
)
def test_the_subcarriers_keep_clear_of_the_replies(lab, caplog, link, layout, warned):
    assert Bench(lab).array(**link).snapshot()["subcarriers"] == layout
    assert ("band of the tags' replies" in caplog.text) == warned


def test_steering_changes_one_codeword_from_its_next_select_and_keeps_the_gain(lab):
    bench = Bench(lab)
    array = bench.array()
    array.upload(Beams.joined([broadside(1)] * 2), 915e6)
    array.select(0)
    conditions, sent = array.conditions(), len(bench.sent)
    made = array.steer(0, broadside(1, sensing=0.1j))
    assert (len(bench.sent), array.conditions()) == (sent, conditions)
    for codeword, sensing in enumerate([made.sensing[0], broadside(1).sensing[0]]):
        array.select(codeword)
        assert bench.sent[-1][1].samples.mean(axis=1) == pytest.approx(sensing, rel=2e-3)
    assert made.sensing == pytest.approx(0.1j, rel=1e-3)

    made = array.steer(1, broadside(1, sensing=1, comm=1))
    array.select(1)
    assert 0.2 < made.sensing[0, 0].real < 0.5
    assert np.abs(bench.sent[-1][1].samples).max() ** 2 < watts(bench.tx_full_scale_dbm)


def test_the_declared_crest_and_pilots_are_those_on_the_air(lab):
    bench = Bench(lab)
    array = bench.array()
    array.upload(Beams(np.zeros((1, 4), complex), np.array([[[0.3, 0, 0, 0j]]])), 915e6)
    array.select(0)
    own, pilot = np.abs(bench.sent[-1][1].samples[:2])
    assert own.max() / 0.3 == pytest.approx(array.comm_crest, rel=0.01)
    assert array.comm_crest < 2.4
    assert np.mean(pilot**2) == pytest.approx(array.pilot_w(0), rel=0.1)
    assert 1e-4 < 4 * array.pilot_w(0) / 0.3**2 <= 0.01
    array.upload(broadside(1, comm=0), 915e6)
    assert array.pilot_w(0) == pytest.approx(1e-4 * 0.24**2)


@pytest.mark.parametrize("tari_s", [6.25e-6, 25e-6])
def test_the_shaped_pulses_keep_to_gen2(tari_s):
    link, rate_hz = replace(Link.quickest(tari_s, 2 / tari_s, 4), rise_taris=0.3), 40e6
    whole = modulate(link, [(50e-6, Query())], rate_hz, 20_000)
    pulse = whole[int((62.5e-6 + tari_s / 4) * rate_hz) : int((62.5e-6 + 1.6 * tari_s) * rate_hz)]
    rise = (pulse[pulse.argmin() :] - pulse.min()) / (1 - pulse.min())
    assert 1 - pulse.min() > 0.8
    assert ((rise > 0.1) & (rise < 0.9)).sum() / rate_hz < 0.33 * tari_s


@pytest.mark.parametrize(("comm", "warned"), [(0.001, False), (0.012, True)])
def test_ripple_beyond_gen2_is_warned_of(lab, caplog, comm, warned):
    bench = Bench(lab, TAGS[:1])
    array = bench.array()
    array.upload(Beams(broadside(1).sensing, np.full((1, 1, 4), comm + 0j)), 915e6)
    bench.read(array)
    envelope = np.abs(bench.sent[-1][1].samples.sum(axis=0))
    assert (abs(envelope / envelope.mean() - 1).max() / 0.9 > 0.05) == warned
    assert ("Gen2 allows 5%" in caplog.text) == warned


def test_one_gain_serves_a_scenario_and_a_calibrations_is_held(lab):
    bench, book = Bench(lab), steered(lab).beams
    one_element = Beams(np.array([[0.35, 0, 0, 0j]]), np.array([[[0.35, 0, 0, 0j]]]))

    def gain_db(array, beams):
        array.upload(beams, 915e6)
        return array.conditions()["tx_gain_db"]

    array = bench.array()
    assert len({gain_db(array, b) for b in (book, book.scaled(0.01), one_element)}) == 1
    assert array.conditions().keys() == {"lo_mhz", "sample_rate_mhz", "tx_gain_db", "rx_gain_db"}
    held = bench.array({"conditions": {"tx_gain_db": -7.25}})
    assert gain_db(held, book) == -7.25
    assert gain_db(held, one_element) > -7.25
    assert gain_db(held, book.scaled(1e-5)) < -50
