"""Traits that the emulator doesn't know, put in by a proxy that delays, drops or edits messages."""

import heapq
import itertools
import select
import socket
import struct
import threading
import time
from contextlib import suppress

import pytest

from reader_ctl import DeviceError

ADD, DELETE, START, STOP, ENABLE, GET_ROSPECS, REPORT, EVENT = 20, 21, 22, 23, 24, 26, 61, 63


def kind_of(message):
    kind = int.from_bytes(message[:2]) & 0x3FF
    if kind == EVENT and message[26:28] == (249).to_bytes(2):
        return ("started", "ended")[message[30]]
    return kind


def response(request, code=0, why=b"", then=b""):
    body = struct.pack(">HHHH", 287, 8 + len(why), code, len(why)) + why + then
    return struct.pack(">HI", 1024 + kind_of(request) + 10, 10 + len(body)) + request[6:10] + body


class Proxy:
    """A `rule(proxy, message)` that returns True has dealt with the message."""

    def __init__(self, virtual, *rules):
        self._rules, self._due, self._order = rules, [], itertools.count()
        self._listener = socket.create_server(("127.0.0.1", 0))
        virtual.stack.callback(self._listener.close)
        table = virtual.tables["reader"]
        self._port, table["port"] = table["port"], self._listener.getsockname()[1]
        virtual.save()
        threading.Thread(target=self._run, daemon=True).start()

    def to_reader(self, message, after_s=0):
        return self._send(self._reader, message, after_s)

    def to_host(self, message, after_s=0):
        return self._send(self._host, message, after_s)

    def _send(self, end, message, after_s):
        heapq.heappush(self._due, (time.monotonic() + after_s, next(self._order), end, message))
        return True

    def _run(self):
        with (
            suppress(OSError),
            self._listener.accept()[0] as self._host,
            socket.create_connection(("127.0.0.1", self._port)) as self._reader,
        ):
            other = {self._host: self._reader, self._reader: self._host}
            for end in other:
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while True:
                while self._due and self._due[0][0] <= time.monotonic():
                    _, _, end, message = heapq.heappop(self._due)
                    end.sendall(message)
                wait_s = max(self._due[0][0] - time.monotonic(), 0) if self._due else None
                for end in select.select(list(other), [], [], wait_s)[0][:1]:
                    if not (head := end.recv(10, socket.MSG_WAITALL)):
                        return
                    size = int.from_bytes(head[2:6]) - 10
                    message = head + (end.recv(size, socket.MSG_WAITALL) if size else b"")
                    if not any(rule(self, message) for rule in self._rules):
                        self._send(other[end], message, 0)


def drop(*kinds):
    return lambda proxy, message: kind_of(message) in kinds


def delay(kind, by_s):
    return lambda proxy, message: kind_of(message) == kind and proxy.to_host(message, by_s)


def reports_after_the_end(by_s):
    held = []

    def rule(proxy, message):
        while kind_of(message) == "ended" and held:
            proxy.to_host(held.pop(0), by_s)
        return kind_of(message) == REPORT and not held.append(message)

    return rule


def lag(start_s, stop_s):
    """It answers at once, and lists the ROSpec as active; the radio follows, in order."""
    starts, answered, state = itertools.cycle(start_s), set(), {"free_s": 0}

    def rule(proxy, message):
        kind = kind_of(message)
        if kind == GET_ROSPECS:
            listed = struct.pack(">HH4sBB", 177, 10, state["rospec"], 0, 2)
            return proxy.to_host(response(message, then=listed))
        if kind in (ADD, DELETE, START, STOP, ENABLE):
            now_s = time.monotonic()
            by_s = next(starts) if kind == START else stop_s * (kind == STOP)
            state.update(rospec=message[10:14], free_s=max(state["free_s"] + 1e-4, now_s + by_s))
            answered.add((kind + 10, message[6:10]))
            proxy.to_reader(message, state["free_s"] - now_s)
            return proxy.to_host(response(message))
        return (kind, message[6:10]) in answered

    return rule


def refuse(kind, times, why=b"Reader busy"):
    """From the second dwell on."""
    count, dwells = itertools.count(), []

    def rule(proxy, message):
        if kind_of(message) == "started":
            dwells.append(message)
        hit = kind_of(message) == kind and dwells and next(count) < times
        return hit and proxy.to_host(response(message, 401, why))

    return rule


NO_EVENTS = drop("started", "ended")
RIDDEN_OUT = {
    "uneven lag": lambda: [lag([0, 0.09, 0.02], 0.07)],
    "uneven lag, no events": lambda: [NO_EVENTS, lag([0, 0, 0.65, 0], 0.07)],
    "reports trail": lambda: [delay(REPORT, 0.06)],
    "reports just after the end": lambda: [reports_after_the_end(0.01)],
    "reports long after the end": lambda: [reports_after_the_end(0.2)],
    "start event after the end event": lambda: [delay("started", 0.08)],
    "both events late": lambda: [delay("started", 0.12), delay("ended", 0.12)],
    "busy": lambda: [refuse(kind, 3) for kind in (ADD, ENABLE, START, STOP, DELETE)],
    "refused once": lambda: [refuse(kind, 1, b"") for kind in (ADD, ENABLE, START, STOP, DELETE)],
}
SLOW = ("uneven lag, no events", "reports long after the end", "both events late")


@pytest.mark.parametrize(
    "trait", [pytest.param(name, marks=[pytest.mark.heavy] * (name in SLOW)) for name in RIDDEN_OUT]
)
def test_every_tag_is_read_on_its_own_beam(bench, caplog, trait):
    virtual = bench("llrp")
    Proxy(virtual, *RIDDEN_OUT[trait]())
    virtual.check_complete(virtual.sweep(4, 0.04))
    assert "stop trigger" not in caplog.text


@pytest.mark.heavy
def test_without_events_a_radio_that_stops_late_puts_no_read_on_the_beam_before(bench):
    virtual = bench("llrp")
    # Its reads cease for a while, as they do on a beam with few tags.
    stopped = []

    def falls_silent(proxy, message):
        stopped.extend([time.monotonic()] * (kind_of(message) == STOP))
        return kind_of(message) == REPORT and stopped and time.monotonic() < stopped[-1] + 0.1

    Proxy(virtual, NO_EVENTS, falls_silent, lag([0], 0.25))
    virtual.check_complete(virtual.sweep(2, 0.04))


@pytest.mark.heavy
def test_without_events_a_radio_that_runs_after_its_dwell_fails_the_run(bench):
    virtual = bench("llrp", reader={"timeout_s": 0.6})
    Proxy(virtual, NO_EVENTS, lag([0.9], 0.4))
    with pytest.raises(DeviceError, match="counted as empty"):
        virtual.sweep(3, 0.04)


def test_without_events_or_ids_a_read_from_before_the_beam_changed_is_not_placed(bench):
    virtual = bench("llrp", "no-rospec-id")
    stopped, held = [], []

    def holds_reports_until_the_next_start(proxy, message):
        if kind_of(message) == STOP:
            stopped.append(message)
        while kind_of(message) == START and held:
            stopped.clear()
            proxy.to_host(held.pop(0))
        return kind_of(message) == REPORT and stopped and not held.append(message)

    Proxy(virtual, NO_EVENTS, holds_reports_until_the_next_start, lag([0], 0.15))
    rig = virtual.rig()
    logs = [rig.dwell(0, 0, 0.04)]
    time.sleep(0.08)  # The radio reads on, through the first beam.
    logs.append(rig.dwell(1, 1, 0.04))
    assert any(read.dwell is None for read in virtual.check_complete(logs))


def test_reports_that_miss_the_end_of_the_run_are_counted_in_a_warning(bench, caplog, eventually):
    virtual, is_late = bench("llrp"), []
    trail = reports_after_the_end(0.1)
    Proxy(virtual, lambda proxy, message: is_late and trail(proxy, message))
    rig = virtual.rig()
    assert rig.dwell(0, 0, 0.04).reads
    is_late.append(True)
    assert not rig.dwell(1, 1, 0.04).reads
    time.sleep(0.2)
    rig.close()
    assert "after the last dwell" in caplog.text
