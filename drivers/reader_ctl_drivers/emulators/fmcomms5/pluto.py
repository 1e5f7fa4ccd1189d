"""A virtual ADALM-Pluto at a user's place. What it sends is only noted."""

import numpy as np
from scipy.signal import resample_poly

from reader_ctl.gen2.waveform import NdArray
from reader_ctl_drivers.emulators.fmcomms5 import adc
from reader_ctl_drivers.emulators.fmcomms5.chip import Chip
from reader_ctl_drivers.emulators.fmcomms5.dma import Incoming
from reader_ctl_drivers.emulators.fmcomms5.iiod import Attribute, IioDevice
from reader_ctl_drivers.emulators.sdr.antennas import Antennas
from reader_ctl_drivers.emulators.sdr.bench import Listening

_DECIMATIONS = (1, 8)


class Pluto:
    """Its FPGA can decimate, which only the core's own sample rate shows."""

    def __init__(self, antennas: Antennas, user: int, full_scale_dbm: float, seed: int) -> None:
        self.chip = Chip(1)
        self._antennas = antennas
        self._user = user
        self._full_scale_dbm = full_scale_dbm
        self._decimation = 1
        self._rng = np.random.default_rng([seed, 7, user])

    def devices(self) -> list[IioDevice]:
        chip = self.chip
        rails = self.chip.adc.rails(2)
        for rail in rails:
            rail.attributes["sampling_frequency"] = Attribute(
                lambda: f"{self._rate_hz:.0f}", self._set_rate
            )
        return [
            chip.phy("ad9361-phy"),
            IioDevice("cf-ad9361-dds-core-lpc", chip.dac.rails(2) + chip.dac.tone_channels()),
            IioDevice("cf-ad9361-lpc", rails, open_buffer=self._open),
        ]

    @property
    def _rate_hz(self) -> float:
        return self.chip.rate_hz / self._decimation

    def _set_rate(self, text: str) -> None:
        offered = [round(self.chip.rate_hz / factor) for factor in _DECIMATIONS]
        self._decimation = _DECIMATIONS[offered.index(int(text))]

    def _open(self, rails: list[int], samples: int, cyclic: bool, blocks: int) -> Incoming:
        return Incoming(self._antennas, rails, samples, blocks, self._rate_hz, self._convert)

    def _convert(self, listening: Listening, count: int) -> NdArray:
        chip, factor = self.chip, self._decimation
        field = self._antennas.air.at_user(
            self._user, listening, chip.rate_hz, chip.lo_hz["rx"], count * factor
        )
        samples = adc.received(chip, field, self._full_scale_dbm)
        return adc.words(resample_poly(samples, 1, factor, axis=1), self._rng)
