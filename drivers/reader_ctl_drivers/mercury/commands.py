"""Commands to a ThingMagic module, which may be asleep, streaming or in its boot loader."""

import time
from collections.abc import Collection

from reader_ctl.errors import DeviceError
from reader_ctl_drivers.mercury import protocol
from reader_ctl_drivers.mercury.protocol import Op
from reader_ctl_drivers.serial_line import TRIES, SerialLine, SerialSettings

_MODELS_THAT_WAKE = (0x18, 0x19, 0x20)  # The M6e, the M6e-I and the Micro.
_NANO, _M7E = 0x30, 0x38
_LINK_KEYS = {
    0x02: {0: "FM0", 1: "Miller-2", 2: "Miller-4", 3: "Miller-8"},
    0x10: {0: "250 kHz", 2: "320 kHz", 4: "640 kHz"},
    0x11: {0: "Tari 25 µs", 1: "Tari 12.5 µs", 2: "Tari 6.25 µs"},
}
_RF_MODE_KEY = 0x18
_STOP, _OFF, _FULL_POWER = b"\x00\x00\x02", b"\x00", b"\x00"
# As the Mercury API does: a sleeping module loses what arrives while it wakes.
_PREAMBLE, _PREAMBLE_BURSTS, _PREAMBLE_GAP_S = b"\xff" * 8, 25, 0.009


class Refused(DeviceError):
    """The module answered with a status other than OK."""

    def __init__(self, message: str, status: int = 0) -> None:
        super().__init__(message)
        self.status = status


class Module:
    """`version` is the reply to the version command, from `take_over` on."""

    def __init__(self, settings: SerialSettings) -> None:
        self.line = SerialLine(settings, protocol.REPLIES, "ThingMagic module")
        self.name = self.line.name
        self._sleeps = False
        self.version = b""

    @property
    def is_m6e(self) -> bool:
        """An M6e names a port to send on and one to listen on; later models one for both."""
        return self.version[4] in (*_MODELS_THAT_WAKE, _NANO)

    @property
    def gives_degrees(self) -> bool:
        """Older models, such as the Vega's, give 16 bits of phase on a scale that isn't known."""
        return self.is_m6e or self.version[4] == _M7E

    def link_profile(self) -> str:
        """As it is set just now. A module may start with one that was saved in its flash."""
        if not self.is_m6e and (mode := self._gen2_value(_RF_MODE_KEY)):
            return f"RF mode {int.from_bytes(mode)}"
        names = [
            known.get(value[0], f"code {value[0]} for key {key:02X}")
            for key, known in _LINK_KEYS.items()
            if (value := self._gen2_value(key))
        ]
        return ", ".join(names) or "not reported"

    def _gen2_value(self, key: int) -> bytes:
        status, answer = self._exchange(Op.GET_GEN2, bytes([protocol.GEN2, key]))
        return answer[2:] if status == protocol.OK else b""

    def take_over(self) -> None:
        """Leave it awake, running its firmware and mute, whatever another program left."""
        self._exchange(Op.STOP_STREAMING, _STOP)  # One that wasn't streaming refuses.
        self.version = self.ask(Op.GET_VERSION, size=20)
        if not any(self.version[16:20]):  # The boot loader knows no tag protocols.
            self.version = self.ask(Op.START_FIRMWARE, size=20, busy_s=1)
        # Another program's test carrier has no end. A module without one may refuse this.
        self._exchange(Op.SET_CARRIER, _OFF)
        if self._exchange(Op.SET_POWER_MODE, _FULL_POWER)[0] == protocol.OK:
            self._sleeps = False
        self.line.expect_clean()

    def ask(
        self,
        op: Op,
        data: bytes = b"",
        *,
        size: int = 0,
        busy_s: float = 0,
        tries: int = TRIES,
        empty: Collection[int] = (),
    ) -> bytes:
        """The reply's data, of at least `size` bytes; none for a status in `empty`."""
        status, answer = self._exchange(op, data, busy_s, tries)
        doing = op.name.lower().replace("_", " ")
        if status in empty:
            return b""
        if status != protocol.OK:
            raise Refused(f"{self.name} could not {doing}: {protocol.explain(status)}", status)
        if len(answer) < size:
            raise DeviceError(f"{self.name} gave too short a reply when told to {doing}")
        return answer

    def _exchange(
        self, op: Op, data: bytes, busy_s: float = 0, tries: int = TRIES
    ) -> tuple[int, bytes]:
        def wake() -> None:
            if self.version and self.version[4] not in _MODELS_THAT_WAKE:
                return
            self._sleeps |= op == Op.STOP_STREAMING  # Later, a retry may as well be for noise.
            for _ in range(_PREAMBLE_BURSTS):
                self.line.send(_PREAMBLE)
                time.sleep(_PREAMBLE_GAP_S)

        if self._sleeps:
            wake()
        request = protocol.frame(op, data)
        reply = self.line.ask(
            request, lambda f: f[2] == op, busy_s=busy_s, tries=tries, before_retry=wake
        )
        return int.from_bytes(reply[3:5]), reply[5:-2]
