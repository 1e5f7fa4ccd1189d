"""Keeping one ROSpec at a time on a reader, with a stop trigger if it takes one."""

import secrets
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

from reader_ctl.control.devices import Singulation
from reader_ctl.errors import InputError
from reader_ctl_drivers.llrp import messages
from reader_ctl_drivers.llrp.connection import Connection, Refused
from reader_ctl_drivers.llrp.inventory import AiSpec, Inventory

ALL = 0


class RoSpecs:
    """The ROSpecs of one connection.

    Attributes:
        number: The latest one's ID.
        may_run: It may be on the reader, and hasn't been seen to end.
    """

    def __init__(
        self,
        link: Connection,
        capabilities: messages.Capabilities,
        inventory: Inventory,
        warn: Callable[[str], None],
    ) -> None:
        self._link = link
        self._capabilities = capabilities
        self._warn = warn
        self.inventory = inventory
        # Reports that the reader kept from an earlier connection must not carry an ID of ours.
        self.number = secrets.randbelow(1 << 30)
        self.may_run = False
        self.has_stop_trigger = True
        self._kept: object = None
        self._loaded: object = None
        self._accepted_ports: set[int] = set()

    def check_ports(self, ports: Iterable[int]) -> None:
        """Against the reader's capabilities, and by offering it a ROSpec for each."""
        capabilities = self._capabilities
        key = f"front_end.antennas: {self._link.name}"
        ports = [port for port in ports if port not in self._accepted_ports]
        for port in ports:
            if port > capabilities.antennas:
                raise InputError(f"{key} has ports 1 to {capabilities.antennas}, and no {port}")
            if capabilities.is_atr7000 and not any(port in ids for ids in messages.ATR7000_BEAMS):
                beams = ", ".join(f"{ids[0]} to {ids[-1]}" for ids in messages.ATR7000_BEAMS)
                raise InputError(f"{key} is an ATR7000, which reads on {beams}, and not on {port}")
        for port in ports:
            if refusal := self.offer([port], Singulation()):
                raise InputError(f"front_end.antennas: port {port}: {refusal}")
            self._accepted_ports.add(port)

    def ask_for_zebras_phase(self, port: int) -> None:
        """Older firmware refuses it."""
        self.inventory = replace(self.inventory, zebra_phase=True)
        if self.offer([port], Singulation()):
            self.inventory = replace(self.inventory, zebra_phase=False)

    def offer(
        self, ports: Sequence[int], singulation: Singulation, stay_s: float | None = None
    ) -> str:
        """Add one that is never enabled, and delete it. Returns the reader's refusal, if any."""
        self.discard()
        self.number += 1
        powers = self._capabilities.power_indices
        stays = [AiSpec(port, powers[min(powers)], 1, stay_s) for port in ports]
        try:
            self._add(stays, singulation, None)
        except Refused as refusal:
            if refusal.is_busy:
                raise
            return str(refusal)
        self.delete()
        return ""

    def load(self, stays: Sequence[AiSpec], singulation: Singulation, limit_s: float) -> None:
        """Have this one enabled. The one that was kept is used again if it is the same."""
        wanted = (self.inventory, tuple(stays), singulation, limit_s)
        if wanted == self._kept:
            self._kept = None
            self.may_run = True
            return
        self.discard()
        self.number += 1
        # Every ROSpec asks for the stop trigger. A first refusal may have had another cause that
        # has passed, so it is believed only when it repeats.
        has_trigger = self._add_with_trigger_if_taken(stays, singulation, limit_s)
        if not has_trigger and self.has_stop_trigger:
            self.delete()
            has_trigger = self._add_with_trigger_if_taken(stays, singulation, limit_s)
        self.has_stop_trigger = has_trigger
        if not has_trigger:
            self._warn("takes no stop trigger, so it would go on transmitting if the link broke")
        self._link.request("ENABLE_ROSPEC", ROSpecID=self.number)
        self._loaded = wanted

    def _add_with_trigger_if_taken(
        self, stays: Sequence[AiSpec], singulation: Singulation, limit_s: float
    ) -> bool:
        self.may_run = True
        try:
            self._add(stays, singulation, limit_s)
        except Refused as refusal:
            if refusal.is_busy:
                raise
            self._add(stays, singulation, None)
            return False
        return True

    def _add(
        self, stays: Sequence[AiSpec], singulation: Singulation, limit_s: float | None
    ) -> None:
        rospec = self.inventory.rospec(self.number, stays, singulation, limit_s)
        self._link.request("ADD_ROSPEC", ROSpec=rospec)

    def keep(self) -> None:
        """It has ended, and stays on the reader. Only a request can start it again."""
        self._kept = self._loaded
        self.may_run = False

    def discard(self) -> None:
        """Delete the one that was kept."""
        if self._kept:
            self.delete()

    def delete(self) -> None:
        self._kept = None
        self._link.request("DELETE_ROSPEC", ROSpecID=self.number)
        self.may_run = False

    def delete_any(self) -> None:
        """After an interruption, when it isn't known whether the latest was added."""
        self._kept = None
        try:
            self._link.request("DELETE_ROSPEC", ROSpecID=ALL)
        except Refused as refusal:
            if refusal.is_busy:
                raise
            with suppress(Refused):
                self.delete()
