"""Frames within each jurisdiction, and a sounding, on both emulated radios. On an idle machine."""

import time
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks._lab import scratch
from benchmarks._user_runs import Outcome, apart, campaign_of
from benchmarks._users_bench import BOX, CARRIER_HZ, KINDS, LAB, TAGS, Bench, running, with_user
from reader_ctl import design_codebook, sound
from reader_ctl.control.rig.emulation import Emulation
from reader_ctl.files.sounding import SoundingFile
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.tags import scatter_tags
from reader_ctl.model.units import power, to_db
from reader_ctl.runs.run import load_run

THREE_USERS = LAB.changed(
    users=[{"range_m": 4, "angle_deg": angle, "sinr_db": 10} for angle in (45, 100, 135)]
)
_IN_EUROPE = LAB.at_frequency(866.3).changed(array={"max_eirp_dbm": 32})
_TAGS_IN_A_HOP = 5
"""With ten, the emulated USRP takes longer to work out their replies than a hop lasts."""
_FCC_CHANNELS_MHZ = (902.75 + np.arange(50) / 2).tolist()


def sounded(scenario: Scenario, folder: Path) -> SoundingFile:
    return sound(scenario, rig=folder / "rig.toml", transmit=True)


def on_air_s(bench: Bench, outcome: Outcome) -> float:
    """By the emulated antennas, from the first dwell's start to the last one's end."""
    ahead_s = time.time() - time.monotonic()
    spans_s = bench.spans_s + ahead_s
    return float(np.diff(spans_s.clip(outcome.dwells[0].start_s, outcome.dwells[-1].end_s)).sum())


def measure_frames(folder: Path) -> None:
    """No sounding holds over the FCC's hops, so there the user cancels. Under ETSI it doesn't."""
    hopping = {"frequencies_mhz": _FCC_CHANNELS_MHZ, "shuffle": True, "reconnect_s": 60}
    for region, scenario, count, keys in (
        ("fcc-902", with_user(cancellation_db=20), _TAGS_IN_A_HOP, hopping),
        ("etsi-866", _IN_EUROPE, TAGS, {"sweeps": 8}),
    ):
        emulation = Emulation(scenario, tuple(scatter_tags(scenario, count, 1)), room={"box": BOX})
        for kind in KINDS:
            sounding = None
            if region == "etsi-866":
                sounding = folder / "users.json"
                with running(kind, emulation, folder):
                    sounded(scenario, folder).save(sounding, force=True)
            # One dwell to a hop leaves the host room within the FCC's 0.4 s.
            book = design_codebook(scenario, codewords=6 if sounding else 1, sounding=sounding)
            with running(kind, emulation, folder, limits={"region": region}) as bench:
                outcome = campaign_of(folder, book, **keys)
            sent = outcome.total("sent")
            kilobits = outcome.total("payload_bits") / 1e3
            air_s = on_air_s(bench, outcome)
            epcs = {read.epc for dwell in outcome.dwells for read in dwell.reads}
            gaps = sum(event.kind == "gap" for event in load_run(folder / "run.db").events)
            print(
                f"{kind}, {region}: {outcome.total('received') / sent:.2%} of {sent} frames while "
                f"{len(epcs)} of {count} tags are read; "
                f"{kilobits / air_s:.0f} kbit/s on the air and "
                f"{kilobits / outcome.span_s:.0f} over the wall clock, of which "
                f"{air_s / outcome.span_s:.0%} is on the air; "
                f"{gaps} dwells overran and were repeated",
                flush=True,
            )


def measure_sounding(folder: Path) -> None:
    for kind in KINDS:
        with running(kind, Emulation(THREE_USERS, (), room={"box": BOX}), folder) as bench:
            found = apart(partial(sounded, THREE_USERS), folder)
        true = bench.room.paths(CARRIER_HZ).users
        turns = np.exp(1j * np.angle((true * found.comm.conj()).sum(axis=1, keepdims=True)))
        errors = power(found.comm * turns - true).sum(axis=1) / power(true).sum(axis=1)
        print(
            f"{kind}, sounding three users: {np.diff(bench.spans_s).sum():.3f} s on the air "
            f"({found.air_time_s:.3f} s of dwells), "
            f"and an error of at most {to_db(errors.max()):.0f} dB",
            flush=True,
        )


def main() -> None:
    with scratch() as folder:
        measure_sounding(folder)
        measure_frames(folder)
