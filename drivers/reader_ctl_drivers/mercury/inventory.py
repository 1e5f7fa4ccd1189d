"""A ThingMagic's timed read: clear its buffer, read, and fetch the tags."""

import math
import struct
import time
from contextlib import suppress
from threading import Event

from reader_ctl.control.devices import Clock, DeviceError, Dwell, InputError, Read
from reader_ctl.warn_once import WarnOnce
from reader_ctl_drivers.mercury import protocol
from reader_ctl_drivers.mercury.commands import Module, Refused
from reader_ctl_drivers.mercury.protocol import Op
from reader_ctl_drivers.reader_tables import with_prefix
from reader_ctl_drivers.serial_line import TRIES, NoAnswer

_WITH_METADATA, _WIDE_COUNT, _LISTED_ANTENNAS = 0x10, 0x0010, 0x0003
_MAX_BUFFER_TAGS = 1 << 16
# A read that was cut short is repeated until this many sightings for each tag known bring no new
# one. A tag that is as easy to read as the others is then missed with a chance below e⁻⁶.
_SIGHTINGS_TO_SETTLE, _MAX_REPEATS = 6, 200


class TimedCarrier(Event):
    """The module ends a read by itself, however late the host takes its reply.

    Attributes:
        since_s: When the last read was asked for. All three times are monotonic.
        planned_end_s: When it was due to end.
        until_s: The same, or 0 once the module has said that it is over.
    """

    since_s = planned_end_s = until_s = 0.0

    def start(self, duration_s: float) -> None:
        self.since_s = time.monotonic()
        self.until_s = self.planned_end_s = self.since_s + duration_s
        self.set()

    def is_set(self) -> bool:
        return super().is_set() and time.monotonic() < self.until_s


class Inventory:
    def __init__(self, module: Module, clock: Clock, carrier: TimedCarrier) -> None:
        self._module = module
        self._clock = clock
        self._carrier = carrier
        self._reads_with_metadata = True
        self._gives_degrees = module.gives_degrees
        self._warn = WarnOnce()

    def read(self, dwell: Dwell, port: int, duration_ms: int) -> list[Read]:
        """One timed read, or as many as it takes if a full buffer or a tag cuts them short."""
        reads, status = self._read_once(dwell, port, duration_ms)
        if status == protocol.OK:
            return reads
        cause = f"{self._module.name} ended a read early, as {protocol.explain(status)}"
        found = {read.epc: read for read in reads}
        fruitless = 0
        first_count = len(found)
        for _ in range(_MAX_REPEATS):
            if self._clock.now_s() + duration_ms / 1e3 > (dwell.latest_end_s or math.inf):
                raise DeviceError(f"{cause}, and the limits leave no air time to read again")
            reads, status = self._read_once(dwell, port, duration_ms)
            new = {read.epc: read for read in reads if read.epc not in found}
            found |= new
            fruitless = 0 if new else fruitless + len(reads)
            if status == protocol.OK or fruitless >= _SIGHTINGS_TO_SETTLE * len(found) > 0:
                outcome = "such a dwell is repeated until no new tag turns up"
                if status != protocol.OK and len(found) == first_count:
                    outcome = (
                        f"repeats bring only the same {first_count} tags, so others may be "
                        "missing. Wake fewer tags at once"
                    )
                self._warn(f"{cause}; {outcome}")
                return list(found.values())
            if not reads:
                break
        raise DeviceError(f"{cause}, and repeats do not reach every tag; wake fewer tags at once")

    def _read_once(self, dwell: Dwell, port: int, duration_ms: int) -> tuple[list[Read], int]:
        """A lost fetch takes its tags with it, so the whole inventory is what is tried again."""
        for _ in range(TRIES - 1):
            self._module.ask(Op.CLEAR_TAGS)
            with suppress(NoAnswer):
                return self._try_read(dwell, port, duration_ms)
        self._module.ask(Op.CLEAR_TAGS)
        return self._try_read(dwell, port, duration_ms)

    def _try_read(self, dwell: Dwell, port: int, duration_ms: int) -> tuple[list[Read], int]:
        start_s = self._clock.now_s()
        count = None
        status = protocol.OK
        prefix = dwell.singulation.epc_prefix
        try:
            count = self._timed_read(duration_ms, prefix)
        except Refused as refusal:
            if (status := refusal.status) not in protocol.CUT_SHORT:
                raise
        end_s = self._clock.now_s()
        records = self._fetch(count)
        self._check_phases(records)
        reads = []
        for tag in records:
            if tag.antenna not in (None, port, 0x11 * (port % 16)):
                raise DeviceError(
                    f"{self._module.name} was told to read on port {port}, and reports a tag "
                    f"from another (antenna byte {tag.antenna:02X})"
                )
            if not tag.epc:
                self._warn(f"{self._module.name} read a tag that has no EPC, which is left out")
                continue
            read = Read(
                epc=tag.epc,
                time_s=min(start_s + tag.after_s, end_s),
                dwell=dwell.number,
                rssi_dbm=tag.rssi_dbm,
                phase_deg=tag.phase_deg if self._gives_degrees else None,
                frequency_hz=tag.frequency_hz,
                antenna=None if tag.antenna is None else port,
            )
            reads.append(read)
        return with_prefix(reads, prefix, self._module.name, self._warn), status

    def _check_phases(self, records: list[protocol.TagRecord]) -> None:
        """One phase beyond 180 shows that the small ones are no degrees either."""
        if any(tag.phase_deg is None for tag in records):
            self._gives_degrees = False
        if records and not self._gives_degrees:
            self._warn(f"{self._module.name} gives no phase in degrees, so the run has none")

    def _timed_read(self, duration_ms: int, prefix: str) -> int:
        """Returns how many tags it found."""
        option = protocol.SELECT_ON_EPC if prefix else 0
        request = struct.pack(">BHH", option, _WIDE_COUNT, duration_ms)
        if self._reads_with_metadata:  # As the Mercury API asks.
            flags = _WIDE_COUNT | _LISTED_ANTENNAS
            option |= _WITH_METADATA
            request = struct.pack(">BHHH", option, flags, duration_ms, protocol.METADATA)
        if prefix:
            request += protocol.select(prefix)
        duration_s = duration_ms / 1e3
        self._carrier.start(duration_s)
        try:
            found = self._module.ask(
                Op.READ_TAGS, request, size=4, busy_s=duration_s, tries=1, empty=[protocol.NO_TAGS]
            )
        except Refused as refusal:
            self._carrier.until_s = 0.0
            if refusal.status not in protocol.TOO_NEW:
                raise
            if self._reads_with_metadata:
                self._reads_with_metadata = False
                return self._timed_read(duration_ms, prefix)
            if prefix:
                raise InputError(f"epc_prefix: {refusal}; leave the prefix out") from refusal
            raise
        finally:
            self._carrier.clear()
        self._carrier.until_s = 0.0
        return protocol.tag_count(found)

    def _fetch(self, count: int | None) -> list[protocol.TagRecord]:
        """Without a count, all that the buffer holds."""
        module = self._module
        request = protocol.METADATA.to_bytes(2) + b"\x00"
        records: list[protocol.TagRecord] = []
        while len(records) < min(_MAX_BUFFER_TAGS, math.inf if count is None else count):
            data = module.ask(
                Op.FETCH_TAGS, request, tries=1, empty=[protocol.BUFFER_EMPTY, protocol.NO_TAGS]
            )
            try:
                fetched = protocol.tag_records(data) if data else []
            except protocol.BadRecord as error:
                raise DeviceError(f"{module.name}: {error}") from error
            if not fetched and count is None:
                break
            if not fetched:
                raise DeviceError(f"{module.name} holds fewer tags than it counted")
            records += fetched
        return records
