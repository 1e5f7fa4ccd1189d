"""The predictor against channels made of a few Doppler-shifted paths."""

import numpy as np
import pytest

from reader_ctl.control.experiment.predictor import ChannelPredictor
from reader_ctl.model.units import power, to_db
from reader_ctl.runs.records import Pilot

ELEMENTS = 8


def errors_and_claims(times_s, doppler_hz, spoil=lambda pilots: pilots):
    """Of each dwell's end, 70 ms after its last pilot, relative to the channel's power."""
    rng = np.random.default_rng(0)
    paths = rng.standard_normal((6, ELEMENTS, 2)) @ [1, 1j] * 0.6 ** np.arange(6)[:, None]
    shifts_hz = rng.uniform(-doppler_hz, doppler_hz, 6)

    def channel(at_s):
        return np.exp(2j * np.pi * shifts_hz * at_s) @ paths

    def pilot(at_s):
        true = channel(at_s)
        noise = rng.standard_normal((ELEMENTS, 2)) @ [1, 1j] * (power(true).mean() / 2) ** 0.5
        seen = (true + noise * 10 ** (-35 / 20)) * np.exp(2j * np.pi * rng.random())
        return Pilot(1.8e9 + at_s, tuple(seen), -35)

    predictor, found = ChannelPredictor(ELEMENTS, 915e6), []
    for start_s in np.arange(0.1, 2.5, 0.05):
        new = times_s[(times_s > predictor.newest_s - 1.8e9 + 1e-5) & (times_s <= start_s - 0.02)]
        predictor.add(spoil([pilot(at_s) for at_s in new]))
        predicted, variance, covariance = predictor.predict(1.8e9 + start_s + np.array([0, 0.05]))
        true = channel(start_s + 0.05)
        aligned = power(np.vdot(true, predicted[1])) / power(true).sum() / power(predicted[1]).sum()
        found.append((1 - aligned, variance[1] * covariance.trace().real / power(true).sum()))
    return to_db(np.mean(found[15:], axis=0))


EVEN = np.arange(250) * 0.01
SCHEDULES = {
    "even": EVEN,
    "at random": np.sort(np.random.default_rng(1).uniform(0, 2.5, 250)),
    "in bursts": EVEN[np.arange(250) % 9 < 6],
    "dense": np.arange(1250) * 0.002,
}


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_a_walker_is_predicted_within_about_the_stated_error(schedule):
    error_db, claimed_db = errors_and_claims(SCHEDULES[schedule], doppler_hz=3)
    assert error_db < -20
    assert claimed_db == pytest.approx(error_db, abs=5)


def test_a_still_user_is_known_better_than_by_any_one_pilot():
    error_db, claimed_db = errors_and_claims(EVEN, doppler_hz=0)
    assert error_db < -45
    assert error_db < claimed_db < -40  # It stays ready for a first step.


def test_unusable_pilots_are_left_out():
    def spoil(pilots):
        last = pilots[-1]
        later = last._replace(time_s=last.time_s + 0.001)
        wrong = (np.nan,) * ELEMENTS, (0j,) * ELEMENTS, last.channel[1:]
        return [*pilots, pilots[0], *(later._replace(channel=channel) for channel in wrong)]

    assert (errors_and_claims(EVEN, 3, spoil) == errors_and_claims(EVEN, 3)).all()


def test_it_recovers_from_deep_and_gradual_fades():
    predictor, shape = ChannelPredictor(ELEMENTS, 915e6), np.exp(1j * np.arange(ELEMENTS))
    levels_db = np.interp(
        np.arange(500), [0, 40, 80, 120, 160, 200, 240], [0, 0, -120, 0, -120, -120, 0]
    )
    for dwell, levels in enumerate(levels_db.reshape(-1, 5)):
        predictor.add(
            [
                Pilot(dwell / 20 + k / 100, tuple(shape * 10 ** (db / 20)), -35)
                for k, db in enumerate(levels)
            ]
        )
        predicted, variance, covariance = predictor.predict(dwell / 20 + np.array([0.06, 0.11]))
        assert np.isfinite(covariance).all() and (variance >= 0).all()
    assert predicted[1] * shape[0] / predicted[1, 0] == pytest.approx(shape, abs=0.01)
    assert to_db(variance[1] * covariance.trace().real / ELEMENTS) < -35
