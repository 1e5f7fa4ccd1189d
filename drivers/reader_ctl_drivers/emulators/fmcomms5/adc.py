"""An AD9361's receive path, from the field at its ports to 12-bit words."""

import numpy as np

from reader_ctl.gen2.waveform import NdArray
from reader_ctl.model.units import power, to_db, watts
from reader_ctl_drivers.emulators.fmcomms5.chip import Chip
from reader_ctl_drivers.emulators.sdr.converter import digitise

_FULL_SCALE = 2048
_NOISE_STEPS = 0.5 * 12**0.5
"""Half a step, rms."""
_AGC_BACKOFF_DB = 14


def received(chip: Chip, field: NdArray, full_scale_dbm: float) -> NdArray:
    """At the data port, with 1 at full scale. `full_scale_dbm` fills it at 0 dB of gain."""
    samples = field * np.complex64(chip.path_gain("rx"))
    for path, heard in enumerate(samples):
        if chip.gain_mode[path] != "manual":
            level_dbm = to_db(float(power(heard).mean()) + 1e-30) + 30
            wanted_db = round(full_scale_dbm - _AGC_BACKOFF_DB - level_dbm)
            chip.rx_gain_db[path] = np.clip(wanted_db, *chip.rx_gain_range_db)
        if chip.tracking["bb_dc_offset"] or chip.tracking["rf_dc_offset"]:
            heard -= heard.mean()
        heard *= np.float32(watts(full_scale_dbm - chip.rx_gain_db[path]) ** -0.5)
    return chip.adc.corrected(chip.injected("rx", samples))


def words(samples: NdArray, rng: np.random.Generator) -> NdArray:
    """(count, rails), with the converters' own noise."""
    steps = np.array(samples, np.complex64, order="C")
    digitise(steps, _FULL_SCALE, _NOISE_STEPS, rng)
    pairs = steps.view(np.float32).astype(np.int16).view(np.int32)
    return np.ascontiguousarray(pairs.T).view(np.int16)
