"""`serve`: a local rig offered to one controller at a time."""

import logging
import signal
import socket
import threading
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from queue import Empty
from typing import Any

import zmq
from zmq.auth.thread import ThreadAuthenticator

from reader_ctl.control.devices import Context
from reader_ctl.control.remote import messages
from reader_ctl.control.remote.addresses import Endpoint, endpoint
from reader_ctl.control.remote.keys import read_key
from reader_ctl.control.remote.replies import dwell_to_json, info_to_json
from reader_ctl.control.remote.sessions import Order, Sessions, refusal
from reader_ctl.control.rig.interface import Rig, require_permission
from reader_ctl.control.rig.shutdown import opened, shut_down
from reader_ctl.errors import DeviceError, InputError, ReaderCtlError
from reader_ctl.model.beams import Beams, beams_from_json, beams_to_json

_DOMAIN = "reader-ctl"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Access:
    """The server's secret key file, and the allowed clients' names by public key."""

    key: Path
    clients: Mapping[bytes, str]

    def callback(self, domain: str, key: bytes) -> bool:
        """Asked by ZeroMQ's authenticator of each client."""
        return key in self.clients


class _Abandoned(BaseException):
    """Breaks into a dwell that nobody waits for any more, as Ctrl-C would."""


def serve(
    rig: Rig,
    listen: Endpoint,
    access: Access | None,
    transmit: bool,
    ready: Callable[[dict[str, Any]], None],
) -> None:
    """Runs, in the main thread, until interrupted. `ready` gets the rig file's `remote` table."""
    if not listen.loopback and access is None:
        raise InputError(
            f"--listen {listen.host}: beyond loopback the server needs --key and --allow; "
            "make the keys with `reader-ctl keys`"
        )
    if not hasattr(signal, "pthread_kill"):
        raise InputError("serve needs Linux or macOS, where it can break into a dwell to mute")
    with ExitStack() as stack:
        context = zmq.Context()
        stack.callback(context.destroy, linger=0)
        clients = context.socket(zmq.ROUTER)
        # Far beyond the limit ZeroMQ drops the connection unread; nearer, the client is told why.
        clients.maxmsgsize = 2 * messages.MAX_BYTES
        clients.rcvhwm = 8
        clients.ipv6 = listen.ipv6
        table: dict[str, Any] = {"origin": rig.origin}
        if access:
            authenticator = ThreadAuthenticator(context)
            authenticator.start()
            stack.callback(authenticator.stop)
            authenticator.configure_curve_callback(_DOMAIN, access)
            clients.curve_secretkey = read_key(access.key, "secret")
            clients.curve_server, clients.zap_domain = True, _DOMAIN.encode()
            table["server_key"] = read_key(access.key, "public").decode()
            table["client_key"] = f"{next(iter(access.clients.values()))}.key_secret"
        try:
            clients.bind(listen.url)
        except zmq.ZMQError as error:
            raise InputError(f"--listen {listen.url}: {error.strerror}") from error
        port = endpoint(clients.getsockopt_string(zmq.LAST_ENDPOINT), "serve").port
        host = socket.gethostname() if listen.host in ("0.0.0.0", "::") else listen.host

        stack.enter_context(opened(rig))  # Mutes whatever an earlier server left on.
        shut_down(rig)
        answers, results = context.socket(zmq.PAIR), context.socket(zmq.PAIR)
        results.bind("inproc://results")
        answers.connect("inproc://results")
        gate = Sessions(clients, results, _alert_worker)
        worker = _Worker(rig, transmit, gate)
        listener = threading.Thread(target=gate.run, daemon=True)
        stack.callback(
            signal.signal, signal.SIGUSR1, signal.signal(signal.SIGUSR1, worker.break_in)
        )
        listener.start()
        stack.callback(listener.join)
        stack.callback(setattr, gate, "running", False)
        ready({"address": Endpoint(host, port).url, **table})
        while listener.is_alive():
            with suppress(Empty):
                if reply := worker.obey(gate.orders.get(timeout=0.2)):
                    answers.send(reply)
        raise DeviceError("the server's network thread has died")


def _alert_worker() -> None:
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGUSR1)


class _Worker:
    """Carries out orders on the rig, in the main thread."""

    def __init__(self, rig: Rig, transmit: bool, gate: Sessions) -> None:
        self._rig = rig
        self._transmit = transmit
        self._gate = gate
        self._shape = (0, 0)
        self._revision = 1
        self._dwelling: messages.RunDwell | None = None

    def break_in(self, *_: object) -> None:
        if self._dwelling and self._dwelling is not self._gate.awaited:
            self._dwelling = None
            raise _Abandoned

    def obey(self, order: Order) -> bytes | None:
        if isinstance(order, str):
            if order == "mute":
                self._mute()
            elif not shut_down(self._rig):
                log.warning("the controller went quiet; the rig is mute and free")
            return None
        try:
            return messages.encode(id=order.id, result=self._carry_out(order))
        except (Exception, _Abandoned) as error:
            self._mute()
            cause = str(error) if isinstance(error, ReaderCtlError) else repr(error)
            log.warning("%s: %s", order.op, cause)
            return refusal(order.id, "input" if isinstance(error, InputError) else "device", cause)

    def _mute(self) -> None:
        try:
            self._rig.mute()
        except ReaderCtlError as error:
            log.warning("could not mute, so the rig may still be transmitting: %s", error)

    def _beams(self, weights: messages.Weights) -> Beams:
        require_permission(self._rig.origin, self._transmit, " to `serve`")
        try:
            return beams_from_json(dict(weights), *self._shape)
        except (ValueError, TypeError, OverflowError) as error:
            raise InputError(f"malformed request: beams: {error}") from error

    def _carry_out(self, request: messages.Request) -> object:
        rig = self._rig
        match request:
            case messages.RunDwell():
                self._dwelling = request
                try:
                    self.break_in()  # It may have been called off while it queued.
                    done = rig.dwell(
                        request.number,
                        request.codeword,
                        request.duration_s,
                        request.sounding,
                        request.singulation,
                        following=request.following,
                        wait_s=request.wait_s,
                    )
                finally:
                    self._dwelling = None
                return dwell_to_json(done, self._revision)
            case messages.Upload():
                return beams_to_json(rig.upload(self._beams(request.beams), request.frequency_hz))
            case messages.Steer():
                return beams_to_json(rig.steer(request.codeword, self._beams(request.beams)))
            case messages.Prepare(scenario=scenario):
                self._shape = scenario.array.elements, len(scenario.users)
                rig.mute()
                info = rig.prepare(
                    Context(
                        scenario,
                        request.tags,
                        request.seed,
                        request.start_s,
                        elapsed_s=request.elapsed_s,
                        conditions=request.conditions,
                        singulation=request.singulation,
                    )
                )
                self._revision = request.revision
                return info_to_json(info, self._revision)
            case messages.Plain(op="close"):
                if trouble := shut_down(rig, quiet=True):
                    raise DeviceError(trouble)
                return None
            case messages.Plain(op="snapshot" | "conditions"):
                rig.mute()  # The gate takes these to leave the rig mute.
                return getattr(rig, request.op)()
            case _:
                return getattr(rig, request.op)()
