"""An LLRP reader on loopback: one client, one ROSpec, and reports in real time.

As on a real one, a ROSpec outlives the connection, and its last reports follow the response to
the stop. Only the ROSpec events tell when the radio starts and stops.
"""

import math
import select
import socket
import ssl
import struct
import threading
import time
from collections import deque
from contextlib import suppress
from dataclasses import replace

from reader_ctl_drivers.emulators.air import Air, Carrier, Interrogation, Reply
from reader_ctl_drivers.emulators.faults import Faults
from reader_ctl_drivers.emulators.llrp import wire
from reader_ctl_drivers.emulators.llrp.model import MAKES, AiSpec, ReaderModel, RoSpec
from reader_ctl_drivers.emulators.llrp.wire import Message, P, Refusal, pack
from reader_ctl_drivers.emulators.serial_port import TICK_S, write_in_pieces

FAULTS = (
    *("drop", "silent", "busy", "intruder", "stale-rospec", "wrong-clock", "late-report"),
    *("no-rospec-id", "no-stop-trigger", "split", "corrupt", "overheat", "no-antenna"),
    *("late-start", "late-stop", "no-events", "no-start-event", "no-end-event", "busy-refusal"),
    *("advisory", "hub", "wrong-antenna", "tls", "rsa-tls", "latency", "bursts", "ignores-select"),
    *MAKES,
)
_YEAR_2000_S = 946_684_800
_ROSPEC_EVENTS, _EXCEPTION_EVENTS, _ANTENNA_EVENTS = 2, 4, 8
_STARTED, _ENDED = 0, 1
_DISABLED, _INACTIVE, _ACTIVE = 0, 1, 2
_ACCEPTED, _TAKEN, _ANOTHER_ATTEMPT = 0, 2, 4
_ENABLE_EXTENSIONS = struct.pack(">IB", wire.IMPINJ, 21)


class VirtualLlrpReader:
    def __init__(
        self,
        model: ReaderModel,
        air: Air,
        faults: Faults,
        off: threading.Event,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        self._tls = tls
        self._model = model
        self._air = air
        self._faults = faults
        self._off = off
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._client: socket.socket | None = None
        self._received = bytearray()
        self._outgoing = bytearray()
        # It works through its requests one at a time: when each is done, and the request.
        self._requests: deque[tuple[float, int, int, bytes]] = deque()
        self._extensions: int | None = None
        self._reset_configuration()
        self._clock_offset_s = time.time() - time.monotonic()
        self._spec: RoSpec | None = None
        # The radio lags behind: it may yet have to start a ROSpec, or still run a deleted one.
        self._start_due_s = math.inf
        self._on_air: RoSpec | None = None
        self._aispecs: deque[AiSpec] = deque()
        self._limit_s = math.inf
        self._stopping = False
        self._carrier: Carrier | None = None
        self._unsent: list[bytes] = []
        self._late = b""
        if faults.holds("stale-rospec"):
            self._aispecs.append(AiSpec(Interrogation(30, model.hop_sequence)))
            self._spec = self._on_air = RoSpec(1, tuple(self._aispecs), enabled=True)
            self._switch_on(math.inf)

    def _reset_configuration(self) -> None:
        self._events = {_EXCEPTION_EVENTS, _ANTENNA_EVENTS}
        self._keepalive_s = self._keepalive_due_s = math.inf
        self._model.sensitivity = 1

    def run(self) -> None:
        with self._listener:
            try:
                while not self._off.is_set():
                    self._step()
            finally:
                self._hang_up()

    def _step(self) -> None:
        due_s = min(
            self._keepalive_due_s,
            self._carrier.due_s if self._carrier else self._start_due_s,
            self._requests[0][0] if self._requests else math.inf,
        )
        sockets = [self._listener, *filter(None, [self._client])]
        ready = select.select(sockets, [], [], min(max(due_s - time.monotonic(), 0), TICK_S))[0]
        # The client first: if it has left, the newcomer is no intruder.
        if self._client and self._client in ready:
            self._receive(self._client)
        elif self._listener in ready:
            self._accept()
        while self._requests and self._requests[0][0] <= time.monotonic():
            self._answer(*self._requests.popleft()[1:])
        if self._carrier:
            self._report(self._carrier.take())
            if self._carrier.is_over:
                self._next_aispec()
        self._start_if_due()
        if time.monotonic() >= self._keepalive_due_s:
            self._keepalive_due_s = time.monotonic() + self._keepalive_s
            self._outgoing += wire.message(Message.KEEPALIVE, 0)
        self._flush()

    def _accept(self) -> None:
        newcomer, _ = self._listener.accept()
        newcomer.settimeout(1)
        newcomer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self._tls:
            try:
                newcomer = self._tls.wrap_socket(newcomer, server_side=True)
            except OSError:
                return
        if self._client or self._faults.holds("busy"):
            with newcomer, suppress(OSError):
                newcomer.sendall(self._event(pack(P.CONNECTION_EVENT, "H", _TAKEN)))
            self._outgoing += self._event(pack(P.CONNECTION_EVENT, "H", _ANOTHER_ATTEMPT))
            return
        self._client = newcomer
        # Zebra's extensions are always on, and Impinj's must be asked for.
        self._extensions = wire.ZEBRA if self._model.vendor == wire.ZEBRA else None
        self._outgoing += self._event(pack(P.CONNECTION_EVENT, "H", _ACCEPTED))

    def _hang_up(self) -> None:
        if self._client:
            self._client.close()
        self._client = None
        self._received.clear()
        self._requests.clear()

    def _flush(self) -> None:
        data = bytes(self._outgoing)
        self._outgoing.clear()
        if not data or self._client is None or self._faults.holds("silent"):
            return
        if self._faults.once("corrupt"):
            data = data[3:]
        try:
            if self._faults.holds("split"):
                write_in_pieces(self._client.sendall, data)
            else:
                self._client.sendall(data)
        except OSError:
            self._hang_up()

    def _receive(self, client: socket.socket) -> None:
        data = b""
        with suppress(OSError):
            data = client.recv(1 << 16)
        if not data:
            self._hang_up()
        elif not self._faults.holds("silent"):
            self._received += data
        while len(self._received) >= wire.HEADER.size:
            kind, size, message_id = wire.HEADER.unpack_from(self._received)
            if not wire.HEADER.size <= size <= 1 << 16:
                self._hang_up()
            if not 0 < size <= len(self._received):
                return
            body = bytes(self._received[wire.HEADER.size : size])
            del self._received[:size]
            if kind % (1 << 10) not in (Message.KEEPALIVE_ACK, Message.ENABLE_EVENTS):
                free_s = self._requests[-1][0] if self._requests else time.monotonic()
                done_s = free_s + self._faults.figure("latency") / 1e3
                self._requests.append((done_s, kind, message_id, body))

    def _answer(self, kind_and_version: int, message_id: int, body: bytes) -> None:
        version, kind = divmod(kind_and_version, 1 << 10)
        # The response goes before the reports and events that the request sets off.
        at = len(self._outgoing)
        reply_kind = kind + 10
        try:
            if version != 1:
                raise Refusal("only LLRP 1.0.1 is supported", wire.UNSUPPORTED_VERSION)
            if (
                kind == wire.CUSTOM
                and self._model.vendor == wire.IMPINJ
                and body.startswith(_ENABLE_EXTENSIONS)
            ):
                self._extensions = wire.IMPINJ
                reply_kind = kind
                reply = struct.pack(">IB", wire.IMPINJ, 22) + wire.status()
            elif kind == Message.CLOSE:
                reply_kind = Message.CLOSE_RESPONSE
                reply = wire.status()
            else:
                reply = wire.status() + self._obey(kind, body)
        except struct.error:
            reply = wire.status(wire.PARAMETER_ERROR, "the message is cut short")
        except Refusal as refusal:
            reply = wire.status(refusal.code, str(refusal))
            if refusal.code in (wire.UNSUPPORTED_MESSAGE, wire.UNSUPPORTED_VERSION):
                reply_kind = Message.ERROR
        self._outgoing[at:at] = wire.message(reply_kind, message_id, reply)
        self._flush()
        if reply_kind == Message.CLOSE_RESPONSE:
            self._hang_up()

    def _obey(self, kind: int, body: bytes) -> bytes:
        if kind == Message.GET_CAPABILITIES:
            return self._model.capabilities()
        if kind == Message.GET_CONFIG:
            properties = b"".join(
                pack(P.ANTENNA_PROPERTIES, "BHh", self._detects_antenna(port) << 7, port, 0)
                for port in self._model.antennas
            )
            return properties + self._model.configuration()
        if kind == Message.GET_ROSPECS:
            if not (spec := self._spec):
                return b""
            state = _ACTIVE if self._on_air is spec else _INACTIVE if spec.enabled else _DISABLED
            return pack(P.ROSPEC, "IBB", spec.number, 0, state)
        if kind == Message.SET_CONFIG:
            if struct.unpack_from("B", body)[0] & 0x80:
                self._reset_configuration()
            self._configure(wire.parse(body[1:], self._extensions))
        elif kind == Message.ADD_ROSPEC:
            if self._faults.once("busy-refusal"):
                raise Refusal("the reader is busy", wire.DEVICE_ERROR)
            spec = self._model.rospec(wire.parse(body, self._extensions))
            if self._spec:
                raise Refusal("there is room for one ROSpec only")
            if spec.limit_s < math.inf and self._faults.holds("no-stop-trigger"):
                raise Refusal("unsupported StopTrigger 1")
            self._spec = spec
        elif Message.DELETE_ROSPEC <= kind <= Message.DISABLE_ROSPEC:
            self._change_state(kind, *struct.unpack(">I", body))
        elif kind != Message.DELETE_ACCESSSPEC:
            raise Refusal(f"message {kind} is not supported", wire.UNSUPPORTED_MESSAGE)
        return b""

    def _configure(self, parsed: wire.Parsed) -> None:
        for (sensitivity,) in parsed.get(P.RECEIVER, ()):
            self._model.sensitivity = sensitivity
        for event, wanted in parsed.get(P.EVENT_STATE, ()):
            (self._events.add if wanted & 0x80 else self._events.discard)(event)
        for periodic, interval_ms in parsed.get(P.KEEPALIVE_SPEC, ()):
            self._keepalive_s = interval_ms / 1e3 if periodic and interval_ms else math.inf
            self._keepalive_due_s = time.monotonic() + self._keepalive_s

    def _change_state(self, kind: int, number: int) -> None:
        spec = self._spec
        means_all = number == 0 and kind not in (Message.START_ROSPEC, Message.STOP_ROSPEC)
        if not means_all and (spec is None or spec.number != number):
            raise Refusal(f"there is no ROSpec {number}", wire.FIELD_ERROR)
        if spec is None:
            return
        is_active = self._start_due_s < math.inf or (self._on_air is spec and not self._stopping)
        if kind == Message.ENABLE_ROSPEC:
            spec.enabled = True
        elif kind == Message.START_ROSPEC:
            if not spec.enabled or is_active:
                raise Refusal("the ROSpec is not inactive", wire.FIELD_ERROR)
            self._faults.inventory_starts()
            self._start_due_s = time.monotonic() + self._faults.figure("late-start") / 1e3
            self._start_if_due()
        elif kind == Message.STOP_ROSPEC and not is_active:
            raise Refusal("the ROSpec is not active", wire.FIELD_ERROR)
        else:
            self._stop()
            spec.enabled &= kind == Message.STOP_ROSPEC
            if kind == Message.DELETE_ROSPEC:
                self._spec = None

    def _start_if_due(self) -> None:
        spec, faults = self._spec, self._faults
        if spec is None or self._carrier or time.monotonic() < self._start_due_s:
            return
        self._start_due_s = math.inf
        self._on_air = spec
        self._stopping = False
        self._aispecs = deque(spec.aispecs)
        if faults.holds("wrong-clock"):  # It has lost its battery, and jumps at every dwell.
            jump_s = 14 * (-1) ** faults.inventories
            self._clock_offset_s = _YEAR_2000_S + jump_s - time.monotonic()
        self._announce(_STARTED, spec)
        works = not (faults.holds("no-antenna") or faults.holds("overheat"))
        self._switch_on(spec.limit_s if works else 0)
        if faults.holds("overheat"):
            complaint = wire.string("Transmitter shut down: temperature too high")
            self._notify(_EXCEPTION_EVENTS, pack(P.EXCEPTION_EVENT, then=complaint))
        if faults.holds("advisory"):
            remark = wire.string("Time synchronisation with the NTP server failed")
            self._notify(_EXCEPTION_EVENTS, pack(P.EXCEPTION_EVENT, then=remark))
            self._outgoing += self._event(pack(P.BUFFER_WARNING_EVENT, "B", 80))
        if faults.once("intruder"):
            self._outgoing += self._event(pack(P.CONNECTION_EVENT, "H", _ANOTHER_ATTEMPT))
        if self._late:
            self._outgoing += wire.message(Message.REPORT, 0, self._late)
            self._late = b""
        if faults.once("drop"):
            self._hang_up()

    def _switch_on(self, left_s: float) -> None:
        """For the first of the AISpecs that remain, with `left_s` until the stop trigger."""
        interrogation, duration_s, _ = self._aispecs[0]
        if period_ms := self._faults.figure("bursts"):
            interrogation = replace(interrogation, burst_period_s=period_ms / 1e3)
        if self._faults.holds("ignores-select"):
            interrogation = replace(interrogation, prefix="")
        self._limit_s = time.monotonic() + left_s
        self._carrier = self._air.switch_on(interrogation, min(duration_s, left_s))
        if not self._detects_antenna(interrogation.antenna):
            self._notify(_ANTENNA_EVENTS, pack(P.ANTENNA_EVENT, "BH", 0, interrogation.antenna))

    def _next_aispec(self) -> None:
        left_s = self._limit_s - time.monotonic()
        if len(self._aispecs) > 1 and left_s > 0 and not self._stopping:
            self._aispecs.popleft()
            self._switch_on(left_s)
        else:
            self._end()

    def _stop(self) -> None:
        self._start_due_s = math.inf
        self._stopping = True
        if self._carrier and (late_s := self._faults.figure("late-stop") / 1e3):
            self._carrier.end_s = min(self._carrier.end_s, time.monotonic() + late_s)
        else:
            self._end()

    def _end(self) -> None:
        if self._carrier is None or self._on_air is None:
            return
        self._report(self._carrier.stop())
        self._carrier = None
        reports = b"".join(self._unsent)
        self._unsent.clear()
        if self._faults.holds("late-report"):
            self._late = reports
        elif reports:
            self._outgoing += wire.message(Message.REPORT, 0, reports)
        self._announce(_ENDED, self._on_air)
        self._on_air = None

    def _announce(self, change: int, spec: RoSpec) -> None:
        lost = "no-start-event" if change == _STARTED else "no-end-event"
        if not (self._faults.holds("no-events") or self._faults.holds(lost)):
            self._notify(_ROSPEC_EVENTS, pack(P.ROSPEC_EVENT, "BII", change, spec.number, 0))

    def _report(self, replies: list[Reply]) -> None:
        spec = self._on_air
        with_id = not self._faults.holds("no-rospec-id")
        assert spec is not None
        aispec = self._aispecs[0]
        port = aispec.interrogation.antenna + (1 if self._faults.holds("wrong-antenna") else 0)
        for reply in replies:
            if reply.rssi_dbm < aispec.least_rssi_dbm:
                continue
            # The latest read always waits under this fault, so the last of a dwell comes late.
            if self._faults.holds("late-report"):
                self._send_reports()
            self._unsent.append(
                self._model.tag_report(spec, reply, self._micros(reply.at_s), with_id, port)
            )
            if len(self._unsent) == spec.per_report and not self._faults.holds("late-report"):
                self._send_reports()

    def _send_reports(self) -> None:
        if self._unsent:
            self._outgoing += wire.message(Message.REPORT, 0, b"".join(self._unsent))
        self._unsent.clear()

    def _detects_antenna(self, port: int) -> bool:
        if self._faults.holds("no-antenna") or self._faults.holds("hub"):
            return False
        return self._air.has_antenna(port) or self._model.is_atr7000

    def _micros(self, at_s: float) -> int:
        return round((at_s + self._clock_offset_s) * 1e6)

    def _notify(self, kind: int, event: bytes) -> None:
        if kind in self._events:
            self._outgoing += self._event(event)

    def _event(self, event: bytes) -> bytes:
        stamp = pack(P.UTC_TIMESTAMP, "Q", self._micros(time.monotonic()))
        return wire.message(Message.EVENT, 0, pack(P.EVENT_DATA, then=stamp + event))
