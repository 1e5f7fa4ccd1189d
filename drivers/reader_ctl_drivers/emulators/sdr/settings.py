"""How far an emulated bench is from ideal."""

from pydantic import Field

from reader_ctl.gen2.tag import Quirks
from reader_ctl.model.section import Section


class BenchSettings(Section):
    """The defaults are a good real bench.

    Attributes:
        isolation_db: From each transmit port to each receive port.
        phase_noise_deg: RMS, of each transmit and each receive synthesizer.
        backoff_db: The amplifiers saturate this far above an element's even share of the
            scenario's power. None makes them linear.
        missed_selects: The share of Selects that each tag fails to hear.
        ignore_masks: The EPCs of tags that take every Select's mask for a match.
        quirks: How every tag's chip departs from Gen2.
    """

    isolation_db: float = Field(35, ge=0, le=100)
    phase_noise_deg: float = Field(0.13, ge=0, le=30)
    backoff_db: float | None = Field(None, ge=-10, le=60)
    missed_selects: float = Field(0, ge=0, le=1)
    ignore_masks: tuple[str, ...] = ()
    quirks: Quirks | None = None
