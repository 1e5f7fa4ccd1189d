"""One radio through pyadi-iio, with the library's traps kept out of the drivers' way."""

import logging
import math
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from reader_ctl.errors import DeviceError, InputError, ReaderCtlError
from reader_ctl.gen2.waveform import Array
from reader_ctl_drivers.sdr.iio.libraries import has_libad9361, import_adi, versions
from reader_ctl_drivers.sdr.iio.profile import Profile
from reader_ctl_drivers.sdr.radio import Capabilities, Radio

_TUNED_HZ = 50
"""A synthesizer reads back some hertz beside what was asked."""
_RATE_STEP_HZ = 10_000

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

log = logging.getLogger(__name__)


def _in_order(
    method: Callable[Concatenate["IioRadio", Arguments], Result],
) -> Callable[Concatenate["IioRadio", Arguments], Result]:
    """Run a method on the radio's own thread, and turn the library's errors into ours.

    Ctrl-C reaches only the main thread. There it would be swallowed whenever it met one of the
    library's destructors, which wait on the network, or else leave a buffer half made.
    """

    @wraps(method)
    def queued(self: "IioRadio", /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        def work() -> Result:
            try:
                return method(self, *args, **kwargs)
            except Exception as error:
                traceback.clear_frames(error.__traceback__)  # They would keep a buffer open.
                if isinstance(error, ReaderCtlError):
                    raise
                cause = getattr(error, "strerror", None) or f"{type(error).__name__}: {error}"
                raise DeviceError(
                    f"{self.uri}: could not {method.__name__.replace('_', ' ')}: {cause}. Check "
                    "the link to the board, and that no other program is using it"
                ) from error

        return self._thread.submit(work).result()

    return queued


class IioRadio(Radio):
    def __init__(self, uri: str, profile: Profile) -> None:
        self.uri, self.profile = uri, profile
        self.name = uri
        self.capabilities = Capabilities(
            len(profile.tx_gains),
            profile.dac_bits,
            profile.tx_gain_db,
            profile.tx_gain_step_db,
            profile.rx_gain_db,
            profile.max_buffer_samples,
        )
        self._sdr: Any = None
        self._tx_gain_db: float | None = None
        self._rx_gain_db: dict[str, float] = {}
        self._tones = self._channels = 0
        self._mute = True
        self._thread = ThreadPoolExecutor(1, "iio")

    @_in_order
    def connect(self) -> None:
        self._connect()
        self._silence()

    def _connect(self) -> None:
        self._disconnect()
        profile = self.profile
        kind: Any = getattr(import_adi(), profile.adi_class, None)
        if missing := [name for name in profile.properties if not hasattr(kind, name)]:
            raise InputError(
                f"profile: pyadi-iio has no class {profile.adi_class} with a property {missing[0]}"
            )
        try:
            sdr = kind(uri=self.uri)
        except Exception as error:
            cause = getattr(error.__context__, "strerror", None) or error
            raise DeviceError(
                f"{self.uri}: no {profile.adi_class} answers ({cause}). Check the board's power, "
                "cable and address, and the profile"
            ) from error
        if absent := [chip for chip in profile.chips if sdr.ctx.find_device(chip) is None]:
            names = ", ".join(device.name for device in sdr.ctx.devices if device.name)
            raise DeviceError(
                f"{self.uri} has no {absent[0]}, so it is not the profile's board, and it was not "
                f"muted. It has: {names}"
            )
        self._tones = len(sdr.dds_scales or ())  # The profile may cover only some channels.
        self._sdr, self._mute = sdr, False

    @_in_order
    def mute(self) -> None:
        if self._mute:
            return
        try:
            self._silence()
        except Exception:
            # After a timeout the connection is out of step, though the board may be there still.
            self._connect()
            self._silence()

    def _silence(self) -> None:
        # The tone generators take over when a buffer closes, so the buffer goes last.
        sdr = self._connected()
        self._tx_gain_db = None
        for name in self.profile.tx_gains:
            self._set(name, self.profile.tx_gain_db[0], self.profile.tx_gain_step_db)
        sdr.dds_scales = [0] * self._tones
        sdr.tx_destroy_buffer()
        self._mute = True

    @_in_order
    def disconnect(self) -> None:
        self._disconnect()

    def _disconnect(self) -> None:
        # Buffers that outlive their context crash libiio.
        if self._sdr is not None:
            self._sdr.rx_destroy_buffer()
            self._sdr.tx_destroy_buffer()
        self._sdr = None

    @_in_order
    def configure(self, channels: int, rate_hz: int, rx_gain_db: float | None) -> None:
        sdr, profile = self._connected(), self.profile
        if profile.rate_is_settable and self._rate_hz(profile.rx_rate) != rate_hz:
            self._set(profile.rx_rate, rate_hz, _RATE_STEP_HZ)
            if profile.needs_libad9361 and not has_libad9361():
                log.warning(
                    "%s: libad9361 is not installed, so the chips' sample clocks were not "
                    "aligned. On a real board that bends the users' beams",
                    self.uri,
                )
        self.tx_rate_hz, self.rx_rate_hz = map(self._rate_hz, (profile.tx_rate, profile.rx_rate))
        for name in profile.bandwidths:
            self._keep(name, rate_hz, _RATE_STEP_HZ)
        for mode in profile.gain_modes[:channels]:
            setattr(sdr, mode, "slow_attack" if rx_gain_db is None else "manual")
        manual = profile.rx_gains[:channels]
        self._rx_gain_db = {} if rx_gain_db is None else dict.fromkeys(manual, rx_gain_db)
        # An FMComms5 moves 1, 2 or 4 channels. Asked for 3 it moves 4, which garbles them all.
        moved = min(1 << (channels - 1).bit_length(), len(profile.tx_gains))
        sdr.rx_enabled_channels = sdr.tx_enabled_channels = list(range(moved))
        self._channels = channels
        if rx_gain_db is not None:
            self._stop_tracking()

    def _stop_tracking(self) -> None:
        for chip in self.profile.chips:
            for channel in self._connected().ctx.find_device(chip).channels:
                if channel.id in ("voltage0", "voltage1") and not channel.output:
                    for name in self.profile.rx_tracking:
                        channel.attrs[name].value = "0"

    @_in_order
    def tune(self, frequency_hz: float) -> bool:
        retuned = [self._keep(lo, round(frequency_hz), _TUNED_HZ) for lo in self.profile.los]
        for name, gain_db in self._rx_gain_db.items():  # Each band has its own table of gains.
            self._keep(name, gain_db, 0.1)
        return any(retuned) and len(self.profile.chips) > 1

    @_in_order
    def transmit(self, samples: Array, gain_db: float) -> None:
        """Loop these samples. The carrier drops while they are on their way."""
        sdr, profile = self._connected(), self.profile
        words = np.rint(np.ascontiguousarray(samples).view(samples.real.dtype) * self.dac_top)
        if np.abs(words).max() > self.dac_top:  # The library would let them wrap around.
            raise DeviceError(f"{self.uri}: the samples exceed full scale")
        words *= 2 ** (16 - profile.dac_bits)
        self._mute = False
        sdr.tx_destroy_buffer()
        if gain_db != self._tx_gain_db:
            self._tx_gain_db = None
            for name in profile.tx_gains[: len(samples)]:
                self._set(name, gain_db, profile.tx_gain_step_db / 2)
            self._tx_gain_db = gain_db
        sdr.tx_cyclic_buffer = True
        channels = list(words.view(samples.dtype))
        channels += [np.zeros_like(channels[0])] * (len(sdr.tx_enabled_channels) - len(channels))
        sdr.tx(channels if len(channels) > 1 else channels[0])

    @_in_order
    def capture(self, count: int) -> Array:
        """Samples from now on. A buffer that was kept would hand out old ones first."""
        sdr = self._connected()
        sdr.rx_buffer_size = count
        try:
            words = np.array(sdr.rx(), np.complex64, ndmin=2)[: self._channels]
        finally:
            sdr.rx_destroy_buffer()
        words *= 2.0 ** (1 - self.profile.adc_bits)
        return words

    @_in_order
    def read_settings(self) -> dict[str, Any]:
        sdr, profile = self._connected(), self.profile
        return {
            "board": sdr.ctx.description,
            "versions": versions() | {"iiod": "{}.{}".format(*sdr.ctx.version)},
            **({"libad9361": has_libad9361()} if profile.needs_libad9361 else {}),
            "lo_hz": {name: getattr(sdr, name) for name in profile.los},
            "sample_rate_hz": getattr(sdr, profile.rx_rate),
            "tx_gain_db": [getattr(sdr, name) for name in profile.tx_gains],
            "rx_gain_db": [getattr(sdr, name) for name in profile.rx_gains],
        }

    def _connected(self) -> Any:
        if self._sdr is None:
            raise DeviceError(f"{self.uri}: not connected")
        return self._sdr

    def _rate_hz(self, name: str) -> int:
        return int(round(getattr(self._sdr, name) / _RATE_STEP_HZ) * _RATE_STEP_HZ)

    def _keep(self, name: str, value: float, within: float) -> bool:
        """Write only if need be, as a write sets off the chip's calibrations. True if it did."""
        if differs := bool(abs(getattr(self._connected(), name) - value) > within):
            self._set(name, value, within)
        return differs

    def _set(self, name: str, value: float, within: float) -> None:
        try:
            setattr(self._sdr, name, value)
        except OSError as error:
            raise DeviceError(
                f"{self.uri}: could not set {name} to {value:.10g}: {error.strerror}"
            ) from error
        if not math.isclose(found := getattr(self._sdr, name), value, abs_tol=within):
            raise DeviceError(f"{self.uri}: {name} reads {found:.10g} after {value:.10g} was set")
