"""The beamformer board as a front end. It carries the sensing beam only.

Tested against the reference firmware on fake pins. It has not met hardware.
"""

import secrets
import struct
from binascii import crc32
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import Field

from reader_ctl.control.devices import Beams, Context, Device, DeviceError, FrontEnd, InputError
from reader_ctl.model.front_end import quantise
from reader_ctl.model.units import from_db
from reader_ctl_drivers.beamformer import protocol
from reader_ctl_drivers.beamformer.profile import load_profile
from reader_ctl_drivers.beamformer.protocol import Command
from reader_ctl_drivers.heartbeat import Heartbeat
from reader_ctl_drivers.serial_line import SerialLine, SerialSettings


class BeamformerSettings(SerialSettings):
    """`loss_db` lies between the reader's port and the antennas, beyond splitting and states."""

    profile: str = Field(min_length=1)
    loss_db: float = Field(0, ge=0, le=60)
    watchdog_s: float = Field(2, ge=0.2, le=10)


class Beamformer(Device[BeamformerSettings], FrontEnd):
    settings_type = BeamformerSettings

    def __init__(self, settings: BeamformerSettings, folder: Path) -> None:
        super().__init__(settings, folder)
        self.profile = load_profile(settings.profile, folder)
        self._line: SerialLine | None = None
        self._on_air = False
        # So that a reply left over from an earlier process is unlikely to pass for ours.
        self._sequence = secrets.randbits(8)

    def open(self) -> None:
        self.close()
        line = SerialLine(self.settings, protocol.REPLIES, "beamformer board")
        self._heartbeat = Heartbeat(self.settings.watchdog_s / 4, self._hold)
        self._line = line
        self._ask(Command.MUTE)
        identity = self._ask(Command.IDENTIFY)
        if len(identity) != 4 or identity[0] != protocol.VERSION:
            raise DeviceError(
                f"{line.name} does not speak protocol {protocol.VERSION}; load the firmware of "
                "this release"
            )
        self._elements, self._capacity = struct.unpack(">xBH", identity)
        line.expect_clean()

    def snapshot(self) -> Mapping[str, Any]:
        return {
            "protocol": protocol.VERSION,
            "elements": self._elements,
            "max_codewords": self._capacity,
            "profile": self.profile.model_dump(mode="json", exclude_none=True),
        }

    def prepare(self, context: Context) -> None:
        array = context.scenario.array
        self._require(array.elements, array.frequency_mhz)

    def upload(self, beams: Beams, frequency_hz: float) -> Beams:
        elements = beams.sensing.shape[1]
        self._require(elements, frequency_hz / 1e6)
        if len(beams) > self._capacity:
            raise InputError(
                f"the codebook has {len(beams)} codewords, and the board holds {self._capacity}"
            )
        made = quantise(self.profile.states, beams.sensing)
        table = self.profile.table(made)
        self.mute()
        for at in range(0, len(table), protocol.WRITE_BYTES):
            self._ask(Command.WRITE, at.to_bytes(2) + table[at : at + protocol.WRITE_BYTES])
        watchdog_ms = round(self.settings.watchdog_s * 1e3)
        self._ask(Command.COMMIT, struct.pack(">HIH", len(beams), crc32(table), watchdog_ms))
        drive_w = made.drive_w * from_db(self.settings.loss_db)
        return Beams(made.weights, 0 * beams.comm, drive_w)

    def select(self, codeword: int) -> None:
        self._open_line()
        with self._heartbeat.lock:
            self._heartbeat.check()
            self._on_air = True
            self._ask(Command.SELECT, codeword.to_bytes(2))

    def confirm(self) -> None:
        """Raise `DeviceError` unless the codeword has been on the air ever since `select`."""
        self._open_line()
        with self._heartbeat.lock:
            self._heartbeat.check()
            self._hold()

    def mute(self) -> None:
        if self._line is None:
            return
        with self._heartbeat.lock:
            if not self._on_air:
                return
            try:
                self._ask(Command.MUTE)
            except DeviceError as error:
                self._release()
                raise DeviceError(
                    f"{error}. It mutes itself after {self.settings.watchdog_s:g} s without a host"
                ) from error
            self._on_air = False

    def close(self) -> None:
        with suppress(DeviceError):
            self.mute()
        self._release()

    def _release(self) -> None:
        if self._line:
            self._heartbeat.stop()
            self._line.close()
        self._line = None
        self._on_air = False

    def _require(self, elements: int, frequency_mhz: float) -> None:
        if not self.profile.covers(frequency_mhz):
            low, high = self.profile.band_mhz
            raise InputError(
                f"the board profile {self.settings.profile} is usable from {low:g} to {high:g} "
                f"MHz, not at {frequency_mhz:g} MHz; name the right front_end.profile, or design "
                "for that band"
            )
        if elements != self._elements:
            raise InputError(
                f"the scenario has {elements} elements, and the board {self._elements}; design "
                f"with array.elements = {self._elements}, or correct the firmware's wiring.py"
            )

    def _hold(self) -> None:
        if self._on_air:
            self._ask(Command.HOLD)

    def _open_line(self) -> SerialLine:
        if self._line is None:
            raise DeviceError("the beamformer board is not open")
        return self._line

    def _ask(self, command: Command, data: bytes = b"") -> bytes:
        line = self._open_line()
        with self._heartbeat.lock:
            sequence = self._sequence = (self._sequence + 1) % 256
            reply = line.ask(protocol.frame(sequence, command, data), lambda f: f[1] == sequence)
        if status := reply[2]:
            raise DeviceError(f"{line.name} {protocol.REFUSALS.get(status, f'said {status}')}")
        return reply[5:-4]
