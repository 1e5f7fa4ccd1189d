import numpy as np
import pytest

from reader_ctl.gen2.backscatter import DRIFT, LineCode, ReplyFormat
from reader_ctl.gen2.link import Link
from reader_ctl.gen2.noise import Noise
from reader_ctl.gen2.receiver import Receiver
from reader_ctl.gen2.waveform import sample_steps

RATE_HZ = 2e6
GAINS = np.array([1, 0.5j, -0.7, 0.3 - 0.4j])


def receiver_for(miller, pilot=True, tones_hz=()):
    link = Link(12.5e-6, 2, 250e3, 64 / 3, miller, pilot)
    return Receiver(ReplyFormat.of(link), RATE_HZ, tones_hz)


def noise(rng, *shape):
    return (rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)).astype(np.complex64)


def switching(receiver, bits, error=0.0, drift=0.0):
    """A tag's reflection, 0 or 2, when its clock is off by `error` of the tolerance."""
    form = receiver.form
    chips = form.encode(bits)
    speed = (1 + error * form.tolerance) * (1 + drift * np.linspace(0, 1, len(chips)))
    start_s = np.mean(form.t1_s) * (1 - error * form.tolerance) - receiver.delay_s
    edges_s = start_s + np.append(0, np.cumsum(1 / (2 * form.blf_hz * speed)))
    return sample_steps(edges_s * RATE_HZ, chips + 1, receiver.window_samples(len(bits)))


def hear(receiver, window, bits=16, measured=None):
    window = receiver.without_carrier(window.astype(np.complex64))
    (detection,) = receiver.find(window[None], measured)
    return detection, receiver.decode(window, detection, bits)


def signs(chips):
    return "".join("+" if chip > 0 else "-" for chip in chips)


def test_the_line_codes_are_the_standards():
    assert signs(LineCode(1, False).encode("01")) == "++-+--+---++" + "-+" + "--" + "++"
    preamble = "+-+-" * 4 + "+-+-" + "+--+" + "-+-+" + "-++-" + "+--+" + "-++-"
    assert signs(LineCode(2, False).encode("00")) == preamble + "+-+-" + "-+-+" + "-++-"


@pytest.mark.parametrize("miller", [1, 2, 4, 8])
@pytest.mark.parametrize("pilot", [False, True])
@pytest.mark.parametrize("error", [-1, 0.3, 1])
def test_bits_level_and_phase_come_through_the_whole_tolerance(miller, pilot, error):
    rng = np.random.default_rng(miller)
    receiver, bits = receiver_for(miller, pilot), "".join(rng.choice(["0", "1"], 128))
    sent = switching(receiver, bits, error, -DRIFT * error)
    window = np.outer(3 * GAINS, sent) + 1000j + noise(rng, 4, len(sent))
    detection, reply = hear(receiver, window, 128)
    assert detection.strength > receiver.threshold(4)
    assert (reply.bits, reply.complete, reply.clean) == (bits, True, True)
    assert reply.amplitudes == pytest.approx(3 * GAINS, abs=0.15)


@pytest.mark.parametrize(
    ("miller", "theory_db"), [pytest.param(1, 7.3, marks=pytest.mark.heavy), (4, 9.2)]
)
def test_few_bits_are_wrong_2_db_above_theory(miller, theory_db):
    rng, receiver, errors = np.random.default_rng(1), receiver_for(miller), 0
    gains = GAINS / np.linalg.norm(GAINS) * np.sqrt(10 ** ((theory_db + 2) / 10) / (8 * miller))
    for _ in range(400):
        bits = "".join(rng.choice(["0", "1"], 16))
        sent = switching(receiver, bits, rng.uniform(-1, 1))
        _, reply = hear(receiver, np.outer(gains, sent) + noise(rng, 4, len(sent)))
        errors += (int(reply.bits, 2) ^ int(bits, 2)).bit_count()
    assert errors <= 400 * 16 / 1000


def test_leaked_tones_are_cancelled_and_reflected_ones_are_measured():
    rng, receiver = np.random.default_rng(2), receiver_for(4, tones_hz=(80e3, -320e3))
    sent = switching(receiver, "1011001110001111", 0.5)
    tones = np.exp(2j * np.pi * np.outer([80e3, -320e3], np.arange(len(sent))) / RATE_HZ).sum(
        axis=0
    )
    leakage = np.outer([900, 300j, -500, 100], 3 + tones)
    window = np.outer(10 * GAINS, sent * (1 + 0.05 * tones)) + leakage + noise(rng, 4, len(sent))
    _, reply = hear(receiver, window)
    assert reply.bits == "1011001110001111"
    assert reply.users_power / reply.power == pytest.approx(2 * 0.05**2, rel=0.2)


def test_noise_that_all_elements_share_is_nulled_and_raises_no_alarm():
    rng, receiver = np.random.default_rng(3), receiver_for(4)
    count = receiver.window_samples(16)

    def disturbed(*shape):
        return noise(rng, *shape) + 100 * noise(rng, *shape[:-2], 1, shape[-1])

    measured = Noise.measured(disturbed(4, 4000), 250e3, RATE_HZ)
    detections = receiver.find(receiver.without_carrier(disturbed(300, 4, count)), measured)
    assert max(detection.strength for detection in detections) < receiver.threshold(4)
    window = np.outer(GAINS, switching(receiver, "0110" * 4)) + disturbed(4, count)
    assert hear(receiver, window, measured=measured)[1].bits == "0110" * 4


def test_phase_noise_is_rejected_even_by_one_element():
    rng, receiver = np.random.default_rng(5), receiver_for(4)

    def disturbed(count):
        return noise(rng, 1, count) + 100j * rng.standard_normal(count)

    sent, measured = (
        switching(receiver, "0110" * 4),
        Noise.measured(disturbed(4000), 250e3, RATE_HZ),
    )
    assert (
        hear(receiver, (1 + 1j) * sent + disturbed(len(sent)), 16, measured)[1].bits == "0110" * 4
    )


def test_neither_noise_nor_a_tone_is_a_clean_reply():
    rng, receiver = np.random.default_rng(4), receiver_for(4)
    count = receiver.window_samples(16)
    tone = 10 * np.cos(2 * np.pi * 250e3 / RATE_HZ * np.arange(count))
    for window in (np.zeros((4, count)), noise(rng, 4, count), tone + noise(rng, 4, count)):
        assert not hear(receiver, window)[1].clean


def test_too_slow_a_sample_rate_is_refused():
    with pytest.raises(ValueError, match="too slow"):
        Receiver(ReplyFormat.of(Link()), 500e3)
