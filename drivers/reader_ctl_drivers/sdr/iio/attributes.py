"""A board's IIO attributes, for the settings that pyadi-iio has no property for."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

from reader_ctl.control.selftest.bench import wire_log
from reader_ctl.errors import DeviceError


@dataclass(frozen=True)
class Attribute:
    """`channel` is as in "out_voltage0", and empty for the device's own and debug attributes."""

    device: str
    channel: str
    name: str
    handle: Any

    def __str__(self) -> str:
        return " ".join(filter(None, (self.device, self.channel, self.name)))

    def read(self) -> str:
        text = str(self.handle.value).strip()
        wire_log.debug("%s reads %s", self, text)
        return text

    def holds(self, value: str | float, within: float = 1e-4) -> bool:
        # Only the first word counts: gains end in "dB", and a test tone reads back as its mode.
        found, wanted = (text.partition(" ")[0] for text in (self.read(), str(value)))
        try:
            return math.isclose(float(found), float(wanted), abs_tol=within)
        except ValueError:
            return found == wanted

    def write(self, value: str | float) -> None:
        wire_log.debug("%s = %.40s", self, value)
        try:
            self.handle.value = str(value)
        except OSError as error:
            shown = "" if "\n" in str(value) else f" to {value}"
            raise DeviceError(f"could not set {self}{shown}: {error.strerror}") from error

    def keep(self, value: str | float, within: float = 1e-4) -> bool:
        """Write only if need be, as a write sets off the chip's calibrations. True if it did."""
        if self.holds(value, within):
            return False
        self.write(value)
        if not self.holds(value, within):
            raise DeviceError(f"{self} reads {self.read()} after {value} was set")
        return True


def find(context: Any, devices: str, channels: str, name: str) -> list[Attribute]:
    """Those that the board has, by shell patterns, in the order of the devices' names."""
    matching = [d for d in context.devices if fnmatchcase(d.name or "", devices)]
    return [
        Attribute(device.name, channel, name, table[name])
        for device in sorted(matching, key=lambda device: device.name)
        for channel, table in _tables(device)
        if fnmatchcase(channel, channels) and name in table
    ]


def _tables(device: Any) -> Iterator[tuple[str, Any]]:
    yield "", {**device.debug_attrs, **device.attrs}
    for channel in device.channels:
        yield f"{'out' if channel.output else 'in'}_{channel.id}", channel.attrs
