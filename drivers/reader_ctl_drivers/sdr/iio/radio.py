"""One radio through pyadi-iio, with the library's traps kept out of the drivers' way."""

import logging
import math
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import partial, wraps
from importlib import import_module
from itertools import product
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from reader_ctl.control.selftest.bench import wire_log
from reader_ctl.errors import DeviceError, InputError, ReaderCtlError
from reader_ctl.gen2.waveform import NdArray
from reader_ctl_drivers.sdr.iio import ad9361, calibration, known_state
from reader_ctl_drivers.sdr.iio.ad9361 import RATE_STEP_HZ
from reader_ctl_drivers.sdr.iio.attributes import find
from reader_ctl_drivers.sdr.iio.libraries import import_adi, libad9361, versions
from reader_ctl_drivers.sdr.iio.profile import RadioSettings, load_profile
from reader_ctl_drivers.sdr.radio import Capabilities, Radio

_TUNED_HZ = 50
"""A synthesizer reads back some hertz beside what was asked."""
_USUAL_RATE_HZ = 2_000_000
_SYNC_TIMING_AND_RATES = 3
_SAMPLE_BYTES = 4
_MIB = 2**20
_USUAL_KERNEL_BLOCKS = 4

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
                explained = self._explained(error, method.__name__.strip("_").replace("_", " "))
                if explained is error:
                    raise
                raise explained from error

        return self._thread.submit(work).result()

    return queued


class IioRadio(Radio):
    """It loops a buffer, as a board must whose rate is too high for its link.

    With `transmits` false it is a user's receiver, whose transmit side is only muted.
    """

    def __init__(self, settings: RadioSettings, folder: Path, transmits: bool) -> None:
        self.name = self.uri = settings.uri
        self.profile = profile = load_profile(settings.profile, folder)
        self._settings = settings
        self._transmits = transmits
        self._los, self._bandwidths = (
            [name for name in names if transmits or not name.startswith("tx_")]
            for names in (profile.los, profile.bandwidths)
        )
        self._calibrated_hz: float | None = None
        self._is_ad9361 = fnmatchcase(profile.chips[0], known_state.AD9361)
        self._has_our_fir = self._is_ad9361 and profile.rate_is_settable
        self._loss_db = ad9361.FIR_LOSS_DB if self._has_our_fir else 0.0
        least_db, most_db = profile.tx_gain_db
        self.capabilities = Capabilities(
            len(profile.tx_gains),
            profile.dac_bits,
            (least_db - self._loss_db, most_db - self._loss_db),
            profile.tx_gain_step_db,
            profile.rx_gain_db,
            profile.max_buffer_samples,
        )
        self._sdr: Any = None
        self._tx_gain_db: float | None = None
        self._rx_gain_db: dict[str, float] = {}
        self._found: dict[str, str] = {}
        self._tones = self._channels = self._asked_rate_hz = 0
        self._mute = True
        self._phases_moved = False
        self._thread = ThreadPoolExecutor(1, "iio")

    def _explained(self, error: Exception, doing: str = "capture or send") -> Exception:
        traceback.clear_frames(error.__traceback__)  # They would keep a buffer open.
        if isinstance(error, DeviceError) and not str(error).startswith(self.uri):
            return DeviceError(f"{self.uri}: {error}")
        if isinstance(error, ReaderCtlError):
            return error
        cause = getattr(error, "strerror", None) or f"{type(error).__name__}: {error}"
        return DeviceError(
            f"{self.uri}: could not {doing}: {cause}. Check the link to the board, and that no "
            "other program is using it"
        )

    @_in_order
    def connect(self) -> None:
        """All is set here, as far as it can be without a scenario, so that `doctor` tries it."""
        self._connect()
        asleep = known_state.wake(self._sdr.ctx)
        self._silence(strict=False)
        sdr, profile = self._sdr, self.profile
        self._asked_rate_hz = 0
        self._calibrated_hz = None
        if any(float(scale) for scale in sdr.dds_scales or ()):
            raise DeviceError("a tone generator's scale is not 0 after 0 was set")
        self._found = known_state.restore(sdr.ctx, self._settings, self._transmits) | asleep
        self._check_muted()
        if self._found:
            self._phases_moved = True
            listed = ", ".join(f"{name} = {value}" for name, value in self._found.items())
            log.warning("%s was left with %s, which is now undone", self.uri, listed)
        if self._has_our_fir:  # A rate that suits is kept, and with it the chips' phases.
            self._keep_rate(ad9361.Clocks(sdr.ctx).common_rate_hz() or _USUAL_RATE_HZ)
        self._keep_frequency(max(getattr(sdr, lo) for lo in self._los))
        self._keep_receivers()
        if self._phases_moved and len(profile.chips) > 1:
            log.warning("%s had to be set up anew, so an earlier calibration is void", self.uri)
        self._phases_moved = False
        if self._transmits and profile.needs_libad9361 and not libad9361():
            log.warning(
                "%s: libad9361 is not installed, so the chips' sample clocks were not aligned. On "
                "a real board that bends the users' beams. Run: sudo apt-get install libad9361-0 "
                "&& pip install pylibad9361",
                self.uri,
            )

    def _connect(self) -> None:
        self._disconnect()
        profile = self.profile
        kind: Any = getattr(import_adi(), profile.adi_class, None)
        if missing := [name for name in profile.properties if not hasattr(kind, name)]:
            raise InputError(
                f"profile: pyadi-iio has no class {profile.adi_class} with a property {missing[0]}"
            )
        try:
            self._look_first()
            sdr = kind(uri=self.uri)
        except DeviceError:
            raise
        except Exception as error:
            cause = getattr(error.__context__ or error, "strerror", None) or error
            raise DeviceError(
                f"{self.uri}: no {profile.adi_class} answers ({cause}). Check the board's power, "
                "cable and address, and the profile"
            ) from error
        self._tones = len(sdr.dds_scales or ())  # The profile may cover only some channels.
        self._sdr = sdr
        self._mute = False

    def _look_first(self) -> None:
        """pyadi-iio's sync fails obscurely on another board, and evens out the rates unasked."""
        context = import_module("iio").Context(self.uri)
        self._check_chips(context)
        calibration.suppress(context)
        if self.profile.needs_libad9361:
            self._phases_moved |= ad9361.Clocks(context).common_rate_hz() is None

    def _check_chips(self, context: Any) -> None:
        if absent := [chip for chip in self.profile.chips if context.find_device(chip) is None]:
            names = ", ".join(device.name for device in context.devices if device.name)
            raise DeviceError(
                f"{self.uri} has no {absent[0]}, so it is not the profile's board, and it was not "
                f"muted. It has: {names}"
            )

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

    def _silence(self, strict: bool = True) -> None:
        """Every channel is written before any is checked, so that one fault can't leave others on.

        Not `strict`, nothing is read back: an ADRV9009 that is off gives its last active gain.
        """
        sdr = self._connected()
        least_db = self.profile.tx_gain_db[0]
        self._tx_gain_db = None
        # The tone generators take over when a buffer closes, so the buffer goes last.
        writes: list[Callable[[], None]] = [
            *(partial(self._write, name, least_db) for name in self.profile.tx_gains),
            partial(setattr, sdr, "dds_scales", [0] * self._tones),
            self._close_tx_buffer,
        ]
        failures: list[Exception] = []
        for write in writes:
            try:
                write()
            except (DeviceError, OSError) as error:
                failures.append(error)
        if failures:
            raise failures[0]
        if strict:
            self._check_muted()

    def _check_muted(self) -> None:
        for name in self.profile.tx_gains:
            self._check(name, self.profile.tx_gain_db[0], self.profile.tx_gain_step_db)
        self._mute = True

    def _close_tx_buffer(self) -> None:
        self._sdr.tx_destroy_buffer()

    @_in_order
    def disconnect(self) -> None:
        self._disconnect()

    def _disconnect(self) -> None:
        # Buffers that outlive their context crash libiio.
        if self._sdr is not None:
            self._sdr.rx_destroy_buffer()
            self._close_tx_buffer()
        self._sdr = None

    @_in_order
    def configure(self, channels: int, rate_hz: int, rx_gain_db: float) -> None:
        sdr = self._connected()
        profile = self.profile
        if rate_hz != self._asked_rate_hz:
            self._keep_rate(rate_hz)
        self._rx_gain_db = dict.fromkeys(profile.rx_gains[:channels], rx_gain_db)
        # An FMComms5 moves 1, 2 or 4 channels. Asked for 3 it moves 4, which garbles them all.
        moved = min(1 << (channels - 1).bit_length(), len(profile.tx_gains))
        sdr.rx_enabled_channels = sdr.tx_enabled_channels = list(range(moved))
        self._channels = channels

        # The kernel cuts a larger block short without a word.
        fitting = self._settings.max_block_mib * _MIB // (moved * _SAMPLE_BYTES)
        samples = min(fitting, profile.max_buffer_samples)
        self.capabilities = replace(self.capabilities, max_buffer_samples=samples)
        self.buffer_advice = "Raise max_buffer_samples in a copy of the profile"
        if fitting < profile.max_buffer_samples:
            mib = math.ceil(profile.max_buffer_samples * moved * _SAMPLE_BYTES / _MIB)
            self.buffer_advice = (
                f"The board's kernel is taken to allow blocks of {self._settings.max_block_mib} "
                f"MiB. Boot it with industrialio_buffer_dma.max_block_size={mib * _MIB}, and set "
                f"max_block_mib = {mib} in the rig file"
            )

    def _keep_rate(self, rate_hz: int) -> None:
        sdr = self._connected()
        profile = self.profile
        if self._has_our_fir:
            if ad9361.Clocks(sdr.ctx).keep(rate_hz):
                self._phases_moved = True
                self._calibrated_hz = None
                if profile.needs_libad9361 and (library := libad9361()):
                    library.fmcomms5_multichip_sync(sdr.ctx, _SYNC_TIMING_AND_RATES)
        elif profile.rate_is_settable:
            self._phases_moved |= self._keep(profile.rx_rate, rate_hz, RATE_STEP_HZ)
        self.tx_rate_hz, self.rx_rate_hz = map(self._rate_hz, (profile.tx_rate, profile.rx_rate))
        for name in self._bandwidths:
            if self._keep(name, rate_hz, RATE_STEP_HZ):
                self._calibrated_hz = None
        self._asked_rate_hz = rate_hz

    def _keep_receivers(self) -> None:
        sdr = self._connected()
        for name in self.profile.gain_modes:
            if getattr(sdr, name) != "manual":
                setattr(sdr, name, "manual")
            if (found := getattr(sdr, name)) != "manual":
                raise DeviceError(f"{name} reads {found} after manual was set")
        for chip, name in product(self.profile.chips, self.profile.rx_tracking):
            if not (attributes := find(sdr.ctx, chip, "in_voltage[01]", name)):
                raise InputError(f"profile: rx_tracking: {chip} has no {name}")
            for attribute in attributes:
                attribute.keep(int(not self._transmits))

    def expect_band(self, frequency_hz: float) -> None:
        """Narrow the capabilities to the gain table of this frequency's band."""
        if self._is_ad9361:
            least, most = zip(
                self.profile.rx_gain_db, ad9361.rx_gain_range_db(frequency_hz), strict=True
            )
            self.capabilities = replace(self.capabilities, rx_gain_db=(max(least), min(most)))

    @_in_order
    def tune(self, frequency_hz: float) -> bool:
        self._keep_frequency(frequency_hz)
        self._check_locks()
        for name, gain_db in self._rx_gain_db.items():  # Each band has its own table of gains.
            self._keep(name, gain_db, 0.1)
        moved = self._phases_moved
        self._phases_moved = False
        return moved and len(self.profile.chips) > 1

    def _check_locks(self) -> None:
        if not self._settings.external_lo:
            ad9361.check_locks(self._connected().ctx, self._transmits)

    @_in_order
    def arm(self) -> None:
        self._calibrate()

    def _calibrate(self) -> None:
        sdr = self._connected()
        last_hz = self._calibrated_hz
        lo_hz = getattr(sdr, self._los[0])
        holds = last_hz is not None and abs(lo_hz - last_hz) <= calibration.SPAN_HZ
        if self._settings.calibrate_tx and not holds:
            calibration.run(sdr.ctx)
            self._calibrated_hz = lo_hz

    @_in_order
    def _test_frequency_hz(self) -> float:
        """Where it is, as a retune would void a calibration."""
        return float(getattr(self._connected(), self._los[0]))

    def _keep_frequency(self, frequency_hz: float) -> None:
        for lo in self._los:
            self._phases_moved |= self._keep(lo, round(frequency_hz), _TUNED_HZ)

    @_in_order
    def transmit(self, samples: NdArray, gain_db: float) -> None:
        """Loop these samples. The carrier drops while they are on their way."""
        sdr = self._connected()
        profile = self.profile
        words = np.rint(np.ascontiguousarray(samples).view(samples.real.dtype) * self.dac_top)
        if np.abs(words).max() > self.dac_top:  # The library would let them wrap around.
            raise DeviceError("the samples exceed full scale")
        words *= 2 ** (16 - profile.dac_bits)
        self._mute = False
        sdr.tx_destroy_buffer()
        if gain_db != self._tx_gain_db:
            self._calibrate()
            self._raise_gain(gain_db)
        sdr.tx_cyclic_buffer = True
        channels = list(words.view(samples.dtype))
        channels += [np.zeros_like(channels[0])] * (len(sdr.tx_enabled_channels) - len(channels))
        sdr.tx(channels if len(channels) > 1 else channels[0])

    def _raise_gain(self, gain_db: float) -> None:
        self._mute = False
        self._tx_gain_db = None
        for name in self.profile.tx_gains[: self._channels]:
            self._set(name, round(gain_db + self._loss_db, 4), self.profile.tx_gain_step_db / 2)
        self._tx_gain_db = gain_db

    @_in_order
    def capture(self, count: int) -> NdArray:
        """Samples from now on. A buffer that was kept would hand out old ones first."""
        sdr = self._connected()
        sdr.rx_buffer_size = count
        sdr._rxadc.set_kernel_buffers_count(_USUAL_KERNEL_BLOCKS)
        try:
            words = np.array(sdr.rx(), np.complex64, ndmin=2)[: self._channels]
        finally:
            sdr.rx_destroy_buffer()
        words *= 2.0 ** (1 - self.profile.adc_bits)
        return words

    @_in_order
    def read_settings(self) -> dict[str, Any]:
        sdr = self._connected()
        profile = self.profile
        return {
            "board": sdr.ctx.description,
            "versions": versions() | {"iiod": "{}.{}".format(*sdr.ctx.version)},
            **({"libad9361": bool(libad9361())} if profile.needs_libad9361 else {}),
            "lo_hz": {name: getattr(sdr, name) for name in profile.los},
            "sample_rate_hz": getattr(sdr, profile.rx_rate),
            "tx_gain_db": [getattr(sdr, name) for name in profile.tx_gains],
            "rx_gain_db": [getattr(sdr, name) for name in profile.rx_gains],
            "fir_loss_db": self._loss_db,
            "tone_scales": [float(scale) for scale in sdr.dds_scales or ()],
            **known_state.read_state(sdr.ctx, self._settings, self._transmits),
            "undone": self._found,
        }

    def _connected(self) -> Any:
        if self._sdr is None:
            raise DeviceError("not connected")
        return self._sdr

    def _rate_hz(self, name: str) -> int:
        return int(round(getattr(self._sdr, name) / RATE_STEP_HZ) * RATE_STEP_HZ)

    def _keep(self, name: str, value: float, within: float) -> bool:
        """Write only if need be, as a write sets off the chip's calibrations. True if it did."""
        if differs := bool(abs(getattr(self._connected(), name) - value) > within):
            self._set(name, value, within)
        return differs

    def _set(self, name: str, value: float, within: float) -> None:
        self._write(name, value)
        self._check(name, value, within)

    def _write(self, name: str, value: float) -> None:
        wire_log.debug("%s: %s = %.10g", self.uri, name, value)
        try:
            setattr(self._sdr, name, value)
        except OSError as error:
            raise DeviceError(f"could not set {name} to {value:.10g}: {error.strerror}") from error

    def _check(self, name: str, value: float, within: float) -> None:
        if not math.isclose(found := getattr(self._sdr, name), value, abs_tol=within):
            raise DeviceError(f"{name} reads {found:.10g} after {value:.10g} was set")
