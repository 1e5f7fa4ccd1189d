"""The rig file's keys that every SoapySDR radio has."""

from typing import Annotated

from pydantic import Field, field_validator

from reader_ctl.model.section import Section

_ADDRESS_KEYS = {
    "uhd": ("addr", "addr0", "resource", "resource0"),
    "remote": ("remote",),
}
"""The drivers that search the network, and the keys that stop them."""
_UNTIMED_DRIVERS = ("plutosdr", "netsdr", "rfspace")
"""They search it too, and would be refused once open."""


def parse_args(args: str) -> dict[str, str]:
    pairs = (part.partition("=") for part in args.split(",") if part.strip())
    return {key.strip(): value.strip() for key, _, value in pairs}


class RadioSettings(Section):
    """docs/soapy.md explains the keys."""

    args: str
    module: str | None = None
    channels: tuple[Annotated[int, Field(ge=0)], ...] | None = Field(None, min_length=1)
    rx_antenna: str | None = None
    clock_source: str | None = None
    time_source: str | None = None
    latency_ms: float = Field(20, ge=1, le=500)

    @property
    def stream_args(self) -> dict[str, str]:
        """With two channels, a bladeRF has timestamps only if they are asked for."""
        return {"meta": "meta"} if parse_args(self.args)["driver"] == "bladerf" else {}

    @field_validator("args")
    @classmethod
    def _name_one_radio(cls, args: str) -> str:
        # With anything less, the libraries search the network and take the first radio they find.
        given = {key: value for key, value in parse_args(args).items() if value}
        driver = given.get("driver", "")
        if driver in _UNTIMED_DRIVERS:
            raise ValueError(f"{driver} has no timed streams; for a Pluto use the iio drivers")
        keys = _ADDRESS_KEYS.get(driver, ("serial", "addr"))
        if driver == "uhd" and given.get("type") == "b200":
            keys = ("serial",)
        if not (driver and any(key in given for key in keys)):
            raise ValueError(
                'expected a driver and one radio, as in "driver=uhd,addr=192.168.40.2" or '
                '"driver=uhd,type=b200,serial=31A4F2C"'
            )
        if driver == "uhd" and "type" not in given and given.keys() & {"addr1", "resource1"}:
            raise ValueError("SoapyUHD opens several USRPs only with their type; add type=x300")
        return args.strip()

    @field_validator("channels")
    @classmethod
    def _differ(cls, channels: tuple[int, ...] | None) -> tuple[int, ...] | None:
        if channels and len(set(channels)) < len(channels):
            raise ValueError("a channel is given twice")
        return channels


class TransmitSettings(RadioSettings):
    tx_antenna: str | None = None
    dac_bits: int = Field(12, ge=8, le=16)
    phase_repeats: bool = False
    lo_offset_mhz: float | None = Field(None, ge=-50, le=50)
