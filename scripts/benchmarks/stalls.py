"""A campaign's process is stopped at a random moment. What does the emulated air see?"""

import logging
import signal
import subprocess
import time
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from benchmarks._lab import PROGRAM, scratch
from benchmarks.radios import EUROPE, KINDS, LAB, running, set_up, write_rig

STALL_S = 2.0
# The jurisdiction, its limit in seconds, how many stalls, and the span of their moments.
CASES = (("fcc-902", 0.4, 6, (0, 1)), ("etsi-866", 4, 2, (2, 4)))


def stalled_air_s(folder: Path, kind: str, region: str, after_s: float) -> float | None:
    """The most time on one channel, or without a rest, of a campaign that is stopped once.

    None if it had ended by then, as on a host that is too busy for its dwells.
    """
    hops = region == "fcc-902"
    emulation = set_up(folder, LAB if hops else EUROPE, 1, 2)
    plan: dict[str, Any] = {"codebook": "book.json", "rig": "rig.toml", "tags": "tags.csv"}
    plan |= {"reconnect_s": 0, "dwell_ms": 3900, "sweeps": 9}
    if hops:
        channels_mhz = (902.75 + np.arange(50) / 2).tolist()
        plan |= {"frequencies_mhz": channels_mhz, "shuffle": True, "dwell_ms": 330, "sweeps": 1}
    (folder / "plan.toml").write_text(tomli_w.dumps(plan))
    with running(kind, emulation) as bench:
        write_rig(folder, {"limits": {"region": region}, "front_end": bench.tables["front_end"]})
        command = [*PROGRAM, "campaign", "plan.toml", "-o", "run.db", "--transmit", "--force"]
        with subprocess.Popen(
            command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        ) as host:
            while not bench.spans and host.poll() is None:
                time.sleep(0.01)
            for wait_s, sent in (
                (after_s, signal.SIGSTOP),
                (STALL_S, signal.SIGCONT),
                (0.5, signal.SIGTERM),
            ):
                time.sleep(wait_s)
                if sent == signal.SIGSTOP and host.poll() is not None:
                    return None
                host.send_signal(sent)
    frequencies_hz, starts_s, ends_s = np.array(bench.spans).T
    if hops:
        return float(max((ends_s - starts_s)[frequencies_hz == hz].sum() for hz in frequencies_hz))
    rests = np.flatnonzero(starts_s[1:] - ends_s[:-1] >= 0.1)
    return float((ends_s[[*rests, -1]] - starts_s[[0, *(rests + 1)]]).max())


def main() -> None:
    logging.disable(logging.WARNING)
    rng = np.random.default_rng(0)
    with scratch() as folder:
        for kind in KINDS:
            for region, allowed_s, count, span_s in CASES:
                found = [
                    stalled_air_s(folder, kind, region, s) for s in rng.uniform(*span_s, count)
                ]
                air_s = [each for each in found if each is not None]
                print(
                    f"{kind}, {region}: {len(air_s)} of {count} campaigns were stopped for "
                    f"{STALL_S:g} s; at most {max(air_s, default=0):.3f} s on the air, of "
                    f"{allowed_s:g} s",
                    flush=True,
                )
