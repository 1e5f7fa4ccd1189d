"""The emulated LLRP reader's model: what it can do, which ROSpecs it takes, and what it reports."""

import itertools
import math
import struct
from dataclasses import dataclass
from random import Random

from reader_ctl.gen2.link import Link
from reader_ctl_drivers.emulators.air import Interrogation, Reply
from reader_ctl_drivers.emulators.llrp.wire import (
    FIELD_ERROR,
    IMPINJ,
    ZEBRA,
    P,
    Parsed,
    Refusal,
    pack,
    string,
)

ATR7000_ANTENNAS = 480
ATR7000_BEAMS = tuple(
    100 * polarisation + beam for polarisation in (1, 2, 3) for beam in range(1, 98)
)
# The share of a tag's successive reads between which an Impinj R420's phase jumps by 180°.
HALF_TURN_SHARE = 0.16
_CENTI_DBM = range(1000, 3001, 25)
# By index: the weakest reply that is reported, and how the table puts it, in dB over −80 dBm.
_SENSITIVITIES = {1: (-math.inf, 0), 2: (-30.0, 50)}
_MODES = {0: Link(6.25e-6, 1.5, 640e3, miller=1, pilot=False), 2: Link()}
_DEFAULT_MODE, _HOP_TABLE, _DUAL_TARGET = 2, 1, 2
_WANTS_ROSPEC, _WANTS_ANTENNA, _WANTS_CHANNEL = 0x8000, 0x1000, 0x0800
_WANTS_RSSI, _WANTS_TIME = 0x0400, 0x0200


@dataclass
class RoSpec:
    """`per_report` is 0 if all reads wait for the end."""

    number: int
    interrogation: Interrogation
    limit_s: float = math.inf
    contents: int = _WANTS_RSSI | _WANTS_TIME
    per_report: int = 1
    phase: bool = False
    fine_rssi: bool = False
    least_rssi_dbm: float = -math.inf
    enabled: bool = False


class ReaderModel:
    """Sold for the FCC band it always hops, and for the European band it never does.

    It is an Impinj, unless it is Zebra's ATR7000.
    """

    def __init__(self, hops: bool, seed: int, ports: int = 2, atr7000: bool = False) -> None:
        self.hops, self.vendor = hops, ZEBRA if atr7000 else IMPINJ
        self.antennas = range(1, 1 + (ATR7000_ANTENNAS if atr7000 else ports))
        self._rng = Random(f"half turns {seed}")
        self._turned: set[bytes] = set()
        self.sensitivity = 1  # For a ROSpec that names none.
        self.channels_khz = [865_700, 866_300, 866_900, 867_500]
        if hops:
            self.channels_khz = Random(seed).sample(range(902_750, 927_251, 500), 50)
        self.hop_sequence = itertools.cycle(self.channels_khz)

    def capabilities(self) -> bytes:
        general = string("emulated")
        for index, (_, over_db) in _SENSITIVITIES.items():
            general += pack(P.SENSITIVITY_ENTRY, "HH", index, over_db)
        general += pack(P.GPIO_CAPABILITIES, "HH", 0, 0)
        general += b"".join(pack(P.ANTENNA_PROTOCOLS, "HHB", port, 1, 1) for port in self.antennas)
        channels = b"".join(khz.to_bytes(4) for khz in self.channels_khz)
        if self.hops:
            table = pack(P.HOP_TABLE, "BxH", _HOP_TABLE, len(self.channels_khz), then=channels)
        else:
            table = pack(P.FIXED_FREQUENCY_TABLE, "H", len(self.channels_khz), then=channels)
        band = b"".join(pack(P.POWER_ENTRY, "Hh", *entry) for entry in enumerate(_CENTI_DBM, 1))
        band += pack(P.FREQUENCY_INFORMATION, "B", self.hops << 7, then=table)
        band += pack(P.MODE_TABLE, then=b"".join(map(_mode_entry, _MODES)))
        region = (840, 1) if self.hops else (0, 2)
        return (
            pack(
                P.GENERAL_CAPABILITIES,
                "HHII",
                len(self.antennas),
                0x4000,
                self.vendor,
                0,
                then=general,
            )
            + pack(P.LLRP_CAPABILITIES, "BBHIIIII", 0, 1, 0, 1, 1, 1, 0, 0)
            + pack(
                P.REGULATORY_CAPABILITIES, "HH", *region, then=pack(P.BAND_CAPABILITIES, then=band)
            )
        )

    def rospec(self, parsed: Parsed) -> RoSpec:
        def fields(kind: P, *default: int) -> tuple[int, ...]:
            if len(parsed.get(kind, [default] if default else [])) != 1:
                raise Refusal(f"expected one {kind.name}")
            return parsed.get(kind, [default])[0]

        def require(holds: bool, what: str) -> None:
            if not holds:
                raise Refusal(f"invalid {what}", FIELD_ERROR)

        number, _, state = fields(P.ROSPEC)
        require(number != 0 and state == 0, "ROSpecID or CurrentState")
        require(fields(P.START_TRIGGER)[0] == 0, "ROSpecStartTriggerType")
        require(fields(P.AISPEC_STOP_TRIGGER)[0] == 0, "AISpecStopTriggerType")
        require(fields(P.INVENTORY_SPEC)[1] == 1, "ProtocolID")
        stop, limit_ms = fields(P.STOP_TRIGGER)
        require(stop in (0, 1), "ROSpecStopTriggerType")
        count, antenna = fields(P.AISPEC)
        require(count == 1 and antenna <= len(self.antennas), "AntennaIDs")
        table, channel, power = fields(P.TRANSMITTER, _HOP_TABLE, 1, len(_CENTI_DBM))
        require(1 <= power <= len(_CENTI_DBM), "TransmitPower")
        if self.hops:
            require(table == _HOP_TABLE, "HopTableID")
        else:
            require(1 <= channel <= len(self.channels_khz), "ChannelIndex")
        (sensitivity,) = fields(P.RECEIVER, self.sensitivity)
        require(sensitivity in _SENSITIVITIES, "ReceiverSensitivity")
        mode, _ = fields(P.RF_CONTROL, _DEFAULT_MODE, 0)
        require(mode in _MODES, "ModeIndex")
        session, population, _ = fields(P.SINGULATION, 1 << 6, 32, 0)
        trigger, per_report = fields(P.REPORT_SPEC, 2, 1)
        require(trigger in (1, 2), "ROReportTrigger")
        interrogation = Interrogation(
            _CENTI_DBM[power - 1] / 100,
            self.hop_sequence if self.hops else itertools.repeat(self.channels_khz[channel - 1]),
            session >> 6,
            fields(P.SEARCH_MODE, 0)[0] == _DUAL_TARGET or session >> 6 == 0,
            min(max(population - 1, 0).bit_length(), 15),
            _MODES[mode],
            antenna or 1,
        )
        return RoSpec(
            number,
            interrogation,
            limit_ms / 1e3 if stop else math.inf,
            fields(P.CONTENT_SELECTOR, RoSpec.contents)[0],
            per_report,
            bool(fields(P.ENABLE_PHASE, 0)[0]),
            bool(fields(P.ENABLE_FINE_RSSI, 0)[0]),
            _SENSITIVITIES[sensitivity][0],
        )

    def tag_report(
        self, spec: RoSpec, reply: Reply, micros: int, with_id: bool, antenna: int
    ) -> bytes:
        body = b"\x8d" + reply.epc
        if len(reply.epc) != 12:
            body = pack(P.EPC_DATA, "H", 8 * len(reply.epc), then=reply.epc)
        rssi_dbm = min(max(reply.rssi_dbm, -128), 127)
        for wanted, number, layout, value in (
            (_WANTS_ROSPEC * with_id, 9, "I", spec.number),
            (_WANTS_ANTENNA, 1, "H", antenna),
            (_WANTS_RSSI, 6, "b", round(rssi_dbm)),
            (_WANTS_CHANNEL, 7, "H", self.channels_khz.index(reply.channel_khz) + 1),
            (_WANTS_TIME, 2, "Q", micros),
        ):
            if spec.contents & wanted:
                body += struct.pack(">B" + layout, 0x80 | number, value)
        if spec.phase:
            body += pack(P.PHASE, "H", round(self._phase_deg(reply) / 360 * 4096) % 4096)
        if spec.fine_rssi:
            body += pack(P.FINE_RSSI, "h", round(100 * rssi_dbm))
        return pack(P.TAG_REPORT, then=body)

    def _phase_deg(self, reply: Reply) -> float:
        """As an Impinj reports it: rising with distance, and known only up to half a turn."""
        if self._rng.random() < HALF_TURN_SHARE:
            self._turned ^= {reply.epc}
        return 180 * (reply.epc in self._turned) - reply.phase_deg


def _mode_entry(mode: int) -> bytes:
    link = _MODES[mode]
    tari_ns, rate_bps = round(link.tari_s * 1e9), round(link.blf_hz / link.miller)
    shape = (0x80, link.miller.bit_length() - 1, 0, 0, rate_bps, round(1e3 * link.data1_taris))
    return pack(P.MODE_ENTRY, "IBBBBIIIII", mode, *shape, tari_ns, tari_ns, 0)
