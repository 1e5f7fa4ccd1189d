"""A whole rig, as the sweep loop sees it, whether its devices are here or on another host."""

from typing import Any, Protocol

from reader_ctl.control.devices import Context, Singulation
from reader_ctl.control.regulation.channels import presumed_channels_mhz, signal_width_hz
from reader_ctl.control.regulation.limits import Limits
from reader_ctl.errors import InputError
from reader_ctl.model.beams import Beams
from reader_ctl.model.scenario import AntennaArray, Scenario
from reader_ctl.model.section import Section
from reader_ctl.runs.records import DwellLog, Origin

MAX_DWELL_S = 60.0


class RigInfo(Section):
    """What a prepared rig says of itself. `now_s` is the time on its clock."""

    origin: Origin
    now_s: float
    limits: Limits | None = None
    shortest_dwell_s: float = 0
    hops: bool = False
    remembers: bool = False
    devices: dict[str, Any] = {}  # noqa: RUF012
    channels_hz: tuple[float, ...] = ()
    tunable_hz: tuple[float, ...] = ()
    bandwidth_hz: float | None = None
    antennas: tuple[int, ...] = ()
    has_probe: bool = False
    separate_comm: bool = False
    comm_crest: float = 1.0
    steers: bool = False
    gives_pilots: bool = False
    singulates: bool = False
    ports_at_once: int = 1
    phase_rises_with_range: bool | None = None

    @property
    def time_is_limited(self) -> bool:
        """The jurisdiction demands rests, or hopping that the reader doesn't do by itself."""
        return bool(self.limits and (self.limits.rest or (self.limits.hopping and not self.hops)))

    @property
    def picks_channels(self) -> bool:
        return self.hops or bool(self.channels_hz)

    @property
    def width_hz(self) -> float:
        """The 20 dB bandwidth that the limits are checked with."""
        assert self.limits
        # Beside a reader, a radio for the users measures only its own part of the signal.
        unmeasured_hz = signal_width_hz(self.limits, None) if self.separate_comm else 0
        return max(signal_width_hz(self.limits, self.bandwidth_hz), unmeasured_hz)

    def tuned_mhz(self, frequency_mhz: float) -> float:
        """Where the carrier really is when this frequency is asked for."""
        wanted_hz = frequency_mhz * 1e6
        if not self.tunable_hz:
            return frequency_mhz
        return min(self.tunable_hz, key=lambda hz: abs(hz - wanted_hz)) / 1e6

    def arrays_on_air(self, scenario: Scenario) -> list[AntennaArray]:
        """The scenario's array, at its own frequency and at each that the reader may pick."""
        channels_mhz = tuple(hz / 1e6 for hz in self.channels_hz)
        if self.limits and self.hops and not channels_mhz:
            channels_mhz = presumed_channels_mhz(self.limits, scenario.array.frequency_mhz)
        if self.tunable_hz:
            channels_mhz += (self.tuned_mhz(scenario.array.frequency_mhz),)
        # Not `at_frequency`: a scenario's room may be known at one frequency only.
        array = scenario.array
        per_mhz = array.spacing_wavelengths / array.frequency_mhz
        tuned = ({"frequency_mhz": f, "spacing_wavelengths": per_mhz * f} for f in channels_mhz)
        return [array, *(array.model_copy(update=keys) for keys in tuned)]


class Rig(Protocol):
    """`mute` and `close` are safe at any time, and `open` may follow `close`."""

    @property
    def origin(self) -> Origin: ...

    def open(self) -> None: ...

    def snapshot(self) -> dict[str, Any]:
        """Each open device's settings and identity, by its name in the rig file."""

    def prepare(self, context: Context) -> RigInfo: ...

    def upload(self, beams: Beams, frequency_hz: float) -> Beams:
        """Returns the weights that will really be on the air."""

    def steer(self, codeword: int, beams: Beams) -> Beams:
        """If `RigInfo.steers`: replace one codeword without muting, and return it as it is made."""

    def conditions(self) -> dict[str, float]:
        """After an upload: the settings that a calibration or a sounding depends on."""

    def dwell(
        self,
        number: int,
        codeword: int,
        duration_s: float,
        sounding: bool = False,
        singulation: Singulation | None = None,
        *,
        following: int = 0,
        wait_s: float = 0.0,
    ) -> DwellLog:
        """Without `singulation`, the context's holds. First it stays mute for `wait_s`.

        `following` promises so many more like it, on the next numbers and codewords. A reader may
        then run them at once.
        """

    def mute(self) -> None: ...

    def close(self) -> None: ...


def require_permission(origin: Origin, transmit: bool, whose: str = "") -> None:
    if origin != "simulated" and not transmit:
        raise InputError(
            "this rig radiates. Check the antennas, the region and who is in the room, "
            f"then add --transmit{whose}"
        )
