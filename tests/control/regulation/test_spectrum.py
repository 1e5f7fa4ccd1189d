import numpy as np
import pytest

from reader_ctl import InputError, load_scenario
from reader_ctl.control.regulation.limits import StatedLimits, resolve_limits
from reader_ctl.control.regulation.spectrum import Emission, bandwidth_hz, max_hold
from reader_ctl.model.beams import Beams

RATE_HZ = 2e6
CARRIER = np.ones(100)
ARRAY = load_scenario("lab-915").changed(array={"element_gain_dbi": 2.15}).array
ONE_WATT = np.eye(1, 4, dtype=complex)


def tone(hz, count=200):
    return np.exp(2j * np.pi * hz / RATE_HZ * np.arange(count))


def emission(region, *loops):
    return Emission(resolve_limits(StatedLimits(region=region), "rig"), loops, RATE_HZ)


def test_a_line_reads_its_power_wherever_it_falls_between_bins():
    for hz in (80_000, 80_125, -333_350):
        offsets_hz, trace = max_hold(0.1 * tone(hz, 80_000), RATE_HZ, 1e3)
        assert 10 * np.log10(trace.max()) == pytest.approx(-20, abs=0.25)
        assert offsets_hz[trace.argmax()] == pytest.approx(hz, abs=250)


@pytest.mark.parametrize(("down_db", "expected_khz"), [(19, 600), (21, 10)])
def test_the_bandwidth_takes_in_what_is_within_20_db(down_db, expected_khz):
    loop = 1 + 10 ** (-down_db / 20) * tone(300e3)
    assert bandwidth_hz([loop], RATE_HZ) / 1e3 == pytest.approx(expected_khz, abs=4)


def test_a_short_burst_counts_in_full():
    loop = np.ones(200_000, complex)
    loop[50_000:52_000] += 0.3 * tone(-300e3, 2000)
    assert "is 6" in emission("fcc-902", loop).breach(ARRAY)


def test_a_users_tones_count_however_weak_their_beam():
    beams = Beams(ONE_WATT, 1e-3 * ONE_WATT[None])
    assert not emission("fcc-902", CARRIER, tone(240e3)).breach(ARRAY, beams)
    with pytest.raises(InputError, match=r"is 810 kHz, and fcc-902 allows 500 kHz.* fewer users"):
        emission("fcc-902", CARRIER, tone(400e3)).check(ARRAY, beams)


def test_the_mask_is_in_erp():
    # A watt into a dipole is 30 dBm ERP, so this line is at -30 dBm.
    signal = emission("etsi-866", 1 + 1e-3 * tone(250e3))
    beams = Beams(ONE_WATT, np.zeros((1, 0, 4)))
    breach = signal.breach(ARRAY, beams)
    assert "-30.0 dBm ERP in 1 kHz at +250 kHz" in breach
    assert "allows -36.0 dBm" in breach
    assert not signal.breach(ARRAY, beams.scaled(10**-0.61))
    assert signal.breach(ARRAY)
