"""A burst's ramps, and finding them again."""

import numpy as np
import pytest

from reader_ctl_drivers.sdr.edges import ramped, rising_edge

RATE_HZ = 2e6


@pytest.mark.parametrize("snr_db", [12, 30, 70])
def test_an_edge_is_found_within_25_us_under_noise_and_a_users_signal(snr_db):
    rng = np.random.default_rng(snr_db)
    for _ in range(30):
        samples = 1 + 0.15 * rng.normal(size=(4, 8000)).view(complex)
        lead = rng.integers(1100, 6000)
        capture = np.pad(ramped(samples, RATE_HZ), ((0, 0), (lead, 2000)))
        capture += 10 ** (-snr_db / 20) * (
            0.7 * rng.normal(size=(4, 2 * len(capture.T))).view(complex) + 0.3
        )
        assert abs(rising_edge(capture, RATE_HZ) - (lead + 400)) < 50


def test_noise_and_steady_carrier_have_no_edge():
    noise = np.random.default_rng(0).normal(size=(1, 400_000)).view(complex)
    assert rising_edge(noise, RATE_HZ) is None
    assert rising_edge(noise + 100, RATE_HZ) is None
