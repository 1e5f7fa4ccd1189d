"""Spoilt input gives a value or one of our own errors, soon. `scripts/fuzz` tries many more."""

import logging
import os
import random
import signal
import traceback
from pathlib import Path

import pytest

from reader_ctl import ReaderCtlError

SCALE = int(os.environ.get("READER_CTL_FUZZ_SCALE", 1))
SEED = int(os.environ.get("READER_CTL_FUZZ_SEED", 0))
RUNAWAY_CPU_S = 10


class Runaway(BaseException):
    """No parser's `except Exception` may take this for an error of its own."""


def _stop(*_):
    raise Runaway


@pytest.fixture
def fuzz(request, tmp_path, monkeypatch):
    """`parse` gets the bytes, or with `name` a file that holds them."""
    monkeypatch.chdir(tmp_path)

    def run(samples, spoil, parse, cases, name=None):
        def feed(data):
            if name:
                Path(name).write_bytes(data)
            signal.setitimer(signal.ITIMER_VIRTUAL, RUNAWAY_CPU_S)
            try:
                parse(Path(name) if name else data)
            finally:
                signal.setitimer(signal.ITIMER_VIRTUAL, 0)

        for sample in samples:  # Or every case might end at the first check.
            feed(sample)
        found = {}
        for case in range(cases * SCALE):
            rng = random.Random(f"{SEED} {request.node.name} {case}")
            data = spoil(rng.choice(samples), rng)
            try:
                feed(data)
            except ReaderCtlError:
                pass
            except (Exception, Runaway) as error:
                frames = traceback.extract_tb(error.__traceback__)
                ours = [frame for frame in frames if "reader_ctl" in frame.filename] or frames
                place = f"{Path(ours[-1].filename).name}:{ours[-1].lineno}"
                if (key := (place, type(error))) not in found:
                    (kept := tmp_path / f"case-{case}").write_bytes(data)
                    found[key] = f"{place}: {error!r:.200} from {kept}"
        if found:
            pytest.fail("\n".join(found.values()), pytrace=False)

    before = signal.signal(signal.SIGVTALRM, _stop)
    logging.disable()
    yield run
    logging.disable(logging.NOTSET)
    signal.signal(signal.SIGVTALRM, before)
