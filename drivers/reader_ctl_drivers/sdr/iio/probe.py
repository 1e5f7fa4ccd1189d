"""The `iio-probe` driver. Tested against an emulator, never a board."""

from reader_ctl_drivers.sdr import probe
from reader_ctl_drivers.sdr.iio.device import IioRadioDevice
from reader_ctl_drivers.sdr.iio.profile import RadioSettings


class ProbeSettings(probe.ProbeSettings, RadioSettings):
    profile: str = "ad9364"


class IioProbe(IioRadioDevice[ProbeSettings], probe.SdrProbe[ProbeSettings]):
    settings_type = ProbeSettings
