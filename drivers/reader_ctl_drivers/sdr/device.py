"""What the array and the probe share: one radio, muted at both ends of its use."""

from abc import abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from reader_ctl.control.devices import Device, SettingsT
from reader_ctl_drivers.sdr.radio import Radio

_TEST_RATE_HZ = 2_000_000


class RadioDevice(Device[SettingsT]):
    def __init__(self, settings: SettingsT, folder: Path) -> None:
        super().__init__(settings, folder)
        self.radio = self.make_radio()

    @abstractmethod
    def make_radio(self) -> Radio:
        """From `settings` and `folder`, touching nothing."""

    def open(self) -> None:
        self.radio.clock = self.clock
        self.radio.connect()

    def off_by(self, time_s: float) -> None:
        self.radio.off_by(time_s)

    def self_test(self) -> None:
        least_db, most_db = self.radio.capabilities.rx_gain_db
        self.radio.configure(1, _TEST_RATE_HZ, round((least_db + most_db) / 2))
        self.radio.check_reception()

    def mute(self) -> None:
        self.radio.mute()

    def close(self) -> None:
        try:
            self.mute()
        finally:
            self.radio.disconnect()

    def snapshot(self) -> Mapping[str, Any]:
        return self.radio.read_settings()
