"""A virtual ADALM-Pluto at a user's place. What it sends reaches nobody."""

import numpy as np
from scipy.signal import resample_poly

from reader_ctl.gen2.waveform import Array
from reader_ctl_drivers.emulators.fmcomms5 import adc
from reader_ctl_drivers.emulators.fmcomms5.chip import Chip
from reader_ctl_drivers.emulators.fmcomms5.dma import Incoming
from reader_ctl_drivers.emulators.fmcomms5.iiod import Attribute, IioDevice
from reader_ctl_drivers.emulators.sdr.bench import Air, Listening

_DECIMATIONS = (1, 8)


class Pluto:
    """Its FPGA can decimate, which only the core's own sample rate shows."""

    def __init__(self, air: Air, user: int, full_scale_dbm: float, seed: int) -> None:
        self._air, self._user, self._full_scale_dbm = air, user, full_scale_dbm
        self._chip, self._decimation = Chip(1), 1
        self._rng = np.random.default_rng([seed, 7, user])

    def devices(self) -> list[IioDevice]:
        chip, rails = self._chip, self._chip.adc.rails(2)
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
        return self._chip.rate_hz / self._decimation

    def _set_rate(self, text: str) -> None:
        offered = [round(self._chip.rate_hz / factor) for factor in _DECIMATIONS]
        self._decimation = _DECIMATIONS[offered.index(int(text))]

    def _open(self, rails: list[int], samples: int, cyclic: bool, blocks: int) -> Incoming:
        return Incoming(self._air, rails, samples, blocks, self._rate_hz, self._convert)

    def _convert(self, listening: Listening, count: int) -> Array:
        chip, factor = self._chip, self._decimation
        field = self._air.at_user(
            self._user, listening, chip.rate_hz, chip.lo_hz["rx"], count * factor
        )
        samples = adc.received(chip, field, self._full_scale_dbm)
        return adc.words(resample_poly(samples, 1, factor, axis=1), self._rng)
