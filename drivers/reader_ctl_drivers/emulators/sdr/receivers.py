"""The receiving side: the array's own four inputs, and a one-channel radio at a user's place."""

import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from scipy.signal import resample_poly

from reader_ctl.gen2.waveform import Array
from reader_ctl.model.units import Complexes, from_db, power, to_db, watts
from reader_ctl_drivers.emulators.fmcomms5.board import PATHS, TUNED_HZ, Board, block_bytes
from reader_ctl_drivers.emulators.fmcomms5.chip import RX_GAIN_DB, Chip
from reader_ctl_drivers.emulators.fmcomms5.iiod import Channel, IioDevice
from reader_ctl_drivers.emulators.sdr.air import Signal, Transmission

ISOLATION_DB = 50.0
"""From each transmit port to each receive port."""
_ADC_FULL_SCALE = 2048
_ADC_NOISE_STEPS = 0.5
_AGC_BACKOFF_DB = 14
_CRYSTAL_ERROR = 10e-6
_FILTER_SAMPLES = 64


@dataclass
class _Block:
    """A kernel buffer, and all that was on the air while it filled."""

    start_s: float
    end_s: float
    transmissions: list[Transmission]
    other_carrier: Complexes


class Receiver(ABC):
    """`full_scale_dbm` at an antenna fills the converter at 0 dB of gain."""

    def __init__(
        self,
        board: Board,
        chips: tuple[Chip, ...],
        full_scale_dbm: float,
        noise_figure_db: float,
        rng: np.random.Generator,
    ) -> None:
        self.board, self.chips, self.full_scale_dbm, self._rng = board, chips, full_scale_dbm, rng
        noise = board.room.scenario.noise
        self._noise_w_hz = noise.power_w(noise_figure_db) / (noise.bandwidth_mhz * 1e6)
        self._inputs = [(chip, path) for chip in chips for path in range(len(chip.rx_gain_db))]
        self.other_sensing: Callable[[], Complexes] = lambda: np.zeros(0, complex)

    def adc(self, name: str) -> IioDevice:
        rails = range(2 * len(self._inputs))
        data = [Channel(f"voltage{n}", False, scan=(n, "le:S12/16>>0")) for n in rails]
        return IioDevice(name, data, open_buffer=lambda *request: _Incoming(self, *request))

    @abstractmethod
    def _field(self, on_air: Transmission, other: Complexes, start_s: float, count: int) -> Array:
        """(inputs, count) in √W, after the mixers."""

    def sample(self, block: _Block, count: int) -> Array:
        """(count, rails) as the converters give them."""
        rate_hz = self.chips[0].rate_hz
        field = np.zeros((len(self._inputs), count), np.complex64)
        with self.board.lock:
            for on_air in block.transmissions:
                span = (np.array([on_air.since_s, on_air.until_s]) - block.start_s) * rate_hz
                begin, end = np.ceil(span.clip(0, count)).astype(int).tolist()
                if begin < end:
                    start_s = block.start_s + begin / rate_hz
                    field[:, begin:end] = self._field(
                        on_air, block.other_carrier, start_s, end - begin
                    )
        words = np.empty((count, len(field), 2), np.int16)
        for number, (chip, path) in enumerate(self._inputs):
            heard, noise_w = field[number], self._noise_w_hz * rate_hz
            if chip.gain_mode[path] != "manual":
                level_dbm = to_db(float(power(heard).mean()) + noise_w) + 30
                wanted_db = round(self.full_scale_dbm - _AGC_BACKOFF_DB - level_dbm)
                chip.rx_gain_db[path] = min(max(wanted_db, RX_GAIN_DB[0]), RX_GAIN_DB[1])
            if chip.tracking["bb_dc_offset"] or chip.tracking["rf_dc_offset"]:
                heard = heard - heard.mean()
            scale = _ADC_FULL_SCALE / watts(self.full_scale_dbm - chip.rx_gain_db[path]) ** 0.5
            rails = self._rng.standard_normal((count, 2), np.float32)
            rails *= (scale**2 * noise_w / 2 + _ADC_NOISE_STEPS**2) ** 0.5
            rails += (heard * np.complex64(scale / chip.turn["rx"])).view(np.float32).reshape(-1, 2)
            words[:, number] = np.rint(rails).clip(-_ADC_FULL_SCALE, _ADC_FULL_SCALE - 1)
        return words.reshape(count, -1)


class ArrayReceiver(Receiver):
    def __init__(self, board: Board, full_scale_dbm: float, seed: int) -> None:
        rng, scenario = np.random.default_rng([seed, 6]), board.room.scenario
        super().__init__(board, board.chips, full_scale_dbm, scenario.reader.noise_figure_db, rng)
        turns = rng.random((PATHS, scenario.array.elements))
        self._leakage = np.sqrt(from_db(-ISOLATION_DB)) * np.exp(2j * np.pi * turns)

    def devices(self) -> list[IioDevice]:
        return [self.adc("cf-ad9361-A"), IioDevice("cf-ad9361-B")]

    def _field(self, on_air: Transmission, other: Complexes, start_s: float, count: int) -> Array:
        signal, by_tags = on_air.signal, np.zeros((PATHS, len(on_air.paths.tags)), complex)
        by_tags[: len(signal.samples)] = on_air.paths.tags.T
        tuned = np.array([[_hears(chip, signal)] for chip, _ in self._inputs])
        first = round((start_s - signal.origin_s) * signal.rate_hz)
        return on_air.heard(self._leakage * tuned, by_tags * tuned, first, count)


def _hears(chip: Chip, signal: Signal) -> bool:
    return (
        abs(chip.lo_hz["rx"] - signal.frequency_hz) <= TUNED_HZ and chip.rate_hz == signal.rate_hz
    )


class UserReceiver(Receiver):
    """An AD9364 with a crystal of its own."""

    def __init__(self, board: Board, user: int, full_scale_dbm: float, seed: int) -> None:
        rng = np.random.default_rng([seed, 7, user])
        noise_figure_db = board.room.scenario.users[user].noise_figure_db
        super().__init__(board, (Chip(1, lambda: 1),), full_scale_dbm, noise_figure_db, rng)
        self._user, self._pace = user, 1 + rng.uniform(-1, 1) * _CRYSTAL_ERROR

    def devices(self) -> list[IioDevice]:
        (chip,) = self.chips
        data = [Channel(f"voltage{n}", True, scan=(n, "le:S16/16>>0")) for n in range(2)]
        dac = IioDevice("cf-ad9361-dds-core-lpc", data + chip.tone_channels())
        return [chip.phy("ad9361-phy"), dac, self.adc("cf-ad9361-lpc")]

    def _field(self, on_air: Transmission, other: Complexes, start_s: float, count: int) -> Array:
        signal, paths, (chip,) = on_air.signal, on_air.paths, self.chips
        offset_hz = signal.frequency_hz - chip.lo_hz["rx"] * self._pace
        if abs(offset_hz) > chip.rate_hz / 2:
            return np.zeros((1, count))
        ratio = Fraction(chip.rate_hz / signal.rate_hz).limit_denominator(1000)
        # The resampling filter settles on a margin at each end.
        lead = int(_FILTER_SAMPLES * ratio) + _FILTER_SAMPLES
        first = round((start_s - signal.origin_s) * signal.rate_hz)
        direct, by_tags = paths.users[[self._user]], paths.tag_to_user.T[[self._user]]
        heard = on_air.heard(direct, by_tags, first, int((count + 2 * lead) / ratio) + 1)
        if len(other):
            heard += (direct @ other)[0]
        heard = resample_poly(heard, *ratio.as_integer_ratio(), axis=1, window=("kaiser", 12))
        turning = np.exp(2j * np.pi * offset_hz / chip.rate_hz * np.arange(count))
        return np.asarray(heard[:, lead : lead + count] * turning)


class _Incoming:
    """The kernel fills its blocks at once, and each again only when the host has taken it."""

    def __init__(
        self, receiver: Receiver, rails: list[int], samples: int, cyclic: bool, blocks: int
    ) -> None:
        self.size_bytes = block_bytes(rails, samples)
        self._receiver, self._board = receiver, receiver.board
        self._rails, self._samples = rails, samples
        self._queue: deque[_Block] = deque()
        for _ in range(blocks):
            self._enqueue()
        with self._board.lock:
            self._board.listeners.append(self._note)

    def _enqueue(self) -> None:
        other = self._receiver.other_sensing()
        with self._board.lock:
            start_s = max(time.monotonic(), self._queue[-1].end_s if self._queue else 0)
            end_s = start_s + self._samples / self._receiver.chips[0].rate_hz
            self._queue.append(_Block(start_s, end_s, [self._board.on_air], other))

    def _note(self, on_air: Transmission) -> None:
        for block in self._queue:
            if on_air.since_s < block.end_s:
                block.transmissions.append(on_air)

    def transfer(self, data: bytes) -> bytes:
        time.sleep(max(self._queue[0].end_s - time.monotonic(), 0))
        self._enqueue()
        with self._board.lock:
            block = self._queue.popleft()
        words = self._receiver.sample(block, self._samples)
        return (words if len(self._rails) == words.shape[1] else words[:, self._rails]).tobytes()

    def close(self) -> None:
        with self._board.lock:
            self._board.listeners.remove(self._note)
