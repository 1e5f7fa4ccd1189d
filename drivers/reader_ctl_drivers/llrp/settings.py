"""The keys of an LLRP reader's table in the rig file."""

import re
from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from reader_ctl.control.devices import Section

PLAIN_PORT, TLS_PORT = 5084, 5085


class LlrpSettings(Section):
    """`ca_file` or `fingerprint` turns `tls` on, and that moves the default port.

    Attributes:
        check_antenna: Believe the reader when it says that a port has no antenna.
        mode: The RF mode. An Impinj is otherwise given a fixed one, and others keep their own.
        shortest_dwell_ms: Shorter dwells are lengthened to this. `selftest` proposes it.
        power_is_eirp: Its table of powers is in EIRP. By default an ATR7000's is, if it goes
            higher than a port's power could.
        server_name: The name in the reader's certificate, if that is not `host`.
    """

    host: str = Field(min_length=1)
    port: int = Field(PLAIN_PORT, ge=1, le=65535)
    antenna: int = Field(1, ge=1, le=65535)
    session: int = Field(0, ge=0, le=3)
    mode: int | None = Field(None, ge=0, le=65535)
    shortest_dwell_ms: float = Field(0, ge=0, le=1000)
    power_is_eirp: bool | None = None
    timeout_s: float = Field(3, ge=0.1, le=60)
    check_antenna: bool = True
    tls: bool = False
    ca_file: str | None = Field(None, min_length=1)
    fingerprint: str | None = None
    server_name: str | None = Field(None, min_length=1)

    @model_validator(mode="before")
    @classmethod
    def _defaults_for_tls(cls, data: Any) -> Any:
        if isinstance(data, dict) and any(map(data.get, ("tls", "ca_file", "fingerprint"))):
            return {"tls": True, "port": TLS_PORT} | data
        return data

    @field_validator("fingerprint")
    @classmethod
    def _is_sha256(cls, written: str | None) -> str | None:
        if written is None:
            return None
        digits = re.sub(r"^\s*SHA-?256(\s+FINGERPRINT)?\s*[:=]|[\s:-]", "", written.upper())
        if not re.fullmatch("[0-9A-F]{64}", digits):
            raise ValueError("expected the certificate's SHA-256: 64 hex digits, colons allowed")
        return bytes.fromhex(digits).hex(":").upper()

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not self.tls and (self.ca_file or self.fingerprint or self.server_name):
            raise ValueError("ca_file, fingerprint and server_name need tls = true")
        return self
