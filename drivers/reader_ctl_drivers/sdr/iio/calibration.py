"""The chips' own transmit calibrations, each of which sends a tone whatever the attenuators say."""

from typing import Any

from reader_ctl.errors import DeviceError
from reader_ctl_drivers.sdr.iio.attributes import find
from reader_ctl_drivers.sdr.iio.known_state import AD9361, ADRV9009

SPAN_HZ = 100e6
"""Analog Devices' drivers calibrate again when the LO has moved further than this."""

_ADRV9009_STEPS = ("calibrate_rx_qec_en", "calibrate_tx_qec_en", "calibrate_tx_lol_en")
_ADRV9009_TIMEOUT_MS = 45_000
"""Its kernel driver waits up to 20 s, and may try twice."""
_USUAL_TIMEOUT_MS = 5000


def suppress(context: Any) -> None:
    """Stop every AD9361 from calibrating by itself. An ADRV9009 does so only as it boots."""
    for mode in find(context, AD9361, "", "calib_mode"):
        # The driver has one flag for retunes, and another for rates, filters and bandwidths.
        mode.write("manual")
        mode.write("manual_tx_quad")
        if not mode.holds("manual_tx_quad"):
            raise DeviceError(
                f"{mode} reads {mode.read()} after manual_tx_quad was set, so setting the board "
                "up would transmit. It was left as it is, and not muted. Update its kernel"
            )


def run(context: Any) -> None:
    """At the frequency, rate and bandwidth that are set. It radiates."""
    for mode in find(context, AD9361, "", "calib_mode"):
        mode.write("tx_quad")
    if not (starts := find(context, ADRV9009, "", "calibrate")):
        return
    for name in _ADRV9009_STEPS:
        for step in find(context, ADRV9009, "", name):
            step.keep(1)
    context.set_timeout(_ADRV9009_TIMEOUT_MS)
    try:
        for start in starts:
            start.write(1)
    finally:
        context.set_timeout(_USUAL_TIMEOUT_MS)
