"""Peak power, and turning beams down, against samples that are made and measured here."""

import numpy as np
import pytest

from reader_ctl import load_scenario
from reader_ctl.control.regulation.limits import StatedLimits, resolve_limits
from reader_ctl.control.regulation.power import PowerLimiter, check_beams
from reader_ctl.errors import InputError
from reader_ctl.model.beams import Beams
from reader_ctl.model.front_end import eirp_response, load
from reader_ctl.model.units import power, to_db

CREST = 2.5


def limits_of(region):
    return resolve_limits(StatedLimits(region=region), "test")


def strong_beams(seed, users):
    weights = np.random.default_rng(seed).normal(size=(5, 1 + users, 8)).view(complex)
    return Beams(weights[:, 0], 0.3 * weights[:, 1:])


@pytest.fixture
def array():
    return load_scenario("lab-915").array.model_copy(update={"power_dbm": 40})


@pytest.mark.parametrize("users", [1, 2])
def test_the_peaks_of_limited_beams_reach_a_limit_and_pass_none(array, users):
    beams = PowerLimiter(limits_of("fcc-902"), [array], CREST).turned_down(strong_beams(0, users))
    signals = CREST * np.exp(2j * np.pi * np.random.default_rng(1).random((users, 2000)))
    samples = beams.sensing[..., None] + beams.comm.swapaxes(1, 2) @ signals
    conducted_dbm = to_db(power(samples).sum(axis=1).max(axis=1)) + 30
    eirp_dbm = to_db(power(eirp_response(array) @ samples).max(axis=(1, 2))) + 30
    excess_db = np.maximum(conducted_dbm - 30, eirp_dbm - 36)
    assert excess_db.max() < 1e-6
    assert excess_db.min() > -1


def test_a_lawful_mean_is_refused_only_where_peaks_are_limited(array):
    fcc = limits_of("fcc-902")
    beams = PowerLimiter(fcc, [array]).turned_down(strong_beams(0, 1))
    check_beams(fcc, [array], beams)
    with pytest.raises(InputError, match="would send peaks of"):
        check_beams(fcc, [array], beams, comm_crest=CREST)
    check_beams(fcc.model_copy(update={"hopping": None}), [array], beams, comm_crest=CREST)


def test_the_scenarios_own_limits_hold_without_a_jurisdiction(array):
    array = array.model_copy(update={"power_dbm": 30, "element_power_dbm": 26})
    limiter = PowerLimiter(None, [array])
    assert load(array, limiter.turned_down(strong_beams(2, 1))) == pytest.approx(1)
    weak = strong_beams(2, 1).scaled(1e-3)
    assert limiter.turned_down(weak) is weak
