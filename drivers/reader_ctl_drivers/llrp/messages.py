"""The contents of LLRP messages, between our values and sllurp's fields."""

from dataclasses import dataclass
from typing import NamedTuple

from reader_ctl_drivers.llrp.connection import Fields, text

IMPINJ, ZEBRA = 25882, 161
# An ATR7000 advertises 480 antennas, and only these are beams.
ATR7000_BEAMS = (range(101, 198), range(201, 298), range(301, 398))
_GEN2 = 1
_DUAL_TARGET = 2


@dataclass(frozen=True)
class Capabilities:
    """`hop_table` is None for a reader with fixed channels. Channels count from 1."""

    manufacturer: int
    model: int
    firmware: str
    antennas: int
    power_indices: dict[float, int]
    channels_khz: tuple[int, ...]
    hop_table: int | None
    modes: tuple[int, ...]

    @property
    def is_atr7000(self) -> bool:
        return (self.manufacturer, self.antennas) == (ZEBRA, 480)


def capabilities(fields: Fields) -> Capabilities:
    """Raises LookupError for a part that the reader left out."""
    general = fields["GeneralDeviceCapabilities"]
    band = fields["RegulatoryCapabilities"]["UHFBandCapabilities"]
    frequencies = band["FrequencyInformation"]
    hopping = frequencies["Hopping"]
    table = frequencies["FrequencyHopTable"][0] if hopping else frequencies["FixedFrequencyTable"]
    modes = band.get("UHFC1G2RFModeTable", {}).get("UHFC1G2RFModeTableEntry", ())
    found = Capabilities(
        general["DeviceManufacturerName"],
        general["ModelName"],
        text(general["ReaderFirmwareVersion"]),
        general["MaxNumberOfAntennaSupported"],
        {e["TransmitPowerValue"] / 100: e["Index"] for e in band["TransmitPowerLevelTableEntry"]},
        tuple(table["Frequency"]),
        table["HopTableId"] if hopping else None,
        tuple(mode["ModeIdentifier"] for mode in modes),
    )
    if not (found.power_indices and found.channels_khz):
        raise LookupError("its channels" if found.power_indices else "its power levels")
    return found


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
    fine, turn = tag.get("ImpinjPeakRSSI"), tag.get("ImpinjRFPhaseAngle")
    return Sighting(
        tag["EPC"].decode().upper(),
        tag.get("ROSpecID") or None,
        None if micros is None else micros / 1e6,
        tag.get("PeakRSSI") if fine is None else fine / 100,
        None if turn is None else turn * 360 / 4096,
        tag.get("ChannelIndex"),
        tag.get("AntennaID") or None,
    )


def event_time_s(event: Fields) -> float | None:
    stamp = event.get("UTCTimestamp") or event.get("Uptime")
    return stamp["Microseconds"] / 1e6 if stamp else None


def configuration(keepalive_s: float) -> Fields:
    events = ("ROSpecEvent", "ReaderExceptionEvent", "AntennaEvent")
    return {
        "ReaderEventNotificationSpec": {"EventNotificationState": dict.fromkeys(events, True)},
        "KeepaliveSpec": {"KeepaliveTriggerType": 1, "TimeInterval": round(keepalive_s * 1e3)},
    }


@dataclass(frozen=True)
class Inventory:
    """What all dwells of a run have in common."""

    session: int
    mode: int | None
    population: int
    hop_table: int | None
    impinj: bool

    def rospec(
        self, number: int, port: int, power_index: int, channel: int, limit_s: float | None
    ) -> Fields:
        """It starts when told to, reports each read at once, and ends by `limit_s` at latest."""
        command: Fields = {
            "TagInventoryStateAware": False,
            "C1G2SingulationControl": {
                "Session": self.session,
                "TagPopulation": self.population,
                "TagTransitTime": 0,
            },
        }
        contents = ("ROSpecID", "AntennaID", "ChannelIndex", "PeakRSSI", "FirstSeenTimestamp")
        reports: Fields = {
            "ROReportTrigger": "Upon_N_Tags_Or_End_Of_ROSpec",
            "N": 1,
            "TagReportContentSelector": {f"Enable{content}": True for content in contents},
        }
        if self.mode is not None:
            command["C1G2RFControl"] = {"ModeIndex": self.mode, "Tari": 0}
        if self.impinj:
            command["ImpinjInventorySearchMode"] = {"InventorySearchMode": _DUAL_TARGET}
            reports["ImpinjTagReportContentSelector"] = {
                "ImpinjEnableRFPhaseAngle": {"RFPhaseAngleMode": 1},
                "ImpinjEnablePeakRSSI": {"PeakRSSIMode": 1},
            }
        antenna = {
            "AntennaID": port,
            "RFTransmitter": {
                "HopTableId": self.hop_table or 0,
                "ChannelIndex": channel,
                "TransmitPower": power_index,
            },
            "C1G2InventoryCommand": [command],
        }
        protocol = {
            "InventoryParameterSpecID": 1,
            "ProtocolID": _GEN2,
            "AntennaConfiguration": [antenna],
        }
        return {
            "ROSpecID": number,
            "Priority": 0,
            "CurrentState": "Disabled",
            "ROBoundarySpec": {
                "ROSpecStartTrigger": {"ROSpecStartTriggerType": "Null"},
                "ROSpecStopTrigger": {
                    "ROSpecStopTriggerType": "Duration" if limit_s else "Null",
                    "DurationTriggerValue": round((limit_s or 0) * 1e3),
                },
            },
            "AISpec": [
                {
                    "AntennaID": [port],
                    "AISpecStopTrigger": {"AISpecStopTriggerType": "Null"},
                    "InventoryParameterSpec": [protocol],
                }
            ],
            "ROReportSpec": reports,
        }
