"""The contents of LLRP messages, between our values and sllurp's fields."""

from dataclasses import dataclass
from typing import NamedTuple

from reader_ctl_drivers.llrp.connection import Fields, text

IMPINJ, ZEBRA = 25882, 161
# An ATR7000 advertises 480 antennas, and only these are beams.
ATR7000_BEAMS = (range(101, 198), range(201, 298), range(301, 398))
_ZEBRA_PHASE = 709
_UNDECODED = "SllurpDecodeError"
_FIRST_AUTOSET_MODE = 1000
_GEN2X_FIXED_MODES = range(4000, 5000)
_DENSE_READER_MASK = 3
_UNLIMITED = 1 << 16
_ENCODINGS = ("FM0", "Miller-2", "Miller-4", "Miller-8")


class Mode(NamedTuple):
    """An entry of the reader's table of RF modes. An autoset's figures mean nothing."""

    number: int
    encoding: str
    tari_us: float
    is_dense: bool
    is_autoset: bool

    def __str__(self) -> str:
        if self.is_autoset:
            return f"{self.number} (autoset)"
        return f"{self.number} ({self.encoding}, Tari {self.tari_us:g} µs)"


@dataclass(frozen=True)
class Capabilities:
    """Channels count from 1.

    Attributes:
        hop_table: None for a reader with fixed channels.
        aispecs: How many a ROSpec may hold.
        state_aware: It can be told the target in LLRP's own way.
    """

    manufacturer: int
    model: int
    firmware: str
    antennas: int
    power_indices: dict[float, int]
    channels_khz: tuple[int, ...]
    hop_table: int | None
    modes: dict[int, Mode]
    aispecs: int
    state_aware: bool

    @property
    def is_atr7000(self) -> bool:
        return (self.manufacturer, self.antennas) == (ZEBRA, 480)

    @property
    def steady_mode(self) -> int | None:
        """A fixed mode like those that an autoset picks from: dense-reader Miller-4, if any."""
        fixed = [m for m in self.modes.values() if m.number < _FIRST_AUTOSET_MODE]
        ranked = sorted(fixed, key=lambda mode: (not mode.is_dense, mode.encoding != "Miller-4"))
        return ranked[0].number if ranked else None


def capabilities(fields: Fields) -> Capabilities:
    """Raises LookupError for a part that the reader left out."""
    general = fields["GeneralDeviceCapabilities"]
    band = fields["RegulatoryCapabilities"]["UHFBandCapabilities"]
    frequencies = band["FrequencyInformation"]
    hopping = frequencies["Hopping"]
    table = frequencies["FrequencyHopTable"][0] if hopping else frequencies["FixedFrequencyTable"]
    modes = band.get("UHFC1G2RFModeTable", {}).get("UHFC1G2RFModeTableEntry", ())
    manufacturer = general["DeviceManufacturerName"]
    llrp = fields.get("LLRPCapabilities", {})
    found = Capabilities(
        manufacturer,
        general["ModelName"],
        text(general["ReaderFirmwareVersion"]),
        general["MaxNumberOfAntennaSupported"],
        {e["TransmitPowerValue"] / 100: e["Index"] for e in band["TransmitPowerLevelTableEntry"]},
        tuple(table["Frequency"]),
        table["HopTableId"] if hopping else None,
        {entry["ModeIdentifier"]: _mode(entry, manufacturer) for entry in modes},
        llrp.get("MaxNumSpecsPerROSpec", 1) or _UNLIMITED,
        llrp.get("CanDoTagInventoryStateAwareSingulation", False),
    )
    if not (found.power_indices and found.channels_khz):
        raise LookupError("its channels" if found.power_indices else "its power levels")
    return found


def _mode(entry: Fields, manufacturer: int) -> Mode:
    number = entry["ModeIdentifier"]
    is_autoset = number >= _FIRST_AUTOSET_MODE and number not in _GEN2X_FIXED_MODES
    return Mode(
        number,
        _ENCODINGS[entry["Mod"] % len(_ENCODINGS)],
        entry["MinTari"] / 1e3,
        is_dense=entry["M"] == _DENSE_READER_MASK,
        is_autoset=is_autoset and manufacturer == IMPINJ,
    )


def configured_mode(configuration: Fields) -> int | None:
    """The RF mode that the reader uses where a ROSpec names none."""
    for antenna in configuration.get("AntennaConfiguration", ()):
        for command in antenna.get("C1G2InventoryCommand", ()):
            if control := command.get("C1G2RFControl"):
                return int(control["ModeIndex"])
    return None


def unconnected_ports(configuration: Fields) -> list[int]:
    ports = configuration.get("AntennaProperties", ())
    return [port["AntennaID"] for port in ports if not port.get("AntennaConnected", True)]


class Sighting(NamedTuple):
    """A tag report. `reader_s` is on the reader's own clock."""

    epc: str
    rospec: int | None
    reader_s: float | None
    rssi_dbm: float | None
    phase_deg: float | None
    channel: int | None
    antenna: int | None


def sightings(report: Fields) -> list[Sighting]:
    return [_sighting(tag) for tag in report["TagReportData"]]


def _sighting(tag: Fields) -> Sighting:
    micros = tag.get("FirstSeenTimestampUTC", tag.get("FirstSeenTimestampUptime"))
    fine = tag.get("ImpinjPeakRSSI")
    return Sighting(
        tag["EPC"].decode().upper(),
        tag.get("ROSpecID") or None,
        None if micros is None else micros / 1e6,
        tag.get("PeakRSSI") if fine is None else fine / 100,
        _phase_deg(tag),
        tag.get("ChannelIndex"),
        tag.get("AntennaID") or None,
    )


def _phase_deg(tag: Fields) -> float | None:
    """Impinj divides a turn by 4096. Zebra has 65536 steps, in a parameter unknown to sllurp."""
    if (steps := tag.get("ImpinjRFPhaseAngle")) is not None:
        return float(steps * 360 / 4096)
    for unknown in tag.get(_UNDECODED, ()):
        is_phase = (unknown.get("VendorID"), unknown.get("Subtype")) == (ZEBRA, _ZEBRA_PHASE)
        if is_phase and len(unknown["Data"]) >= 2:
            return int.from_bytes(unknown["Data"][:2]) * 360 / 65536
    return None


def event_time_s(event: Fields) -> float | None:
    stamp = event.get("UTCTimestamp") or event.get("Uptime")
    return stamp["Microseconds"] / 1e6 if stamp else None


def configuration(keepalive_s: float) -> Fields:
    events = ("ROSpecEvent", "ReaderExceptionEvent", "AntennaEvent")
    return {
        "ReaderEventNotificationSpec": {"EventNotificationState": dict.fromkeys(events, True)},
        "KeepaliveSpec": {"KeepaliveTriggerType": 1, "TimeInterval": round(keepalive_s * 1e3)},
    }
