"""One AD9361: its settings, the attributes that reach them, and what they do to the signal."""

import re
from collections.abc import Callable

import numpy as np

from reader_ctl.gen2.waveform import NdArray
from reader_ctl.model.units import Complexes, from_db
from reader_ctl_drivers.emulators.fmcomms5.attributes import Settings, within
from reader_ctl_drivers.emulators.fmcomms5.cores import Core, DacCore
from reader_ctl_drivers.emulators.fmcomms5.iiod import Attribute, Channel, IioDevice

LEAST_GAIN_DB = -89.75

_LO_STEP_HZ = 2.384
_LEAST_RATE_WITHOUT_FIR_HZ = 25_000_000 // 12
_GAIN_MODES = ("manual", "fast_attack", "slow_attack", "hybrid")
_ENSM_MODES = ("sleep", "wait", "alert", "fdd", "pinctrl", "pinctrl_fdd_indep")
_PORTS = {"tx": ("A", "B"), "rx": ("A_BALANCED", "B_BALANCED", "C_BALANCED", "A_N", "A_P")}
"""The first of each is cabled."""
_BIST_POINTS = {"tx": 1, "rx": 2}
_BIST_PERIOD = 32
_BOOT_TX_HZ = 2.45e9
_CALIBRATION_SPAN_HZ = 100e6
_LOCK_REGISTERS = (0x247, 0x287)
_VCO_LOCK = 0x02
_FILTER = re.compile(r"RX \d GAIN (-?\d+) DEC ([124])\s+TX \d GAIN (-?\d+) INT ([124])")


class Chip(Settings):
    """It starts as a board boots: at 2.4 GHz, with automatic gain, and sending a tone.

    Attributes:
        turn: The phase of its "tx" and "rx" synthesizers. `new_turn` gives another whenever they
            lock anew, and at each change of rate.
        degrees_per_db: How its transmit phase moves with the attenuator.
        aligned: It has had all steps of the multi-chip sync since its rate last changed.
        calibrations_hz: The transmit LO at each transmit quadrature calibration so far. Each
            sends a tone, and `on_calibration` is told of it.
    """

    def __init__(
        self, paths: int, new_turn: Callable[[], complex] = lambda: 1, degrees_per_db: float = 0
    ) -> None:
        super().__init__()
        self.rate_hz = 30_720_000.0
        self.lo_hz = {"tx": _BOOT_TX_HZ, "rx": 2.4e9}
        self.turn = {"tx": new_turn(), "rx": new_turn()}
        self.tx_gain_db = [-10.0] * paths
        self.rx_gain_db = [71.0] * paths
        self.gain_mode = ["slow_attack"] * paths
        self.tracking = dict.fromkeys(("bb_dc_offset", "rf_dc_offset", "quadrature"), 1.0)
        self.loopback = 0.0
        self.aligned = False
        self.dac = DacCore(paths, lambda: self.rate_hz)
        self.adc = Core(paths, lambda: self.rate_hz)
        self._new_turn = new_turn
        self._degrees_per_db = degrees_per_db
        self._ensm_mode = "fdd"
        self._bist = 0.0
        self._sync_step = 0
        self._powerdown = {"tx": 0.0, "rx": 0.0}
        self._external = {"tx": 0.0, "rx": 0.0}
        self._port = {way: ports[0] for way, ports in _PORTS.items()}
        self._fir_on = False
        self._fir_shape = (0, 0)
        self._fir_gain = {"tx": 1.0, "rx": 1.0}
        self.calibrations_hz: list[float] = []
        self.on_calibration: Callable[[], None] = lambda: None
        self.locks: Callable[[], bool] = lambda: True
        self._calibrated_hz: float | None = self.lo_hz["tx"]
        self._calibrates = {"on_retune": True, "on_new_clocks": True}
        self._register = 0

    @property
    def is_calibrated(self) -> bool:
        if self._calibrated_hz is None:
            return False
        return abs(self.lo_hz["tx"] - self._calibrated_hz) <= _CALIBRATION_SPAN_HZ

    @property
    def rx_gain_range_db(self) -> tuple[int, int]:
        lo_hz = self.lo_hz["rx"]
        return (-1, 73) if lo_hz <= 1.3e9 else (-3, 71) if lo_hz <= 4e9 else (-10, 62)

    def path_gain(self, way: str) -> complex:
        """Between the data port and the cable, apart from the gain that is set."""
        unlocked = self._powerdown[way] or self._external[way] or not self.locks()
        if (
            unlocked
            or self.loopback
            or self._ensm_mode != "fdd"
            or self._port[way] != _PORTS[way][0]
        ):
            return 0
        turn = self.turn[way] if way == "tx" else 1 / self.turn[way]
        return turn * (self._fir_gain[way] if self._fir_on else 1)

    def tx_gains(self) -> Complexes:
        gains_db = np.array(self.tx_gain_db)
        turns = np.exp(1j * np.radians(self._degrees_per_db * gains_db))
        return np.asarray(np.sqrt(from_db(gains_db)) * turns * self.path_gain("tx"))

    def injected(self, way: str, samples: NdArray) -> NdArray:
        """`samples`, unless the built-in self test puts its tone in their place."""
        if self._bist != _BIST_POINTS[way]:
            return samples
        tone = np.exp(2j * np.pi * np.arange(samples.shape[1]) / _BIST_PERIOD)
        return np.tile(tone.astype(np.complex64), (len(samples), 1))

    def phy(self, name: str) -> IioDevice:
        fir = Attribute(lambda: str(int(self._fir_on)), self._enable_fir)
        channels = [
            Channel("altvoltage0", True, self._synthesizer("rx", 70e6), "RX_LO"),
            Channel("altvoltage1", True, self._synthesizer("tx", 46_875_001), "TX_LO"),
            Channel("out", False, {"voltage_filter_fir_en": fir}),
        ]
        sending, receiving = self._shared("tx", 40e6), self._shared("rx", 56e6)
        for loop in self.tracking:
            receiving[f"{loop}_tracking_en"] = self._number(self.tracking, loop, 0, 1)
        for path in range(len(self.tx_gain_db)):
            gain = self._number(self.tx_gain_db, path, LEAST_GAIN_DB, 0, 0.25, "{:f} dB")
            channels += [
                Channel(f"voltage{path}", True, sending | {"hardwaregain": self._awake(gain)}),
                Channel(f"voltage{path}", False, receiving | self._gain_control(path)),
            ]
        attributes = {
            "filter_fir_config": Attribute(self._fir_summary, self._load_fir),
            "tx_path_rates": Attribute(self._path_rates),
            "ensm_mode": Attribute(lambda: self._ensm_mode, self._set_ensm_mode),
            "calib_mode": Attribute(self._calib_mode, self._set_calib_mode),
            "multichip_sync": Attribute(lambda: "0", self._sync),
        }
        debug = {
            "direct_reg_access": Attribute(self._read_register, self._choose_register),
            "loopback": self._number(vars(self), "loopback", 0, 2),
            "bist_tone": Attribute(lambda: f"{self._bist:.0f}", self._set_bist),
        }
        return IioDevice(name, channels, attributes, debug)

    def _awake(self, attribute: Attribute) -> Attribute:
        def write(text: str) -> None:
            if self._ensm_mode == "sleep":
                raise ValueError("the chip is asleep")
            assert attribute.write
            attribute.write(text)

        return Attribute(attribute.read, write)

    def _shared(self, way: str, widest_hz: float) -> dict[str, Attribute]:
        bandwidth_hz = [18e6]

        def set_bandwidth(text: str) -> None:
            if (hz := within(str(int(text)), 200e3, widest_hz)) != bandwidth_hz[0]:
                bandwidth_hz[0] = hz
                self._new_clocks()

        return {
            "rf_bandwidth": Attribute(lambda: f"{bandwidth_hz[0]:.0f}", set_bandwidth),
            "rf_port_select": self._word(self._port, way, _PORTS[way]),
            "sampling_frequency": self._awake(
                Attribute(lambda: f"{self.rate_hz:.0f}", self._set_rate)
            ),
        }

    def _relock(self, *ways: str) -> None:
        self.turn |= {way: self._new_turn() for way in ways}
        self.on_change()

    def _synthesizer(self, way: str, least_hz: float) -> dict[str, Attribute]:
        def retune(text: str) -> None:
            self.lo_hz[way] = within(str(int(text)), least_hz, 6e9)
            least_db, most_db = self.rx_gain_range_db
            self.rx_gain_db[:] = [min(max(db, least_db), most_db) for db in self.rx_gain_db]
            self._relock(way)
            last_hz = self.calibrations_hz[-1] if self.calibrations_hz else _BOOT_TX_HZ
            has_moved = abs(self.lo_hz["tx"] - last_hz) > _CALIBRATION_SPAN_HZ
            if way == "tx" and has_moved and self._calibrates["on_retune"]:
                self._calibrate()

        def switch(store: dict[str, float]) -> Attribute:
            def write(text: str) -> None:
                if (value := within(text, 0, 1)) != store[way]:
                    store[way] = value
                    self._relock(way)

            return Attribute(lambda: f"{store[way]:.0f}", write)

        def read_back() -> str:
            return f"{self.lo_hz[way] // _LO_STEP_HZ * _LO_STEP_HZ:.0f}"

        return {
            "frequency": Attribute(read_back, retune),
            "powerdown": switch(self._powerdown),
            "external": switch(self._external),
        }

    def _gain_control(self, path: int) -> dict[str, Attribute]:
        def set_gain(text: str) -> None:
            if self.gain_mode[path] != "manual":
                raise ValueError("the gain is automatic")
            self.rx_gain_db[path] = int(within(text, *self.rx_gain_range_db))

        return {
            "gain_control_mode": self._word(self.gain_mode, path, _GAIN_MODES),
            "hardwaregain": Attribute(lambda: f"{self.rx_gain_db[path]:f} dB", set_gain),
        }

    def _set_ensm_mode(self, mode: str) -> None:
        slept = self._ensm_mode in ("sleep", "wait")  # Only then are the synthesizers off.
        self._ensm_mode = _ENSM_MODES[_ENSM_MODES.index(mode)]
        self._relock(*self.turn if slept else ())

    def _set_bist(self, text: str) -> None:
        mode, _frequency, _level, _mask = text.split()
        self._store(vars(self), "_bist", within(mode, 0, 2))

    def _sync(self, text: str) -> None:
        step = int(text)
        in_turn = self._ensm_mode == "alert" and step in (1, self._sync_step + 1)
        self._sync_step = step if in_turn else 0
        self.aligned |= self._sync_step == 5

    def _set_rate(self, text: str) -> None:
        factor = self._fir_shape[1] if self._fir_on else 1
        self.rate_hz = within(str(int(text)), _LEAST_RATE_WITHOUT_FIR_HZ // factor + 1, 61.44e6)
        self.aligned = False
        self._relock(*self.turn)
        self._new_clocks()

    def _new_clocks(self) -> None:
        self._calibrated_hz = None
        if self._calibrates["on_new_clocks"]:
            self._calibrate()

    def _calibrate(self) -> None:
        self._calibrated_hz = self.lo_hz["tx"]
        self.calibrations_hz.append(self._calibrated_hz)
        self.on_calibration()

    def _calib_mode(self) -> str:
        if not self._calibrates["on_new_clocks"]:
            return "manual_tx_quad 21"  # With the phase that the last calibration found.
        return "auto" if self._calibrates["on_retune"] else "manual"

    def _set_calib_mode(self, mode: str) -> None:
        """The driver keeps two flags. Here each mode clears only the one that it is named for."""
        if mode == "auto":
            self._calibrates = dict.fromkeys(self._calibrates, True)
        elif mode == "manual":
            self._calibrates["on_retune"] = False
        elif mode == "manual_tx_quad":
            self._calibrates["on_new_clocks"] = False
        elif mode.startswith("tx_quad"):
            self._calibrate()
        elif mode not in ("rf_dc_offs", "rssi_gain_step"):
            raise ValueError(f"no mode is called {mode}")

    def _choose_register(self, text: str) -> None:
        self._register = int(text.split()[0], 0)

    def _read_register(self) -> str:
        return hex(_VCO_LOCK if self._register in _LOCK_REGISTERS and self.locks() else 0)

    def _load_fir(self, text: str) -> None:
        taps = np.array(re.findall(r"^(-?\d+),\s*(-?\d+)\s*$", text, re.M), int)
        if not (heading := _FILTER.search(text)) or not 0 < len(taps) <= 128 or len(taps) % 16:
            raise ValueError("not a filter")
        if np.abs(taps).max() >= 2**15:
            raise ValueError("a tap has 16 bits")
        rx_db, _, tx_db, factor = map(int, heading.groups())
        tx_sum, rx_sum = taps.sum(axis=0) / 2**15
        # Interpolation stuffs zeros, so each output sample sees only one tap in `factor`.
        self._fir_gain = {"tx": tx_sum * 2 ** (tx_db / 6) / factor, "rx": rx_sum * 2 ** (rx_db / 6)}
        self._fir_shape = len(taps), factor
        self.on_change()

    def _enable_fir(self, text: str) -> None:
        on = bool(within(text, 0, 1))
        if not (self._fir_shape[0] if on else self.rate_hz > _LEAST_RATE_WITHOUT_FIR_HZ):
            raise ValueError("no filter is loaded, or the sample rate needs it")
        if on != self._fir_on:
            self._fir_on = on
            self.aligned = False
            self._relock(*self.turn)
            self._new_clocks()

    def _fir_summary(self) -> str:
        return "FIR Rx: {0},{1} Tx: {0},{1}".format(*self._fir_shape)

    def _path_rates(self) -> str:
        fir = self._fir_shape[1] if self._fir_on else 1
        ratios = {"BBPLL": 32 * fir, "DAC": 4 * fir, "T2": 2 * fir, "T1": fir, "TF": fir}
        rates = ratios | {"TXSAMP": 1}
        return " ".join(f"{stage}:{ratio * self.rate_hz:.0f}" for stage, ratio in rates.items())
