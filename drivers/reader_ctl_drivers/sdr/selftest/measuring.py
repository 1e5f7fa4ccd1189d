"""The bursts of the test. Each is stored, and none is judged here."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.signal import resample_poly

from reader_ctl.control.regulation.channels import misplaced
from reader_ctl.control.rig.local import LocalRig
from reader_ctl.control.selftest.bench import Bench, Evidence, wire_log
from reader_ctl.errors import DeviceError
from reader_ctl.gen2.waveform import NdArray
from reader_ctl.model.units import to_db, watts
from reader_ctl.runs.recordings import Recording, save_recording
from reader_ctl_drivers.sdr.edges import RAMP_S
from reader_ctl_drivers.sdr.selftest.stimulus import MARKER_S, SLOT_S, stimulus

if TYPE_CHECKING:
    from reader_ctl_drivers.sdr.array import SdrArray

_FIRST_BACK_OFF_DB = 30
"""Under one element's share of the power. A cable with no attenuator survives this."""
_LEAST_BACK_OFF_DB = 10
_TARGET_PEAK_DBFS = -10
_STORED_RATE_HZ = 500e3
_MUTED_S = 4e-3
_LONG_SLOT_S = 8e-3
"""A DC correction with a time constant of up to 60 ms shows in this."""
_REPEATS, _REOPENINGS, _RETUNES = 6, 4, 2
_PAUSE_S = 0.05
"""Between repeats, so that a drift of a fraction of a hertz shows."""
_RETUNE_STEPS_MHZ = (0.6, -0.6, 1.2, -1.2)
_AIR_TIME_SHARE = 0.85
"""Of the time allowed on one hop channel. The rest is for a burst that the radio repeats."""


def measure(array: "SdrArray[Any]", bench: Bench, evidence: Evidence) -> None:
    assert isinstance(bench.rig, LocalRig)
    if bench.rig.parts.front_end is array:
        _Test(array, bench, evidence).run()
    else:
        evidence.values["only_for_users"] = True


class _Test:
    def __init__(self, array: "SdrArray[Any]", bench: Bench, evidence: Evidence) -> None:
        self._array = array
        self._radio = array.radio
        self._bench = bench
        self._values = evidence.values
        self._samples = evidence.samples
        self._elements = bench.context.scenario.array.elements
        self._back_off_db: float = _FIRST_BACK_OFF_DB
        self._air_s = 0.0

    def run(self) -> None:
        self._values.update(settings=self._array.settings.model_dump(mode="json"), bursts=[])
        try:
            self._set_up()
            self._describe()
            self._raise_power(self._burst("first"))
            for _ in range(_REPEATS):
                self._burst("repeat")
                self._array.clock.sleep(_PAUSE_S)
            self._burst("long", self._long_slot_s())
            for _ in range(_REOPENINGS):
                self._array.close()
                self._array.open()
                self._burst("reopening", declared=self._set_up())
            for _ in range(_RETUNES):
                self._burst("retune", declared=self._retune())
            if self._radio.lo_offset_hz:  # The leakage can be told from the carrier only at DC.
                self._radio.lo_offset_hz = 0
                self._retune()
                self._listen_muted("muted_on_lo")
                self._burst("on_lo")
        finally:
            self._values["stream_faults"] = dict(self._radio.stream_faults)

    def _set_up(self) -> bool:
        """True if the radio says that its channels' phases may have changed."""
        self._limits = self._bench.rig.prepare(self._bench.without_search).limits
        declared = self._radio.tune(self._bench.frequency_hz)
        self._upload()
        return declared

    def _upload(self) -> None:
        """The rig checks a carrier as strong as the stimulus's peak against the limits."""
        carriers = self._bench.carriers(self._back_off_db)
        self._bench.rig.upload(carriers, self._bench.frequency_hz)
        self._gain_db = self._array.conditions()["tx_gain_db"]
        full_scale_w = watts(self._array.settings.tx_full_scale_dbm + self._gain_db)
        self._amplitude = math.sqrt(carriers.total_power_w[0] / full_scale_w)

    def _describe(self) -> None:
        radio = self._radio
        self._decimation = max(int(radio.rx_rate_hz / _STORED_RATE_HZ), 1)
        self._values.update(
            rate_hz=radio.rx_rate_hz / self._decimation,
            timed=radio.capabilities.timed,
            rx_gain_range_db=radio.capabilities.rx_gain_db,
            lo_offset_hz=radio.lo_offset_hz,
        )
        self._samples["stimulus"] = stimulus(self._elements, SLOT_S, self._values["rate_hz"])
        self._listen_muted("muted")

    def _listen_muted(self, name: str) -> None:
        count = round(_MUTED_S * self._radio.rx_rate_hz)
        self._samples[name] = self._stored(self._radio.capture(count))

    def _raise_power(self, peak_dbfs: float) -> None:
        room_db = max(math.floor(_TARGET_PEAK_DBFS - peak_dbfs), 0)
        self._back_off_db = max(_FIRST_BACK_OFF_DB - room_db, _LEAST_BACK_OFF_DB)
        self._upload()

    def _long_slot_s(self) -> float:
        room_s = self._radio.max_burst_samples / self._radio.tx_rate_hz - 2 * MARKER_S
        fitting_s = room_s / (self._elements + 1)
        return min(_LONG_SLOT_S, math.floor(fitting_s * 1e4) / 1e4)

    def _retune(self) -> bool:
        """To a neighbouring frequency, on which nothing is sent, and back."""
        here_mhz = self._bench.frequency_hz / 1e6
        nearby = [here_mhz + step for step in _RETUNE_STEPS_MHZ]
        lawful = [mhz for mhz in nearby if not (self._limits and misplaced(self._limits, mhz, 0))]
        self._array.mute()
        declared = [self._radio.tune(1e6 * mhz) for mhz in (*lawful[:1], here_mhz)]
        self._upload()
        return any(declared)

    def _burst(self, step: str, slot_s: float = SLOT_S, declared: bool = False) -> float:
        """Returns the capture's peak in dBFS."""
        radio = self._radio
        clock = self._array.clock
        samples = self._amplitude * stimulus(self._elements, slot_s, radio.tx_rate_hz)
        length_s = samples.shape[1] / radio.tx_rate_hz
        self._check_air_time(length_s + 2 * RAMP_S)
        wire_log.debug("selftest: %s, %g dB under an element's power", step, self._back_off_db)
        began_s = clock.now_s()
        on_air_s = radio.on_air_s
        burst = radio.send(samples, self._gain_db, listen=True)
        capture = burst.capture()
        took_s = clock.now_s() - began_s
        self._air_s += (radio.on_air_s - on_air_s) * (1 + 2 * RAMP_S / length_s)
        peak = np.abs(np.ascontiguousarray(capture).view(np.float32)).max()
        name = f"{len(self._values['bursts']):02d}-{step}"
        self._samples[name] = self._stored(capture)
        if folder := self._bench.context.record_folder:
            whole = Recording(capture, radio.rx_rate_hz)
            about = f"A burst of `selftest`, {self._back_off_db:g} dB under an element's power."
            save_recording(folder / name, whole, self._bench.frequency_hz, burst.start_s, about)
        record = {
            "name": name,
            "step": step,
            "slot_s": slot_s,
            "amplitude": self._amplitude,
            "tx_gain_db": self._gain_db,
            "back_off_db": self._back_off_db,
            "new_phases_declared": declared,
            "peak_dbfs": float(to_db(float(peak) ** 2 + 1e-20)),
            "start_s": burst.start_s,
            "margin_s": burst.margin_s,
            "capture_delay_s": burst.delay_s,
            "round_trip_s": took_s - length_s,
        }
        self._values["bursts"].append(record)
        return float(record["peak_dbfs"])

    def _check_air_time(self, length_s: float) -> None:
        """The whole test is one stay on one channel. The radio takes any rests by itself."""
        if not (self._limits and (hopping := self._limits.hopping)):
            return
        if self._air_s + length_s > _AIR_TIME_SHARE * hopping.max_channel_s:
            raise DeviceError(
                f"the test was stopped, as {self._limits.region} allows {hopping.max_channel_s:g} "
                's on one channel. Run it with a cabled loopback, under region "shielded"'
            )

    def _stored(self, capture: NdArray) -> NdArray:
        return np.asarray(resample_poly(capture, 1, self._decimation, axis=1), np.complex64)
