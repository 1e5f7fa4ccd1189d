"""What the array and the probe share: one radio, muted at both ends of its use."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from reader_ctl.control.devices import Device
from reader_ctl_drivers.sdr.iio.profile import RadioSettings, load_profile
from reader_ctl_drivers.sdr.iio.radio import IioRadio

SettingsT = TypeVar("SettingsT", bound=RadioSettings)


class RadioDevice(Device[SettingsT]):
    def __init__(self, settings: SettingsT, folder: Path) -> None:
        super().__init__(settings, folder)
        self.radio = IioRadio(settings.uri, load_profile(settings.profile, folder))

    def open(self) -> None:
        self.radio.connect()

    def mute(self) -> None:
        self.radio.mute()

    def close(self) -> None:
        try:
            self.mute()
        finally:
            self.radio.disconnect()

    def snapshot(self) -> Mapping[str, Any]:
        return self.radio.read_settings()
