"""One AD9361 with its tone generators: the settings, and the attributes that reach them."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from reader_ctl.model.units import Complexes
from reader_ctl_drivers.emulators.fmcomms5.iiod import Attribute, Channel, IioDevice

RX_GAIN_DB = (-3, 71)
_LO_STEP_HZ = 2.384
_LEAST_RATE_WITHOUT_FIR_HZ = 25_000_000 // 12
_DDS_PERIOD = 4096
_GAIN_MODES = ("manual", "fast_attack", "slow_attack", "hybrid")


@dataclass
class Tone:
    scale: float = 0.25
    frequency_hz: float = 1e6
    phase_millideg: float = 0


class Chip:
    """It starts as a board boots: at 2.4 GHz, with automatic gain, and sending a tone.

    Attributes:
        on_change: Called after each write that may alter what it sends.
        turn: The phase of its "tx" and "rx" synthesizers, which `new_turn` gives at each retune.
    """

    def __init__(self, paths: int, new_turn: Callable[[], complex]) -> None:
        self.on_change: Callable[[], None] = lambda: None
        self.rate_hz = 30_720_000.0
        self.lo_hz = {"tx": 2.45e9, "rx": 2.4e9}
        self.turn = {"tx": new_turn(), "rx": new_turn()}
        self.tx_gain_db = [-10.0] * paths
        self.rx_gain_db = [float(RX_GAIN_DB[1])] * paths
        self.gain_mode = ["slow_attack"] * paths
        self.tracking = dict.fromkeys(("bb_dc_offset", "rf_dc_offset", "quadrature"), 1.0)
        self.dds_on = 1.0
        # Two tones on each of I and Q, of each path.
        self.tones = [Tone(phase_millideg=90_000 * (n % 4 < 2)) for n in range(4 * paths)]
        self._new_turn, self._fir_loaded, self._fir_on = new_turn, False, False

    def dds_samples(self) -> Complexes:
        """(paths, samples) one period of the tones, where 1 is full scale."""
        time = np.arange(_DDS_PERIOD) / _DDS_PERIOD
        rails = np.zeros((len(self.tones) // 2, _DDS_PERIOD))
        for number, tone in enumerate(self.tones):
            if tone.scale and self.dds_on:
                cycles = round(tone.frequency_hz / self.rate_hz * _DDS_PERIOD)
                angle = 2 * np.pi * (cycles * time + tone.phase_millideg / 360e3)
                rails[number // 2] += tone.scale * np.sin(angle)
        return np.asarray(rails[::2].clip(-1, 1) + 1j * rails[1::2].clip(-1, 1))

    def phy(self, name: str) -> IioDevice:
        rate = Attribute(lambda: f"{self.rate_hz:.0f}", self._set_rate)
        bandwidths = {"rx": 18e6, "tx": 18e6}
        tracking = {f"{k}_tracking_en": self._number(self.tracking, k, 0, 1) for k in self.tracking}
        fir = Attribute(lambda: str(int(self._fir_on)), self._enable_fir)
        channels = [
            Channel("altvoltage0", True, {"frequency": self._lo("rx", 70e6)}, "RX_LO"),
            Channel("altvoltage1", True, {"frequency": self._lo("tx", 46_875_001)}, "TX_LO"),
            Channel("out", False, {"voltage_filter_fir_en": fir}),
        ]
        for path in range(len(self.tx_gain_db)):
            sending = {
                "hardwaregain": self._number(self.tx_gain_db, path, -89.75, 0, 0.25, "{:f} dB"),
                "rf_bandwidth": self._number(bandwidths, "tx", 200e3, 40e6),
                "sampling_frequency": rate,
            }
            receiving = self._gain_control(path) | tracking
            receiving["rf_bandwidth"] = self._number(bandwidths, "rx", 200e3, 56e6)
            receiving["sampling_frequency"] = rate
            channels += [
                Channel(f"voltage{path}", True, sending),
                Channel(f"voltage{path}", False, receiving),
            ]
        attributes = {
            "filter_fir_config": Attribute(self._fir_summary, self._load_fir),
            "tx_path_rates": Attribute(self._path_rates),
            "ensm_mode": Attribute(lambda: "fdd", lambda mode: None),
            "multichip_sync": Attribute(lambda: "0", lambda step: None),
        }
        registers = {"direct_reg_access": Attribute(lambda: "0x0", lambda text: None)}
        return IioDevice(name, channels, attributes, registers)

    def tone_channels(self) -> list[Channel]:
        return [
            Channel(
                f"altvoltage{number}",
                True,
                {
                    "raw": self._number(vars(self), "dds_on", 0, 1),
                    "scale": self._number(vars(tone), "scale", 0, 1, 2**-14, "{:f}"),
                    "frequency": self._number(vars(tone), "frequency_hz", 0, 30.72e6),
                    "phase": self._number(vars(tone), "phase_millideg", 0, 360e3),
                },
                f"TX{number // 4 + 1}_{'IQ'[number // 2 % 2]}_F{number % 2 + 1}",
            )
            for number, tone in enumerate(self.tones)
        ]

    def _number(
        self, store: Any, key: Any, least: float, most: float, step: float = 1, form: str = "{:.0f}"
    ) -> Attribute:
        def write(text: str) -> None:
            value = round(_within(text, least, most) / step) * step
            if store[key] != value:
                store[key] = value
                self.on_change()

        return Attribute(lambda: form.format(store[key]), write)

    def _lo(self, way: str, least_hz: float) -> Attribute:
        def retune(text: str) -> None:
            self.lo_hz[way], self.turn[way] = (
                _within(str(int(text)), least_hz, 6e9),
                self._new_turn(),
            )
            self.on_change()

        # The synthesizer's step shows in what is read back.
        return Attribute(lambda: f"{self.lo_hz[way] // _LO_STEP_HZ * _LO_STEP_HZ:.0f}", retune)

    def _gain_control(self, path: int) -> dict[str, Attribute]:
        def set_mode(mode: str) -> None:
            self.gain_mode[path] = _GAIN_MODES[_GAIN_MODES.index(mode)]

        def set_gain(text: str) -> None:
            if self.gain_mode[path] != "manual":
                raise ValueError("the gain is automatic")
            self.rx_gain_db[path] = int(_within(text, *RX_GAIN_DB))

        return {
            "gain_control_mode": Attribute(lambda: self.gain_mode[path], set_mode),
            "hardwaregain": Attribute(lambda: f"{self.rx_gain_db[path]:f} dB", set_gain),
        }

    def _set_rate(self, text: str) -> None:
        least_hz = 520_833 if self._fir_on else _LEAST_RATE_WITHOUT_FIR_HZ + 1
        self.rate_hz = _within(str(int(text)), least_hz, 61.44e6)
        self.on_change()

    def _load_fir(self, text: str) -> None:
        if not re.search(r"^RX \d GAIN.*\nTX \d GAIN", text, re.M):
            raise ValueError("not a filter")
        self._fir_loaded = True

    def _enable_fir(self, text: str) -> None:
        on = bool(_within(text, 0, 1))
        if not (self._fir_loaded if on else self.rate_hz > _LEAST_RATE_WITHOUT_FIR_HZ):
            raise ValueError("no filter is loaded, or the sample rate needs it")
        self._fir_on = on

    def _fir_summary(self) -> str:
        return "FIR Rx: 128,4 Tx: 128,4" if self._fir_loaded else "FIR Rx: 0,0 Tx: 0,0"

    def _path_rates(self) -> str:
        fir = 4 if self._fir_on else 1
        ratios = {"BBPLL": 32 * fir, "DAC": 4 * fir, "T2": 2 * fir, "T1": fir, "TF": fir}
        rates = ratios | {"TXSAMP": 1}
        return " ".join(f"{stage}:{ratio * self.rate_hz:.0f}" for stage, ratio in rates.items())


def _within(text: str, least: float, most: float) -> float:
    if not least <= (value := float(text.removesuffix("dB"))) <= most:
        raise ValueError(f"{text} is out of range")
    return value
