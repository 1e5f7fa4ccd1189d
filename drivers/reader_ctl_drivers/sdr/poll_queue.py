"""Scripts onto the air, and their slots back. One capture is analysed while the next is taken."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from reader_ctl.control.devices import Clock, DeviceError, Dwell
from reader_ctl.gen2.polling import Script
from reader_ctl.gen2.waveform import NdArray
from reader_ctl.model.units import power
from reader_ctl.warn_once import WarnOnce
from reader_ctl_drivers.sdr import leakage_checks as checks
from reader_ctl_drivers.sdr.baseband import Baseband
from reader_ctl_drivers.sdr.burst import Interrogator, Schedule, Slot
from reader_ctl_drivers.sdr.edges import OFF_S, RAMP_S
from reader_ctl_drivers.sdr.radio import AirTimeUp, Burst, Radio
from reader_ctl_drivers.sdr.recorder import Recorder
from reader_ctl_drivers.sdr.transmitter import Transmitter

GAP_S = OFF_S + 2 * RAMP_S
"""Between two bursts that were queued in time."""
_CLIPPED = 0.995
_MAX_CLIPPED_SHARE = 0.01
_MAX_CAPTURES = 12
_FAULTY_CAPTURES = 3
"""A fault must show in so many captures of a script, since dropped samples can mimic it once."""
_WEAK = 0.03
"""Of the leakage's power."""
_REPEAT_DELAY_S = 3e-3
"""Each repeat starts later by this, in case samples are always dropped at the same place."""


class PollQueue:
    """Call `begin` for each dwell.

    Attributes:
        deadline_s: No burst may end later than this.
        floors: The weakest readable reply in each capture of this dwell, against full scale.
    """

    def __init__(
        self,
        radio: Radio,
        baseband: Baseband,
        transmitter: Transmitter,
        interrogator: Interrogator,
        clock: Clock,
        recorder: Recorder,
        warn: WarnOnce,
    ) -> None:
        self._radio = radio
        self._baseband = baseband
        self._transmitter = transmitter
        self._interrogator = interrogator
        self._clock = clock
        self._recorder = recorder
        self._warn = warn
        self._schedule = lru_cache(8)(interrogator.schedule)
        self._free_s = -math.inf
        self._has_clipped = False
        self.deadline_s = math.inf
        self.floors: list[float] = []

    def begin(self, dwell: Dwell, description: str) -> None:
        """`description` goes into the dwell's recordings."""
        self._dwell = dwell
        self._description = description
        self._carrier: NdArray | None = None
        self._free_s = -math.inf
        self.deadline_s = dwell.latest_end_s or math.inf
        self.floors = []

    @property
    def free_s(self) -> float:
        """When a burst that is queued now can start, at the earliest."""
        return max(self._free_s, self._clock.now_s())

    def send(self, script: Script) -> Callable[[], list[Slot]]:
        """Queue it. The function that is returned waits, and gives what followed each Query."""
        queued = self._queue(self._schedule(script))
        return lambda: self._collect(script, *queued)

    def _queue(self, schedule: Schedule) -> tuple[Schedule, NdArray, Burst]:
        end_s = self.free_s + len(schedule.envelope) / self._baseband.rate_hz + GAP_S
        if end_s + GAP_S > self.deadline_s:
            raise AirTimeUp("the polls of a dwell would overstay the limit on air time")
        self._free_s = end_s
        sent, burst = self._transmitter.send(self._dwell.codeword, schedule.envelope)
        return schedule, sent, burst

    def _collect(
        self, script: Script, schedule: Schedule, sent: NdArray, burst: Burst
    ) -> list[Slot]:
        """Slots that dropped samples spoil are captured again."""
        slots: list[Slot | None] = [None] * len(schedule.windows)
        faults = 0
        for attempt in range(_MAX_CAPTURES):
            if attempt:
                delayed = self._interrogator.schedule(script, attempt * _REPEAT_DELAY_S)
                schedule, sent, burst = self._queue(delayed)
            capture = self._capture(schedule, sent, burst)
            fresh: list[Slot | None] = [None] * len(slots)
            if not (fault := checks.carrier_fault(capture, self._baseband.rate_hz)):
                fresh = self._analyse(schedule, sent, capture, burst.start_s)
                fault = self._drift_fault(capture, fresh)
            if not (fault or all(fresh)) and self._has_clipped:
                fault = "the receiver clips on the peaks, which hides tags; lower rx_gain_db"
            if fault and not all(fresh):
                faults += 1
                if faults == _FAULTY_CAPTURES:
                    raise DeviceError(f"{self._radio.name}: {fault}")
                continue
            self._warn(fault)
            slots = [old or new for old, new in zip(slots, fresh, strict=True)]
            if len(whole := [slot for slot in slots if slot]) == len(slots):
                if attempt:
                    self._warn("samples were dropped from a capture, and its polls were repeated")
                return whole
        raise DeviceError(
            f"{self._radio.name}: {_MAX_CAPTURES} captures in a row differ from what was sent. "
            "Either the boards have a frequency offset, or samples are dropped all the time. "
            f"{checks.RUN_SELFTEST}, which tells them apart"
        )

    def _capture(self, schedule: Schedule, sent: NdArray, burst: Burst) -> NdArray:
        raw = burst.capture()
        capture = self._baseband.from_board(raw)
        start_s = burst.start_s - self._interrogator.margin / self._baseband.rate_hz
        if self._recorder.is_on:
            with_envelope = np.vstack([sent, schedule.envelope])
            self._recorder.save(self._dwell, capture, start_s, self._description, with_envelope)
        self._check_level(raw)
        return capture

    def _analyse(
        self, schedule: Schedule, sent: NdArray, capture: NdArray, start_s: float
    ) -> list[Slot | None]:
        users = self._transmitter.weights(self._dwell.codeword).comm[0].any(axis=1).sum()
        slots = self._interrogator.slots(schedule, sent, capture, int(users), start_s)
        if found := [slot for slot in slots if slot]:
            if not self.floors:
                self._check_elements(schedule, sent, capture)
            self.floors.append(self._interrogator.receiver.sensitivity(found[0].detection.noise))
        return slots

    def _drift_fault(self, capture: NdArray, slots: list[Slot | None]) -> str:
        rate_hz = self._baseband.rate_hz
        if self._carrier is None:
            self._carrier = checks.leaked_carrier(capture, rate_hz)
        # A reply that outweighs the leakage would pass for a drift.
        answered = [slot for slot in slots if slot and slot.heard]
        if any(power(s.window).mean() > _WEAK * power(s.carrier).mean() for s in answered):
            return ""
        return checks.drift_fault(capture, rate_hz, self._carrier)

    def _check_elements(self, schedule: Schedule, sent: NdArray, capture: NdArray) -> None:
        dead = {
            "receiver": checks.dead_receivers(capture, self._baseband.rate_hz),
            "transmitter": self._interrogator.dead_transmitters(schedule, sent, capture),
        }
        for part, elements in dead.items():
            for element in elements:
                self._warn(
                    f"the {part} of element {element} seems dead: the leakage shows nothing of "
                    f"it. Check its cable and its amplifier. {checks.RUN_SELFTEST}"
                )

    def _check_level(self, capture: NdArray) -> None:
        rails = np.ascontiguousarray(capture).view(np.float32)
        self._has_clipped = max(rails.max(), -rails.min()) > _CLIPPED
        if not self._has_clipped:
            return
        if (share := 2 * (np.abs(rails) > _CLIPPED).mean(axis=1).max()) > _MAX_CLIPPED_SHARE:
            raise DeviceError(
                f"{self._radio.name}: the receiver clips on {min(share, 1):.0%} of the samples, "
                "which hides tags and falsifies RSSI and phase; lower rx_gain_db"
            )
        self._warn("the receiver clips, and may miss tags; lower rx_gain_db")
