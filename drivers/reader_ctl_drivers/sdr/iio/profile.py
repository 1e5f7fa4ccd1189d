"""What tells one board from another, and the rig file's keys that every IIO radio has."""

import re
from pathlib import Path
from typing import Self

from pydantic import Field, field_validator, model_validator

from reader_ctl.files.documents import read_toml, validate
from reader_ctl.files.profiles import profile_path
from reader_ctl.model.section import Section

_URI = re.compile(r"ip:[^\s:]\S*|usb:\S+|serial:\S+|local:")


class Profile(Section):
    """A file in `firmware_configs/sdr`; docs/iio.md explains the keys."""

    adi_class: str
    chips: tuple[str, ...] = Field(min_length=1)
    dac_bits: int = Field(ge=8, le=16)
    adc_bits: int = Field(ge=8, le=16)
    tx_gain_db: tuple[float, float]
    tx_gain_step_db: float = Field(gt=0)
    rx_gain_db: tuple[float, float]
    max_buffer_samples: int = Field(ge=2**15, le=2**24)
    needs_libad9361: bool = False
    tx_gains: tuple[str, ...] = Field(min_length=1)
    rx_gains: tuple[str, ...]
    gain_modes: tuple[str, ...]
    los: tuple[str, ...] = Field(min_length=1)
    bandwidths: tuple[str, ...] = ()
    tx_rate: str
    rx_rate: str
    rate_is_settable: bool = False
    rx_tracking: tuple[str, ...] = ()

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not len(self.tx_gains) == len(self.rx_gains) == len(self.gain_modes):
            raise ValueError("tx_gains, rx_gains and gain_modes need one entry for each channel")
        if self.tx_gain_db[0] >= self.tx_gain_db[1] or self.rx_gain_db[0] > self.rx_gain_db[1]:
            raise ValueError("tx_gain_db and rx_gain_db are [least, greatest]")
        return self

    @property
    def properties(self) -> tuple[str, ...]:
        channels = (*self.tx_gains, *self.rx_gains, *self.gain_modes)
        return (*channels, *self.los, *self.bandwidths, self.tx_rate, self.rx_rate)


class RadioSettings(Section):
    uri: str
    profile: str
    tx_port: str = "A"
    rx_port: str = "A_BALANCED"
    external_lo: bool = False
    calibrate_tx: bool = True
    max_block_mib: int = Field(16, ge=1, le=4095)

    @field_validator("uri")
    @classmethod
    def _names_one_radio(cls, uri: str) -> str:
        # With anything less, the libraries search the network and take the first radio they find.
        if not _URI.fullmatch(uri := uri.strip()):
            raise ValueError('expected one radio, as in "ip:192.168.2.1" or "usb:1.4.5"')
        return uri


def load_profile(name: str, folder: Path) -> Profile:
    path = profile_path("sdr", name.strip(), folder)
    return validate(Profile, read_toml(path), path)
