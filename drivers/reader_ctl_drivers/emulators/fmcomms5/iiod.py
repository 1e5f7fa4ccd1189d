"""A server for the text protocol of iiod, as libiio 0.x speaks it over TCP."""

import errno
import socketserver
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Protocol
from xml.etree.ElementTree import Element, SubElement, tostring

from reader_ctl_drivers.emulators.sdr.loopback import LoopbackServer

_MAX_LINE = 1024
_MAX_ATTRIBUTE_BYTES = 16_384
_KERNEL_BLOCKS = 4
_MAX_KERNEL_BLOCKS = 64
# libiio validates the description, and complains on stderr if it has no document type.
_DOCTYPE = (
    "<!DOCTYPE context [<!ELEMENT context ANY><!ELEMENT device ANY><!ELEMENT channel ANY>"
    "<!ELEMENT scan-element EMPTY><!ELEMENT attribute EMPTY><!ELEMENT debug-attribute EMPTY>"
    + "".join(
        f"<!ATTLIST {element} {key} CDATA #IMPLIED>"
        for element, keys in {
            "context": "name description",
            "device": "id name",
            "channel": "id type name",
            "scan-element": "index format",
            "attribute": "name",
            "debug-attribute": "name",
        }.items()
        for key in keys.split()
    )
    + "]>"
)


def refusal(code: int = errno.EINVAL) -> OSError:
    """Raise this to answer with an error number, as the kernel would."""
    return OSError(code, errno.errorcode[code])


@dataclass
class Attribute:
    """`write` raises ValueError or a `refusal` for what the device would not take."""

    read: Callable[[], str]
    write: Callable[[str], None] | None = None


@dataclass
class Channel:
    """`scan` is its index in a buffer and its sample format, if it carries samples."""

    id: str
    output: bool
    attributes: dict[str, Attribute] = field(default_factory=dict)
    name: str | None = None
    scan: tuple[int, str] | None = None


class Buffer(Protocol):
    size_bytes: int

    def transfer(self, data: bytes) -> bytes:
        """Push one block, or fetch one."""

    def close(self) -> None: ...


@dataclass
class IioDevice:
    """`open_buffer` takes the enabled scan indices, the samples, cyclic, and the kernel blocks."""

    name: str
    channels: list[Channel] = field(default_factory=list)
    attributes: dict[str, Attribute] = field(default_factory=dict)
    debug_attributes: dict[str, Attribute] = field(default_factory=dict)
    open_buffer: Callable[[list[int], int, bool, int], Buffer] | None = None
    kernel_blocks: int = _KERNEL_BLOCKS


def describe(devices: Sequence[IioDevice], description: str) -> bytes:
    context = Element("context", name="network", description=description)
    for number, device in enumerate(devices):
        node = SubElement(context, "device", id=f"iio:device{number}", name=device.name)
        for channel in device.channels:
            kind = "output" if channel.output else "input"
            leaf = SubElement(node, "channel", id=channel.id, type=kind)
            if channel.name:
                leaf.set("name", channel.name)
            if channel.scan:
                SubElement(leaf, "scan-element", index=str(channel.scan[0]), format=channel.scan[1])
            for name in channel.attributes:
                SubElement(leaf, "attribute", name=name)
        for name in device.attributes:
            SubElement(node, "attribute", name=name)
        for name in device.debug_attributes:
            SubElement(node, "debug-attribute", name=name)
    return ('<?xml version="1.0" encoding="utf-8"?>' + _DOCTYPE).encode() + tostring(context)


class _Server(LoopbackServer):
    def __init__(
        self, devices: Sequence[IioDevice], description: str, on_open: Callable[[], None]
    ) -> None:
        super().__init__(_Client)
        self.on_open = on_open
        self.xml = describe(devices, description)
        self.devices = {f"iio:device{n}": device for n, device in enumerate(devices)}
        self.devices |= {device.name: device for device in devices}


class _Client(socketserver.StreamRequestHandler):
    server: _Server
    disable_nagle_algorithm = True

    def handle(self) -> None:
        self._buffers: dict[str, tuple[Buffer, str]] = {}
        try:
            with suppress(ConnectionError):
                while (line := self.rfile.readline(_MAX_LINE)) and line.strip() != b"EXIT":
                    if words := line.decode("ascii", "replace").split():
                        self.wfile.write(self._answer(words))
        finally:
            for buffer, _ in self._buffers.values():  # As iiod does when a client goes away.
                buffer.close()

    def _answer(self, words: list[str]) -> bytes:
        try:
            match words:
                case ["VERSION"]:
                    return b"0.24.emulate\n"
                case ["PRINT"]:
                    self.server.on_open()
                    return _counted(self.server.xml)
                case ["TIMEOUT", _]:
                    return b"0\n"
                case ["GETTRIG", _]:
                    raise refusal(errno.ENOENT)
                case ["SET", name, "BUFFERS_COUNT", count] if 0 < int(count) <= _MAX_KERNEL_BLOCKS:
                    self._device(name).kernel_blocks = int(count)
                    return b"0\n"
                case ["READ", name, *place]:
                    return _counted(self._attribute(name, place).read().encode() + b"\0")
                case ["WRITE", name, *place, size] if 0 <= int(size) <= _MAX_ATTRIBUTE_BYTES:
                    text = self._receive(int(size)).decode().strip("\0 \n")
                    if (write := self._attribute(name, place).write) is None:
                        raise refusal(errno.EACCES)
                    write(text)
                    return b"%d\n" % int(size)
                case ["OPEN", name, samples, mask, *mode] if mode in ([], ["CYCLIC"]):
                    return self._open(self._device(name), int(samples), mask, bool(mode))
                case ["CLOSE", name]:
                    self._buffer(name)[0].close()
                    del self._buffers[self._device(name).name]
                    return b"0\n"
                case ["READBUF" | "WRITEBUF" as verb, name, size]:
                    return self._transfer(name, int(size), verb == "WRITEBUF")
            raise refusal()
        except ConnectionError:
            raise
        except (OSError, ValueError, OverflowError) as error:
            return b"%d\n" % -(getattr(error, "errno", None) or errno.EINVAL)

    def _device(self, name: str) -> IioDevice:
        if name not in self.server.devices:
            raise refusal(errno.ENODEV)
        return self.server.devices[name]

    def _attribute(self, name: str, place: list[str]) -> Attribute:
        device = self._device(name)
        table = {}
        match place:
            case [_]:
                table = device.attributes
            case ["DEBUG", _]:
                table = device.debug_attributes
            case ["INPUT" | "OUTPUT" as way, wanted, _]:
                for channel in device.channels:
                    if (channel.id, channel.output) == (wanted, way == "OUTPUT"):
                        table = channel.attributes
        if not place or place[-1] not in table:
            raise refusal(errno.ENOENT)
        return table[place[-1]]

    def _open(self, device: IioDevice, samples: int, mask: str, cyclic: bool) -> bytes:
        if device.name in self._buffers:
            raise refusal(errno.EBUSY)
        scans = [channel.scan[0] for channel in device.channels if channel.scan]
        enabled = [index for index in sorted(scans) if int(mask, 16) >> index & 1]
        if not (device.open_buffer and enabled and samples > 0):
            raise refusal()
        buffer = device.open_buffer(enabled, samples, cyclic, device.kernel_blocks)
        self._buffers[device.name] = buffer, mask
        return b"0\n"

    def _buffer(self, name: str) -> tuple[Buffer, str]:
        if self._device(name).name not in self._buffers:
            raise refusal(errno.EBADF)
        return self._buffers[self._device(name).name]

    def _transfer(self, name: str, size: int, writing: bool) -> bytes:
        buffer, mask = self._buffer(name)
        takes_data = any(c.scan and c.output for c in self._device(name).channels)
        if writing != takes_data or not 0 < size <= buffer.size_bytes:
            raise refusal()
        if not writing:
            return b"%d\n%s\n%s" % (size, mask.encode(), buffer.transfer(b"")[:size])
        self.wfile.write(b"0\n")
        buffer.transfer(self._receive(size))
        return b"%d\n" % size

    def _receive(self, size: int) -> bytes:
        if len(data := self.rfile.read(size)) < size:
            raise ConnectionResetError
        return data


def _counted(data: bytes) -> bytes:
    return b"%d\n%s\n" % (len(data), data)


@contextmanager
def serving(
    devices: Sequence[IioDevice], description: str, on_open: Callable[[], None] = lambda: None
) -> Iterator[str]:
    """Offer the devices on a free port of loopback, and give the URI.

    `on_open` is called whenever a client opens a context.
    """
    with _Server(devices, description, on_open).running() as address:
        yield f"ip:{address}"
