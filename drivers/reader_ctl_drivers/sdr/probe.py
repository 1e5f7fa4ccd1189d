"""A one-channel radio at a user's place. Tested against emulators, never a board."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from concurrent.futures import wait
from dataclasses import replace
from statistics import median
from typing import TypeVar

from pydantic import Field

from reader_ctl.control.devices import (
    Context,
    DeviceError,
    Dwell,
    FrameProbe,
    Frames,
    InputError,
    Pilot,
    Reception,
    Section,
)
from reader_ctl.gen2.waveform import NdArray
from reader_ctl.model.propagation import user_channels
from reader_ctl.model.units import power, to_db, watts
from reader_ctl.warn_once import WarnOnce
from reader_ctl_drivers.sdr.baseband import Baseband
from reader_ctl_drivers.sdr.device import RadioDevice
from reader_ctl_drivers.sdr.dwell_capture import DwellCapture
from reader_ctl_drivers.sdr.leakage_checks import RUN_SELFTEST
from reader_ctl_drivers.sdr.link_quality import LinkQuality
from reader_ctl_drivers.sdr.ofdm import MAX_PILOTS
from reader_ctl_drivers.sdr.recorder import Recorder
from reader_ctl_drivers.sdr.user_receiver import UserReceiver

RATE_HZ = 2_000_000
DETUNING_HZ = 400_000
"""At DC the radio's own offset would add to the sensing carrier, which is to be measured."""
_LEAST_LISTENING_S = 0.012
"""Four whole frames, even with a pause between two bursts."""
_FIRST_HEADROOM_DB = 10
"""Over the most that free space could bring. It covers the users' peaks and some reflections."""
_CLIPPING_DBFS = -1
_AIM_DBFS = -15
_LOWEST_DBFS = -25
"""Of a capture's peak. Under it, a 12-bit converter's noise caps the SINR under 40 dB."""
_USELESS_DBFS = -45
_REMEMBERED_DWELLS = 32
"""The gain rises only after so many weak dwells, as the next codeword may be far stronger."""
_LEAST_CANCELLED_DWELLS = 3
_CAPTURES = 8
"""In a row, each at a wrong gain. Three span the range of any radio."""
_SHORT_AIR_TIME_S = 0.5
"""A hop of the FCC's is shorter. The reader then needs the host to itself."""


class ProbeSettings(Section):
    """The full scale is the power at the antenna that fills the converter at 0 dB of gain."""

    user: int = Field(0, ge=0)
    rx_full_scale_dbm: float = Field(0, ge=-100, le=100)


SettingsT = TypeVar("SettingsT", bound=ProbeSettings)


def _least_listening_s(dwell: Dwell) -> float:
    """A reader's dwell ends when the reader does. A sounding has no reader."""
    return max(_LEAST_LISTENING_S, dwell.duration_s if dwell.sounding else 0)


class SdrProbe(RadioDevice[SettingsT], FrameProbe):
    """It sets its own gain and seldom changes it, for a radio's gain steps are not exact."""

    _capture: DwellCapture | None = None
    _ended: LinkQuality | None = None
    """Of the capture that the rig has ended. The array may be off the air since."""
    _frames_sent: int | None = None
    _wrong_gains = 0
    _frames: Frames | None = None
    _pilots: Sequence[Pilot] = ()
    _unheard = False
    """The last capture was skipped, so it says nothing of the link."""
    _scale = 0.0
    """The amplitude in √W at the antenna that gave a sample of 1 in the last capture."""

    def prepare(self, context: Context) -> None:
        self._scenario = scenario = context.scenario
        user = self.settings.user
        if user >= len(scenario.users):
            raise InputError(
                f"a probe stands at user {user}, counting from 0, and the scenario "
                f"has {len(scenario.users)} users"
            )
        self._stop_listening()
        self.gives_pilots = scenario.array.elements <= MAX_PILOTS
        self.listens_throughout = self.radio.bounds_bursts
        self.wants_repeat = False
        self._wrong_gains = 0
        self._warn = WarnOnce()
        self._peaks_db: deque[float] = deque(maxlen=_REMEMBERED_DWELLS)
        self._cancellations_db: deque[float] = deque(maxlen=_REMEMBERED_DWELLS)
        self._frequency_hz = scenario.array.frequency_mhz * 1e6
        path_db = to_db(float(power(user_channels(scenario)[user]).sum()))
        most_dbm = scenario.array.power_dbm + path_db + _FIRST_HEADROOM_DB
        self._set_gain(self._within_range(self.settings.rx_full_scale_dbm - most_dbm))
        rate_hz = self.radio.rx_rate_hz
        Baseband.of(RATE_HZ, rate_hz, rate_hz)  # Refuses a rate that no frame fits.
        self._receiver = UserReceiver(scenario, user, rate_hz, DETUNING_HZ)
        self._recorder = Recorder(context.record_folder, rate_hz, f"probe{user}")

    def begin(self, dwell: Dwell) -> None:
        self._stop_listening()
        self._frames = None
        self._pilots = ()
        self.wants_repeat = False
        self._capture = self._listen(dwell)

    def end(self, dwell: Dwell, frames_sent: int | None) -> None:
        if self._capture:
            rest = self._capture.end(_least_listening_s(dwell))
            if dwell.sounding:  # A reader's carrier must outlast the whole of the last block.
                wait([rest])
            self._ended = self._capture.quality
            self._frames_sent = frames_sent

    def measure(self, dwell: Dwell) -> Mapping[int, float]:
        user = self.settings.user
        quality = self._finish(dwell)
        if user in dwell.idle_users or self._unheard:
            self._frames = None
            return {}
        if (sinr_db := quality.sinr_db) is None:
            self._warn(self._no_frame(quality), "no frame")
            return {}
        self._check_cancellation(quality.cancellation_db, sinr_db)
        return {user: sinr_db}

    def receive(self, dwell: Dwell) -> Mapping[int, Reception]:
        user = self.settings.user
        quality = self._finish(dwell)
        if self.wants_repeat:
            return {}
        if quality.found_frames:
            return {user: quality.reception(self._scale)}
        if (carrier := self._receiver.carrier_amplitude) and user in dwell.idle_users:
            return {user: Reception(complex(carrier * self._scale), 0j)}
        return {}

    def pilots(self, dwell: Dwell) -> Mapping[int, Sequence[Pilot]]:
        pilots = self._pilots
        self._pilots = ()
        return {self.settings.user: pilots}

    def frames(self, dwell: Dwell) -> Mapping[int, Frames]:
        return {self.settings.user: self._frames} if self._frames else {}

    def mute(self) -> None:
        self._stop_listening()
        super().mute()

    def _listen(self, dwell: Dwell) -> DwellCapture:
        if dwell.frequency_hz != self._frequency_hz:
            self.radio.tune(dwell.frequency_hz - DETUNING_HZ)
            self._frequency_hz = dwell.frequency_hz
        user = self.settings.user
        cancels = self._scenario.users[user].cancellation_db > 0 and not dwell.sounding
        self._receiver.restart(dwell.frequency_hz, cancels)

        def record(samples: NdArray, start_s: float) -> None:
            tuned = replace(dwell, frequency_hz=dwell.frequency_hz - DETUNING_HZ)
            full_scale_dbm = self.settings.rx_full_scale_dbm - self._gain_db
            about = f"User {user}, codeword {dwell.codeword}. Full scale is {full_scale_dbm:g} dBm."
            self._recorder.save(tuned, samples, start_s, about)

        quality = LinkQuality(self._scenario, user)
        saving = record if self._recorder.is_on else None
        left_s = (dwell.latest_end_s or math.inf) - self.clock.now_s()
        return DwellCapture(self.radio, self._receiver, quality, saving, left_s < _SHORT_AIR_TIME_S)

    def _stop_listening(self) -> None:
        if self._capture:
            self._capture.stop()
        self._capture = None
        self._ended = None
        self._frames_sent = None

    def _finish(self, dwell: Dwell) -> LinkQuality:
        """The dwell's capture. Without one it listens now, and again if its gain was wrong."""
        if self._ended:
            return self._judged(self._capture, dwell) if self._capture else self._ended
        while True:
            self._capture = self._capture or self._listen(dwell)
            quality = self._judged(self._capture, dwell)
            if not self.wants_repeat:
                return quality

    def _judged(self, capture: DwellCapture, dwell: Dwell) -> LinkQuality:
        capture.finish(_least_listening_s(dwell))
        self._capture = None
        quality = capture.quality
        frames = quality.frames(capture.duration_s)
        if not capture.whole:
            self._warn(
                f"user {self.settings.user}'s probe missed some frames, which lowers the "
                "goodput: samples came faster than this host or its link could take them"
            )
        elif self._frames_sent is not None:
            frames = replace(frames, sent=max(self._frames_sent, frames.received))
        self._frames = frames
        self._frames_sent = None
        self._scale = math.sqrt(watts(self.settings.rx_full_scale_dbm - self._gain_db))
        self.wants_repeat = not self._gain_was_usable(capture.peak_dbfs)
        self._wrong_gains = self._wrong_gains + 1 if self.wants_repeat else 0
        if self._wrong_gains >= _CAPTURES:
            self._wrong_gains = 0
            raise self._cannot("its level keeps changing. Look for another transmitter")
        self._unheard = self.wants_repeat or not (capture.whole or quality.found_frames)
        if dwell.pilot_w and not self.wants_repeat:
            scale = self._scale / math.sqrt(dwell.pilot_w)
            self._pilots = quality.pilots(capture.start_s, scale)
        return quality

    def _gain_was_usable(self, peak_dbfs: float) -> bool:
        """It is changed for the next capture, unless it was right."""
        self._peaks_db.append(peak_dbfs - self._gain_db)
        highest_dbfs = max(self._peaks_db) + self._gain_db
        clipped = peak_dbfs >= _CLIPPING_DBFS
        if not clipped and highest_dbfs > _LOWEST_DBFS:
            return True
        gain_db = self._within_range(self._gain_db + _AIM_DBFS - highest_dbfs)
        if gain_db == self._gain_db and clipped:
            raise self._cannot("it clips at its least gain. Put an attenuator before it")
        if gain_db == self._gain_db:
            return True
        self._set_gain(gain_db)
        return _USELESS_DBFS < peak_dbfs < _CLIPPING_DBFS

    def _cannot(self, cause: str) -> DeviceError:
        return DeviceError(f"{self.radio.name}: the probe cannot measure: {cause}")

    def _no_frame(self, quality: LinkQuality) -> str:
        cause = "Check its antenna, and that its crystal is within 45 kHz of the array's"
        if quality.found_frames:
            cause = "It hears the array, so the user's beam is far under the interference"
        elif self._receiver.carrier_amplitude:
            cause = "It hears a carrier, which may drown the user's beam"
        user = self.settings.user
        return (
            f"user {user}'s probe heard no frame in a dwell, and reports no SINR for it. {cause}. "
            f"{RUN_SELFTEST} to check the array"
        )

    def _check_cancellation(self, found_db: float | None, sinr_db: float) -> None:
        """One dwell proves little: where the sensing signal is weak, noise hides what is left."""
        if found_db is None:
            return
        user = self._scenario.users[self.settings.user]
        self._cancellations_db.append(found_db)
        if sinr_db >= user.sinr_db:
            if len(self._cancellations_db) < _LEAST_CANCELLED_DWELLS:
                return
            found_db = median(self._cancellations_db)
        if found_db < user.cancellation_db:
            self._warn(
                f"user {self.settings.user}'s probe cancels only {found_db:.1f} dB of the sensing "
                f"signal, and the scenario's cancellation_db is {user.cancellation_db:g}. Noise, "
                "phase noise and the tags' replies limit it; design with a lower cancellation_db",
                "cancellation",
            )

    def _within_range(self, gain_db: float) -> int:
        least_db, most_db = self.radio.capabilities.rx_gain_db
        return round(min(max(gain_db, math.ceil(least_db)), math.floor(most_db)))

    def _set_gain(self, gain_db: int) -> None:
        self.radio.configure(1, RATE_HZ, gain_db)
        self.radio.tune(self._frequency_hz - DETUNING_HZ)
        self._gain_db = gain_db
