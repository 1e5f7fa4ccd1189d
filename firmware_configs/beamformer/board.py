"""The beamformer board: its table of codewords, its serial protocol and its watchdog.

A frame is A5, a sequence number, a command or a status, a 16-bit length, the data, and the
CRC-32 of all that. The host composes the SPI words, so other parts need no other firmware.
"""

import struct
from binascii import crc32
from time import ticks_diff, ticks_ms  # type: ignore[attr-defined]

import wiring
from machine import SPI, Pin

PROTOCOL = 1
TABLE_BYTES = 32768
START, HEADER_BYTES, MAX_DATA_BYTES = 0xA5, 5, 512
IDENTIFY, MUTE, WRITE, COMMIT, SELECT, HOLD = 1, 2, 3, 4, 5, 6
OK, BAD_COMMAND, TOO_LARGE, BAD_TABLE, NO_CODEWORD, MUTED = 0, 1, 2, 3, 4, 5


class Board:
    def __init__(self) -> None:
        self.enable = Pin(wiring.RF_ENABLE, Pin.OUT, value=0)
        self.latches = [Pin(pin, Pin.OUT, value=0) for pair in wiring.LATCHES for pin in pair]
        self.spi = SPI(
            wiring.SPI_BUS,
            baudrate=wiring.SPI_HZ,
            polarity=0,
            phase=0,
            sck=Pin(wiring.CLOCK),
            mosi=Pin(wiring.DATA),
        )
        self.table = memoryview(bytearray(TABLE_BYTES))
        self.row_bytes = 2 * len(self.latches)
        self.codewords = 0
        self.on_air = False
        self.watchdog_ms = 0
        self.heard_ms = ticks_ms()
        self.frame = bytearray()

    def mute(self) -> None:
        self.enable.value(0)
        self.on_air = False

    def watch_host(self) -> None:
        if self.on_air and ticks_diff(ticks_ms(), self.heard_ms) > self.watchdog_ms:
            self.mute()

    def forget_frame(self) -> None:
        self.frame = bytearray()

    def receive(self, byte: int) -> bytes:
        """Take one byte. Returns the reply if it completes a valid frame."""
        frame = self.frame
        if not frame and byte != START:
            return b""
        frame.append(byte)
        if len(frame) < HEADER_BYTES:
            return b""
        length = frame[3] << 8 | frame[4]
        if length <= MAX_DATA_BYTES and len(frame) < HEADER_BYTES + length + 4:
            return b""
        self.forget_frame()
        if length > MAX_DATA_BYTES or struct.unpack(">I", frame[-4:])[0] != crc32(frame[:-4]):
            return b""
        self.heard_ms = ticks_ms()
        status, data = self.obey(frame[2], bytes(frame[HEADER_BYTES:-4]))
        reply = struct.pack(">BBBH", START, frame[1], status, len(data)) + data
        return reply + struct.pack(">I", crc32(reply))

    def obey(self, command: int, data: bytes) -> tuple[int, bytes]:
        """Every command may be repeated, as the host does when a reply is lost."""
        if command == IDENTIFY and not data:
            capacity = TABLE_BYTES // self.row_bytes
            return OK, struct.pack(">BBH", PROTOCOL, len(wiring.LATCHES), capacity)
        if command == HOLD and not data:
            return OK if self.on_air else MUTED, b""
        self.mute()
        if command == MUTE and not data:
            return OK, b""
        if command == WRITE and len(data) > 2:
            return self.write(data[0] << 8 | data[1], data[2:]), b""
        if command == COMMIT and len(data) == 8:
            return self.commit(*struct.unpack(">HIH", data)), b""
        if command == SELECT and len(data) == 2:
            return self.select(data[0] << 8 | data[1]), b""
        return BAD_COMMAND, b""

    def write(self, offset: int, words: bytes) -> int:
        self.codewords = 0
        if offset + len(words) > TABLE_BYTES:
            return TOO_LARGE
        self.table[offset : offset + len(words)] = words
        return OK

    def commit(self, codewords: int, checksum: int, watchdog_ms: int) -> int:
        self.codewords = 0
        if codewords * self.row_bytes > TABLE_BYTES:
            return TOO_LARGE
        if crc32(self.table[: codewords * self.row_bytes]) != checksum:
            return BAD_TABLE
        self.codewords, self.watchdog_ms = codewords, watchdog_ms
        return OK

    def select(self, codeword: int) -> int:
        """The switch is open meanwhile, so no mixture of two codewords reaches the air."""
        if codeword >= self.codewords:
            return NO_CODEWORD
        at = codeword * self.row_bytes
        for latch in self.latches:
            self.spi.write(self.table[at : at + 2])
            latch.value(1)
            latch.value(0)
            at += 2
        self.enable.value(1)
        self.on_air = True
        return OK
