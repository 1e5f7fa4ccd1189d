"""What a prepared rig may be asked to do. Checked at each step, and for a plan beforehand."""

from reader_ctl.control.devices import Context
from reader_ctl.control.regulation.channels import (
    check_frequency,
    check_hop_set,
    check_reader_channels,
    check_width,
)
from reader_ctl.control.regulation.limits import ELSEWHERE
from reader_ctl.control.regulation.power import check_beams
from reader_ctl.control.rig.interface import RigInfo
from reader_ctl.errors import InputError
from reader_ctl.model.beams import Beams
from reader_ctl.model.scenario import Scenario


def check_rig_setup(info: RigInfo, context: Context) -> None:
    """Refuse a rig that is unlawful whatever it is given to send."""
    if (limits := info.limits) is None:
        return
    check_width(limits, info.width_hz)
    channels_mhz = [hz / 1e6 for hz in info.channels_hz]
    check_reader_channels(limits, channels_mhz, info.width_hz)
    if limits.hopping and info.hops and channels_mhz:
        # A reader that was approved with this table has a signal that fits its spacing.
        known_hz = info.width_hz if info.bandwidth_hz or limits.bandwidth_khz else 0
        check_hop_set(limits, channels_mhz, known_hz, "the reader")
    if limits.hopping and not info.hops and not context.tags:
        raise InputError(
            f"{limits.region} demands hopping, and this reader doesn't hop: a sounding stays on "
            "one frequency, and a search for unknown tags could overstay on a channel. For a "
            "sweep, list the tags and plan the hops; on a serial reader, set reader.hop = true; "
            f"or {ELSEWHERE}"
        )


def check_upload(info: RigInfo, scenario: Scenario, beams: Beams) -> None:
    """`scenario` is at the frequency that the rig will be tuned to."""
    if info.antennas and len(beams) != len(info.antennas):
        raise InputError(
            f"the codebook has {len(beams)} codewords, and front_end.antennas lists "
            f"{len(info.antennas)} ports; give one port for each codeword"
        )
    if (limits := info.limits) is None:
        return
    for frequency_mhz in (asked_mhz := scenario.array.frequency_mhz, info.tuned_mhz(asked_mhz)):
        check_frequency(limits, frequency_mhz, info.width_hz)
    if limits.hopping and info.hops and info.separate_comm and beams.comm.any():
        raise InputError(
            f"the users' radio stays on one frequency while the reader hops, and {limits.region} "
            f"demands hopping of every transmitter. Leave out [comm], or {ELSEWHERE}"
        )
    check_beams(limits, info.arrays_on_air(scenario), beams)


def check_sounding(info: RigInfo) -> None:
    if info.limits and info.limits.hopping:
        raise InputError(
            f"a sounding stays on one frequency, and {info.limits.region} demands hopping over "
            f"{info.limits.hopping.channels} channels; to sound, {ELSEWHERE}"
        )
