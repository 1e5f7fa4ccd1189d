import numpy as np
import pytest
from scipy.signal import resample

from reader_ctl.gen2.link import Link
from reader_ctl_drivers.sdr.burst import Interrogator

RATE_HZ = 2_000_000
INTERROGATOR = Interrogator(Link.quickest(12.5e-6, 250e3, 4), RATE_HZ, max_samples=2**18)
(CALL,) = INTERROGATOR.poller.roll_call([f"{'F' * 23}{n}" for n in range(6)])
SCHEDULE = INTERROGATOR.schedule(CALL.script)


def bench(late_quarters=0, users_beam=(0.3, -0.2), leakage=((0.5, 0.2j), (-0.3, 0.6))):
    """What two elements send, with a user 10 dB under the carrier, and what two receivers hear."""
    rng, count = np.random.default_rng(0), len(SCHEDULE.envelope)
    user = resample(rng.standard_normal((count // 20, 2)) @ [1, 1j], count) / np.sqrt(20)
    user *= np.exp(2j * np.pi * 80e3 / RATE_HZ * np.arange(count))
    sent = np.outer([0.3, 0.3j], SCHEDULE.envelope) + np.outer(users_beam, user)
    heard = np.pad(np.array(leakage) @ sent, ((0, 0), (INTERROGATOR.margin,) * 2))
    heard = np.roll(resample(heard, 4 * heard.shape[1], axis=1), late_quarters, axis=1)[:, ::4]
    heard += 2e-4 * rng.standard_normal((*heard.shape, 2)) @ [1, 1j]
    return sent.astype(np.complex64), heard.astype(np.complex64)


@pytest.mark.parametrize("late_quarters", [0, 1, 2, 203, -162])
def test_the_users_signal_is_cancelled_down_to_the_noise_at_any_delay(late_quarters):
    slots = INTERROGATOR.slots(SCHEDULE, *bench(late_quarters), users=1)
    assert len(slots) == 7
    assert not any(slot.heard for slot in slots)
    assert slots[0].detection.noise.power == pytest.approx(8e-8, rel=0.4)


@pytest.mark.parametrize("size", np.geomspace(0.5, 4, 12).round(2))
def test_a_burst_is_placed_though_the_users_leakage_opposes_the_carriers(size):
    sent, heard = bench(80, (size, 0), ((-0.1, -0.3j), (-0.1, -0.3j)))
    assert all(INTERROGATOR.slots(SCHEDULE, sent, heard, users=1))


@pytest.mark.parametrize("dropped", [1, 37, SCHEDULE.windows[3] - SCHEDULE.windows[2]])
def test_dropped_samples_spoil_the_slot_that_they_fall_in_and_few_others(dropped):
    sent, heard = bench(1)
    first = SCHEDULE.windows[2] + INTERROGATOR.margin + 500
    heard = np.pad(np.delete(heard, np.s_[first : first + dropped], 1), ((0, 0), (0, dropped)))
    slots = INTERROGATOR.slots(SCHEDULE, sent, heard, users=1)
    assert slots[2] is None
    assert all(slots[:2] + slots[4:])
    assert slots[4].earlier[2] is None
