"""Reading tags for one dwell: a roll call of the known ones, and a search for others."""

import logging
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from reader_ctl.control.devices import Clock, Context, Dwell, InputError, Read
from reader_ctl.control.rig.interface import MAX_DWELL_S
from reader_ctl.gen2.polling import Script
from reader_ctl.gen2.receiver import Reply
from reader_ctl.gen2.waveform import Array
from reader_ctl.model.units import to_db, watts
from reader_ctl.runs.recordings import Recording, save_recording
from reader_ctl_drivers.sdr.baseband import Baseband
from reader_ctl_drivers.sdr.burst import Answer, Burst, Interrogator
from reader_ctl_drivers.sdr.radio import Radio
from reader_ctl_drivers.sdr.transmitter import Transmitter

_TRIPS = 3
"""A burst takes about as long to upload, and its capture to download, as it takes on the air."""
_CLIPPED = 0.995

log = logging.getLogger(__name__)


class _OutOfTime(Exception):
    pass


class Reader:
    """`full_scale_dbm` at an antenna fills the converter, at the gain that is set."""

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
        self._known = [tag.epc for tag in context.tags]
        self._calls = self._plan(self._known)
        self._last: tuple[Script, Burst] | None = None
        self._said: set[str] = set()
        self._captures = 0

    @property
    def roll_call_s(self) -> float:
        """About how long it takes to ask once for every known tag."""
        script_s = self._interrogator.poller.script_s
        return _TRIPS * sum(script_s(script) for script, _ in self._calls)

    def read(self, dwell: Dwell) -> list[Read]:
        clock, self._captures = self._clock, 0
        end_s = clock.now_s() + dwell.duration_s
        reads: list[Read] = []
        if self._transmitter.senses(dwell.codeword):
            began_s = clock.now_s()
            awake = self._call(dwell, self._calls, reads)
            round_s = clock.now_s() - began_s
            if not self._context.tags:
                self._search(dwell, awake, reads)
            while self._calls and (began_s := clock.now_s()) + round_s < end_s:
                self._call(dwell, self._calls, reads)
                round_s = clock.now_s() - began_s
            self._transmitter.play(dwell.codeword)
        clock.sleep(max(end_s - clock.now_s(), 0))
        return reads

    def _plan(self, epcs: Sequence[str]) -> list[tuple[Script, list[str]]]:
        try:
            return self._interrogator.poller.roll_call(epcs)
        except ValueError as error:
            raise InputError(f"{error}; choose a quicker link, or larger buffers") from error

    def _call(
        self, dwell: Dwell, calls: list[tuple[Script, list[str]]], reads: list[Read]
    ) -> list[str]:
        """Add to `reads`, and return every EPC that answered, however faintly."""
        awake = []
        for script, epcs in calls:
            start_s, answers = self._ask(dwell, script)
            for epc, answer in zip(epcs, answers, strict=True):
                if answer is None:
                    continue
                awake.append(epc)
                if self._counts(reply := self._interrogator.decode(answer)):
                    time_s = start_s + answer.sample / self._baseband.rate_hz
                    rssi_dbm = round(to_db(reply.power) + self._full_scale_dbm, 2)
                    phase_deg = round(float(np.angle(reply.amplitudes[0], deg=True)) % 360, 2)
                    reads.append(
                        Read(epc, time_s, dwell.number, rssi_dbm, phase_deg, dwell.frequency_hz)
                    )
        return awake

    def _counts(self, reply: Reply) -> bool:
        if not (reply.clean and self._apply_sensitivity):
            return reply.clean
        scenario, scale_w = self._context.scenario, watts(self._full_scale_dbm)
        # The sensitivity holds over thermal noise; reflected users' tones raise it in step.
        rise = 1 + reply.tone_power * scale_w / scenario.noise.power_w(
            scenario.reader.noise_figure_db
        )
        return reply.power * scale_w >= watts(scenario.reader.sensitivity_dbm) * rise

    def _search(self, dwell: Dwell, awake: list[str], reads: list[Read]) -> None:
        self._say_once(
            "no tags are listed, so each dwell is lengthened by a search: about a second for "
            "each new tag. --tags spares that"
        )
        deadline_s = self._clock.now_s() + MAX_DWELL_S

        def ask(script: Script) -> list[bool]:
            if self._clock.now_s() > deadline_s:
                self._say_once(f"a search was cut off after {MAX_DWELL_S:g} s; later ones go on")
                raise _OutOfTime
            return [answer is not None for answer in self._ask(dwell, script)[1]]

        new = []
        with suppress(_OutOfTime):
            for epc in self._interrogator.poller.discover(ask, awake):
                if epc not in self._known:
                    self._known.append(epc)
                    new.append(epc)
        if new:
            self._calls = self._plan(self._known)
            self._call(dwell, self._plan(new), reads)

    def _ask(self, dwell: Dwell, script: Script) -> tuple[float, list[Answer | None]]:
        """When the capture began, and what answered each Query."""
        interrogator = self._interrogator
        if self._last is None or self._last[0] != script:
            self._last = script, interrogator.burst(script)
        burst = self._last[1]
        self._transmitter.play(dwell.codeword, burst.envelope)
        start_s = self._clock.now_s()
        capture = self._radio.capture(interrogator.capture_samples(burst) * self._baseband.down)
        rails = capture.view(np.float32)
        if max(rails.max(), -rails.min()) > _CLIPPED:
            self._say_once("the receiver clips, and may miss tags; lower rx_gain_db")
        capture = self._baseband.from_board(capture)
        self._record(dwell, capture, start_s)
        return start_s, interrogator.answers(burst, capture)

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

    def _say_once(self, warning: str) -> None:
        if warning not in self._said:
            self._said.add(warning)
            log.warning("%s", warning)
