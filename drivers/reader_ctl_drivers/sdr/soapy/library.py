"""SoapySDR's C API through ctypes. Its own Python bindings fit only the system's Python."""

import ctypes as c
from collections.abc import Mapping, Sequence
from ctypes.util import find_library
from functools import cache
from pathlib import Path
from typing import Any

from reader_ctl.control.selftest.bench import wire_log
from reader_ctl.errors import DeviceError
from reader_ctl.gen2.waveform import NdArray

TX, RX = 0, 1
END_BURST, HAS_TIME = 1 << 1, 1 << 2
TIMEOUT, STREAM_ERROR, CORRUPTION, OVERFLOW, NOT_SUPPORTED, TIME_ERROR, UNDERFLOW = range(
    -1, -8, -1
)
_ABI = "0.8"
_UNLOGGED = ("readStream", "writeStream", "readStreamStatus")
"""Their arguments are pointers. The bursts and their faults are logged instead."""


class _Kwargs(c.Structure):
    _fields_ = (
        ("size", c.c_size_t),
        ("keys", c.POINTER(c.c_char_p)),
        ("values", c.POINTER(c.c_char_p)),
    )


class _Range(c.Structure):
    _fields_ = (("least", c.c_double), ("most", c.c_double), ("step", c.c_double))


class _Text(c.c_char_p):
    """A string that the caller must free. ctypes leaves a subclass's pointer as it is."""


_Texts = c.POINTER(c.c_char_p)
_Ranges = c.POINTER(_Range)
_LISTS = (_Texts, _Ranges)
_TEXT, _KWARGS, _POINTER = c.c_char_p, c.POINTER(_Kwargs), c.c_void_p
_CHANNEL = (c.c_int, c.c_size_t)
_TRANSFER = (_POINTER, _POINTER, c.c_size_t, _POINTER)
# The result, then the arguments after the device. A list's length is one more, left out here.
_METHODS: dict[str, tuple[Any, ...]] = {
    "unmake": (c.c_int,),
    "getDriverKey": (_Text,),
    "getHardwareKey": (_Text,),
    "getHardwareInfo": (_Kwargs,),
    "getNumChannels": (c.c_size_t, c.c_int),
    "getFullDuplex": (c.c_bool, *_CHANNEL),
    "listAntennas": (_Texts, *_CHANNEL),
    "setAntenna": (c.c_int, *_CHANNEL, _TEXT),
    "getAntenna": (_Text, *_CHANNEL),
    **{
        name: signature
        for mode in ("DCOffsetMode", "IQBalanceMode", "GainMode")
        for name, signature in (
            (f"has{mode}", (c.c_bool, *_CHANNEL)),
            (f"get{mode}", (c.c_bool, *_CHANNEL)),
            (f"set{mode}", (c.c_int, *_CHANNEL, c.c_bool)),
        )
    },
    "getGainRange": (_Range, *_CHANNEL),
    "setGain": (c.c_int, *_CHANNEL, c.c_double),
    "getGain": (c.c_double, *_CHANNEL),
    "setFrequency": (c.c_int, *_CHANNEL, c.c_double, _KWARGS),
    "getFrequency": (c.c_double, *_CHANNEL),
    "listFrequencies": (_Texts, *_CHANNEL),
    "getFrequencyRange": (_Ranges, *_CHANNEL),
    "getFrequencyRangeComponent": (_Ranges, *_CHANNEL, _TEXT),
    "setSampleRate": (c.c_int, *_CHANNEL, c.c_double),
    "getSampleRate": (c.c_double, *_CHANNEL),
    "getBandwidth": (c.c_double, *_CHANNEL),
    "getMasterClockRate": (c.c_double,),
    "listClockSources": (_Texts,),
    "setClockSource": (c.c_int, _TEXT),
    "getClockSource": (_Text,),
    "listTimeSources": (_Texts,),
    "setTimeSource": (c.c_int, _TEXT),
    "getTimeSource": (_Text,),
    "hasHardwareTime": (c.c_bool, _TEXT),
    "getHardwareTime": (c.c_longlong, _TEXT),
    "setHardwareTime": (c.c_int, c.c_longlong, _TEXT),
    "setCommandTime": (c.c_int, c.c_longlong, _TEXT),
    "listSensors": (_Texts,),
    "readSensor": (_Text, _TEXT),
    "listChannelSensors": (_Texts, *_CHANNEL),
    "readChannelSensor": (_Text, *_CHANNEL, _TEXT),
    "setupStream": (_POINTER, c.c_int, _TEXT, _POINTER, c.c_size_t, _KWARGS),
    "closeStream": (c.c_int, _POINTER),
    "activateStream": (c.c_int, _POINTER, c.c_int, c.c_longlong, c.c_size_t),
    "deactivateStream": (c.c_int, _POINTER, c.c_int, c.c_longlong),
    "readStream": (c.c_int, *_TRANSFER, _POINTER, c.c_long),
    "writeStream": (c.c_int, *_TRANSFER, c.c_longlong, c.c_long),
    "readStreamStatus": (c.c_int, _POINTER, _POINTER, _POINTER, _POINTER, c.c_long),
}


@cache
def _library() -> c.CDLL:
    if (name := find_library("SoapySDR")) is None:
        raise DeviceError(
            "the system library SoapySDR is not installed; for a USRP on Debian and Ubuntu run: "
            "sudo apt-get install soapysdr-module-uhd uhd-host"
        )
    try:
        library = c.CDLL(name, c.RTLD_GLOBAL)
    except OSError as error:
        raise DeviceError(f"{name} cannot be loaded: {error}") from error
    library.SoapySDR_getABIVersion.restype = library.SoapySDR_getLibVersion.restype = _TEXT
    if not (abi := library.SoapySDR_getABIVersion().decode()).startswith(_ABI):
        raise DeviceError(f"{name} has the interface of SoapySDR {abi}; install SoapySDR {_ABI}")
    for method, (result, *arguments) in _METHODS.items():
        function = getattr(library, f"SoapySDRDevice_{method}")
        function.restype = result
        length = [_POINTER] if result in _LISTS else []
        function.argtypes = [_POINTER, *arguments, *length]
    library.SoapySDRDevice_make.restype = _POINTER
    library.SoapySDRDevice_lastError.restype = _TEXT
    library.SoapySDR_loadModule.restype = _Text
    return library


def version() -> str:
    return str(_library().SoapySDR_getLibVersion().decode())


@cache
def uhd_version() -> str | None:
    """SoapyUHD doesn't report it, so the library itself is asked."""
    text = c.create_string_buffer(100)
    try:
        c.CDLL(find_library("uhd") or "libuhd.so").uhd_get_version_string(text, c.c_size_t(99))
    except (OSError, AttributeError):
        return None
    return text.value.decode(errors="replace")


def _to_c(value: Any) -> Any:
    if isinstance(value, Mapping):
        keys, values = (
            (_TEXT * len(value))(*map(_to_c, texts)) for texts in (value.keys(), value.values())
        )
        return c.pointer(_Kwargs(len(value), keys, values))
    return value.encode() if isinstance(value, str) else value


def _from_c(result: Any, length: int = 0) -> Any:
    """As a Python value. What the library allocated for it is freed."""
    library = _library()

    def texts(array: Any, count: int) -> list[str]:
        return [text.decode(errors="replace") for text in array[:count]]

    value = result
    if isinstance(result, _Text):
        value = (result.value or b"").decode(errors="replace")
        library.SoapySDR_free(result)
    elif isinstance(result, _Texts):
        value = texts(result, length)
        library.SoapySDRStrings_clear(c.byref(result), c.c_size_t(length))
    elif isinstance(result, _Kwargs):
        keys, values = (texts(array, result.size) for array in (result.keys, result.values))
        value = dict(zip(keys, values, strict=True))
        library.SoapySDRKwargs_clear(c.byref(result))
    elif isinstance(result, _Ranges):
        value = [_from_c(each) for each in result[:length]]
        library.SoapySDR_free(result)
    elif isinstance(result, _Range):
        value = result.least, result.most, result.step
    return value


def _failure() -> str:
    """Of this thread's last call, if it threw."""
    library = _library()
    if library.SoapySDRDevice_lastStatus() == 0:
        return ""
    return str(library.SoapySDRDevice_lastError().decode(errors="replace")).strip() or "no reason"


class Handle:
    """An open device. Calling it with a method's name and arguments calls SoapySDRDevice_NAME."""

    def __init__(self, args: Mapping[str, str], module: Path | None) -> None:
        library = _library()
        driver = args["driver"]
        if module is None:
            library.SoapySDR_loadModules()
        else:
            error = _from_c(library.SoapySDR_loadModule(bytes(module)))
            if error and not error.endswith("already loaded"):
                raise DeviceError(f"the module {module} cannot be loaded: {error}")
        self._device = library.SoapySDRDevice_make(_to_c(args))
        if cause := _failure():
            if cause.endswith("no match"):
                raise DeviceError(
                    f"SoapySDR has no module for driver={driver}. `SoapySDRUtil --info` lists "
                    "those it has; on Debian and Ubuntu their packages are soapysdr-module-*"
                )
            raise DeviceError(
                f"no radio answers ({cause}). Check its power, cable and args, and that no other "
                "program is using it"
            )

    def __call__(self, method: str, *arguments: Any) -> Any:
        length = c.c_size_t()
        extra = [c.byref(length)] if _METHODS[method][0] in _LISTS else []
        function = getattr(_library(), f"SoapySDRDevice_{method}")
        result = function(self._device, *map(_to_c, arguments), *extra)
        if cause := _failure():
            wire_log.debug("%s%s failed: %s", method, arguments, cause)
            raise DeviceError(f"{method} failed: {cause}")
        value = _from_c(result, length.value)
        if method not in _UNLOGGED:
            wire_log.debug("%s%s: %s", method, arguments, value)
        return value


class Stream:
    """Samples are complex64 (channels, count). Results below 0 are the library's error codes."""

    def __init__(
        self, handle: Handle, way: int, channels: Sequence[int], args: Mapping[str, str]
    ) -> None:
        numbers = (c.c_size_t * len(channels))(*channels)
        self._handle = handle
        self._stream = handle("setupStream", way, "CF32", numbers, len(channels), args)

    def activate(self, flags: int = 0, time_ns: int = 0, count: int = 0) -> int:
        return int(self._handle("activateStream", self._stream, flags, time_ns, count))

    def deactivate(self) -> None:
        self._handle("deactivateStream", self._stream, 0, 0)

    def close(self) -> None:
        self._handle("closeStream", self._stream)

    def write(self, samples: NdArray, flags: int, time_ns: int, timeout_s: float) -> int:
        """How many it took, which may be fewer."""
        arguments = *_rows(samples), c.byref(c.c_int(flags)), time_ns, int(timeout_s * 1e6)
        return int(self._handle("writeStream", self._stream, *arguments))

    def read(self, into: NdArray, timeout_s: float) -> tuple[int, int | None]:
        """How many it gave, and the time of the first."""
        return self._timed("readStream", _rows(into), timeout_s)

    def status(self, timeout_s: float) -> tuple[int, int | None]:
        """The next event of a transmit stream, and its time."""
        return self._timed("readStreamStatus", (c.byref(c.c_size_t()),), timeout_s)

    def _timed(
        self, method: str, arguments: tuple[Any, ...], timeout_s: float
    ) -> tuple[int, int | None]:
        flags, time_ns = c.c_int(), c.c_longlong()
        results = c.byref(flags), c.byref(time_ns)
        code = self._handle(method, self._stream, *arguments, *results, int(timeout_s * 1e6))
        return code, time_ns.value if flags.value & HAS_TIME else None


def _rows(samples: NdArray) -> tuple[Any, int]:
    assert samples.dtype == "complex64"
    assert samples.strides[1] == samples.itemsize
    first = samples.ctypes.data
    stride = samples.strides[0]
    pointers = (first + row * stride for row in range(len(samples)))
    return (_POINTER * len(samples))(*pointers), samples.shape[1]
