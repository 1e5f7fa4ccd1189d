"""A reader that another program runs. We only steer the beams; `import` joins its log later."""

from collections.abc import Sequence

from pydantic import Field

from reader_ctl.control.devices import (
    Device,
    Dwell,
    InputError,
    Read,
    ReaderTraits,
    Section,
    TagReader,
)


class ExternalSettings(Section):
    """How the other program has set the reader."""

    power_dbm: float = Field(ge=-30, le=50)
    hops: bool = False


class ExternalReader(Device[ExternalSettings], TagReader):
    settings_type = ExternalSettings

    def open(self) -> None:
        """There is no connection."""

    def traits(self) -> ReaderTraits:
        return ReaderTraits(hops=self.settings.hops)

    def mute(self) -> None:
        """The reader is not ours to stop; the front end's mute cuts it off."""

    def close(self) -> None:
        """There is no connection."""

    def nearest_power_dbm(self, wanted_dbm: float) -> float:
        if self.settings.power_dbm > wanted_dbm:
            raise InputError(
                f"reader.power_dbm is {self.settings.power_dbm:g}, but a codeword takes at most "
                f"{wanted_dbm:.2f} dBm; turn the reader down, and say so in the rig file"
            )
        return self.settings.power_dbm

    def read(self, dwell: Dwell) -> Sequence[Read]:
        self.clock.sleep(dwell.duration_s)
        return ()
