"""A SoapySDR radio's settings. A module coerces what it can't do, so each is read back."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import product
from typing import Any

from reader_ctl.errors import DeviceError, InputError
from reader_ctl_drivers.sdr.soapy.library import RX, TX, Handle, uhd_version, version
from reader_ctl_drivers.sdr.soapy.settings import RadioSettings, TransmitSettings, parse_args
from reader_ctl_drivers.sdr.soapy.streams import Instant

LO_OFFSET_HZ = 2.5e6
"""It puts the LO outside the samples' band at 4 MS/s, and beyond what a tag's detector follows."""

_WAYS = {TX: "tx", RX: "rx"}
_USUAL_ANTENNAS = {TX: "TX/RX", RX: "RX2"}
"""A USRP's, which can't receive on TX/RX while it sends."""
_RATE_SHARES = (1, 0.96)
"""2 MS/s divides a master clock of 200 MHz, and 1.92 MS/s one of 122.88, 153.6 or 184.32 MHz."""
_TUNED_HZ = 50
_GAIN_WITHIN_DB = 0.06
_TUNE_LEAD_S = 0.1
_TUNE_ATTEMPTS = 4
_LOCK_S = 2.0
_OWN_SOURCES = (None, "internal", "none")
_X300_CHANNELS = 2
_UBX_LOW_BAND_HZ = 1e9
_UBX_CLOCK_HZ = 20e6


class Controls:
    """Of one open radio.

    Attributes:
        channels: The radio's channel for each element that it could have.
        used: Those in use.
    """

    def __init__(self, handle: Handle, settings: RadioSettings) -> None:
        self.handle = handle
        self._settings = settings
        self.transmits = isinstance(settings, TransmitSettings)
        self.phase_repeats = isinstance(settings, TransmitSettings) and settings.phase_repeats
        self._ways = (TX, RX) if self.transmits else (RX,)
        self.channels: tuple[int, ...] = ()
        self.used: tuple[int, ...] = ()

    def mute(self) -> None:
        """The least gain on every transmitter, used or not."""
        for channel in range(self.handle("getNumChannels", TX)):
            self.handle("setGain", TX, channel, self.handle("getGainRange", TX, channel)[0])

    def set_up(self) -> None:
        """All that needs no scenario, so that `doctor` tries it."""
        handle, settings = self.handle, self._settings
        count = min(handle("getNumChannels", way) for way in self._ways)
        self.used = self.channels = settings.channels or tuple(range(count))
        if max(self.channels, default=0) >= count:
            kind = "send and receive" if self.transmits else "receive"
            raise InputError(f"channels: it has {count} that {kind}, counted from 0")
        if not handle("hasHardwareTime", ""):
            raise InputError("it has no clock for timed bursts")
        if self.transmits and not handle("getFullDuplex", TX, self.channels[0]):
            raise InputError("it can't receive while it sends")
        for kind in ("Clock", "Time"):
            if source := getattr(settings, key := f"{kind.lower()}_source"):
                self._choose(key, f"{kind}Source", source)
        if settings.clock_source not in (None, "internal") and "ref_locked" in handle(
            "listSensors"
        ):
            _await_lock(
                lambda: handle("readSensor", "ref_locked"),
                f"it does not lock to the {settings.clock_source} clock. Check the 10 MHz cable",
            )
        self._align_time()
        for way, channel in product(self._ways, self.channels):
            antenna = getattr(settings, key := f"{_WAYS[way]}_antenna")
            if antenna or _USUAL_ANTENNAS[way] in handle("listAntennas", way, channel):
                self._choose(key, "Antenna", antenna or _USUAL_ANTENNAS[way], way, channel)
        self._set_receivers()

    def _choose(self, key: str, setting: str, choice: str, *where: int) -> None:
        offered = self.handle(f"list{setting}s", *where)
        if choice not in offered:
            raise InputError(f"{key}: it has no {choice}, but {', '.join(offered) or 'no choice'}")
        self.handle(f"set{setting}", *where, choice)
        if (found := self.handle(f"get{setting}", *where)) != choice:
            raise DeviceError(f"{key} reads {found} after {choice} was set")

    def _align_time(self) -> None:
        if self._settings.time_source in _OWN_SOURCES:
            return
        try:
            self.handle("setHardwareTime", 0, "UNKNOWN_PPS")  # All motherboards, at one edge.
        except DeviceError as error:
            raise DeviceError(f"its time can't be set. Check the PPS cable. {error}") from error

    def use(self, count: int) -> None:
        self.used = self.channels[:count]

    def now(self) -> Instant:
        return Instant(self.handle("getHardwareTime", ""), time.monotonic())

    def _each(self, method: str, way: int, *arguments: Any) -> list[Any]:
        return [self.handle(method, way, channel, *arguments) for channel in self.used]

    def set_rate(self, wanted_hz: int) -> int:
        clock_hz = self.handle("getMasterClockRate")
        for rate_hz in (round(wanted_hz * share) for share in _RATE_SHARES):
            for way in self._ways:
                self._each("setSampleRate", way, rate_hz)
            found = [hz for way in self._ways for hz in self._each("getSampleRate", way)]
            if all(math.isclose(hz, rate_hz, abs_tol=1) for hz in found):
                if self.handle("getMasterClockRate") != clock_hz:  # A B210 loses its time then.
                    self._align_time()
                return rate_hz
        raise InputError(
            f"it gives {found[0] / 1e6:.6g} MS/s for {rate_hz / 1e6:g}, and can't give "
            f"{wanted_hz / 1e6:g} either. Add a master_clock_rate to args that is a multiple of "
            "one of them, such as 122.88e6 on an N310"
        )

    def _set_receivers(self) -> None:
        """A transmitter's carrier lies at DC, where corrections would chase every command."""
        # SoapyUHD denies an X310's DC correction and a B210's IQ correction. Both start on, and it
        # can turn them off. A radio with no automatic gain throws if asked to turn that off.
        modes = ["GainMode"] if self.handle("hasGainMode", RX, 0) else []
        if self.transmits:
            modes += ["DCOffsetMode", "IQBalanceMode"]
        for mode in modes:
            self._each(f"set{mode}", RX, False)
            if True in (automatic := self._automatic(mode)):
                channel = self.used[automatic.index(True)]
                raise DeviceError(f"channel {channel}'s {mode} stays automatic")

    def _automatic(self, mode: str) -> list[bool | None]:
        """None where the module can't tell. SoapyUHD throws beyond the first motherboard."""
        found: list[bool | None] = [None] * len(self.used)
        for n, channel in enumerate(self.used):
            with suppress(DeviceError):
                if self.handle(f"has{mode}", RX, channel):
                    found[n] = self.handle(f"get{mode}", RX, channel)
        return found

    def gain_range(self, way: int) -> tuple[float, float, float]:
        """The least, the greatest and the step, which is 0 if the module doesn't say."""
        first, *others = set(self._each("getGainRange", way))
        if others:
            raise InputError(f"its channels' {_WAYS[way]} gain ranges differ; list like channels")
        return tuple(first)

    def set_gain(self, way: int, gain_db: float) -> None:
        self._each("setGain", way, gain_db)
        self._check("getGain", way, gain_db, _GAIN_WITHIN_DB, "gain in dB")

    def usual_lo_offset_hz(self) -> float:
        """As far as is wanted, if the radio has a digital mixer with room for it, or else 0."""
        for way in self._ways:
            if "BB" not in self.handle("listFrequencies", way, self.used[0]):
                return 0.0
            spans = self.handle("getFrequencyRangeComponent", way, self.used[0], "BB")
            room_hz = max((most_hz for _, most_hz, _ in spans), default=0)
            # SoapyUHD can't find an X310's or N310's mixer, and then answers half the sample rate.
            if math.isclose(2 * room_hz, self.handle("getSampleRate", way, self.used[0])):
                room_hz = self.handle("getMasterClockRate") / 2
            if room_hz < 2 * LO_OFFSET_HZ:
                return 0.0
        return LO_OFFSET_HZ

    def nearest_frequency_hz(self, wanted_hz: float) -> float:
        spans = self.handle("getFrequencyRange", RX, self.used[0])
        nearest = (min(max(wanted_hz, least_hz), most_hz) for least_hz, most_hz, _ in spans)
        return float(min(nearest, key=lambda hz: abs(hz - wanted_hz), default=wanted_hz))

    def set_frequency(self, ways: Sequence[int], frequency_hz: float, offset_hz: float) -> None:
        if len(self.used) == 1 and TX not in ways:  # A probe retunes while the array is on the air.
            self._each("setFrequency", RX, frequency_hz + offset_hz, {"BB": "IGNORE"})
        else:
            self._tune_together(ways, frequency_hz, offset_hz)
        for way, channel in product(ways, self.used):
            # The rest is the digital mixer's. Timed commands to that would jam an idle X310.
            self.handle("setFrequency", way, channel, frequency_hz, {"RF": "IGNORE"})
            if "lo_locked" in self.handle("listChannelSensors", way, channel):
                _await_lock(
                    partial(self.handle, "readChannelSensor", way, channel, "lo_locked"),
                    f"the {_WAYS[way]} synthesizer of channel {channel} does not lock at "
                    f"{frequency_hz / 1e6:g} MHz. Check the reference clock and the daughterboard",
                )
        for way in ways:
            self._check("getFrequency", way, frequency_hz, _TUNED_HZ, "frequency in Hz")

    def _tune_together(self, ways: Sequence[int], frequency_hz: float, offset_hz: float) -> None:
        """All synthesizers at one instant, which gives a UBX or SBX the same phases each time."""
        self._check_phases_can_repeat(frequency_hz)
        for lead_s in (_TUNE_LEAD_S * 2**attempt for attempt in range(_TUNE_ATTEMPTS)):
            asked_s = time.monotonic()
            due = self.now().after(lead_s)
            self.handle("setCommandTime", due.radio_ns, "")
            try:
                for way in ways:
                    self._each("setFrequency", way, frequency_hz + offset_hz, {"BB": "IGNORE"})
            finally:
                self.handle("setCommandTime", 0, "")
            # Not by the radio's clock: on an X310 or N310, reading it waits for these commands.
            if time.monotonic() < asked_s + lead_s or not self.phase_repeats:
                break
        else:
            raise DeviceError(
                f"a timed retune was late, with {lead_s:g} s to spare. Check the link and the "
                "host's load. If this radio can't queue a retune, set phase_repeats = false"
            )
        time.sleep(max(due.host_s - time.monotonic(), 0))

    def _check_phases_can_repeat(self, frequency_hz: float) -> None:
        if not (self.phase_repeats and len(self.used) > 1 and frequency_hz < _UBX_LOW_BAND_HZ):
            return
        clock = parse_args(self._settings.args).get("dboard_clock_rate", "")
        has_ubx = any("UBX" in text for text in self.handle("getHardwareInfo").values())
        if self._is_x300() and has_ubx and not _equals(clock, _UBX_CLOCK_HZ):
            raise InputError(
                "below 1 GHz a UBX repeats its phase only with a slower clock. Add "
                "dboard_clock_rate=20e6 to args, or set phase_repeats = false"
            )

    def _is_x300(self) -> bool:
        return "X3" in self.handle("getHardwareKey")

    def check_references(self) -> None:
        """Channels on several motherboards are coherent only with a common clock and time."""
        settings = self._settings
        args = parse_args(settings.args)
        several = bool(args.keys() & {"addr1", "resource1", "serial1"})
        if not (several or (self._is_x300() and max(self.used) >= _X300_CHANNELS)):
            return
        for key in ("clock_source", "time_source"):
            if (getattr(settings, key) or args.get(key)) in _OWN_SOURCES:
                raise InputError(
                    "its motherboards would drift apart. Feed them one 10 MHz reference and one "
                    'PPS, and set clock_source = "external" and time_source = "external"'
                )

    def _check(self, method: str, way: int, value: float, within: float, name: str) -> None:
        for channel, found in zip(self.used, self._each(method, way), strict=True):
            if not math.isclose(found, value, abs_tol=within):
                raise DeviceError(
                    f"channel {channel}'s {_WAYS[way]} {name} reads {found:.10g} after "
                    f"{value:.10g} was set"
                )

    def read(self) -> dict[str, Any]:
        handle = self.handle
        each_way = {
            "antenna": "getAntenna",
            "lo_hz": "getFrequency",
            "sample_rate_hz": "getSampleRate",
            "bandwidth_hz": "getBandwidth",
            "gain_db": "getGain",
        }
        versions: dict[str, str | None] = {"SoapySDR": version()}
        if parse_args(self._settings.args)["driver"] == "uhd":
            versions["UHD"] = uhd_version()
        return {
            "board": f"{handle('getHardwareKey')} ({handle('getDriverKey')})",
            "identity": handle("getHardwareInfo"),
            "versions": versions,
            "channels": list(self.used),
            "clock_source": handle("getClockSource"),
            "time_source": handle("getTimeSource"),
            "master_clock_hz": handle("getMasterClockRate"),
            **{
                f"{_WAYS[way]}_{key}": self._each(method, way)
                for way, (key, method) in product(self._ways, each_way.items())
            },
            "rx_dc_correction": self._automatic("DCOffsetMode"),
            "rx_iq_correction": self._automatic("IQBalanceMode"),
        }


def _equals(text: str, value: float) -> bool:
    try:
        return float(text) == value
    except ValueError:
        return False


def _await_lock(sensor: Callable[[], str], otherwise: str) -> None:
    deadline_s = time.monotonic() + _LOCK_S
    while sensor() != "true":
        if time.monotonic() > deadline_s:
            raise DeviceError(otherwise)
        time.sleep(0.02)
