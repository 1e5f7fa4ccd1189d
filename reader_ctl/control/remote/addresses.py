"""Network addresses as users write them."""

import ipaddress
import re
from dataclasses import dataclass

from reader_ctl.errors import InputError


@dataclass(frozen=True)
class Endpoint:
    host: str
    port: int

    @property
    def ipv6(self) -> bool:
        return ":" in self.host

    @property
    def url(self) -> str:
        return f"tcp://{f'[{self.host}]' if self.ipv6 else self.host}:{self.port}"

    @property
    def loopback(self) -> bool:
        """Only a literal address counts, as a name could resolve to anything."""
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return False


def endpoint(written: str, source: object) -> Endpoint:
    """From `PORT`, `HOST:PORT` or `tcp://HOST:PORT`. A bare port is on loopback."""
    match = re.fullmatch(
        r"(?:tcp://)?(?:(?:\[([0-9a-f:.]+)\]|([\w.*-]+)):)?(\d{1,5})", written.strip().lower()
    )
    if not match or int(match[3]) > 65535:
        raise InputError(f"{source}: {written!r} is not an address; write PORT or HOST:PORT")
    host = match[1] or match[2] or "localhost"
    return Endpoint({"localhost": "127.0.0.1", "*": "0.0.0.0"}.get(host, host), int(match[3]))
