"""The `iio` driver. Tested against an emulator, never a board."""

from reader_ctl_drivers.sdr import array
from reader_ctl_drivers.sdr.board_array import BoardArray
from reader_ctl_drivers.sdr.iio.device import IioRadioDevice
from reader_ctl_drivers.sdr.iio.profile import RadioSettings


class ArraySettings(array.ArraySettings, RadioSettings):
    pass


class IioArray(IioRadioDevice[ArraySettings], BoardArray[ArraySettings]):
    settings_type = ArraySettings
