import numpy as np
import pytest

from reader_ctl.control.devices import Beams
from reader_ctl.errors import DeviceError
from reader_ctl.model.units import to_db
from reader_ctl_drivers.sdr.tones import tone_plans
from reader_ctl_drivers.sdr.user_signal import UserSignal
from sdr_bench import Bench


def with_users(lab, count):
    angles = np.linspace(40, 140, count).tolist()
    return lab.changed(users=[{"range_m": 4, "angle_deg": a, "sinr_db": 10} for a in angles])


def random_beams(rng, codewords, users):
    weights = np.exp(2j * np.pi * rng.random((codewords, 1 + users, 4))) * 0.2 / (1 + users)
    return Beams(weights[:, 0], weights[:, 1:])


def error_db(measured, true):
    """After the one phase that the amplitudes share."""
    measured, true = np.array(measured), np.array(true)
    aligned = measured * np.exp(1j * np.angle(np.vdot(measured, true)))
    return to_db(float(np.linalg.norm(aligned - true) / np.linalg.norm(true)) ** 2)


@pytest.mark.parametrize(
    ("users", "link"),
    [(1, {}), (3, {}), (8, {}), (2, {"miller": 1, "blf_khz": 40, "tari_us": 25})],
)
def test_both_amplitudes_arrive_in_watts_with_one_phase(lab, users, link):
    bench = Bench(with_users(lab, users), seed=users)
    array, probes = bench.array(**link), [bench.probe(user) for user in {0, users - 1}]
    made = array.upload(random_beams(bench.rng, 3, users), 915e6)
    channels = bench.room.paths(915e6).users
    for codeword in range(3):
        array.select(codeword)
        for probe in probes:
            ((user, reception),) = probe.receive(bench.dwell(codeword)).items()
            weights = np.array([made.sensing[codeword], made.comm[codeword, user]])
            assert error_db(reception, weights @ channels[user]) < -40


@pytest.mark.parametrize("users", [1, 2, 4, 5, 8, 16])
def test_any_offset_delay_and_plan_with_any_beams_absent_or_weak(users):
    rng, rate_hz, count = np.random.default_rng(users), 4e6, 8192
    for _ in range(12):
        plan, user = rng.choice(tone_plans(users)[:8]), rng.integers(users)
        levels = rng.choice([0, 0.01, 0.3, 1], 1 + users)
        levels[rng.choice([0, 1 + user])] = 1
        gains = levels * np.exp(2j * np.pi * rng.random(1 + users))
        times_s = np.arange(count) / rate_hz * (1 + rng.uniform(-4e-5, 4e-5)) + rng.random()
        tones = np.exp(2j * np.pi * np.outer(plan.tones_hz, times_s))
        samples = gains[0] + (gains[1:, None] * plan.amplitudes).ravel() @ tones
        samples *= np.exp(2j * np.pi * (700e3 + rng.uniform(-40e3, 40e3)) * times_s)
        samples += rng.standard_normal((count, 2)) @ [1e-3, 1e-3j]
        signal = UserSignal(samples.astype(np.complex64), rate_hz, 700e3, users)
        assert error_db(signal.reception(user), gains[[0, 1 + user]]) < -40, (plan, levels)


def test_a_separate_readers_carrier_is_measured_at_its_own_frequency(lab):
    for seed in range(4):
        bench, carrier = Bench(lab, seed=seed), np.array([0.1, 0.02j, 0, -0.05]) * 2**-seed
        bench.air.other_sensing = carrier.copy
        array, comm = bench.array(), random_beams(bench.rng, 1, 1).comm
        array.upload(Beams(np.zeros((1, 4), complex), comm), 915e6)
        array.select(0)
        true = np.array([carrier, comm[0, 0]]) @ bench.room.paths(915e6).users[0]
        probe = bench.probe()
        assert np.abs(probe.receive(bench.dwell())[0]) == pytest.approx(abs(true), rel=0.01)
        sinr_db = to_db(abs(true[1] / true[0]) ** 2)
        assert probe.measure(bench.dwell())[0] == pytest.approx(sinr_db, abs=0.3)


@pytest.fixture
def lit(lab):
    bench = Bench(lab)
    array = bench.array()
    made = array.upload(random_beams(bench.rng, 1, 1), 915e6)
    array.select(0)
    return bench, np.array([made.sensing[0], made.comm[0, 0]]) @ bench.room.paths(915e6).users[0]


@pytest.mark.parametrize("full_scale_dbm", [-10, 60])
def test_the_probe_finds_its_gain_and_keeps_it(lit, full_scale_dbm):
    bench, true = lit
    probe = bench.probe(full_scale_dbm=full_scale_dbm)
    assert error_db(probe.receive(bench.dwell())[0], true) < -40
    assert (captures := probe.radio.captures) > 1
    probe.receive(bench.dwell())
    assert probe.radio.captures == captures + 1


def test_a_probe_that_clips_at_its_least_gain_says_so(lit):
    with pytest.raises(DeviceError, match="attenuator"):
        lit[0].probe(full_scale_dbm=-40).measure(lit[0].dwell())


def test_a_capture_that_lost_samples_is_taken_again(lit):
    bench, true = lit
    probe = bench.probe()
    for dropped in (200, 1, 77, 400, 1024) * 3:
        probe.radio.drops = [dropped]
        assert error_db(probe.receive(bench.dwell())[0], true) < -35, dropped
