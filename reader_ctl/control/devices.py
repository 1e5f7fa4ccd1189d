"""The device interfaces. A driver is a `Device` that is also one or more of the three roles.

A rig calls `open`, `prepare`, then `upload` and any number of `select`, `read` and `measure`,
then `mute` and `close`. After a fault it may start over with `open` on the same object.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from threading import Event
from typing import Any, ClassVar, Generic, Literal, TypeVar

from reader_ctl.control.regulation.limits import Limits
from reader_ctl.errors import DeviceError, InputError
from reader_ctl.model.beams import Beams
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.section import Section
from reader_ctl.model.tags import Tag
from reader_ctl.runs.records import Frames, Pilot, Read, Reception

__all__ = [
    "Beams",
    "Clock",
    "Context",
    "Device",
    "DeviceError",
    "Dwell",
    "FrameProbe",
    "Frames",
    "FrontEnd",
    "InputError",
    "Pilot",
    "Read",
    "ReaderTraits",
    "Reception",
    "Section",
    "Singulation",
    "TagReader",
    "UserProbe",
]

SettingsT = TypeVar("SettingsT", bound=Section)


@dataclass(frozen=True)
class Singulation:
    """Which tags take part in Gen2's inventory rounds. None leaves a choice to the rig file.

    Attributes:
        session: Gen2's session, 0 to 3.
        target: The inventoried flag that a Query addresses. `dual` alternates between A and B.
        epc_prefix: Upper-case hex. A Select keeps tags whose EPC starts otherwise silent.
        reset: Before this dwell's rounds, a Select sets the session's flag back to A in every
            tag that hears it. A reader may leave that out where the target is B, as reading a tag
            then does the same.
        quiet_s: The reader should end the dwell early once it has read no tag for this long.
    """

    session: Literal[0, 1, 2, 3] | None = None
    target: Literal["A", "B", "dual"] | None = None
    epc_prefix: str = ""
    reset: bool = False
    quiet_s: float | None = None


@dataclass(frozen=True)
class Context:
    """The experiment that a device is about to take part in.

    Attributes:
        tags: The listed tags; empty if the user gave no list.
        start_s: Where a simulated clock should start, in seconds since 1970.
        max_on_s: The jurisdiction's limit on unbroken transmission, if it has one.
        record_folder: Where a receiver should save its samples, if the user asked for them.
        elapsed_s: How long the run has gone on already, if it is resumed or has reconnected.
        limits: The rig's transmit limits, if it has any.
        conditions: Settings to hold, as `FrontEnd.conditions` gave them for the calibration or
            the sounding in use.
        antennas: The reader's ports that will be used, if the front end is those ports.
        singulation: What the plan asks for. `prepare` refuses what the reader can't do.
        power_is_eirp: The reader's trait, for the front end that sets its power.
    """

    scenario: Scenario
    tags: tuple[Tag, ...] = ()
    seed: int = 0
    start_s: float | None = None
    max_on_s: float | None = None
    record_folder: Path | None = None
    elapsed_s: float = 0.0
    limits: Limits | None = None
    conditions: Mapping[str, float] = field(default_factory=dict)
    antennas: tuple[int, ...] = ()
    singulation: Singulation = Singulation()
    power_is_eirp: bool = False


@dataclass(frozen=True)
class Dwell:
    """One stay on one codeword.

    `number` is unique within a run, and repeats only when a failed dwell is tried again.
    `power_dbm` is what the reader's port must deliver, as agreed through `nearest_power_dbm`.
    `antenna` is the reader's port for this codeword, if the front end is those ports.
    In a `sounding` dwell only the users' receivers matter.
    Where air time is limited, the rig breaks into a dwell that lasts beyond `latest_end_s`.
    `pilot_w` is the power of each element's pilot, as `FrontEnd.pilot_w` gives it.
    `idle_users` are sent nothing in it, as far as `FrontEnd.idle_users` tells.
    `singulation` is the context's, unless an inventory changes it from dwell to dwell.
    For a reader with `ports_at_once`, it may stand for `parts`: dwells to run one after the other.
    """

    number: int
    codeword: int
    duration_s: float
    frequency_hz: float
    power_dbm: float
    antenna: int | None = None
    sounding: bool = False
    latest_end_s: float | None = None
    singulation: Singulation = Singulation()
    parts: tuple["Dwell", ...] = ()
    pilot_w: float = 0.0
    idle_users: tuple[int, ...] = ()


class Clock:
    """Real time. A simulator replaces it with a clock that only counts."""

    def now_s(self) -> float:
        return time.time()

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)


class Device(ABC, Generic[SettingsT]):
    """Anything that a rig file names. Making one touches no hardware.

    Raise `DeviceError` when the device fails, and `InputError` for a request it can never meet.

    Attributes:
        settings_type: The keys of its table in the rig file.
        simulated: True only if nothing can ever radiate. It waives `--transmit` and the limits.
        folder: The rig file's folder, where relative paths in the settings start.
    """

    settings_type: ClassVar[type[Section]] = Section
    simulated: ClassVar[bool] = False
    clock: Clock = Clock()

    def __init__(self, settings: SettingsT, folder: Path) -> None:
        self.settings = settings
        self.folder = folder

    @abstractmethod
    def open(self) -> None:
        """Connect, and mute before all else. Nothing may radiate."""

    def prepare(self, context: Context) -> None:
        """Learn of the experiment, and refuse one that doesn't fit. Nothing may radiate."""

    @abstractmethod
    def mute(self) -> None:
        """Stop radiating. Safe at any time: unopened, closed, or after an interrupted call."""

    @abstractmethod
    def close(self) -> None:
        """Let go of the device and leave it mute. Safe at any time."""

    def self_test(self) -> None:
        """For `doctor`, when open: set and read back what it can. Nothing may radiate."""

    def snapshot(self) -> Mapping[str, Any]:
        """Identity, versions and settings as read from the open device, as JSON values."""
        return {}


class FrontEnd(ABC):
    """Forms the beams.

    Attributes:
        antennas: If it is a reader's own ports, the one for each codeword.
        bandwidth_hz: The 20 dB bandwidth of what it sends, if it makes the signal itself. It
            counts from `prepare` on.
        comm_crest: The peak amplitude of a user's signal over its rms amplitude, likewise.
        steers: It has `steer`.
    """

    antennas: tuple[int, ...] = ()
    bandwidth_hz: float | None = None
    comm_crest: float = 1.0
    steers: bool = False

    @abstractmethod
    def upload(self, beams: Beams, frequency_hz: float) -> Beams:
        """Take a codebook, stay mute, and return the weights that will really be on the air.

        A beam that it can't send comes back as zeros. A board fed by a reader sets `drive_w`.
        """

    @abstractmethod
    def select(self, codeword: int) -> None:
        """Put a codeword on the air. It stays until the next `select`, `stop_frames` or `mute`."""

    def steer(self, codeword: int, beams: Beams) -> Beams:
        """Replace one uploaded codeword, from its next `select` on, and return it as it is made.

        `beams` holds that codeword alone. Whatever is on the air stays there.
        """
        raise NotImplementedError

    def off_by(self, time_s: float) -> None:  # noqa: B027
        """Before a `select`: if it can, stop by itself at this time, whatever the host does."""

    def pilot_w(self, codeword: int) -> float:
        """The power of each element's pilot under this codeword, if it sends pilots."""
        return 0.0

    def idle_users(self, codeword: int) -> tuple[int, ...]:
        """Those whose beam is off under this codeword, so that their probes expect no frames."""
        return ()

    def stop_frames(self) -> int | None:
        """Go off the air until the next `select`, if it sends the users frames.

        Returns how many each user was sent since the last `select`, if it can count them.
        """
        return None

    def send_frames(self, codeword: int, duration_s: float) -> bool:
        """For a sounding, in place of `select`: send it for just this long. False if it can't."""
        return False

    def confirm(self) -> None:  # noqa: B027
        """Called after each dwell: raise if the codeword may not have stayed on the air."""

    def conditions(self) -> Mapping[str, float]:
        """After an upload: the settings that the elements' gains and phases depend on."""
        return {}


@dataclass(frozen=True)
class ReaderTraits:
    """What a prepared reader declares of itself. The run stores it.

    Attributes:
        shortest_dwell_s: Shorter dwells are lengthened to this, and the user is told.
        hops: It hops over the band by itself, as the jurisdiction demands of it.
        channels_hz: Every channel that it may use, if it picks them itself.
        tunable_hz: If it can be tuned only to some channels, those. A dwell takes the nearest.
        remembers: A simulator whose reads depend on earlier dwells. Resuming then replays those.
        records: It honours `Context.record_folder`.
        rests: It keeps to `Context.max_on_s` by itself, however long a dwell lasts.
        switches_antennas: It reads on `Dwell.antenna`.
        singulates: It honours `Dwell.singulation`, or refuses in `prepare` what it can't do.
        phase_rises_with_range: The sign of `Read.phase_deg`. A delay makes a phase fall, and
            Impinj's readers report the opposite.
        ports_at_once: How many `Dwell.parts` it takes.
        power_is_eirp: It forms its own beams, and its power is the EIRP at a beam's peak.
    """

    shortest_dwell_s: float = 0.0
    hops: bool = False
    channels_hz: tuple[float, ...] = ()
    tunable_hz: tuple[float, ...] = ()
    remembers: bool = False
    records: bool = False
    rests: bool = False
    switches_antennas: bool = False
    singulates: bool = False
    phase_rises_with_range: bool = False
    ports_at_once: int = 1
    power_is_eirp: bool = False


class _TraitAttributes:
    """Released drivers declare these traits as attributes, and `TagReader.traits` maps them."""

    shortest_dwell_s: float = 0.0
    hops: bool = False
    channels_hz: tuple[float, ...] = ()
    tunable_hz: tuple[float, ...] = ()
    remembers: bool = False
    records: bool = False
    rests: bool = False
    switches_antennas: bool = False


class TagReader(_TraitAttributes, ABC):
    """Reads tags.

    Attributes:
        sensitivity_dbm: The weakest reply that it could read in the last dwell, if it measures it.
        carrier_on: If it can tell: set while `read` has the carrier on.
        spans_s: When each of the last dwell's `parts` started and ended.
    """

    sensitivity_dbm: float | None = None
    carrier_on: Event | None = None
    spans_s: Sequence[tuple[float, float]] = ()

    def traits(self) -> ReaderTraits:
        """Asked after `prepare`, and before it for `switches_antennas` and `power_is_eirp`."""
        names = _TraitAttributes.__annotations__
        return ReaderTraits(**{name: getattr(self, name) for name in names})

    def check_antennas(self, antennas: Sequence[int]) -> None:
        """When open: refuse ports that it can't read on, or with none given, its own port."""

    def nearest_power_dbm(self, wanted_dbm: float) -> float:
        """The greatest power it can deliver that is not above `wanted_dbm`."""
        return wanted_dbm

    @abstractmethod
    def read(self, dwell: Dwell) -> Sequence[Read]:
        """Interrogate for one dwell, and return once it has stopped."""


class UserProbe(ABC):
    """Measures what the communication users receive."""

    @abstractmethod
    def measure(self, dwell: Dwell) -> Mapping[int, float]:
        """SINR in dB under the codeword on the air, by the user's index in the scenario."""

    def receive(self, dwell: Dwell) -> Mapping[int, Reception]:
        """The amplitudes behind that SINR, for a sounding. Without them it uses `measure`."""
        return {}


class FrameProbe(UserProbe):
    """A probe that receives the users' frames.

    Attributes:
        gives_pilots: `pilots` gives its users' channels in every dwell. It counts from `prepare`.
        listens_throughout: It captures all from `begin` to `end`, and `measure` or `receive` works
            on that capture while the array is off the air. It counts from `prepare`.
        wants_repeat: Its gain was wrong for the last dwell, and is right now. The rig then sends
            that codeword again.
    """

    gives_pilots: bool = False
    listens_throughout: bool = False
    wants_repeat: bool = False

    def begin(self, dwell: Dwell) -> None:
        """Start to capture, as the codeword is about to go on the air."""

    def end(self, dwell: Dwell, frames_sent: int | None) -> None:
        """Stop capturing. `frames_sent` is how many each user was sent since `begin`, if known."""

    def pilots(self, dwell: Dwell) -> Mapping[int, Sequence[Pilot]]:
        """After `measure` or `receive`: each user's channel estimates not yet given, in order."""
        return {}

    def frames(self, dwell: Dwell) -> Mapping[int, Frames]:
        """After `measure`: what came of each user's data frames in this dwell."""
        return {}
