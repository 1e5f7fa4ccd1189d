"""The FPGA cores between one AD9361 and the buffers: tone generators and IQ correction."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from reader_ctl.gen2.waveform import NdArray
from reader_ctl_drivers.emulators.fmcomms5.attributes import Settings
from reader_ctl_drivers.emulators.fmcomms5.iiod import Attribute, Channel

_DDS_PERIOD = 4096
_FRACTION = 2**-14


@dataclass
class Tone:
    scale: float = 0.25
    frequency_hz: float = 1e6
    phase_millideg: float = 0


class Core(Settings):
    """Each rail, I or Q, becomes `calibscale` times itself plus `calibphase` times the other."""

    output = False

    def __init__(self, paths: int, rate_hz: Callable[[], float]) -> None:
        super().__init__()
        self._rate_hz = rate_hz
        self._scales = [1.0] * 2 * paths
        self._phases = [0.0] * 2 * paths

    def corrected(self, samples: NdArray) -> NdArray:
        if set(self._scales) == {1} and not any(self._phases):
            return samples
        scales, phases = (np.reshape(rails, (-1, 2, 1)) for rails in (self._scales, self._phases))
        real = scales[:, 0] * samples.real + phases[:, 0] * samples.imag
        imaginary = scales[:, 1] * samples.imag + phases[:, 1] * samples.real
        return np.asarray(real + 1j * imaginary, np.complex64)

    def rails(self, buffered: int) -> list[Channel]:
        """Its buffer carries `buffered` rails: its own, those of another core too, or none."""
        form = "le:S16/16>>0" if self.output else "le:S12/16>>0"
        channels = [
            Channel(f"voltage{rail}", self.output, scan=(rail, form) if buffered else None)
            for rail in range(max(buffered, len(self._scales)))
        ]
        for rail, channel in enumerate(channels[: len(self._scales)]):
            channel.attributes = {
                "calibscale": self._number(self._scales, rail, -2, 2, _FRACTION, "{:f}"),
                "calibphase": self._number(self._phases, rail, -2, 2, _FRACTION, "{:f}"),
                "sampling_frequency": Attribute(lambda: f"{self._rate_hz():.0f}"),
            }
        return channels


class DacCore(Core):
    """It starts as a board boots, sending a tone."""

    output = True

    def __init__(self, paths: int, rate_hz: Callable[[], float]) -> None:
        super().__init__(paths, rate_hz)
        self.dds_on = 1.0
        # Two tones on each of I and Q, of each path.
        self.tones = [Tone(phase_millideg=90_000 * (n % 4 < 2)) for n in range(4 * paths)]

    def dds_samples(self) -> NdArray:
        """(paths, samples) one period of the tones, where 1 is full scale."""
        time = np.arange(_DDS_PERIOD) / _DDS_PERIOD
        rails = np.zeros((len(self.tones) // 2, _DDS_PERIOD))
        for number, tone in enumerate(self.tones):
            if tone.scale and self.dds_on:
                cycles = round(tone.frequency_hz / self._rate_hz() * _DDS_PERIOD)
                angle = 2 * np.pi * (cycles * time + tone.phase_millideg / 360e3)
                rails[number // 2] += tone.scale * np.sin(angle)
        return np.asarray(rails[::2].clip(-1, 1) + 1j * rails[1::2].clip(-1, 1), np.complex64)

    def tone_channels(self) -> list[Channel]:
        return [
            Channel(
                f"altvoltage{number}",
                True,
                {
                    "raw": self._number(vars(self), "dds_on", 0, 1),
                    "scale": self._number(vars(tone), "scale", 0, 1, _FRACTION, "{:f}"),
                    "frequency": self._number(vars(tone), "frequency_hz", 0, 30.72e6),
                    "phase": self._number(vars(tone), "phase_millideg", 0, 360e3),
                },
                f"TX{number // 4 + 1}_{'IQ'[number // 2 % 2]}_F{number % 2 + 1}",
            )
            for number, tone in enumerate(self.tones)
        ]
