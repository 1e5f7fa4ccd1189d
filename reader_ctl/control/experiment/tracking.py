"""Keeping the users' links: each dwell's beams are made anew from a forecast of their channels."""

import logging
from collections import deque
from typing import NamedTuple, Protocol

import numpy as np

from reader_ctl.codebooks.tracked_beams import BeamFormer, Forecast, Formed
from reader_ctl.control.experiment.connection import Connection
from reader_ctl.control.experiment.journal import Journal
from reader_ctl.control.experiment.margin import LearnedMargin
from reader_ctl.control.experiment.order import Visit
from reader_ctl.control.experiment.pilot_feed import PilotFeed
from reader_ctl.control.experiment.plan import Plan
from reader_ctl.control.experiment.power_control import scenario_limiter
from reader_ctl.control.experiment.sounding_feed import SoundingFeed
from reader_ctl.control.experiment.uploads import Uploaded
from reader_ctl.control.rig.interface import Rig
from reader_ctl.model.beams import Beams
from reader_ctl.model.units import Bools, Floats, from_db
from reader_ctl.runs.records import DwellLog
from reader_ctl.runs.steering import Steering

_LEAST_HOLD_DWELLS = 24
_MOST_PENDING_REPORTS = 1000

log = logging.getLogger(__name__)


class Feed(Protocol):
    """Where the users' channels come from."""

    @property
    def heard_until_s(self) -> float:
        """What happened later can't have reached the host yet."""

    def begin(self, uploaded: Uploaded, number: int, reason: str | None) -> None:
        """After an upload, before dwell `number`. A `reason` says why the past is void."""

    def forecast(self, number: int, dwell_s: float) -> tuple[Forecast, Bools]:
        """For that dwell, and (U,) whose channels are known."""

    def observe(self, dwell: DwellLog, wanting: Bools) -> None:
        """`wanting` (U,) are the users who fell short in it, or were given up."""


class _Report(NamedTuple):
    """What one dwell says of the margins that it used."""

    end_s: float
    used_db: Floats
    shortfall_db: Floats


class Tracker:
    """Call `steer` before each dwell, and `observe` after it."""

    def __init__(self, plan: Plan, connection: Connection, journal: Journal) -> None:
        self._plan = plan
        self._connection = connection
        self._journal = journal
        self._required_db = np.array([user.sinr_db for user in plan.scenario.users])
        codewords = sum(len(book) for _, book in plan.codebooks)
        self._reports: deque[_Report] = deque(maxlen=_MOST_PENDING_REPORTS)
        self._sender: _Sender | None = None
        self._reason: str | None = "start"
        info = connection.info
        self._has_pilots = info.gives_pilots and info.steers
        hold_dwells = max(2 * codewords, _LEAST_HOLD_DWELLS)
        cancelling = np.array([user.cancellation_db > 0 for user in plan.scenario.users])
        self._margin = LearnedMargin(cancelling & self._has_pilots, hold_dwells)
        self._feed: Feed = PilotFeed(connection)
        if not self._has_pilots:
            self._feed = SoundingFeed(connection, journal, self._margin, plan.schedule.seed)

    def note_reconnection(self) -> None:
        self._reason = "reconnect"

    def steer(self, number: int, visit: Visit, uploaded: Uploaded) -> Steering:
        if self._sender is None or self._sender.uploaded is not uploaded:
            self._sender = self._begin(number, uploaded)
        forecast, known = self._feed.forecast(number, visit.dwell_s)
        return self._sender.send(visit.codeword, forecast, known, self._margin.db)

    def _begin(self, number: int, uploaded: Uploaded) -> "_Sender":
        reason = self._reason
        self._reason = None
        if reason == "start":
            self._announce()
        last = self._sender and self._sender.uploaded
        if not reason and last and last.sweep.frequency_mhz != uploaded.sweep.frequency_mhz:
            reason = "retune"
        method = self._plan.codebooks[uploaded.sweep.codebook][1].method
        kind = _Steerer if self._has_pilots else _Reloader
        sender = kind(self._connection.rig, uploaded, method)
        self._feed.begin(uploaded, number, reason)  # Last, so that its pilots are fresh.
        return sender

    def _announce(self) -> None:
        source = "pilots" if self._has_pilots else "soundings"
        detail = {"source": source, "users": len(self._required_db)}
        self._journal.event("tracking", self._journal.last_end_s, None, detail)
        if not self._has_pilots:
            log.info(
                "this rig gives no pilots, so the sweep stops to sound a user who falls short. "
                "That follows a user who is moved now and then, but not people who walk"
            )

    def observe(self, dwell: DwellLog, steering: Steering) -> None:
        assert self._sender
        measured_db = np.full(len(self._required_db), np.nan)
        measured_db[: len(dwell.user_sinr_db)] = dwell.user_sinr_db
        for user, frames in enumerate(dwell.frames):
            if frames and frames.sent and not frames.received and np.isnan(measured_db[user]):
                measured_db[user] = -np.inf  # Its receiver didn't even find its frames.
        unserved = np.isnan(steering.margin_db)
        shortfall_db = np.where(unserved, np.nan, self._required_db - measured_db)
        self._feed.observe(dwell, (shortfall_db > 0) | steering.given_up)
        # A simulator reports at once what a real receiver would send with its pilots.
        self._reports.append(_Report(dwell.end_s, self._sender.used_db, shortfall_db))
        heard_until_s = self._feed.heard_until_s
        while self._reports and self._reports[0].end_s <= heard_until_s:
            self._margin.learn(*self._reports.popleft()[1:])
        if steering.given_up.any():
            self._journal.warn(
                f"user {steering.given_up.argmax()} can't be served in dwell {dwell.number:,}: it "
                "is out of reach, or would take nearly all of the power. While that lasts a user "
                "is given up, and its power goes to the tags. `report` shows for how long",
                cause="given up",
            )


class _Sender:
    """Forms one upload's codewords within the limits, and gets them to the rig."""

    def __init__(self, rig: Rig, uploaded: Uploaded, method: str) -> None:
        self.uploaded = uploaded
        self.used_db = np.zeros(0)
        self._rig = rig
        beams = uploaded.beams
        self._control = beams.control
        self._former = BeamFormer(beams.scenario, beams.asked, method)
        self._limiter = scenario_limiter(beams.scenario.array, uploaded.sweep.power_offset_db)

    def send(self, codeword: int, forecast: Forecast, known: Bools, margin_db: Floats) -> Steering:
        raise NotImplementedError

    def _sent(self, beams: Beams) -> Beams:
        return self._control.corrected(self._control.lawful(self._limiter.turned_down(beams)))


class _Steerer(_Sender):
    """Replaces each codeword just before its dwell."""

    def send(self, codeword: int, forecast: Forecast, known: Bools, margin_db: Floats) -> Steering:
        self.used_db = margin_db
        formed = self._former.form(codeword, forecast, known, from_db(margin_db))
        made = self._rig.steer(codeword, self._sent(formed.beams))
        learned_surplus_db = np.maximum(-margin_db, 0)
        expected_db = formed.margin_db + learned_surplus_db
        return Steering(self._control.on_air(made), expected_db, formed.given_up)


class _Reloader(_Sender):
    """Uploads the whole codebook, after a sounding or when a margin has changed by a whole dB."""

    _forecast: Forecast | None = None
    _formed: list[Formed]

    def send(self, codeword: int, forecast: Forecast, known: Bools, margin_db: Floats) -> Steering:
        margin_db = np.ceil(margin_db)
        if forecast is not self._forecast or (margin_db != self.used_db).any():
            self._forecast = forecast
            self.used_db = margin_db
            self._formed = self._former.form_all(forecast, known, from_db(margin_db))
            sent = self._sent(Beams.joined([formed.beams for formed in self._formed]))
            made = self._rig.upload(sent, self.uploaded.sweep.frequency_mhz * 1e6)
            self._made = self._control.on_air(made)
        formed = self._formed[codeword]
        return Steering(self._made.take([codeword]), formed.margin_db, formed.given_up)
