"""Reading tags for one dwell: a roll call of the known ones, and a search for others."""

import logging
import math
from functools import lru_cache, partial

import numpy as np

from reader_ctl.control.devices import Clock, Context, DeviceError, Dwell, Read
from reader_ctl.control.rig.interface import MAX_DWELL_S
from reader_ctl.gen2.discovery import Heard, Walk
from reader_ctl.gen2.polling import Poller, Script
from reader_ctl.gen2.receiver import Reply
from reader_ctl.gen2.waveform import Array
from reader_ctl.model.units import to_db, watts
from reader_ctl.runs.recordings import Recording, save_recording
from reader_ctl_drivers.sdr.baseband import Baseband
from reader_ctl_drivers.sdr.burst import Burst, Interrogator, Slot
from reader_ctl_drivers.sdr.radio import Radio
from reader_ctl_drivers.sdr.roll_call import UNPROVEN_ROUNDS, MissedSelects, RollCall, calls
from reader_ctl_drivers.sdr.transmitter import Transmitter

_TRIPS = 3
"""A burst takes about as long to upload, and its capture to download, as it takes on the air."""
_CLIPPED = 0.995
_MAX_CLIPPED_SHARE = 0.01
_MAX_CAPTURES = 12
_FRUITLESS_WALKS = 4
_COPIES_IF_MISSED = 3
_USUAL_EPC = "0" * 24

log = logging.getLogger(__name__)


class _OutOfTime(DeviceError):
    pass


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
        self._radio, self._baseband, self._transmitter = radio, baseband, transmitter
        self._interrogator, self._context, self._clock = interrogator, context, clock
        self._full_scale_dbm, self._apply_sensitivity = full_scale_dbm, apply_sensitivity
        self._poller, self._burst = interrogator.poller, lru_cache(4)(interrogator.burst)
        self._known = tuple(tag.epc for tag in context.tags)
        self.missed = MissedSelects()
        self._doubtful = False  # A dwell was cut short before tags had shown that they hear well.
        self._said: set[str] = set()
        self._floors: list[float] = []
        self._captures, self._deadline_s = 0, math.inf
        self.sensitivity_dbm: float | None = None

    def roll_call_s(self) -> float:
        """About how long it takes to ask once for every known tag."""
        epcs = self._known or (_USUAL_EPC,)  # A search ends in a poll for what it found.
        scripts = (call.script for call in calls(self._poller, epcs, False))
        return _TRIPS * sum(map(self._poller.script_s, scripts))

    def read(self, dwell: Dwell) -> list[Read]:
        clock, self._captures, self._floors = self._clock, 0, []
        end_s = clock.now_s() + dwell.duration_s
        self._deadline_s = dwell.latest_end_s or math.inf
        roll = RollCall(self._poller, partial(self._ask, dwell), self.missed)
        if self._transmitter.senses(dwell.codeword):
            round_s = self._round(roll)
            if not self._context.tags:
                self._search(roll)
            # Where air time is limited, what a dwell takes beyond its plan is missed by the next.
            while self._known and (
                clock.now_s() + round_s < min(end_s, self._deadline_s - round_s)
                or (roll.wants_more and dwell.latest_end_s is None)
            ):
                round_s = self._round(roll)
            self._transmitter.play(dwell.codeword)
        self._judge_misses(roll)
        self._conclude(roll)
        reads = [
            self._read(dwell, epc, time_s, reply)
            for epc, time_s, reply in roll.replies
            if self._counts(reply)
        ]
        clock.sleep(max(end_s - clock.now_s(), 0))
        return reads

    def _round(self, roll: RollCall) -> float:
        """Returns how long it took."""
        began_s = self._clock.now_s()
        roll.round(self._known)
        return self._clock.now_s() - began_s

    def _read(self, dwell: Dwell, epc: str, time_s: float, reply: Reply) -> Read:
        rssi_dbm = round(to_db(reply.power) + self._full_scale_dbm, 2)
        phase_deg = round(float(np.angle(reply.amplitudes[0], deg=True)) % 360, 2)
        return Read(epc, time_s, dwell.number, rssi_dbm, phase_deg, dwell.frequency_hz)

    def _counts(self, reply: Reply) -> bool:
        if not self._apply_sensitivity:
            return True
        scenario, scale_w = self._context.scenario, watts(self._full_scale_dbm)
        # The sensitivity holds over thermal noise; reflected users' tones raise it in step.
        rise = 1 + reply.tone_power * scale_w / scenario.noise.power_w(
            scenario.reader.noise_figure_db
        )
        return reply.power * scale_w >= watts(scenario.reader.sensitivity_dbm) * rise

    def _judge_misses(self, roll: RollCall) -> None:
        remedy = f"Use dwells of {UNPROVEN_ROUNDS * self.roll_call_s() * 1e3:.0f} ms or more"
        if self.missed.seen and self._doubtful:
            raise DeviceError(
                "tags miss Selects, and the limit on air time left no time to poll again, so the "
                f"dwells before this one may lack tags. {remedy}"
            )
        if self.missed.seen:
            self._say_once("tags miss Selects, so polls are repeated and dwells take longer")
        elif roll.cut_short and not self._doubtful:
            log.warning(
                "the limit on air time leaves no time to poll again, so a tag that misses a "
                "Select goes unread in that dwell. %s",
                remedy,
            )
        self._doubtful = self.missed.unproven and (self._doubtful or roll.cut_short)

    def _conclude(self, roll: RollCall) -> None:
        for epc in roll.garbled:
            self._say_once(f"{epc} answers, but not in a way that decodes; two tags may share it")
        self.sensitivity_dbm = None
        if self._floors:
            found_dbm = round(to_db(float(np.median(self._floors))) + self._full_scale_dbm, 1)
            stated_dbm = self._context.scenario.reader.sensitivity_dbm
            self.sensitivity_dbm = max(found_dbm, stated_dbm if self._apply_sensitivity else -999)
            if found_dbm > stated_dbm:
                self._say_once(
                    "noise limits the sensitivity to %.0f dBm, short of the scenario's "
                    "%g dBm. It improves with the isolation between transmitters and receivers",
                    found_dbm,
                    stated_dbm,
                )

    def _search(self, roll: RollCall) -> None:
        self._say_once(
            "no tags are listed, so each dwell is lengthened by a search: about a second for "
            "each new tag. --tags spares that"
        )
        lawful_s = self._deadline_s
        self._deadline_s = min(lawful_s, self._clock.now_s() + MAX_DWELL_S)
        try:
            self._walk(roll)
        except _OutOfTime:
            self._say_once("a search ran out of time, and may have missed tags; later ones go on")
        self._deadline_s = lawful_s

    def _walk(self, roll: RollCall) -> None:
        """Until a walk loses no trail, and no branch can have gone unnoticed."""

        def ask(script: Script) -> list[Heard]:
            return [slot.heard for slot in roll.checked(script)]

        def confirm(epc: str) -> bool:
            if (answered := roll.confirm(epc)) and epc not in self._known:
                self._known += (epc,)
            return answered

        control_s = self._poller.script_s(self._poller.poll(None))
        poller = Poller(self._poller.link, self._poller.max_script_s - control_s)
        fruitless = 0
        while fruitless < _FRUITLESS_WALKS:
            copies = max(1 + fruitless, _COPIES_IF_MISSED * self.missed.seen)
            walk = Walk(poller, ask, confirm, awake := set(roll.awake), copies)
            walk.run()
            found = bool(roll.awake - awake)
            if not (walk.lost or (found and (self.missed.seen or self.missed.unproven))):
                return
            fruitless += not found
        if walk.lost_a_stranger:
            raise DeviceError(
                "something answers the search, and no EPC can be found for it: a tag that misses "
                "or ignores Selects, or interference. List the tags with --tags"
            )

    def _ask(self, dwell: Dwell, script: Script) -> list[Slot]:
        """What followed each Query. Those that dropped samples spoil are captured again."""
        burst = self._burst(script)
        slots: list[Slot | None] = [None] * len(burst.windows)
        count = burst.capture_samples
        for _ in range(_MAX_CAPTURES):
            fresh = self._capture(dwell, burst, count)
            slots = [
                old if old and (old.before or not new) else new
                for old, new in zip(slots, fresh, strict=True)
            ]
            if len(whole := [slot for slot in slots if slot]) == len(slots):
                return whole
            count = self._interrogator.ample_samples(burst)
            self._say_once("samples were dropped from a capture, and its polls were repeated")
        raise DeviceError(
            f"{self._radio.name}: samples were dropped from {_MAX_CAPTURES} captures in a row. "
            "Check the link to the radio, and what else loads it or the host"
        )

    def _capture(self, dwell: Dwell, burst: Burst, count: int) -> list[Slot | None]:
        interrogator, rate_hz = self._interrogator, self._baseband.rate_hz
        if self._clock.now_s() + 2 * count / rate_hz > self._deadline_s:
            raise _OutOfTime(
                "the polls of a dwell would overstay the limit on air time"
                + ", as tags miss Selects and must be polled again" * self.missed.seen
                + ". List fewer tags, or use fewer codewords"
            )
        self._transmitter.play(dwell.codeword, burst.envelope)
        start_s = self._clock.now_s()
        capture = self._radio.capture(count * self._baseband.down)
        self._check_level(capture)
        capture = self._baseband.from_board(capture)
        self._record(dwell, capture, start_s)
        slots = interrogator.slots(burst, capture, start_s)
        if found := [slot for slot in slots if slot]:
            self._floors.append(interrogator.receiver.sensitivity(found[0].detection.noise))
        return slots

    def _check_level(self, capture: Array) -> None:
        rails = capture.view(np.float32)
        if max(rails.max(), -rails.min()) <= _CLIPPED:
            return
        if (share := 2 * (np.abs(rails) > _CLIPPED).mean(axis=1).max()) > _MAX_CLIPPED_SHARE:
            raise DeviceError(
                f"{self._radio.name}: the receiver clips on {min(share, 1):.0%} of the samples, "
                "which hides tags and falsifies RSSI and phase; lower rx_gain_db"
            )
        self._say_once("the receiver clips, and may miss tags; lower rx_gain_db")

    def _record(self, dwell: Dwell, capture: Array, start_s: float) -> None:
        if folder := self._context.record_folder:
            save_recording(
                folder / f"dwell-{dwell.number:06d}-{self._captures:03d}",
                Recording(capture, self._baseband.rate_hz, self._interrogator.tones_hz),
                dwell.frequency_hz,
                start_s,
                f"Codeword {dwell.codeword}. Full scale is {self._full_scale_dbm:g} dBm.",
            )
            self._captures += 1

    def _say_once(self, warning: str, *values: float) -> None:
        if warning not in self._said:
            self._said.add(warning)
            log.warning(warning, *values)
