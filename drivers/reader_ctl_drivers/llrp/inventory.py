"""What a ROSpec asks of a reader, in sllurp's fields."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from reader_ctl.control.devices import Singulation
from reader_ctl_drivers.llrp.connection import Fields
from reader_ctl_drivers.llrp.messages import ZEBRA

_GEN2 = 1
_EPC_BANK = 1
_EPC_START_BIT = 32
_IMPINJ_SEARCH_MODES = {"A": 1, "dual": 2, "B": 5}
_SELECTED_FLAG = 0
_ASSERT_OR_DEASSERT = 0
"""The filter's action: matching tags assert SL, and the others deassert it."""
# Zebra's MotoTagReportContentSelector, with its fourth flag, EnablePhase.
_ZEBRA_PHASE = {"VendorID": ZEBRA, "Subtype": 708, "Payload": bytes.fromhex("10000000")}
_REPORTED = ("ROSpecID", "AntennaID", "ChannelIndex", "PeakRSSI", "FirstSeenTimestamp")


class AiSpec(NamedTuple):
    """A stay on one port. Without `duration_s` it lasts until the ROSpec is stopped."""

    port: int
    power_index: int
    channel: int
    duration_s: float | None = None


@dataclass(frozen=True)
class Inventory:
    """What all ROSpecs of a run have in common.

    Attributes:
        session: For a singulation that names none.
        impinj: Impinj's extensions are on. They choose the target, and report the phase.
        state_aware: The reader takes a target in LLRP's own way.
        zebra_phase: It takes Zebra's request for the phase.
    """

    session: int
    mode: int | None
    population: int
    hop_table: int | None
    impinj: bool
    state_aware: bool = False
    zebra_phase: bool = False

    def session_of(self, singulation: Singulation) -> int:
        return self.session if singulation.session is None else singulation.session

    def can_do(self, singulation: Singulation) -> bool:
        """Session 0 forgets a flag whenever the carrier drops, which serves as a dual target."""
        if self.impinj or singulation.target is None:
            return True
        if singulation.target == "dual":
            return self.session_of(singulation) == 0
        return self.state_aware

    def rospec(
        self, number: int, stays: Sequence[AiSpec], singulation: Singulation, limit_s: float | None
    ) -> Fields:
        """It starts when told to, reports each read at once, and ends by `limit_s` at latest."""
        command = self._command(singulation)
        return {
            "ROSpecID": number,
            "Priority": 0,
            "CurrentState": "Disabled",
            "ROBoundarySpec": {
                "ROSpecStartTrigger": {"ROSpecStartTriggerType": "Null"},
                "ROSpecStopTrigger": _stop_trigger("ROSpec", limit_s),
            },
            "AISpec": [self._aispec(stay, command) for stay in stays],
            "ROReportSpec": self._reports(),
        }

    def _command(self, singulation: Singulation) -> Fields:
        control: Fields = {
            "Session": self.session_of(singulation),
            "TagPopulation": self.population,
            "TagTransitTime": 0,
        }
        is_aware = singulation.target in ("A", "B") and not self.impinj
        command: Fields = {"TagInventoryStateAware": is_aware, "C1G2SingulationControl": control}
        mask = {"MB": _EPC_BANK, "Pointer": _EPC_START_BIT, "TagMask": singulation.epc_prefix}
        select: Fields = {"C1G2TagInventoryMask": mask}
        if is_aware:  # LLRP 1.0.1 then queries by SL, so even an empty prefix is selected.
            action = {"Target": _SELECTED_FLAG, "Action": _ASSERT_OR_DEASSERT}
            command["C1G2Filter"] = [select | {"C1G2TagInventoryStateAwareFilterAction": action}]
            control["C1G2TagInventoryStateAwareSingulationAction"] = {"I": singulation.target}
        elif singulation.epc_prefix:
            action = {"Action": _ASSERT_OR_DEASSERT}
            command["C1G2Filter"] = [select | {"C1G2TagInventoryStateUnawareFilterAction": action}]
        if self.mode is not None:
            command["C1G2RFControl"] = {"ModeIndex": self.mode, "Tari": 0}
        if self.impinj:
            search_mode = _IMPINJ_SEARCH_MODES[singulation.target or "dual"]
            command["ImpinjInventorySearchMode"] = {"InventorySearchMode": search_mode}
        return command

    def _aispec(self, stay: AiSpec, command: Fields) -> Fields:
        antenna = {
            "AntennaID": stay.port,
            "RFTransmitter": {
                "HopTableId": self.hop_table or 0,
                "ChannelIndex": stay.channel,
                "TransmitPower": stay.power_index,
            },
            "C1G2InventoryCommand": [command],
        }
        protocol = {
            "InventoryParameterSpecID": 1,
            "ProtocolID": _GEN2,
            "AntennaConfiguration": [antenna],
        }
        return {
            "AntennaID": [stay.port],
            "AISpecStopTrigger": _stop_trigger("AISpec", stay.duration_s),
            "InventoryParameterSpec": [protocol],
        }

    def _reports(self) -> Fields:
        reports: Fields = {
            "ROReportTrigger": "Upon_N_Tags_Or_End_Of_ROSpec",
            "N": 1,
            "TagReportContentSelector": {f"Enable{content}": True for content in _REPORTED},
        }
        if self.impinj:
            reports["ImpinjTagReportContentSelector"] = {
                "ImpinjEnableRFPhaseAngle": {"RFPhaseAngleMode": 1},
                "ImpinjEnablePeakRSSI": {"PeakRSSIMode": 1},
            }
        if self.zebra_phase:
            reports["CustomParameter"] = [_ZEBRA_PHASE]
        return reports


def _stop_trigger(spec: str, after_s: float | None) -> Fields:
    return {
        f"{spec}StopTriggerType": "Duration" if after_s else "Null",
        "DurationTriggerValue": max(round(1e3 * after_s), 1) if after_s else 0,
    }
