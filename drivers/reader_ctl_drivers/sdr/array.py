"""A digital array as front end and tag reader. Tested against emulators, never a board."""

import logging
from collections.abc import Sequence
from typing import Self, TypeVar

from pydantic import Field, model_validator

from reader_ctl.control.devices import (
    Beams,
    Context,
    DeviceError,
    Dwell,
    FrontEnd,
    InputError,
    Read,
    Section,
    TagReader,
)
from reader_ctl.gen2.backscatter import ReplyFormat
from reader_ctl.gen2.link import Link
from reader_ctl_drivers.sdr.baseband import Baseband, wanted_rate_hz
from reader_ctl_drivers.sdr.burst import Interrogator
from reader_ctl_drivers.sdr.device import RadioDevice
from reader_ctl_drivers.sdr.reader import Reader
from reader_ctl_drivers.sdr.tones import plans_clear_of
from reader_ctl_drivers.sdr.transmitter import Transmitter

log = logging.getLogger(__name__)


class ArraySettings(Section):
    """The two full scales are powers at an antenna, with the board's gain at 0 dB."""

    tx_full_scale_dbm: float = Field(ge=-100, le=100)
    rx_full_scale_dbm: float = Field(0, ge=-100, le=100)
    rx_gain_db: int = 20
    tari_us: float = Field(12.5, gt=0)
    blf_khz: float = Field(250, gt=0)
    miller: int = 4
    apply_sensitivity: bool = True

    @model_validator(mode="after")
    def _is_gen2(self) -> Self:
        self.link()
        return self

    def link(self) -> Link:
        return Link.quickest(self.tari_us * 1e-6, self.blf_khz * 1e3, self.miller)


SettingsT = TypeVar("SettingsT", bound=ArraySettings)


class SdrArray(RadioDevice[SettingsT], FrontEnd, TagReader):
    records = rests = True

    _transmitter: Transmitter | None = None
    _reader: Reader | None = None

    def open(self) -> None:
        self._transmitter = self._reader = None
        super().open()

    def prepare(self, context: Context) -> None:
        settings, radio, link = self.settings, self.radio, self.settings.link()
        profile, scenario = radio.capabilities, context.scenario
        if scenario.array.elements > profile.channels:
            raise InputError(
                f"the scenario has {scenario.array.elements} elements, and {radio.name} "
                f"has {profile.channels} channels"
            )
        least_db, most_db = profile.rx_gain_db
        if not least_db <= settings.rx_gain_db <= most_db:
            raise InputError(f"rx_gain_db: this board has {least_db:g} to {most_db:g} dB")
        self.mute()
        radio.configure(scenario.array.elements, wanted_rate_hz(link), settings.rx_gain_db)

        baseband = Baseband.of(wanted_rate_hz(link), radio.tx_rate_hz, radio.rx_rate_hz)
        users, rate_hz = len(scenario.users), baseband.rate_hz
        plan = plans_clear_of(ReplyFormat.of(link), users)[0]
        sequences = plan.waveforms(rate_hz)
        self._transmitter = Transmitter(radio, baseband, sequences, self.clock, context.max_on_s)
        max_samples = radio.capabilities.max_buffer_samples // max(baseband.up, baseband.down)
        self._reader = Reader(
            radio,
            baseband,
            self._transmitter,
            Interrogator(link, rate_hz, plan.tones_hz, max_samples),
            context,
            self.clock,
            settings.rx_full_scale_dbm - settings.rx_gain_db,
            settings.apply_sensitivity,
        )
        self.shortest_dwell_s = self._reader.roll_call_s

    def upload(self, beams: Beams, frequency_hz: float) -> Beams:
        transmitter, _ = self._prepared()
        transmitter.mute()
        made = transmitter.load(beams, self.settings.tx_full_scale_dbm)
        if self.radio.tune(frequency_hz):
            log.info(
                "%s was tuned to %g MHz; a calibration from before that no longer holds",
                self.radio.name,
                frequency_hz / 1e6,
            )
        return made

    def select(self, codeword: int) -> None:
        self._prepared()[0].play(codeword)

    def read(self, dwell: Dwell) -> Sequence[Read]:
        return self._prepared()[1].read(dwell)

    def mute(self) -> None:
        (self._transmitter or self.radio).mute()

    def _prepared(self) -> tuple[Transmitter, Reader]:
        if self._transmitter is None or self._reader is None:
            raise DeviceError(f"{self.radio.name}: not prepared")
        return self._transmitter, self._reader
