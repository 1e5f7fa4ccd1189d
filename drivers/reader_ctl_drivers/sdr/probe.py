"""A one-channel radio at a user's place. Tested against emulators, never a board."""

import math
from collections.abc import Mapping
from typing import TypeVar

import numpy as np
from pydantic import Field

from reader_ctl.control.devices import (
    Context,
    DeviceError,
    Dwell,
    InputError,
    Reception,
    Section,
    UserProbe,
)
from reader_ctl.model.units import to_db, watts
from reader_ctl_drivers.sdr.baseband import Baseband
from reader_ctl_drivers.sdr.device import RadioDevice
from reader_ctl_drivers.sdr.user_signal import UserSignal, is_unbroken

_RATE_HZ = 4_000_000
_SAMPLES = 8192
_SETTLE_SAMPLES = 256
_DETUNING_HZ = 700e3
"""At DC the radio's own offset would add to the sensing carrier, which is to be measured."""
_FIRST_GAIN_DB = 20
_PEAK_DBFS = (-40, -20, -1)
"""The lowest peak that keeps the gain, the one that a new gain aims at, and the highest."""
_CAPTURES = 8


class ProbeSettings(Section):
    """The full scale is the power at the antenna that fills the converter at 0 dB of gain."""

    user: int = Field(0, ge=0)
    rx_full_scale_dbm: float = Field(0, ge=-100, le=100)


SettingsT = TypeVar("SettingsT", bound=ProbeSettings)


class SdrProbe(RadioDevice[SettingsT], UserProbe):
    """It sets its own gain and seldom changes it, for a radio's gain steps are not exact."""

    def prepare(self, context: Context) -> None:
        self._users = len(context.scenario.users)
        if self.settings.user >= self._users:
            raise InputError(
                f"a probe stands at user {self.settings.user}, counting from 0, and the scenario "
                f"has {self._users} users"
            )
        self._frequency_hz = context.scenario.array.frequency_mhz * 1e6
        self._set_gain(self._within_range(_FIRST_GAIN_DB))
        self._baseband = Baseband.of(_RATE_HZ, self.radio.rx_rate_hz, self.radio.rx_rate_hz)

    def measure(self, dwell: Dwell) -> Mapping[int, float]:
        user = self.settings.user
        return {user: round(to_db(self._listen(dwell).sinr(user)), 2)}

    def receive(self, dwell: Dwell) -> Mapping[int, Reception]:
        user = self.settings.user
        sensing, own = self._listen(dwell).reception(user)
        scale = math.sqrt(watts(self.settings.rx_full_scale_dbm - self._gain_db))
        return {user: Reception(sensing * scale, own * scale)}

    def _listen(self, dwell: Dwell) -> UserSignal:
        if dwell.frequency_hz != self._frequency_hz:
            self.radio.tune(dwell.frequency_hz - _DETUNING_HZ)
            self._frequency_hz = dwell.frequency_hz
        baseband, (lowest_db, aim_db, highest_db) = self._baseband, _PEAK_DBFS
        for _ in range(_CAPTURES):
            capture = self.radio.capture((2 * _SETTLE_SAMPLES + _SAMPLES) * baseband.down)
            peak_db = to_db(float(np.abs(capture.view(np.float32)).max()) ** 2 + 1e-8)
            gain_db = self._within_range(self._gain_db + round(aim_db - peak_db))
            if not lowest_db < peak_db < highest_db and gain_db != self._gain_db:
                self._set_gain(gain_db)
                fault = "its level keeps changing. Look for another transmitter"
            elif peak_db >= highest_db:
                fault = "it clips at its least gain. Put an attenuator before it"
            else:
                samples = baseband.from_board(capture)[0, _SETTLE_SAMPLES:-_SETTLE_SAMPLES]
                if is_unbroken(samples, baseband.rate_hz, _DETUNING_HZ):
                    return UserSignal(samples, baseband.rate_hz, _DETUNING_HZ, self._users)
                fault = "dropped samples or pulses of interference break every capture"
        raise DeviceError(f"{self.radio.name}: the probe cannot measure: {fault}")

    def _within_range(self, gain_db: float) -> int:
        least_db, most_db = self.radio.capabilities.rx_gain_db
        return round(min(max(gain_db, math.ceil(least_db)), math.floor(most_db)))

    def _set_gain(self, gain_db: int) -> None:
        self.radio.configure(1, _RATE_HZ, gain_db)
        self.radio.tune(self._frequency_hz - _DETUNING_HZ)
        self._gain_db = gain_db
