"""The rig file, and the devices that it names."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import Field

from reader_ctl.control.devices import Device, FrontEnd, TagReader, UserProbe
from reader_ctl.control.regulation.limits import Limits, StatedLimits, resolve_limits
from reader_ctl.control.rig.discovery import load_plugin
from reader_ctl.errors import InputError
from reader_ctl.files.documents import read_toml, validate
from reader_ctl.model.scenario import MAX_USERS
from reader_ctl.model.section import Section
from reader_ctl.runs.records import Origin

Table = dict[str, Any]


class RigFile(Section):
    """`emulated` only labels the results; no driver sees it."""

    emulated: bool = False
    limits: StatedLimits | None = None
    front_end: Table | None = None
    reader: Table | None = None
    comm: Table | None = None
    probes: tuple[Table, ...] = Field((), max_length=MAX_USERS)
    remote: Table | None = None


@dataclass(frozen=True)
class Parts:
    """A rig's devices by their table's name, and by role. One device may have several roles."""

    devices: dict[str, Device[Any]]
    front_end: FrontEnd
    reader: TagReader
    comm: FrontEnd | None
    probes: tuple[UserProbe, ...]
    limits: Limits | None
    origin: Origin

    @property
    def separate_reader(self) -> bool:
        """The reader is a device of its own, whose carrier is on only while it reads."""
        return id(self.reader) != id(self.front_end)


def read_rig_file(rig: str | Path) -> RigFile:
    if str(rig).lower() == "sim":
        return RigFile(front_end={"driver": "sim"})
    return validate(RigFile, read_toml(Path(rig)), rig)


def assemble(file: RigFile, source: str | Path) -> Parts:
    """Make the devices, without touching any."""
    devices: dict[str, Device[Any]] = {}

    def make(name: str, table: Table, role: type) -> Any:
        settings = dict(table)
        driver = settings.pop("driver", None)
        if not isinstance(driver, str):
            raise InputError(f"{source}: {name}.driver: missing")
        try:
            kind = load_plugin("driver", driver)
        except InputError as error:
            raise InputError(f"{source}: {name}.driver: {error}") from error
        if not (issubclass(kind, Device) and issubclass(kind, role)):
            raise InputError(f"{source}: {name}.driver: {driver} is not a {role.__name__}")
        checked = validate(kind.settings_type, settings, source, name)
        devices[name] = kind(checked, Path(source).parent)
        return devices[name]

    if file.front_end is None:
        raise InputError(f"{source}: front_end: missing")
    front_end = make("front_end", file.front_end, FrontEnd)
    reader = front_end if file.reader is None else make("reader", file.reader, TagReader)
    if not isinstance(reader, TagReader):
        raise InputError(f"{source}: reader: missing, and this front end reads no tags")
    comm = None if file.comm is None else make("comm", file.comm, FrontEnd)
    probes = [make(f"probes[{i}]", table, UserProbe) for i, table in enumerate(file.probes)]
    if not probes and isinstance(front_end, UserProbe):
        probes.append(front_end)

    origin: Origin = "emulated" if file.emulated else "hardware"
    if all(device.simulated for device in devices.values()):
        origin = "simulated"
    elif any(device.simulated for device in devices.values()):
        raise InputError(f"{source}: a simulated device cannot share a rig with real ones")
    elif file.limits is None:
        raise InputError(
            f"{source}: limits: missing. A rig that can radiate must name its region, as in "
            '[limits] region = "etsi-866"'
        )
    limits = resolve_limits(file.limits, source) if file.limits else None
    return Parts(devices, front_end, reader, comm, tuple(probes), limits, origin)
