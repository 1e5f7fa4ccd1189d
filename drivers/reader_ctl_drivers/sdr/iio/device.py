"""What the IIO array and the IIO probe share."""

from typing import TypeVar

from reader_ctl.control.devices import Context, FrontEnd
from reader_ctl_drivers.sdr.device import RadioDevice
from reader_ctl_drivers.sdr.iio.profile import RadioSettings, load_profile
from reader_ctl_drivers.sdr.iio.radio import IioRadio
from reader_ctl_drivers.sdr.iio.streaming import StreamingIioRadio

SettingsT = TypeVar("SettingsT", bound=RadioSettings)


class IioRadioDevice(RadioDevice[SettingsT]):
    radio: IioRadio

    def make_radio(self) -> IioRadio:
        streams = load_profile(self.settings.profile, self.folder).rate_is_settable
        kind = StreamingIioRadio if streams else IioRadio
        return kind(self.settings, self.folder, transmits=isinstance(self, FrontEnd))

    def prepare(self, context: Context) -> None:
        self.radio.expect_band(context.scenario.array.frequency_mhz * 1e6)
        super().prepare(context)
