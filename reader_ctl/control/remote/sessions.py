"""The server's network side: who holds the rig, what is a retry, and who has gone quiet.

It runs in a thread of its own, so that it keeps listening during a long dwell.
"""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from queue import SimpleQueue
from typing import Literal

import zmq

from reader_ctl.control.remote.messages import QUIET_S, Request, as_request, decode, encode
from reader_ctl.errors import InputError

Order = Request | Literal["mute", "release"]

log = logging.getLogger(__name__)


@dataclass
class _Holder:
    """`reply` answers request `last_id`, and is None while that is being carried out."""

    session: str
    peer: bytes
    last_id: int = -1
    reply: bytes | None = b""
    closing: bool = False
    muted: bool = True
    heard: float = field(default_factory=time.monotonic)
    answered: float = field(default_factory=time.monotonic)


class Sessions:
    """Puts orders in `orders`. Each request among them must be answered once on `results`.

    `awaited` is the one request whose answer a controller still waits for.
    """

    def __init__(
        self, clients: zmq.Socket[bytes], results: zmq.Socket[bytes], abandon: Callable[[], None]
    ) -> None:
        self.orders: SimpleQueue[Order] = SimpleQueue()
        self.running = True
        self.awaited: Request | None = None
        self._clients = clients
        self._results = results
        self._abandon = abandon
        self._holder: _Holder | None = None
        self._stale_results = 0

    def run(self) -> None:
        poller = zmq.Poller()
        for socket in (self._clients, self._results):
            poller.register(socket, zmq.POLLIN)
        while self.running:
            ready = dict(poller.poll(50))
            if self._results in ready:
                self._finished(self._results.recv())
            if self._clients in ready:
                peer, *frames = self._clients.recv_multipart()
                if reply := self._receive(peer, frames):
                    self._clients.send_multipart([peer, reply])
            self._watch()

    def _receive(self, peer: bytes, frames: list[bytes]) -> bytes | None:
        number = None
        try:
            if len(frames) != 1:
                raise InputError("a message must be one frame")
            message = decode(frames[0])
            number = message["id"] if isinstance(message.get("id"), int) else None
            request = as_request(message)
        except InputError as error:
            return refusal(number, "input", str(error))

        if self._holder is None and request.op == "open":
            self._holder = _Holder(request.session, peer)
            log.info("a controller took the rig")
        holder = self._holder
        if holder is None or holder.session != request.session:
            if request.op == "open":
                return refusal(number, "device", "another controller holds the rig")
            cause = "the server has let this controller go: it was restarted, or heard nothing"
            return refusal(number, "device", cause)
        holder.heard = time.monotonic()
        if request.op == "beat":
            return encode(id=number, result=None)
        if request.id == holder.last_id:
            holder.peer = peer
            return holder.reply
        if request.id < holder.last_id:
            return None
        if holder.reply is None:  # The controller was interrupted, and wants something else now.
            self._drop_work()
        holder.peer = peer
        holder.last_id = request.id
        holder.reply = None
        holder.closing = request.op == "close"
        holder.muted = request.op not in ("dwell", "steer")
        self.awaited = request
        self.orders.put(request)
        return None

    def _finished(self, reply: bytes) -> None:
        holder = self._holder
        if self._stale_results or holder is None:
            self._stale_results -= 1
            return
        holder.reply, holder.answered = reply, time.monotonic()
        self._clients.send_multipart([holder.peer, reply])
        if holder.closing:
            self._holder = None
            log.info("the rig is free")

    def _watch(self) -> None:
        holder = self._holder
        now = time.monotonic()
        if holder is None:
            return
        if now - holder.heard > QUIET_S:
            if holder.reply is None:
                self._drop_work()
            self._holder = None
            self.orders.put("release")
        elif holder.reply is not None and not holder.muted and now - holder.answered > QUIET_S:
            holder.muted = True  # Alive, but asking for nothing: it may hang.
            self.orders.put("mute")

    def _drop_work(self) -> None:
        self._stale_results += 1
        self.awaited = None
        self._abandon()


def refusal(number: int | None, kind: str, message: str) -> bytes:
    """`kind` is "input" for a request that can never work, and "device" for one that may."""
    return encode(id=number, error={"kind": kind, "message": message})
