"""What the IIO array and the IIO probe share."""

from typing import TypeVar

from reader_ctl.control.devices import Context, FrontEnd
from reader_ctl_drivers.sdr.device import RadioDevice
from reader_ctl_drivers.sdr.iio.profile import RadioSettings
from reader_ctl_drivers.sdr.iio.radio import IioRadio

SettingsT = TypeVar("SettingsT", bound=RadioSettings)


class IioRadioDevice(RadioDevice[SettingsT]):
    radio: IioRadio

    def make_radio(self) -> IioRadio:
        return IioRadio(self.settings, self.folder, transmits=isinstance(self, FrontEnd))

    def prepare(self, context: Context) -> None:
        self.radio.expect_band(context.scenario.array.frequency_mhz * 1e6)
        super().prepare(context)
