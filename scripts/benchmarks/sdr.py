"""The Gen2 receiver against theory, and the SDR driver against the emulated FMComms5."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from scipy.optimize import brentq
from scipy.stats import norm

from reader_ctl.control.devices import Beams, Context, Dwell
from reader_ctl.files.scenario import load_scenario
from reader_ctl.gen2.backscatter import ReplyFormat
from reader_ctl.gen2.bits import to_bits
from reader_ctl.gen2.commands import Query
from reader_ctl.gen2.link import Link
from reader_ctl.gen2.receiver import RN16_BITS, Receiver
from reader_ctl.gen2.waveform import Array, sample_steps
from reader_ctl.model.tags import scatter_tags
from reader_ctl.model.units import from_db
from reader_ctl_drivers.emulators.fmcomms5 import bench
from reader_ctl_drivers.emulators.sdr.air import Signal, Transmission
from reader_ctl_drivers.sdr.burst import Burst, Interrogator
from reader_ctl_drivers.sdr.iio.driver import ArraySettings, IioArray
from reader_ctl_drivers.sdr.sequences import sequence, tones_hz
from reader_ctl_drivers.sim.room import Room, RoomSettings

RATE_HZ, ELEMENTS, TAGS = 2_000_000, 4, 20
TARGET_BER = 1e-3
REPLIES, BATCH = 4000, 250
EMPTY_POLLS = 40_000
LINK = Link.quickest(12.5e-6, 250e3, 4)
# Towards the tags, with 3 mW for the user.
BEAMS = Beams(np.full((1, ELEMENTS), 0.24 + 0j), np.array([[[1, -1, 1, -1]]]) * 0.027 + 0j)
STEP_W = 10**-4.6 / 2048**2
"""The power of one step of the emulated converters."""


def noise(rng: np.random.Generator, *shape: int) -> Array:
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
    form = ReplyFormat.of(Link.quickest(LINK.tari_s, LINK.blf_hz, miller))
    receiver = Receiver(form, RATE_HZ, tones_hz(0, 1, form))
    count, errors = receiver.window_samples(RN16_BITS), 0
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
        sightings = receiver.find(windows, np.eye(ELEMENTS))
        for window, sighting, bits in zip(windows, sightings, sent, strict=True):
            decoded = receiver.decode(window, sighting, RN16_BITS).bits
            errors += (int(decoded, 2) ^ int(bits, 2)).bit_count()
    return errors / (REPLIES * RN16_BITS)


def compare_with_theory(rng: np.random.Generator) -> None:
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


def bright_room(tags: int) -> Room:
    """lab-915, with every tag where one beam wakes it."""
    near = {"min_range_m": 2, "max_range_m": 5, "min_angle_deg": 87, "max_angle_deg": 93}
    scenario = load_scenario(Path("lab-915")).changed(region=near)
    return Room(scenario, scatter_tags(scenario, tags, 0), RoomSettings(), 0)


def field(room: Room, burst: Burst, count: int, rng: np.random.Generator) -> Array:
    """What the array hears of a burst, in converter steps, with 50 dB of isolation."""
    users = np.resize(sequence(tones_hz(0, 1, ReplyFormat.of(LINK)), RATE_HZ), len(burst.envelope))
    sent = np.outer(BEAMS.sensing, burst.envelope) + np.outer(BEAMS.comm, users)
    on_air = Transmission(room, Signal(sent.astype(np.complex64), RATE_HZ, 915e6, 0), 0, None, 0)
    leakage = 10**-2.5 * np.exp(2j * np.pi * rng.random((ELEMENTS, ELEMENTS)))
    return on_air.heard(leakage, on_air.paths.tags.T, 5000, count) / np.float32(STEP_W**0.5)


def converted(steps: Array, rng: np.random.Generator) -> Array:
    return np.asarray(np.round(steps + noise(rng, *steps.shape)) / 2048)


def measure_receiver(rng: np.random.Generator) -> None:
    interrogator = Interrogator(LINK, RATE_HZ, tones_hz(0, 1, ReplyFormat.of(LINK)), 2**18)
    burst = interrogator.burst((Query(LINK.divide_ratio, LINK.miller, LINK.pilot),) * 80)
    empty, false = bright_room(0), 0
    for number in range(EMPTY_POLLS // len(burst.windows)):
        if number % 25 == 0:
            steps = field(empty, burst, interrogator.capture_samples(burst), rng)
        false += sum(map(bool, interrogator.answers(burst, converted(steps, rng))))
    print(f"False detections: {false} in {EMPTY_POLLS} empty polls")

    room = bright_room(TAGS)
    burst = interrogator.burst(interrogator.poller.roll_call(room.epcs)[0][0])
    capture = converted(field(room, burst, interrogator.capture_samples(burst), rng), rng)
    repeats, began_s = 50, time.perf_counter()
    for _ in range(repeats):
        replies = [interrogator.decode(a) for a in interrogator.answers(burst, capture) if a]
    speed = repeats * len(burst.envelope) / RATE_HZ / (time.perf_counter() - began_s)
    print(
        f"{ELEMENTS} channels at {RATE_HZ / 1e6:g} MS/s, {len(replies)} of {TAGS} polls answered "
        f"and decoded: {speed:.1f} times real time"
    )
    print(f"Polls per second of air time: {TAGS * RATE_HZ / len(burst.envelope):.0f}")


@contextmanager
def array_on_air(room: Room, listed: bool) -> Iterator[IioArray]:
    with bench(room) as running:
        table = {key: value for key, value in running.table.items() if key != "driver"}
        array = IioArray(ArraySettings(**table), Path())
        try:
            array.open()
            array.prepare(Context(room.scenario, room.tags if listed else ()))
            array.upload(BEAMS, 915e6)
            array.select(0)
            yield array
        finally:
            array.close()


def measure_driver() -> None:
    room = bright_room(TAGS)
    for listed in (True, False):
        with array_on_air(room, listed) as array:
            began_s = time.perf_counter()
            reads = array.read(Dwell(0, 0, 3 if listed else 0.01, 915e6, 24))
            took_s = time.perf_counter() - began_s
        if listed:
            print(f"Polls per second through libiio and the emulator: {len(reads) / took_s:.0f}")
        else:
            found = {read.epc for read in reads}
            print(
                f"Discovery: {len(found & set(room.epcs))} of {TAGS} tags in {took_s:.1f} s, "
                f"{len(found - set(room.epcs))} invented"
            )


def main() -> None:
    logging.getLogger("reader_ctl_drivers").setLevel(logging.ERROR)
    rng = np.random.default_rng(0)
    compare_with_theory(rng)
    measure_receiver(rng)
    measure_driver()
