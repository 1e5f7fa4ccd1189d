"""Commands to an M100 module, whose tag notices and errors come between the replies."""

from collections.abc import Callable
from contextlib import suppress

from reader_ctl.errors import DeviceError
from reader_ctl.warn_once import WarnOnce
from reader_ctl_drivers.m100 import protocol
from reader_ctl_drivers.m100.protocol import Op
from reader_ctl_drivers.serial_line import SerialLine, SerialSettings


class Refused(DeviceError):
    """The module answered with an error."""


class Module:
    """`on_tag` gets the EPC and the RSSI of each notice."""

    def __init__(
        self, settings: SerialSettings, variant: str, on_tag: Callable[[str, float], None]
    ) -> None:
        self._variant = protocol.VARIANTS[variant]
        self._on_tag = on_tag
        self._warn = WarnOnce()
        self.line = SerialLine(settings, self._variant.framing, f"{variant.upper()} module")
        self.name = self.line.name

    def version(self, part: int) -> str:
        # A module also sends its version unasked, so the reply must name the part.
        data = self._ask(Op.GET_VERSION, bytes([part]), echoes=True)
        return "".join(c for c in data[1:].decode(errors="replace") if c.isprintable())

    def set_power(self, level_dbm: float) -> float:
        """Returns the power that it then has."""
        with suppress(Refused):
            self.set(Op.SET_POWER, round(100 * level_dbm).to_bytes(2))
        return self.power_dbm()

    def power_dbm(self) -> float:
        return int.from_bytes(self._ask(Op.GET_POWER)[:2]) / 100

    def set(self, op: Op, value: bytes) -> None:
        if (result := self._ask(op, value)) != b"\x00":
            raise self._refused(op, result)

    def start_rounds(self, rounds: int) -> None:
        self.line.send(
            self._variant.frame(Op.READ_TAGS, bytes([Op.READ_ONCE, *rounds.to_bytes(2)]))
        )

    def answers(self, deadline_s: float) -> bool:
        """Take one frame of the rounds, if it comes by then."""
        if frame := self.line.receive(deadline_s):
            self._take(frame, Op.READ_TAGS)
        return bool(frame)

    def stop_rounds(self, ours: bool) -> None:
        """Errors from the rounds of an earlier program or a failed dwell are let pass."""
        self._ask(Op.STOP_READING, heeds_errors=ours)

    def _ask(
        self, op: Op, data: bytes = b"", echoes: bool = False, heeds_errors: bool = True
    ) -> bytes:
        # By the manual, the Select mode is confirmed under the code of the Select itself.
        codes = (op, Op.SET_SELECT) if op == Op.SET_SELECT_MODE else (op,)

        def is_reply(frame: bytes) -> bool:
            if heeds_errors or frame[2] != Op.ERROR:
                self._take(frame, op)
            matches = frame[1] == protocol.RESPONSE and frame[2] in codes
            return matches and (not echoes or frame[5:].startswith(data))

        return self.line.ask(self._variant.frame(op, data), is_reply)[5:-2]

    def _take(self, frame: bytes, doing: Op) -> None:
        """Pass a tag on, or raise an error."""
        data = frame[5:-2]
        if frame[2] == Op.ERROR and data[:1] != bytes([protocol.NO_TAG]):
            raise self._refused(doing, data)
        if frame[1] == protocol.NOTICE and frame[2] in (Op.READ_ONCE, Op.READ_TAGS):
            if tag := protocol.tag_notice(data):
                self._on_tag(*tag)
            else:
                self._warn(f"{self.name} left out a tag with no EPC, or whose CRC fails")

    def _refused(self, op: Op, error: bytes) -> Refused:
        doing = op.name.lower().replace("_", " ")
        cause = int.from_bytes(error[:1])
        return Refused(f"{self.name} could not {doing}: {protocol.explain(cause)}")
