"""The Gen2 receiver against theory."""

import numpy as np
from scipy.optimize import brentq
from scipy.stats import norm

from reader_ctl.gen2.backscatter import ReplyFormat
from reader_ctl.gen2.bits import to_bits
from reader_ctl.gen2.link import Link
from reader_ctl.gen2.receiver import RN16_BITS, Receiver
from reader_ctl.gen2.waveform import NdArray, sample_steps
from reader_ctl.model.units import from_db

RATE_HZ, ELEMENTS = 2_000_000, 4
TARGET_BER = 1e-3
REPLIES, BATCH = 4000, 250


def noise(rng: np.random.Generator, *shape: int) -> NdArray:
    """Complex, of unit power."""
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] / 2**0.5


def theory_db(miller: int) -> float:
    """Eb/N0 at which the best coherent detector, told timing and channel, meets the target.

    FM0 is differentially coded antipodal signalling. In Miller half of all bits have a neighbouring
    sequence that differs in one half-bit.
    """

    def excess(db: float) -> float:
        if miller == 1:
            wrong = norm.sf(np.sqrt(2 * from_db(db)))
            return float(2 * wrong * (1 - wrong) - TARGET_BER)
        return float(norm.sf(np.sqrt(from_db(db))) / 2 - TARGET_BER)

    return float(brentq(excess, 0, 20))


def bit_error_rate(miller: int, eb_n0_db: float, rng: np.random.Generator) -> float:
    """With link frequency, delay and channel unknown to the receiver. Eb is over all elements."""
    form = ReplyFormat.of(Link.quickest(12.5e-6, 250e3, miller))
    receiver = Receiver(form, RATE_HZ)
    count = receiver.window_samples(RN16_BITS)
    errors = 0
    for _ in range(REPLIES // BATCH):
        windows = noise(rng, BATCH, ELEMENTS, count) + 100
        sent = [to_bits(value, RN16_BITS) for value in rng.integers(2**16, size=BATCH).tolist()]
        for window, bits in zip(windows, sent, strict=True):
            chips = form.encode(bits)
            chip = RATE_HZ / (2 * form.blf_hz * (1 + rng.uniform(-1, 1) * form.tolerance))
            start = (rng.uniform(*form.t1_s) - receiver.delay_s) * RATE_HZ
            gains = np.exp(2j * np.pi * rng.random(ELEMENTS))
            gains *= np.sqrt(from_db(eb_n0_db) / (2 * miller * chip * ELEMENTS))
            edges = start + chip * np.arange(len(chips) + 1)
            window += np.outer(gains, sample_steps(edges, chips + 1, count))
        windows = receiver.without_carrier(windows)
        detections = receiver.find(windows)
        for window, detection, bits in zip(windows, detections, sent, strict=True):
            decoded = receiver.decode(window, detection, RN16_BITS).bits
            errors += (int(decoded, 2) ^ int(bits, 2)).bit_count()
    return errors / (REPLIES * RN16_BITS)


def main() -> None:
    rng = np.random.default_rng(0)
    print(
        f"Eb/N0 for a bit error rate of {TARGET_BER:g}, from {REPLIES} RN16 at each of two levels:"
    )
    for miller in (1, 2, 4, 8):
        ideal_db = theory_db(miller)
        rates = [bit_error_rate(miller, ideal_db + over_db, rng) for over_db in (0, 2)]
        above, below = np.log(np.maximum(rates, 1e-9) / TARGET_BER)
        gap_db = 2 * above / (above - below)
        print(
            f"  {'FM0' if miller == 1 else f'Miller-{miller}':9}{ideal_db + gap_db:5.1f} dB, "
            f"{gap_db:.1f} dB over theory; the rate at 2 dB over is {rates[1]:.1e}"
        )
