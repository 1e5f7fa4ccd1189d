"""The live stream of a running sweep. docs/remote.md describes its messages."""

import json
import time
from typing import Any

import numpy as np

from reader_ctl.control.experiment.plan import Plan
from reader_ctl.control.remote.addresses import endpoint
from reader_ctl.control.remote.messages import VERSION
from reader_ctl.errors import InputError
from reader_ctl.model.geometry import polar_points, steering
from reader_ctl.model.link import Links
from reader_ctl.model.tags import tag_points
from reader_ctl.runs.records import DwellLog, Origin, Sweep
from reader_ctl.runs.steering import Steering

_QUEUED_MESSAGES = 1000
_HEADER_EVERY_S = 1.0


class Publisher:
    """Never waits: a subscriber that falls behind loses messages. With no address it is idle."""

    def __init__(self, address: str | None) -> None:
        self._socket: Any = None
        self._header: dict[str, Any] = {}
        self._header_due = 0.0
        if address is None:
            return
        where = endpoint(address, "--publish")
        if not where.loopback:
            raise InputError(
                f"--publish {address}: the stream is not encrypted, so it stays on loopback; "
                "reach it from another host through an SSH tunnel"
            )
        import zmq

        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.PUB)
        self._socket.sndhwm = _QUEUED_MESSAGES
        self._socket.maxmsgsize = 1024
        self._socket.ipv6 = where.ipv6
        try:
            self._socket.bind(where.url)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"--publish {address}: {error.strerror}") from error

    def start(self, run: str, origin: Origin, plan: Plan, dwells: int) -> None:
        if self._socket is None:
            return
        angles_deg = np.arange(181)
        response = steering(plan.scenario.array, polar_points(1, angles_deg)).T
        placed = [tag for tag in plan.all_tags if tag.position_m]
        links = (Links(plan.scenario, b.beams, tag_points(placed)) for _, b in plan.codebooks)
        read = np.any([link.read.any(axis=1) for link in links], axis=0)
        beyond = {tag.epc for tag, is_read in zip(placed, read, strict=True) if not is_read}
        self._header = {
            "run": run,
            "origin": origin,
            "dwells": dwells,
            "tags": [tag.epc for tag in plan.all_tags],
            "expected": [tag.epc for tag in plan.all_tags if tag.epc not in beyond],
            "user_sinr_db": [user.sinr_db for user in plan.scenario.users],
            "codebooks": [
                {"name": name, "beam_deg": abs(book.beams.sensing @ response).argmax(1).tolist()}
                for name, book in plan.codebooks
            ],
        }
        self._send("run", self._header)

    def dwell(
        self, log: DwellLog, sweep: int, planned: Sweep, steering: Steering | None = None
    ) -> None:
        if self._socket is None:
            return
        if time.monotonic() >= self._header_due:  # For subscribers that join late.
            self._header_due = time.monotonic() + _HEADER_EVERY_S
            self._send("run", self._header)
        reads = [read._asdict() | {"antenna": read.antenna} for read in log.reads]
        unsent = "receptions", "pilots", "frames"
        facts = {key: value for key, value in vars(log).items() if key not in unsent}
        if steering:
            facts["margin_db"] = steering.rounded_margin_db
            facts["given_up"] = steering.given_up.tolist()
        self._send("dwell", facts | planned._asdict() | {"sweep": sweep, "reads": reads})

    def event(self, kind: str, time_s: float, detail: dict[str, Any]) -> None:
        self._send(kind, {"time_s": time_s, **detail})

    def fault(self, cause: str) -> None:
        self._send("fault", {"cause": cause})

    def end(self, status: str, cause: str) -> None:
        self._send("run", self._header)
        self._send("end", {"status": status, "cause": cause})

    def close(self) -> None:
        if self._socket is not None:
            self._context.destroy(linger=100)
            self._socket = None

    def _send(self, kind: str, body: dict[str, Any]) -> None:
        if self._socket is not None:
            # Subscribers filter by the first bytes, so the type leads.
            message = {"type": kind, "version": VERSION, **body}
            self._socket.send(json.dumps(message, default=str).encode())
