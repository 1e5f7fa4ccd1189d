"""A ThingMagic's timed read: clear its buffer, read, and fetch the tags."""

import math
import struct
import time
from contextlib import suppress
from threading import Event

from reader_ctl.control.devices import Clock, DeviceError, Dwell, Read
from reader_ctl.warn_once import WarnOnce
from reader_ctl_drivers.mercury import protocol
from reader_ctl_drivers.mercury.commands import Module, Refused
from reader_ctl_drivers.mercury.protocol import Op
from reader_ctl_drivers.serial_line import TRIES, NoAnswer

_WITH_METADATA, _WIDE_COUNT, _LISTED_ANTENNAS = 0x10, 0x0010, 0x0003
_MAX_BUFFER_TAGS = 1 << 16
# A read that was cut short is repeated until this many sightings for each tag known bring no new
# one. A tag that is as easy to read as the others is then missed with a chance below e⁻⁶.
_SIGHTINGS_TO_SETTLE, _MAX_REPEATS = 6, 200


class TimedCarrier(Event):
    """The module ends a read by itself, however late the host takes its reply."""

    until_s = 0.0

    def is_set(self) -> bool:
        return super().is_set() and time.monotonic() < self.until_s


class Inventory:
    def __init__(self, module: Module, clock: Clock, carrier: TimedCarrier) -> None:
        self._module, self._clock, self._carrier = module, clock, carrier
        self._reads_with_metadata, self._warn = True, WarnOnce()

    def read(self, dwell: Dwell, port: int, duration_ms: int) -> list[Read]:
        """One timed read, or as many as it takes if a full buffer or a tag cuts them short."""
        reads, status = self._read_once(dwell.number, port, duration_ms)
        if status == protocol.OK:
            return reads
        cause = f"{self._module.name} ended a read early, as {protocol.explain(status)}"
        found, fruitless = {read.epc: read for read in reads}, 0
        first_count = len(found)
        for _ in range(_MAX_REPEATS):
            if self._clock.now_s() + duration_ms / 1e3 > (dwell.latest_end_s or math.inf):
                raise DeviceError(f"{cause}, and the limits leave no air time to read again")
            reads, status = self._read_once(dwell.number, port, duration_ms)
            new = {read.epc: read for read in reads if read.epc not in found}
            found, fruitless = found | new, 0 if new else fruitless + len(reads)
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

    def _read_once(self, dwell: int, port: int, duration_ms: int) -> tuple[list[Read], int]:
        """A lost fetch takes its tags with it, so the whole inventory is what is tried again."""
        for _ in range(TRIES - 1):
            self._module.ask(Op.CLEAR_TAGS)
            with suppress(NoAnswer):
                return self._try_read(dwell, port, duration_ms)
        self._module.ask(Op.CLEAR_TAGS)
        return self._try_read(dwell, port, duration_ms)

    def _try_read(self, dwell: int, port: int, duration_ms: int) -> tuple[list[Read], int]:
        start_s, count, status = self._clock.now_s(), None, protocol.OK
        try:
            count = self._timed_read(duration_ms)
        except Refused as refusal:
            if (status := refusal.status) not in protocol.CUT_SHORT:
                raise
        end_s, reads = self._clock.now_s(), []
        for tag in self._fetch(count):
            if tag.antenna not in (None, port, 0x11 * (port % 16)):
                raise DeviceError(
                    f"{self._module.name} was told to read on port {port}, and reports a tag "
                    f"from another (antenna byte {tag.antenna:02X})"
                )
            if not tag.epc:
                self._warn(f"{self._module.name} read a tag that has no EPC, which is left out")
                continue
            time_s, antenna = (
                min(start_s + tag.after_s, end_s),
                None if tag.antenna is None else port,
            )
            reads.append(
                Read(tag.epc, time_s, dwell, tag.rssi_dbm, tag.phase_deg, tag.frequency_hz, antenna)
            )
        return reads, status

    def _timed_read(self, duration_ms: int) -> int:
        """Returns how many tags it found."""
        request = struct.pack(">BHH", 0, _WIDE_COUNT, duration_ms)
        if self._reads_with_metadata:  # As the Mercury API asks.
            flags = _WIDE_COUNT | _LISTED_ANTENNAS
            request = struct.pack(">BHHH", _WITH_METADATA, flags, duration_ms, protocol.METADATA)
        duration_s = duration_ms / 1e3
        self._carrier.until_s = time.monotonic() + duration_s
        self._carrier.set()
        try:
            found = self._module.ask(
                Op.READ_TAGS, request, size=4, busy_s=duration_s, tries=1, empty=[protocol.NO_TAGS]
            )
        except Refused as refusal:
            self._carrier.until_s = 0.0
            if not (self._reads_with_metadata and refusal.status in protocol.TOO_NEW):
                raise
            self._reads_with_metadata = False
            return self._timed_read(duration_ms)
        finally:
            self._carrier.clear()
        self._carrier.until_s = 0.0
        return protocol.tag_count(found)

    def _fetch(self, count: int | None) -> list[protocol.TagRecord]:
        """Without a count, all that the buffer holds."""
        module, request = self._module, protocol.METADATA.to_bytes(2) + b"\x00"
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
