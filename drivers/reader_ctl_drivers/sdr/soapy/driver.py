"""The `soapy` driver. Tested against an emulated module in the real library, never a radio."""

from reader_ctl.control.devices import Context, InputError
from reader_ctl_drivers.sdr import array
from reader_ctl_drivers.sdr.board_array import BoardArray
from reader_ctl_drivers.sdr.soapy.radio import SoapyRadio
from reader_ctl_drivers.sdr.soapy.settings import TransmitSettings


class ArraySettings(array.ArraySettings, TransmitSettings):
    pass


class SoapyArray(BoardArray[ArraySettings]):
    settings_type = ArraySettings
    radio: SoapyRadio

    def make_radio(self) -> SoapyRadio:
        return SoapyRadio(self.settings, self.folder)

    def prepare(self, context: Context) -> None:
        super().prepare(context)
        if self.radio.phases_wander and context.conditions:
            raise InputError(
                f"{self.radio.name}: its channels take new phases each time it is opened, so the "
                "calibration or sounding no longer holds. Use a campaign with calibration_tags "
                "and track_users, or set phase_repeats = true if this radio's phases do repeat"
            )
