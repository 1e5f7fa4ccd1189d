"""A one-channel radio at a user's place. Tested against an emulator, never a board."""

from collections.abc import Mapping

from pydantic import Field

from reader_ctl.control.devices import Context, Dwell, InputError, UserProbe
from reader_ctl.model.units import to_db
from reader_ctl_drivers.sdr.baseband import Baseband
from reader_ctl_drivers.sdr.iio.device import RadioDevice
from reader_ctl_drivers.sdr.iio.profile import RadioSettings
from reader_ctl_drivers.sdr.sequences import measure_sinr

_RATE_HZ = 4_000_000
_SAMPLES = 16_384
_SETTLE_SAMPLES = 4096
"""For the automatic gain."""
_DETUNING_HZ = 700e3
"""At DC the radio would cancel the sensing carrier, which is the interference to be measured."""


class ProbeSettings(RadioSettings):
    profile: str = "ad9364"
    user: int = Field(0, ge=0)


class IioProbe(RadioDevice[ProbeSettings], UserProbe):
    settings_type = ProbeSettings

    def prepare(self, context: Context) -> None:
        self._users = len(context.scenario.users)
        if self.settings.user >= self._users:
            raise InputError(
                f"a probe stands at user {self.settings.user}, counting from 0, and the scenario "
                f"has {self._users} users"
            )
        self.radio.configure(1, _RATE_HZ, None)
        self._baseband = Baseband.of(_RATE_HZ, self.radio.rx_rate_hz, self.radio.rx_rate_hz)
        self._frequency_hz = context.scenario.array.frequency_mhz * 1e6
        self.radio.tune(self._frequency_hz - _DETUNING_HZ)

    def measure(self, dwell: Dwell) -> Mapping[int, float]:
        if dwell.frequency_hz != self._frequency_hz:
            self.radio.tune(dwell.frequency_hz - _DETUNING_HZ)
            self._frequency_hz = dwell.frequency_hz
        baseband, user = self._baseband, self.settings.user
        capture = self.radio.capture((_SETTLE_SAMPLES + _SAMPLES) * baseband.down)
        samples = baseband.from_board(capture)[0, _SETTLE_SAMPLES:]
        sinr = measure_sinr(samples, baseband.rate_hz, _DETUNING_HZ, user, self._users)
        return {user: round(to_db(sinr), 2)}
