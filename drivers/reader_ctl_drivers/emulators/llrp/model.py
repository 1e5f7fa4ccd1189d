"""The emulated LLRP reader's model: what it can do, which ROSpecs it takes, and what it reports."""

import itertools
import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from random import Random
from typing import Any, NamedTuple

from reader_ctl.gen2.inventory import Target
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
MAKES = ("atr7000", "zebra", "plain-llrp")
"""Beside Impinj. The last has no extensions, and can't be told a target."""
_CENTI_DBM = range(1000, 3001, 25)
_ATR7000_CENTI_DBM = range(1600, 3601, 25)
# By index: the weakest reply that is reported, and how the table puts it, in dB over −80 dBm.
_SENSITIVITIES = {1: (-math.inf, 0), 2: (-30.0, 50)}
_DENSE_MODE = 2
_AUTOSET_MODE = 1002
_AUTOSET_PERIOD_S = 0.1
_MODES = {
    0: Link(6.25e-6, 1.5, 640e3, miller=1, pilot=False),
    _DENSE_MODE: Link(),
    _AUTOSET_MODE: Link(),
}
_HOP_TABLE = 1
_MAX_AISPECS = 32
_SEARCH_MODES: dict[int, Target] = {1: "A", 2: "dual", 5: "B"}
_EPC_BANK, _EPC_START_BIT = 1, 32
_ZEBRA_WANTS_PHASE = 0x10000000
_WANTS_ROSPEC, _WANTS_ANTENNA, _WANTS_CHANNEL = 0x8000, 0x1000, 0x0800
_WANTS_RSSI, _WANTS_TIME = 0x0400, 0x0200


class AiSpec(NamedTuple):
    interrogation: Interrogation
    duration_s: float = math.inf
    least_rssi_dbm: float = -math.inf


@dataclass
class RoSpec:
    """`per_report` is 0 if all reads wait for the end."""

    number: int
    aispecs: tuple[AiSpec, ...]
    limit_s: float = math.inf
    contents: int = _WANTS_RSSI | _WANTS_TIME
    per_report: int = 1
    phase: bool = False
    fine_rssi: bool = False
    enabled: bool = False


class ReaderModel:
    """Sold for the FCC band it always hops, and for the European band it never does."""

    def __init__(self, hops: bool, seed: int, ports: int = 2, make: str = "impinj") -> None:
        self.hops = hops
        self.is_atr7000 = make == "atr7000"
        self.vendor = {"impinj": IMPINJ, "plain-llrp": 0}.get(make, ZEBRA)
        self.antennas = range(1, 1 + (ATR7000_ANTENNAS if self.is_atr7000 else ports))
        self._centi_dbm = _ATR7000_CENTI_DBM if self.is_atr7000 else _CENTI_DBM
        self._modes = [mode for mode in _MODES if mode != _AUTOSET_MODE or self.vendor == IMPINJ]
        self._factory_mode = self._modes[-1]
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
        levels = enumerate(self._centi_dbm, 1)
        band = b"".join(pack(P.POWER_ENTRY, "Hh", *level) for level in levels)
        band += pack(P.FREQUENCY_INFORMATION, "B", self.hops << 7, then=table)
        band += pack(P.MODE_TABLE, then=b"".join(map(_mode_entry, self._modes)))
        region = (840, 1) if self.hops else (0, 2)
        state_aware = 0x10 if self.vendor == ZEBRA else 0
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
            + pack(P.LLRP_CAPABILITIES, "BBHIIIII", state_aware, 1, 0, 1, _MAX_AISPECS, 1, 0, 0)
            + pack(
                P.REGULATORY_CAPABILITIES, "HH", *region, then=pack(P.BAND_CAPABILITIES, then=band)
            )
        )

    def configuration(self) -> bytes:
        """What holds where a ROSpec says nothing."""
        mode = pack(P.RF_CONTROL, "HH", self._factory_mode, 0)
        command = pack(P.INVENTORY_COMMAND, "B", 0, then=mode)
        return pack(P.ANTENNA_CONFIGURATION, "H", 1, then=command)

    def rospec(self, parsed: Parsed) -> RoSpec:
        number, _, state = _fields(parsed, P.ROSPEC)
        _require(number != 0 and state == 0, "ROSpecID or CurrentState")
        _require(_fields(parsed, P.START_TRIGGER)[0] == 0, "ROSpecStartTriggerType")
        stop, limit_ms = _fields(parsed, P.STOP_TRIGGER)
        _require(stop in (0, 1), "ROSpecStopTriggerType")
        _require(1 <= len(parsed.get(P.AISPEC, ())) <= _MAX_AISPECS, "number of AISpecs")
        trigger, per_report = _fields(parsed, P.REPORT_SPEC, 2, 1)
        _require(trigger in (1, 2), "ROReportTrigger")
        zebra_phase = _fields(parsed, P.ZEBRA_SELECTOR, 0)[0] & _ZEBRA_WANTS_PHASE
        return RoSpec(
            number=number,
            aispecs=tuple(self._aispec(*fields) for fields in parsed[P.AISPEC]),
            limit_s=limit_ms / 1e3 if stop else math.inf,
            contents=_fields(parsed, P.CONTENT_SELECTOR, RoSpec.contents)[0],
            per_report=per_report,
            phase=bool(_fields(parsed, P.ENABLE_PHASE, 0)[0] or zebra_phase),
            fine_rssi=bool(_fields(parsed, P.ENABLE_FINE_RSSI, 0)[0]),
        )

    def _aispec(self, count: int, antenna: int, parsed: Parsed) -> AiSpec:
        _require(count == 1 and antenna <= len(self.antennas), "AntennaIDs")
        stop, duration_ms = _fields(parsed, P.AISPEC_STOP_TRIGGER)
        _require(stop in (0, 1), "AISpecStopTriggerType")
        _require(_fields(parsed, P.INVENTORY_SPEC)[1] == 1, "ProtocolID")
        table, channel, power = _fields(parsed, P.TRANSMITTER, _HOP_TABLE, 1, len(self._centi_dbm))
        _require(1 <= power <= len(self._centi_dbm), "TransmitPower")
        channels_khz: Iterator[int] = self.hop_sequence
        if self.hops:
            _require(table == _HOP_TABLE, "HopTableID")
        else:
            _require(1 <= channel <= len(self.channels_khz), "ChannelIndex")
            channels_khz = itertools.repeat(self.channels_khz[channel - 1])
        (sensitivity,) = _fields(parsed, P.RECEIVER, self.sensitivity)
        _require(sensitivity in _SENSITIVITIES, "ReceiverSensitivity")
        mode, _ = _fields(parsed, P.RF_CONTROL, self._factory_mode, 0)
        _require(mode in self._modes, "ModeIndex")
        session_bits, population, _ = _fields(parsed, P.SINGULATION, 1 << 6, 32, 0)
        session = session_bits >> 6
        is_aware = bool(_fields(parsed, P.INVENTORY_COMMAND, 0)[0] & 0x80)
        _require(self.vendor == ZEBRA or not is_aware, "TagInventoryStateAware")
        interrogation = Interrogation(
            power_dbm=self._centi_dbm[power - 1] / 100,
            channels_khz=channels_khz,
            session=session,
            target=_target(parsed, session, is_aware),
            q=min(max(population - 1, 0).bit_length(), 15),
            link=_MODES[mode],
            antenna=antenna or 1,
            prefix=_prefix(parsed, is_aware),
            burst_period_s=_AUTOSET_PERIOD_S if mode == _AUTOSET_MODE else 0,
        )
        duration_s = duration_ms / 1e3 if stop else math.inf
        return AiSpec(interrogation, duration_s, _SENSITIVITIES[sensitivity][0])

    def tag_report(
        self, spec: RoSpec, reply: Reply, micros: int, with_id: bool, antenna: int
    ) -> bytes:
        body = b"\x8d" + reply.epc
        if len(reply.epc) != 12:
            body = pack(P.EPC_DATA, "H", 8 * len(reply.epc), then=reply.epc)
        rssi_dbm = min(max(reply.rssi_dbm, -128), 127)
        for wanted, number, layout, value in (
            (_WANTS_ROSPEC if with_id else 0, 9, "I", spec.number),
            (_WANTS_ANTENNA, 1, "H", antenna),
            (_WANTS_RSSI, 6, "b", round(rssi_dbm)),
            (_WANTS_CHANNEL, 7, "H", self.channels_khz.index(reply.channel_khz) + 1),
            (_WANTS_TIME, 2, "Q", micros),
        ):
            if spec.contents & wanted:
                body += struct.pack(">B" + layout, 0x80 | number, value)
        if spec.phase and self.vendor == ZEBRA:
            body += pack(P.ZEBRA_PHASE, "H", round(reply.phase_deg / 360 * 65536) % 65536)
        elif spec.phase:
            body += pack(P.PHASE, "H", round(self._phase_deg(reply) / 360 * 4096) % 4096)
        if spec.fine_rssi:
            body += pack(P.FINE_RSSI, "h", round(100 * rssi_dbm))
        return pack(P.TAG_REPORT, then=body)

    def _phase_deg(self, reply: Reply) -> float:
        """As an Impinj reports it: rising with distance, and known only up to half a turn."""
        if self._rng.random() < HALF_TURN_SHARE:
            self._turned ^= {reply.epc}
        return (180 if reply.epc in self._turned else 0) - reply.phase_deg


def _fields(parsed: Parsed, kind: P, *default: int) -> tuple[Any, ...]:
    """Of the one parameter of that kind, which is optional if it has a default."""
    found = parsed.get(kind, [default] if default else [])
    if len(found) != 1:
        raise Refusal(f"expected one {kind.name}")
    return found[0]


def _require(holds: bool, what: str) -> None:
    if not holds:
        raise Refusal(f"invalid {what}", FIELD_ERROR)


def _target(parsed: Parsed, session: int, is_aware: bool) -> Target:
    if is_aware:
        (flags,) = _fields(parsed, P.AWARE_TARGET)
        _require(flags in (0x00, 0x80), "singulation action")
        return "B" if flags else "A"
    if search_mode := _fields(parsed, P.SEARCH_MODE, 0)[0]:
        _require(search_mode in _SEARCH_MODES, "InventorySearchMode")
        return _SEARCH_MODES[search_mode]
    return "dual" if session == 0 else "A"


def _prefix(parsed: Parsed, is_aware: bool) -> str:
    """Of all Selects it knows the one that asserts SL by whole digits from the EPC's start."""
    if P.FILTER not in parsed:
        _require(not is_aware, "C1G2Filter: no tag would have SL asserted")
        return ""
    bank, pointer, bits, mask = _fields(parsed, P.MASK)
    _require((bank >> 6, pointer, bits % 4) == (_EPC_BANK, _EPC_START_BIT, 0), "mask")
    _require(bits <= 255 and len(mask) == (bits + 7) // 8, "MaskBitCount")
    if is_aware:
        _require(_fields(parsed, P.AWARE_FILTER_ACTION) == (0, 0), "filter action")
    else:
        _require(_fields(parsed, P.UNAWARE_FILTER_ACTION, 0) == (0,), "filter action")
    return str(mask.hex().upper()[: bits // 4])


def _mode_entry(mode: int) -> bytes:
    link = _MODES[mode]
    tari_ns = round(link.tari_s * 1e9)
    rate_bps = round(link.blf_hz / link.miller)
    mask = 3 if mode == _DENSE_MODE else 2
    shape = (0x80, link.miller.bit_length() - 1, 0, mask, rate_bps, round(1e3 * link.data1_taris))
    return pack(P.MODE_ENTRY, "IBBBBIIIII", mode, *shape, tari_ns, tari_ns, 0)
