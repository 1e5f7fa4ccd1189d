"""From a virtual USRP's bursts to the emulated air."""

import time
from collections.abc import Callable

from reader_ctl.gen2.waveform import Array
from reader_ctl.model.units import power
from reader_ctl_drivers.emulators.sdr.bench import Air, Listening
from reader_ctl_drivers.emulators.sdr.transmission import Signal
from reader_ctl_drivers.emulators.soapy.bursts import Bursts

_HISTORY_S = 20e-3
"""Of what was sent before a capture, the tags get to hear this much."""
_MARGIN_S = 0.1e-3


class Antennas:
    """Puts a radio's bursts on the air. That is done only while some receiver listens.

    Attributes:
        radiated: The radio's own: from its samples to those at the antennas, and their frequency.
    """

    def __init__(self, air: Air) -> None:
        self.air, self.bursts = air, Bursts()
        self.radiated: Callable[[Array], tuple[Array, float]] | None = None

    def signal(self, start_s: float, end_s: float) -> Signal | None:
        if not (self.radiated and (found := self.bursts.between(start_s, end_s))):
            return None
        origin_s, rate_hz, samples = found
        at_ports, frequency_hz = self.radiated(samples)
        return Signal(at_ports, rate_hz, frequency_hz, origin_s, loops=False)

    def radiated_w(self) -> float:
        """The mean power that leaves all ports now."""
        now_s = time.monotonic()
        signal = self.signal(now_s, now_s + _MARGIN_S)
        return float(power(signal.samples).mean(axis=1).sum()) if signal else 0.0

    def hear(self, start_s: float, end_s: float, field: Callable[[Listening], Array]) -> Array:
        signal, air = self.signal(start_s - _HISTORY_S, end_s + _MARGIN_S), self.air
        with air.lock:
            if signal:
                air.send(signal, signal.origin_s)
            heard = field(air.listen(start_s, end_s))
            if signal:
                silence = 0 * signal.samples[:, :1]
                air.send(Signal(silence, signal.rate_hz, signal.frequency_hz, end_s), end_s)
        return heard
