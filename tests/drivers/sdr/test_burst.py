from itertools import pairwise

import numpy as np

from reader_ctl.gen2.commands import Query, Select
from reader_ctl.gen2.link import Link
from reader_ctl.gen2.traffic import decode_recording
from reader_ctl_drivers.sdr.burst import Interrogator


def test_a_capture_holds_every_poll_whole_wherever_in_the_loop_it_starts():
    rate_hz, link = 2_000_000, Link.quickest(12.5e-6, 250e3, 4)
    interrogator = Interrogator(link, rate_hz, (), 2**18)
    (call,) = interrogator.poller.roll_call([f"{'F' * 23}{n}" for n in range(3)])
    burst = interrogator.burst(call.script)
    count = burst.capture_samples
    for start in range(0, len(burst.envelope), 1800):
        capture = np.resize(np.roll(burst.envelope, -start), (1, count))
        whole = {
            select.command.mask
            for select, query in pairwise(decode_recording(capture, rate_hz).exchanges)
            if isinstance(select.command, Select) and isinstance(query.command, Query)
            if query.frame.end_s + link.t1_s + link.reply_s(16) < count / rate_hz
        }
        assert len(whole) == len(call.epcs), start
        slots = interrogator.slots(burst, capture.astype(np.complex64))
        assert all(slots), start
        assert sum(slot.before is None for slot in slots[1:]) <= 1, start
