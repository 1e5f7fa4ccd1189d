"""The `soapy-probe` driver. Tested against an emulated module, never a radio."""

from reader_ctl_drivers.sdr import probe
from reader_ctl_drivers.sdr.soapy.radio import SoapyRadio
from reader_ctl_drivers.sdr.soapy.settings import RadioSettings


class ProbeSettings(probe.ProbeSettings, RadioSettings):
    pass


class SoapyProbe(probe.SdrProbe[ProbeSettings]):
    settings_type = ProbeSettings

    def make_radio(self) -> SoapyRadio:
        return SoapyRadio(self.settings, self.folder)
