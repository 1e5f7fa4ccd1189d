"""Reading tags for one dwell: a roll call of the known ones, and a search for others."""

import logging
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from reader_ctl.control.devices import (
    Clock,
    Context,
    DeviceError,
    Dwell,
    InputError,
    Read,
    Singulation,
)
from reader_ctl.control.rig.interface import MAX_DWELL_S
from reader_ctl.gen2.discovery import Search
from reader_ctl.gen2.polling import Poller
from reader_ctl.gen2.receiver import Reply
from reader_ctl.model.units import from_db, to_db, watts
from reader_ctl.warn_once import WarnOnce
from reader_ctl_drivers.sdr.baseband import Baseband
from reader_ctl_drivers.sdr.burst import Interrogator, Signature
from reader_ctl_drivers.sdr.leakage_checks import RUN_SELFTEST
from reader_ctl_drivers.sdr.poll_queue import GAP_S, PollQueue
from reader_ctl_drivers.sdr.radio import AirTimeUp, Radio
from reader_ctl_drivers.sdr.recorder import Recorder
from reader_ctl_drivers.sdr.roll_call import UNPROVEN_ROUNDS, MissedSelects, RollCall, calls
from reader_ctl_drivers.sdr.transmitter import Transmitter

_VERIFYING_SHARE = 0.3
"""Of a round, for the second polls of the tags that one beam wakes."""
_ROUND_TRIP_S = 0.015
"""From queuing a burst to its start, and from its end until it is analysed."""
_RESUMING_S = 0.1
"""A dwell that is overdue goes back to bare carrier only with this much air time left."""
_FRUITLESS_SEARCHES = 4
_COPIES_IF_MISSED = 3
_SILENT_POLLS = 5
"""A strong tag that leaves so many in a row unanswered has not merely missed them."""
_REMEMBERED_BEAMS = 4096
_USUAL_EPC = "0" * 24

log = logging.getLogger(__name__)


@dataclass
class _BeamHistory:
    """What earlier dwells found under one codeword's weights, at one frequency."""

    signatures: dict[str, Signature] = field(default_factory=dict)
    strong: set[str] = field(default_factory=set)


class Reader:
    """`full_scale_dbm` at an antenna fills the converter, at the gain that is set.

    Attributes:
        sensitivity_dbm: The weakest reply that would have counted in the last dwell.
        missed: What all dwells so far have shown of missed Selects.
    """

    def __init__(
        self,
        radio: Radio,
        baseband: Baseband,
        transmitter: Transmitter,
        interrogator: Interrogator,
        context: Context,
        clock: Clock,
        full_scale_dbm: float,
        apply_sensitivity: bool,
    ) -> None:
        self._transmitter = transmitter
        self._interrogator = interrogator
        self._poller = interrogator.poller
        self._context = context
        self._clock = clock
        self._full_scale_dbm = full_scale_dbm
        self._apply_sensitivity = apply_sensitivity
        self._warn = WarnOnce(log.warning)
        recorder = Recorder(context.record_folder, baseband.rate_hz)
        self._queue = PollQueue(
            radio, baseband, transmitter, interrogator, clock, recorder, self._warn
        )
        self._known = tuple(tag.epc for tag in context.tags)
        self._history = lru_cache(_REMEMBERED_BEAMS)(lambda beams: _BeamHistory())
        self._silences: Counter[str] = Counter()
        self._doubtful = False  # A dwell was cut short before tags had shown that they hear well.
        self.missed = MissedSelects()
        self.sensitivity_dbm: float | None = None
        _check_singulation(context.singulation)

    def roll_call_s(self) -> float:
        """About how long it takes to ask once for every known tag, and to verify the answers."""
        epcs = self._wanted(self._context.singulation) or (_USUAL_EPC,)
        return (1 + _VERIFYING_SHARE) * self._round_s(epcs) + 2 * _ROUND_TRIP_S

    def read(self, dwell: Dwell) -> list[Read]:
        _check_singulation(dwell.singulation)
        end_s = self._clock.now_s() + dwell.duration_s
        description = f"Codeword {dwell.codeword}. Full scale is {self._full_scale_dbm:g} dBm."
        self._queue.begin(dwell, description)
        weights = self._transmitter.weights(dwell.codeword)
        beams = dwell.frequency_hz, weights.sensing.tobytes(), weights.comm.tobytes()
        history = self._history(beams)
        roll = RollCall(self._poller, self._queue.send, self.missed, history.signatures)
        if self._transmitter.senses(dwell.codeword):
            try:
                self._poll_until(end_s, dwell, roll)
            except AirTimeUp as error:
                cause = (
                    ", as tags miss Selects and must be polled again" if self.missed.seen else ""
                )
                raise DeviceError(
                    f"{error}{cause}. List fewer tags, or use fewer codewords"
                ) from error
            if self._clock.now_s() < max(end_s, self._queue.deadline_s - _RESUMING_S):
                self._transmitter.play(dwell.codeword)
        self._judge_misses(roll)
        self._judge_silences(roll, history)
        self._state_sensitivity()
        for epc in sorted(roll.garbled):
            self._warn(f"{epc} answers, but not in a way that decodes; two tags may share it")
        reads = self._reads(dwell, roll)
        self._clock.sleep(max(end_s - self._clock.now_s(), 0))
        return reads

    def _wanted(self, singulation: Singulation) -> tuple[str, ...]:
        return tuple(epc for epc in self._known if epc.startswith(singulation.epc_prefix))

    def _round_s(self, epcs: tuple[str, ...]) -> float:
        return sum(self._interrogator.burst_s(c.script) + GAP_S for c in calls(self._poller, epcs))

    def _poll_until(self, end_s: float, dwell: Dwell, roll: RollCall) -> None:
        roll.round(self._wanted(dwell.singulation))
        if not self._context.tags:
            roll.settle()
            self._search(roll, dwell.singulation.epc_prefix)
        epcs = self._wanted(dwell.singulation)
        round_s = self._round_s(epcs)
        # Where air time is limited, a round must leave room for verifying all of its answers.
        last_s = min(end_s, self._queue.deadline_s - round_s - 3 * _ROUND_TRIP_S) - _ROUND_TRIP_S
        while epcs:
            must_repeat = roll.wants_more and dwell.latest_end_s is None
            if not must_repeat and self._queue.free_s + round_s >= last_s:
                break
            roll.round(epcs, repeats_setup=must_repeat)
        roll.settle()

    def _reads(self, dwell: Dwell, roll: RollCall) -> list[Read]:
        # The users' share in a reply is faint, and is measured better over all of a tag's replies.
        shares = defaultdict(list)
        for epc, _, reply in roll.replies:
            shares[epc].append(reply.users_power / max(reply.power, 1e-300))
        mean_shares = {epc: float(np.mean(values)) for epc, values in shares.items()}
        return [
            self._read(dwell, epc, time_s, reply)
            for epc, time_s, reply in sorted(roll.replies, key=lambda item: item[1])
            if self._counts(reply.power * watts(self._full_scale_dbm), mean_shares[epc])
        ]

    def _read(self, dwell: Dwell, epc: str, time_s: float, reply: Reply) -> Read:
        rssi_dbm = round(to_db(reply.power) + self._full_scale_dbm, 2)
        phase_deg = round(float(np.angle(reply.amplitudes[0], deg=True)) % 360, 2)
        return Read(epc, time_s, dwell.number, rssi_dbm, phase_deg, dwell.frequency_hz)

    def _counts(self, reply_w: float, users_share: float) -> bool:
        return not self._apply_sensitivity or reply_w >= self._needed_w(users_share * reply_w)

    def _needed_w(self, users_w: float) -> float:
        """The weakest reply that the scenario's reader hears beside this much of users' signal."""
        reader = self._context.scenario.reader
        sensitivity_w = watts(reader.sensitivity_dbm)
        noise_w = self._context.scenario.noise.power_w(reader.noise_figure_db)
        sinr = (
            sensitivity_w / noise_w if reader.min_sinr_db is None else from_db(reader.min_sinr_db)
        )
        return float(max(sensitivity_w, sinr * (noise_w + users_w)))

    def _judge_misses(self, roll: RollCall) -> None:
        remedy = f"Use dwells of {(UNPROVEN_ROUNDS + 1) * self.roll_call_s() * 1e3:.0f} ms or more"
        if self.missed.seen and self._doubtful:
            raise DeviceError(
                "tags miss Selects, and the limit on air time left no time to poll again, so the "
                f"dwells before this one may lack tags. {remedy}"
            )
        if self.missed.seen:
            self._warn("tags miss Selects, so polls are repeated and dwells take longer")
        elif roll.cut_short:
            self._warn(
                "the limit on air time leaves no time to poll again, so a tag that misses a "
                f"Select goes unread in that dwell. {remedy}",
                cause="no time to poll again",
            )
        self._doubtful = self.missed.unproven and (self._doubtful or roll.cut_short)

    def _judge_silences(self, roll: RollCall, history: _BeamHistory) -> None:
        """Count the unanswered polls of each tag under beams that have read it strongly."""
        history.strong |= roll.strong
        for epc in roll.awake:
            self._silences.pop(epc, None)
        self._silences.update({epc: roll.silences[epc] for epc in history.strong})
        if lost := sorted(epc for epc, polls in self._silences.items() if polls >= _SILENT_POLLS):
            others = f" and {len(lost) - 1} more" if len(lost) > 1 else ""
            self._warn(
                f"{lost[0]}{others} answered strongly and then fell silent under the same beams. "
                "Unless it was moved or shadowed, its chip has locked up, as some do at certain "
                "link timings: try another tari_us",
                cause="fell silent",
            )

    def _state_sensitivity(self) -> None:
        self.sensitivity_dbm = None
        if not self._queue.floors:
            return
        found_dbm = round(to_db(float(np.median(self._queue.floors))) + self._full_scale_dbm, 1)
        stated_dbm = round(float(to_db(self._needed_w(0.0))) + 30, 2)
        self.sensitivity_dbm = max(found_dbm, stated_dbm) if self._apply_sensitivity else found_dbm
        if found_dbm > stated_dbm:
            self._warn(
                f"noise limits the sensitivity to {found_dbm:.0f} dBm, short of the scenario's "
                f"{stated_dbm:g} dBm. It improves with the isolation between transmitters and "
                f"receivers. {RUN_SELFTEST} to measure that",
                cause="sensitivity",
            )

    def _search(self, roll: RollCall, epc_prefix: str) -> None:
        self._warn(
            "no tags are listed, so each dwell is lengthened by a search: about 0.3 s for each "
            "new tag. --tags spares that"
        )
        lawful_s = self._queue.deadline_s
        self._queue.deadline_s = min(lawful_s, self._clock.now_s() + MAX_DWELL_S)
        try:
            self._search_until_complete(roll, epc_prefix)
        except AirTimeUp:
            self._warn("a search ran out of time, and may have missed tags; later ones go on")
        self._queue.deadline_s = lawful_s

    def _search_until_complete(self, roll: RollCall, epc_prefix: str) -> None:
        """Repeat the search until it finds nothing, and every answered prefix leads to an EPC."""

        def confirm(epcs: list[str]) -> set[str]:
            answered = roll.confirm(epcs)
            self._known += tuple(e for e in epcs if e in answered and e not in self._known)
            return answered

        control_s = self._poller.script_s(self._poller.poll(None))
        poller = Poller(self._poller.link, self._poller.max_script_s - control_s)
        fruitless = 0
        while fruitless < _FRUITLESS_SEARCHES:
            search = Search(
                poller,
                roll.send_checked,
                confirm,
                known=set(roll.awake),
                epc_prefix=epc_prefix,
                copies=max(1 + fruitless, _COPIES_IF_MISSED if self.missed.seen else 1),
                shortcuts=not fruitless,
            )
            search.run()
            if not (search.found or search.dead_ends):
                return
            if not search.found:
                fruitless += 1
        if search.missed_a_new_tag:
            raise DeviceError(
                "something answers the search, and no EPC can be found for it: a tag that misses "
                "or ignores Selects, one that compares only whole words, or interference. List "
                "the tags with --tags"
            )


def _check_singulation(singulation: Singulation) -> None:
    if singulation.session or singulation.target == "B":
        asked = f"session = {singulation.session}" if singulation.session else 'target = "B"'
        raise InputError(
            f"an SDR can't use {asked}: it polls each EPC and never acknowledges a tag, so no "
            "inventoried flag ever changes. Leave out session and target; epc_prefix works"
        )
