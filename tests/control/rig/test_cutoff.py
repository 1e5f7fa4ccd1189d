import signal
import time

import pytest

from bench_device import Bench, radiating
from lab import steered, tags_at
from reader_ctl import DeviceError
from reader_ctl.control.devices import Context
from reader_ctl.control.rig.connect import load_rig
from reader_ctl.control.rig.cutoff import cut_off_after


def test_a_dwell_that_overruns_its_channel_is_cut_off(bench, tmp_path, monkeypatch):
    finished = []
    monkeypatch.setattr(Bench, "read", lambda self, dwell: finished.append(time.sleep(30)))
    book = steered("lab-915")
    rig = load_rig(bench({"region": "fcc-902"}), transmit=True)
    rig.prepare(Context(book.scenario, tags_at((2, 90))))
    rig.upload(book.beams, 915e6)
    with pytest.raises(DeviceError, match=r"overran.* 0\.400 s of air time left"):
        rig.dwell(0, 0, 0.05)
    assert not finished
    assert not radiating(tmp_path)


def test_the_callers_own_alarm_survives():
    before = signal.setitimer(signal.ITIMER_REAL, 500)
    with cut_off_after(100):
        pass
    assert 400 < signal.setitimer(signal.ITIMER_REAL, *before)[0] <= 500
