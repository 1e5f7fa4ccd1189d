"""A rig behind `serve`, with the same interface as a local one."""

import logging
import re
import secrets
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Self, TypeVar

import zmq
from pydantic import Field, model_validator

from reader_ctl.control.devices import Context, Singulation
from reader_ctl.control.remote.addresses import endpoint
from reader_ctl.control.remote.keys import Z85_KEY, read_key
from reader_ctl.control.remote.messages import BEAT_S, MAX_BYTES, REVISION, decode, encode
from reader_ctl.control.remote.replies import dwell_from_json
from reader_ctl.control.rig.interface import RigInfo, require_permission
from reader_ctl.errors import DeviceError, InputError
from reader_ctl.files.profiles import beside
from reader_ctl.model.beams import Beams, beams_from_json, to_pairs
from reader_ctl.model.section import Section
from reader_ctl.runs.records import DwellLog, Origin

_RETRY_S = 1.0
_UNKNOWN_KEY = re.compile(r"malformed request: prepare\.(\S+): (?:Extra inputs|Unexpected keyword)")
_KEYS_OF_REVISION_2 = "revision", "elapsed_s", "conditions"

log = logging.getLogger(__name__)

T = TypeVar("T")


class RemoteSettings(Section):
    address: str
    origin: Origin = "hardware"
    server_key: str | None = Field(None, pattern=f"^{Z85_KEY}$")
    client_key: str | None = None
    timeout_s: float = Field(3, ge=0.5, le=600)

    @model_validator(mode="after")
    def _keys_go_together(self) -> Self:
        if (self.server_key is None) != (self.client_key is None):
            raise ValueError("server_key and client_key go together")
        return self


class RemoteRig:
    def __init__(self, settings: RemoteSettings, source: Path, transmit: bool) -> None:
        self._settings = settings
        self._transmit = transmit
        self._where = endpoint(settings.address, f"{source}: remote.address")
        self._keys: list[bytes] = []
        if settings.server_key and settings.client_key:
            own = beside(source.parent, settings.client_key)
            self._keys = [
                settings.server_key.encode(),
                *(read_key(own, k) for k in ("public", "secret")),
            ]
        self._context: zmq.Context[zmq.Socket[bytes]] | None = None
        self._holding = self._on_air = False
        self._revision = 1
        self._joins_dwells = False
        self._singulation = Singulation()
        self.origin: Origin = settings.origin

    def open(self) -> None:
        self.close()
        self._context = zmq.Context()
        self._socket = self._connect(self._context)
        self._session = secrets.token_hex(16)
        self._id = 0
        self._heard, self._closing = time.monotonic(), threading.Event()
        self._beater = threading.Thread(
            target=self._beat, args=[self._connect(self._context)], daemon=True
        )
        self._beater.start()
        self._holding = True  # Even if opening fails, the server may have given us the rig.
        try:
            self._call("open", bool)
        except DeviceError:
            self.close()
            raise

    def _connect(self, context: zmq.Context[zmq.Socket[bytes]]) -> zmq.Socket[bytes]:
        socket = context.socket(zmq.DEALER)
        socket.maxmsgsize, socket.ipv6, socket.sndhwm = 2 * MAX_BYTES, self._where.ipv6, 8
        socket.linger = 0  # Else unsent beats would keep `close` waiting for ever.
        if self._keys:
            socket.curve_serverkey, socket.curve_publickey, socket.curve_secretkey = self._keys
        socket.connect(self._where.url)
        return socket

    def _beat(self, socket: zmq.Socket[bytes]) -> None:
        """Tells the server that we live, and learns that it does, however long a request takes."""
        while not self._closing.wait(BEAT_S):
            while socket.poll(0):
                socket.recv()
                self._heard = time.monotonic()
            _offer(socket, encode(op="beat", session=self._session, id=0))

    def _call(self, op: str, parse: Callable[[Any], T], **fields: Any) -> T:
        if self._context is None:
            raise DeviceError(f"{self._where.url}: not connected")
        self._id += 1
        frame = encode(op=op, session=self._session, id=self._id, **fields)
        if len(frame) > MAX_BYTES:
            raise InputError(f"the {op} is over the limit of {MAX_BYTES:,} bytes for a remote rig")
        retry_at = 0.0
        asked = time.monotonic()
        while True:
            if time.monotonic() >= retry_at:  # The server answers a retry from memory.
                retry_at = time.monotonic() + _RETRY_S
                _offer(self._socket, frame)
            if self._socket.poll(100):
                reply = decode(self._socket.recv())
                if reply.get("id") in (self._id, None):
                    return self._result(reply, parse)
            elif time.monotonic() - max(self._heard, asked) > self._settings.timeout_s:
                self._holding = False
                raise DeviceError(
                    f"{self._where.url}: no answer in {self._settings.timeout_s:g} s. Check that "
                    "`serve` runs there, and that it allows this client's key"
                )

    def _result(self, reply: dict[str, Any], parse: Callable[[Any], T]) -> T:
        try:
            if "error" not in reply:
                return parse(reply["result"])
            kind = InputError if reply["error"]["kind"] == "input" else DeviceError
            refusal = kind(f"{self._where.url}: {reply['error']['message']}")
        except (ValueError, TypeError, LookupError) as error:
            raise DeviceError(f"{self._where.url}: malformed reply: {error}") from error
        raise refusal

    def snapshot(self) -> dict[str, Any]:
        return self._call("snapshot", dict)

    def prepare(self, context: Context) -> RigInfo:
        if context.record_folder:
            raise InputError("--record needs the SDR on this host; run the sweep there")
        self._shape = context.scenario.array.elements, len(context.scenario.users)
        fields: dict[str, Any] = {
            "scenario": context.scenario.model_dump(mode="json", exclude_defaults=True),
            "tags": [
                {key: value for key, value in vars(tag).items() if value is not None}
                for tag in context.tags
            ],
            "seed": context.seed,
            "start_s": context.start_s,
            "revision": REVISION,
            "elapsed_s": context.elapsed_s,
            "conditions": dict(context.conditions),
        }
        if context.singulation != Singulation():
            fields["singulation"] = vars(context.singulation)
        info = self._prepare_any_release(fields)
        self._revision = fields.get("revision", 1)
        self._singulation = context.singulation
        self._joins_dwells = info.ports_at_once > 1
        self.origin = info.origin
        return info

    def _prepare_any_release(self, fields: dict[str, Any]) -> RigInfo:
        """An older server names a key that it doesn't know. Some can be taken out of `fields`."""
        while True:
            try:
                return self._call("prepare", RigInfo.model_validate, **fields)
            except InputError as error:
                if not (refusal := _UNKNOWN_KEY.search(str(error))):
                    raise
                key = refusal[1]
                older = f"{self._where.url} runs an older reader-ctl, which doesn't know {key}"
                reader = fields["scenario"].get("reader", {})
                if key in _KEYS_OF_REVISION_2 and key in fields:
                    del fields[key]
                elif key == "scenario.reader.min_sinr_db" and "min_sinr_db" in reader:
                    del reader["min_sinr_db"]  # The presets have it, and must go on working.
                    log.warning("%s, and so its rig reads by the paper's rule", older)
                else:
                    raise InputError(f"{older}; install this release there too") from error

    def upload(self, beams: Beams, frequency_hz: float) -> Beams:
        return self._send_beams("upload", beams, frequency_hz=frequency_hz)

    def steer(self, codeword: int, beams: Beams) -> Beams:
        return self._send_beams("steer", beams, codeword=codeword)

    def _send_beams(self, op: str, beams: Beams, **fields: Any) -> Beams:
        require_permission(self.origin, self._transmit)
        weights = {"sensing": to_pairs(beams.sensing), "comm": to_pairs(beams.comm)}
        return self._call(
            op, lambda made: beams_from_json(made, *self._shape), beams=weights, **fields
        )

    def conditions(self) -> dict[str, float]:
        return self._call("conditions", dict) if self._revision > 1 else {}

    def dwell(
        self,
        number: int,
        codeword: int,
        duration_s: float,
        sounding: bool = False,
        singulation: Singulation | None = None,
        *,
        following: int = 0,
        wait_s: float = 0.0,
    ) -> DwellLog:
        fields: dict[str, Any] = {"number": number, "codeword": codeword, "duration_s": duration_s}
        if sounding:
            fields["sounding"] = True
        if singulation and singulation != self._singulation:  # An older server lacks the key.
            fields["singulation"] = vars(singulation)
        if following and self._joins_dwells:  # An older server would refuse the key.
            fields["following"] = following
        if wait_s:
            fields["wait_s"] = wait_s
        self._on_air = self.origin != "simulated"
        return self._call("dwell", dwell_from_json, **fields)

    def mute(self) -> None:
        if self._holding:
            self._call("mute", bool)
        elif self._on_air:
            raise DeviceError(f"{self._where.url} is silent; it mutes by itself if it still runs")
        self._on_air = False

    def close(self) -> None:
        if self._context is None:
            return
        try:
            if self._holding:
                self._call("close", bool)
        except DeviceError:
            pass  # A server that lost us mutes by itself.
        finally:
            self._holding = self._on_air = False
            self._closing.set()
            self._beater.join()
            self._context.destroy(linger=0)
            self._context = None


def _offer(socket: zmq.Socket[bytes], frame: bytes) -> None:
    """Send unless the queue is full, as it is while the server is away."""
    with suppress(zmq.Again):
        socket.send(frame, zmq.DONTWAIT)
