"""Following the live stream, and what a viewer needs to remember of it."""

import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, repeat
from typing import Any

from reader_ctl.control.remote.addresses import endpoint
from reader_ctl.control.remote.live_messages import check_live_message, has_codeword
from reader_ctl.control.remote.messages import MAX_BYTES, decode
from reader_ctl.errors import InputError

_RATE_OVER_DWELLS = 50
_EVENTS_SHOWN = 5
_TRACE_DWELLS = 240
"""So many of the last dwells are shown in time."""


@dataclass
class WatchedUser:
    """Counts of dwells, and of the last ones the SINR and the margin in dB, or None."""

    measured: int = 0
    kept: int = 0
    given_up: int = 0
    sinr_db: deque[float | None] = field(default_factory=lambda: deque(maxlen=_TRACE_DWELLS))
    margin_db: deque[float | None] = field(default_factory=lambda: deque(maxlen=_TRACE_DWELLS))


@dataclass
class Watched:
    """A sweep as seen since joining its stream."""

    header: dict[str, Any] = field(default_factory=dict)
    dwell: dict[str, Any] = field(default_factory=dict)
    seen: set[str] = field(default_factory=set)
    recent: deque[tuple[int, float]] = field(
        default_factory=lambda: deque(maxlen=_RATE_OVER_DWELLS)
    )
    faults: deque[str] = field(default_factory=lambda: deque(maxlen=_EVENTS_SHOWN))
    soundings: deque[dict[str, Any]] = field(default_factory=lambda: deque(maxlen=_EVENTS_SHOWN))
    users: list[WatchedUser] = field(default_factory=list)
    sounding_count: int = 0
    sounding_cost_s: float = 0
    status: str = "waiting"
    heard: float = field(default_factory=time.monotonic)

    def take(self, message: dict[str, Any]) -> None:
        self.heard = time.monotonic()
        check_live_message(message, self.header)
        match message["type"]:
            case "run":
                if self.dwell and not has_codeword(message, self.dwell):
                    self.dwell = {}
                self.header = message
            case "dwell":
                self.dwell = message
                self.status = "running"
                self.seen.update(read["epc"] for read in message["reads"])
                self.recent.append((len(message["reads"]), message["end_s"] - message["start_s"]))
                self._count_users(message)
            case "sounding":
                self.soundings.append(message)
                self.sounding_count += 1
                self.sounding_cost_s += message["cost_s"]
            case "warning":
                self.faults.append(message["message"])
            case "fault" | "end":
                self.status = message.get("status", "reconnecting")
                if message["cause"] and message["cause"] not in self.faults:
                    self.faults.append(message["cause"])

    def _count_users(self, dwell: dict[str, Any]) -> None:
        required_db = self.header.get("user_sinr_db", [])
        if len(self.users) != len(required_db):
            self.users = [WatchedUser() for _ in required_db]
        columns = (
            chain(dwell.get(key, ()), repeat(None))
            for key in ("user_sinr_db", "margin_db", "given_up")
        )
        for user, needed_db, sinr_db, margin_db, given_up in zip(
            self.users, required_db, *columns, strict=False
        ):
            user.sinr_db.append(None if given_up else sinr_db)
            user.margin_db.append(margin_db)
            if given_up:
                user.measured += 1
                user.given_up += 1
            elif sinr_db is not None:
                user.measured += 1
                if sinr_db >= needed_db:
                    user.kept += 1

    def summary(self) -> dict[str, Any]:
        header, dwell = self.header, self.dwell
        listed, expected = (set(header.get(key, ())) for key in ("tags", "expected"))
        book = header["codebooks"][dwell["codebook"]] if header and dwell else None
        return {
            "run": header.get("run"),
            "origin": header.get("origin"),
            "status": self.status,
            "dwells": dwell.get("number", -1) + 1,
            "planned_dwells": header.get("dwells"),
            "codebook": book and book["name"],
            "codeword": dwell.get("codeword"),
            "beam_deg": book and book["beam_deg"][dwell["codeword"]],
            "power_dbm": dwell.get("power_dbm"),
            "frequency_mhz": dwell.get("frequency_mhz"),
            "tags_expected": len(expected),
            "tags_seen": len(self.seen & expected),
            "other_listed_seen": len(self.seen & (listed - expected)),
            "unlisted_seen": len(self.seen - listed),
            "reads_per_s": sum(n for n, _ in self.recent) / (sum(s for _, s in self.recent) or 1),
            "user_sinr_db": dwell.get("user_sinr_db", []),
            "required_sinr_db": header.get("user_sinr_db", []),
            "margin_db": dwell.get("margin_db", []),
            "kept_share": [u.kept / u.measured if u.measured else None for u in self.users],
            "dwells_given_up": [user.given_up for user in self.users],
            "faults": list(self.faults),
            "soundings": self.sounding_count,
            "sounding_cost_s": round(self.sounding_cost_s, 3),
            "last_soundings": [sounding_sentence(event) for event in self.soundings],
        }


def sounding_sentence(event: dict[str, Any]) -> str:
    """One line for a sounding event's detail."""
    users = ", ".join(map(str, event["users"]))
    cause = {
        "start": "at the start",
        "retune": "after a retune",
        "reconnect": "after reconnecting",
        "sinr": f"as user {users} fell short",
    }[event["reason"]]
    raised = "".join(f", and found user {user} where it was" for user in event["raised"])
    return f"dwell {event['dwell']:,}: sounded {cause}{raised}; it cost {event['cost_s']:.2f} s"


def follow(address: str, every_s: float) -> Iterator[Watched]:
    """The state, every `every_s` and once more when the sweep ends."""
    import zmq

    where = endpoint(address, "watch")
    state = Watched()
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.linger = 0
        socket.maxmsgsize = MAX_BYTES
        socket.ipv6 = where.ipv6
        socket.subscribe(b"")
        socket.connect(where.url)
        while state.status in ("waiting", "running", "reconnecting"):
            yield state
            due = time.monotonic() + every_s
            while (left_s := due - time.monotonic()) > 0 and socket.poll(int(left_s * 1000) + 1):
                try:
                    state.take(decode(socket.recv()))
                except InputError as error:
                    raise InputError(
                        f"{where.url}: this is not a sweep's stream: {error}"
                    ) from error
    yield state
