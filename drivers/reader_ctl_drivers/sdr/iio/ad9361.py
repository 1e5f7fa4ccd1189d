"""An AD9361's sample rate, the FIR filter that goes with it, its gain tables and its locks."""

from typing import Any

import numpy as np

from reader_ctl.errors import DeviceError
from reader_ctl_drivers.sdr.iio.attributes import Attribute, find
from reader_ctl_drivers.sdr.iio.known_state import AD9361, AD9361_CORES

RATE_STEP_HZ = 10_000
FIR_LOSS_DB = 6.0206
"""Taps that sum to 2 lose half the amplitude when they interpolate by 4. Analog Devices' own do
the same, and it leaves the later stages room for the overshoot between samples."""

_TAPS, _FACTOR = 128, 4
_FIR_SHAPE = f"FIR Rx: {_TAPS},{_FACTOR} Tx: {_TAPS},{_FACTOR}"
_SAFE_RATE_HZ = 3_000_000
"""The chip runs at this with the filter or without."""
_LEAST_RATE_WITHOUT_FIR_HZ = 25e6 / 12
_LOCK_REGISTERS = {"receive": 0x247, "transmit": 0x287}
_VCO_LOCK = 0x02
_RX_GAINS_DB = ((1.3e9, (-1, 73)), (4e9, (-3, 71)), (np.inf, (-10, 62)))


def rx_gain_range_db(frequency_hz: float) -> tuple[int, int]:
    return next(gains for top_hz, gains in _RX_GAINS_DB if frequency_hz <= top_hz)


def check_locks(context: Any, transmits: bool) -> None:
    """The kernel reports an unlocked synthesizer only in its log, so the registers are read."""
    for register in find(context, AD9361, "", "direct_reg_access"):
        for way, address in _LOCK_REGISTERS.items():
            if way == "receive" or transmits:
                register.write(hex(address))
                if not int(register.read(), 0) & _VCO_LOCK:
                    raise DeviceError(
                        f"the {way} synthesizer of {register.device} does not lock. Check the "
                        "board's reference clock"
                    )


def _filter_file() -> str:
    """A low-pass that is flat to 0.35 of the sample rate, and 80 dB down from 0.55."""
    taps = np.sinc(0.9 * (np.arange(_TAPS) - (_TAPS - 1) / 2) / _FACTOR) * np.kaiser(_TAPS, 8)
    words = np.rint(taps / taps.sum() * 2**16).astype(int)
    words[_TAPS // 2 - 1 : _TAPS // 2 + 1] += (2**16 - words.sum()) // 2
    heading = f"RX 3 GAIN -6 DEC {_FACTOR}\nTX 3 GAIN 0 INT {_FACTOR}\n"
    return heading + "".join(f"{word},{word}\n" for word in words) + "\n"


class Clocks:
    """The rates of all a board's AD9361, and of the FPGA cores behind them."""

    def __init__(self, context: Any) -> None:
        self._rates = find(context, AD9361, "in_voltage0", "sampling_frequency")
        self._enables = find(context, AD9361, "in_out", "voltage_filter_fir_en")
        self._filters = find(context, AD9361, "", "filter_fir_config")
        self._cores = find(context, AD9361_CORES, "*_voltage0", "sampling_frequency")

    def common_rate_hz(self) -> int | None:
        """None unless all chips run at one rate, through a filter of our shape."""
        rate_hz = round(float(self._rates[0].read()) / RATE_STEP_HZ) * RATE_STEP_HZ
        alike = (
            all(rate.holds(rate_hz, 100) for rate in self._rates)
            and all(enable.holds(1) for enable in self._enables)
            and all(map(_has_our_shape, self._filters))
        )
        return rate_hz if alike else None

    def keep(self, rate_hz: int) -> bool:
        """True if the clocks had to change, which gives the chips new phases."""
        if changes := self.common_rate_hz() != rate_hz:
            for rate in self._rates:
                if float(rate.read()) <= _LEAST_RATE_WITHOUT_FIR_HZ + 1:
                    rate.keep(_SAFE_RATE_HZ, 100)
            _keep_all(self._enables, 0)
            _keep_all(self._rates, _SAFE_RATE_HZ)
        # Taps can't be read back, so they are loaded each time. That alone touches no clock.
        for fir in self._filters:
            fir.write(_filter_file())
        _keep_all(self._enables, 1)
        # A Pluto's cores can decimate or interpolate by 8, and the chip's rate doesn't show it.
        _keep_all(self._rates + self._cores, rate_hz)
        return changes


def _has_our_shape(fir: Attribute) -> bool:
    try:
        return fir.read() == _FIR_SHAPE
    except OSError:  # Setting it all anew is right in any case.
        return False


def _keep_all(attributes: list[Attribute], value: int) -> None:
    for attribute in attributes:
        attribute.keep(value, value * 1e-5)
