"""The users' link on both emulated radios, through the real libiio and SoapySDR."""

import logging
import math
from pathlib import Path

import numpy as np
from scipy.optimize import brentq

from benchmarks._lab import scratch
from benchmarks._users_bench import BOX, CARRIER_HZ, KINDS, LAB, TAGS, running, with_user
from reader_ctl import design_codebook
from reader_ctl.control.regulation.ripple import MAX_RIPPLE, Ripple
from reader_ctl.control.rig.emulation import Emulation
from reader_ctl.control.rig.local import LocalRig
from reader_ctl.model.beams import Beams
from reader_ctl.model.frame import PILOT_SHARE, WIDE, Modulation, bit_error_rate, symbol_snr
from reader_ctl.model.tags import scatter_tags
from reader_ctl.model.units import from_db
from reader_ctl.runs.records import Frames
from reader_ctl_drivers.sdr import ofdm
from reader_ctl_drivers.sdr.probe import DETUNING_HZ, SdrProbe
from reader_ctl_drivers.sdr.user_receiver import UserReceiver
from reader_ctl_drivers.sim.room import Room

_SYMBOL_SNRS_DB: dict[Modulation, tuple[float, ...]] = {"qpsk": (6, 9), "16-qam": (13, 16)}
_TARGETS_DB: dict[Modulation, float] = {"qpsk": 10, "16-qam": 20}
_NOISE_CAPTURE_S = 0.5
_SENSING_OVER_USER_DB = (0, 5, 10, 20)


def at_user(room: Room, own: complex, sensing: complex | None = None) -> Beams:
    """Beams that reach the user with these amplitudes. The sensing beam is near broadside."""
    channel = room.paths(CARRIER_HZ).users[0]
    toward = channel.conj() / np.vdot(channel, channel)
    broadside = np.zeros(len(channel), complex)
    if sensing is not None:
        broadside += 0.22
        broadside += (sensing - channel @ broadside) * toward
    return Beams(broadside[None], (own * toward)[None, None])


def bit_errors(loaded: LocalRig, room: Room, modulation: Modulation, snr_db: float) -> float:
    scenario = room.scenario
    probe = loaded.parts.probes[0]
    assert isinstance(probe, SdrProbe)
    noise_w = scenario.noise.power_w(scenario.users[0].noise_figure_db)
    loaded.upload(at_user(room, math.sqrt(from_db(snr_db) / symbol_snr(1) * noise_w)), CARRIER_HZ)
    loaded.dwell(0, 0, 0.02, sounding=True)  # The probe finds its gain.
    loaded.parts.front_end.select(0)
    probe.radio.begin_capture()
    probe.clock.sleep(_NOISE_CAPTURE_S)
    samples = probe.radio.end_capture().samples[0]
    receiver = UserReceiver(scenario, 0, probe.radio.rx_rate_hz, DETUNING_HZ)
    symbols = np.vstack([part.frames.symbols for part in receiver.feed(samples, last=True)])
    sent = ofdm.to_bits(ofdm.UserSignal.of(scenario, WIDE).symbols(0), modulation)
    return float((ofdm.to_bits(symbols, modulation) != sent).mean())


def needed_snr_db(errors: float, modulation: Modulation) -> float:
    """At which theory gives this share of wrong bits."""
    return float(brentq(lambda db: bit_error_rate(from_db(db), modulation) - errors, -10, 30))


def measure_bit_errors(folder: Path) -> None:
    for kind in KINDS:
        for modulation, snrs_db in _SYMBOL_SNRS_DB.items():
            emulation = Emulation(with_user(sinr_db=_TARGETS_DB[modulation]), ())
            with running(kind, emulation, folder) as bench, bench.prepared() as loaded:
                for snr_db in snrs_db:
                    errors = bit_errors(loaded, bench.room, modulation, snr_db)
                    print(
                        f"{kind}, {modulation} at {snr_db:g} dB: {errors:.2e} of the bits wrong, "
                        f"{snr_db - needed_snr_db(errors, modulation):+.2f} dB from theory",
                        flush=True,
                    )


def measure_cancellation(folder: Path) -> None:
    """The user's beam is as strong as a tenth of an element's, with a random phase each time."""
    scenario = with_user(cancellation_db=20)
    rng = np.random.default_rng(0)
    emulation = Emulation(scenario, tuple(scatter_tags(scenario, TAGS, 1)), room={"box": BOX})
    for kind in KINDS:
        with running(kind, emulation, folder) as bench, bench.prepared() as loaded:
            own = 0.025 * float(np.linalg.norm(bench.room.paths(CARRIER_HZ).users[0]))
            for over_db in _SENSING_OVER_USER_DB:
                found: list[Frames] = []
                for turn in np.exp(2j * np.pi * rng.random(4)):
                    beams = at_user(bench.room, own * turn, own * from_db(over_db / 2))
                    loaded.upload(beams.scaled(0.5), CARRIER_HZ)
                    found += filter(None, loaded.dwell(0, 0, 0.05).frames)
                least_db = min(frames.cancellation_db or 0 for frames in found)
                print(
                    f"{kind}, sensing {over_db} dB over the user's beam: at least {least_db:.1f} "
                    f"dB cancelled in a dwell; {sum(frames.received for frames in found)} of "
                    f"{sum(frames.sent for frames in found)} frames",
                    flush=True,
                )


def measure_ripple(folder: Path) -> None:
    """Over all places that a codeword should read, in free space."""
    frames, pilots = np.split(ofdm.UserSignal.of(LAB, WIDE).waveforms(ofdm.RATE_HZ), [1])
    for min_sir_db in (15, 35):
        scenario = LAB.changed(tag={"min_sir_db": min_sir_db})
        book = design_codebook(scenario, codewords=8)
        ripple = Ripple(scenario, (), frames, pilots)
        pilots_w = PILOT_SHARE * book.beams.total_power_w / scenario.array.elements
        found = np.hstack([ripple.at_tags(book.beams.take([n]), w) for n, w in enumerate(pilots_w)])
        median, high, most = np.percentile(found, [50, 95, 100])
        print(
            f"tag.min_sir_db = {min_sir_db}: ripple of {median:.1%} at the median, {high:.1%} at "
            f"the 95th percentile and {most:.1%} at most; over Gen2's {MAX_RIPPLE:.0%} at "
            f"{(found > MAX_RIPPLE).mean():.0%} of the places",
            flush=True,
        )


def main() -> None:
    logging.disable(logging.WARNING)
    with scratch() as folder:
        for measure in (measure_bit_errors, measure_cancellation, measure_ripple):
            measure(folder)
