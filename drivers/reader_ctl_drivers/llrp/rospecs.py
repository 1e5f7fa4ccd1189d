"""Putting one ROSpec at a time on a reader, with a stop trigger if it takes one."""

import secrets
from collections.abc import Callable, Iterable
from contextlib import suppress

from reader_ctl.errors import InputError
from reader_ctl_drivers.llrp import messages
from reader_ctl_drivers.llrp.connection import Connection, Refused

ALL = 0


class RoSpecs:
    """`number` is the latest ROSpec's ID. `is_loaded` holds while that may be on the reader."""

    def __init__(
        self,
        link: Connection,
        capabilities: messages.Capabilities,
        inventory: messages.Inventory,
        warn: Callable[[str], None],
    ) -> None:
        self._link, self._capabilities, self._warn = link, capabilities, warn
        self.inventory = inventory
        # Reports that the reader kept from an earlier connection must not carry an ID of ours.
        self.number = secrets.randbelow(1 << 30)
        self.is_loaded, self.has_stop_trigger = False, True
        self._accepted_ports: set[int] = set()

    def check_ports(self, ports: Iterable[int]) -> None:
        """Against the reader's capabilities, and by offering it a ROSpec that is never enabled."""
        capabilities, key = self._capabilities, f"front_end.antennas: {self._link.name}"
        ports = [port for port in ports if port not in self._accepted_ports]
        for port in ports:
            if port > capabilities.antennas:
                raise InputError(f"{key} has ports 1 to {capabilities.antennas}, and no {port}")
            if capabilities.is_atr7000 and not any(port in ids for ids in messages.ATR7000_BEAMS):
                beams = ", ".join(f"{ids[0]} to {ids[-1]}" for ids in messages.ATR7000_BEAMS)
                raise InputError(f"{key} is an ATR7000, which reads on {beams}, and not on {port}")
        for port in ports:
            self.number += 1
            try:
                self._add(port, min(capabilities.power_indices), 1, None)
            except Refused as refusal:
                if refusal.is_busy:
                    raise
                raise InputError(f"front_end.antennas: port {port}: {refusal}") from refusal
            self.delete()
            self._accepted_ports.add(port)

    def load(self, port: int, power_dbm: float, channel: int, limit_s: float) -> None:
        """Add and enable the next one."""

        def add_with_trigger_if_taken() -> bool:
            self.is_loaded = True
            try:
                self._add(port, power_dbm, channel, limit_s)
            except Refused as refusal:
                if refusal.is_busy:
                    raise
                self._add(port, power_dbm, channel, None)
                return False
            return True

        self.number += 1
        # Every dwell asks for the stop trigger. A first refusal may have had another cause that
        # has passed, so it is believed only when it repeats.
        has_trigger = add_with_trigger_if_taken()
        if not has_trigger and self.has_stop_trigger:
            self.delete()
            has_trigger = add_with_trigger_if_taken()
        self.has_stop_trigger = has_trigger
        if not has_trigger:
            self._warn("takes no stop trigger, so it would go on transmitting if the link broke")
        self._link.request("ENABLE_ROSPEC", ROSpecID=self.number)

    def _add(self, port: int, power_dbm: float, channel: int, limit_s: float | None) -> None:
        power_index = self._capabilities.power_indices[power_dbm]
        rospec = self.inventory.rospec(self.number, port, power_index, channel, limit_s)
        self._link.request("ADD_ROSPEC", ROSpec=rospec)

    def delete(self) -> None:
        self._link.request("DELETE_ROSPEC", ROSpecID=self.number)
        self.is_loaded = False

    def delete_any(self) -> None:
        """After an interruption, when it isn't known whether the latest was added."""
        try:
            self._link.request("DELETE_ROSPEC", ROSpecID=ALL)
        except Refused as refusal:
            if refusal.is_busy:
                raise
            with suppress(Refused):
                self.delete()
