"""What a user's frames tell of its link over one dwell: SINR, EVM, cancellation and the channel."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from reader_ctl.gen2.waveform import NdArray
from reader_ctl.model.frame import FRAME_S, SYMBOLS, modulation_for
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import from_db, power, to_db
from reader_ctl.runs.records import Frames, Pilot, Reception
from reader_ctl_drivers.sdr import ofdm
from reader_ctl_drivers.sdr.demodulation import Demodulated
from reader_ctl_drivers.sdr.user_receiver import Received

_WINDOW_FRAMES = 5
"""Averaged for one channel estimate. In 10 ms a walker moves 0.03 wavelengths."""
_LEAST_SYMBOL_SNR = 0.1
"""A fit to noise alone finds an SNR of 0.004, and at times 0.05."""
_WITH_COMMANDS = 0.9
"""Of the bare carrier's power. Polls without a pause bring its mean down to 0.65."""
_OUTLIER = 4
"""Times the median. Noise varies a frame's misfit by a tenth, and commands by a factor of 2."""
_ON_GRID_S = 5e-6
"""Frames of one burst start this near to whole frames apart."""
_WORST_PILOT_DB = -5
"""An estimate with more error than this says too little to be given."""
_SHOWN_SYMBOLS = 64


@dataclass(frozen=True)
class _Window:
    """Means over a few frames, of which `Demodulated` has the meaning.

    Attributes:
        least_sinr: Of any one frame.
        channel: (M,) the pilots' amplitudes, and `channel_error` their mean square error together.
    """

    time_s: float
    frames: int
    own_power: float
    error_power: float
    carrier_power: float
    own_by_carrier: complex
    sensing_power: float
    least_sinr: float
    residual_power: float
    channel: NdArray
    channel_error: float

    @property
    def holds_own_frames(self) -> bool:
        return self.own_power > _LEAST_SYMBOL_SNR * self.error_power

    @property
    def holds_commands(self) -> bool:
        return self.sensing_power < _WITH_COMMANDS * self.carrier_power


class LinkQuality:
    """Gathers one user's frames of one dwell. Its figures are complete after `close`."""

    def __init__(self, scenario: Scenario, user: int) -> None:
        self._user = scenario.users[user]
        self._modulation = modulation_for(self._user.sinr_db)
        self._windows: list[_Window] = []
        self._symbols: deque[complex] = deque(maxlen=_SHOWN_SYMBOLS)
        self._open: Received | None = None
        self._sent = 0
        self._received = 0
        self._payload_bits = 0

    def add(self, received: Received) -> None:
        before_s = self._open.starts_s[-1:] if self._open else np.zeros(0)
        intervals_s = np.diff(np.append(before_s, received.starts_s))
        self._sent += len(received) + sum(map(_frames_missed, intervals_s.tolist()))
        intact = int(received.frames.intact.sum())
        self._received += intact
        self._payload_bits += intact * received.signal.layout.payload_bits(self._modulation)
        if self._open and self._open.signal is received.signal:
            received = self._open.followed_by(received)
        else:
            self.close()
        self._open = None
        # A window holds no gap of more than a frame.
        breaks = 1 + np.flatnonzero(np.diff(received.starts_s) > 2 * FRAME_S)
        *ended, last = np.split(np.arange(len(received)), breaks)
        for run in ended:
            self._add_windows(received.take(run))
        # Some frames stay open, so that the dwell's last window, which counts most, is not short.
        settled = max(len(last) // _WINDOW_FRAMES - 1, 0) * _WINDOW_FRAMES
        self._add_windows(received.take(last[:settled]))
        self._open = received.take(last[settled:])

    def close(self) -> None:
        """Nobody listens after the last frame, so those up to the next don't count as lost."""
        if self._open:
            self._add_windows(self._open)
        self._open = None

    def _add_windows(self, run: Received) -> None:
        count = max(round(len(run) / _WINDOW_FRAMES), 1)
        for frames in np.array_split(np.arange(len(run)), count) if run else ():
            part = _unbroken(run.take(frames))
            self._windows.append(window := _window(part))
            if window.holds_own_frames:
                self._symbols.extend(_spread(part.frames.symbols, _SHOWN_SYMBOLS // 2))

    @property
    def found_frames(self) -> bool:
        """Of any user, or at least their pilots."""
        return bool(self._windows)

    @property
    def sinr_db(self) -> float | None:
        """The least of any frame, or None if none of the user's own was heard.

        Commands lower the carrier's mean power, but each burst's first frame has none.
        """
        if not any(window.holds_own_frames for window in self._windows):
            return None
        return round(to_db(min(window.least_sinr for window in self._windows)), 2)

    @property
    def cancellation_db(self) -> float | None:
        """The sensing signal over all that it leaves, noise included, where it needs cancelling.

        Bare carrier is easy to remove, so it counts only in a dwell with no commands.
        """
        target = from_db(self._user.sinr_db)
        heard = [window for window in self._windows if window.holds_own_frames]
        needy = [window for window in heard if window.sensing_power * target > window.own_power]
        needy = [window for window in needy if window.holds_commands] or needy
        if not needy:
            return None
        sensing = sum(window.sensing_power * window.frames for window in needy)
        return round(to_db(sensing / sum(w.residual_power * w.frames for w in needy)), 2)

    def frames(self, duration_s: float) -> Frames:
        """Where nothing was heard, the frames that fit into `duration_s` count as lost."""
        evm_db = None
        if heard := [window for window in self._windows if window.holds_own_frames]:
            errors = [window.error_power / window.own_power for window in heard]
            evm_db = round(to_db(float(np.average(errors, weights=[w.frames for w in heard]))), 2)
        return Frames(
            sent=self._sent or int(duration_s / FRAME_S),
            received=self._received,
            payload_bits=self._payload_bits,
            modulation=self._modulation,
            evm_db=evm_db,
            cancellation_db=self.cancellation_db,
            symbols=tuple(self._symbols),
        )

    def reception(self, scale: float) -> Reception:
        """`scale` is the amplitude in √W of a sample of 1."""
        weights = [window.frames for window in self._windows]
        powers = [(window.carrier_power, window.own_power) for window in self._windows]
        carrier, own = scale * np.sqrt(np.average(powers, axis=0, weights=weights))
        turn = np.angle(sum(window.own_by_carrier * window.frames for window in self._windows))
        return Reception(complex(carrier), complex(own * np.exp(1j * turn)))

    def pilots(self, start_s: float, scale: float) -> list[Pilot]:
        """`scale` is the channel's gain at which a pilot gives samples of 1."""
        pilots = []
        for window in self._windows:
            channel_power = float(power(window.channel).sum())
            if window.channel_error < from_db(_WORST_PILOT_DB) * channel_power:
                error_db = round(to_db(window.channel_error / channel_power), 1)
                channel = tuple((window.channel * scale).tolist())
                pilots.append(Pilot(start_s + window.time_s, channel, error_db))
        return pilots


def _frames_missed(interval_s: float) -> int:
    """Between two frames of one burst. After a pause, the array's next frame starts at any time."""
    frames = round(interval_s / FRAME_S)
    return frames - 1 if abs(interval_s - frames * FRAME_S) < _ON_GRID_S else 0


def _unbroken(received: Received) -> Received:
    """Without a lost frame that fits far worse than the others, as where samples were dropped."""
    misfit = received.frames.misfit_power
    usual = np.sort(misfit)[(len(misfit) - 1) // 2]
    return received.take(received.frames.intact | (misfit <= _OUTLIER * usual))


def _spread(symbols: NdArray, count: int) -> list[complex]:
    picks = np.linspace(0, symbols.size - 1, count).astype(int)
    return [complex(symbol) for symbol in symbols.ravel()[picks].astype(complex).round(3)]


def _window(received: Received) -> _Window:
    frames = received.frames
    channel, channel_error = _channel(frames, received.signal)
    return _Window(
        time_s=float(received.starts_s.mean()) + FRAME_S / 2,
        frames=len(received),
        own_power=float(power(frames.own).mean()),
        error_power=float(frames.error_power.mean()),
        carrier_power=float(power(frames.bare_carrier).mean()),
        own_by_carrier=complex((frames.own * frames.bare_carrier.conj()).mean()),
        sensing_power=float(frames.sensing_power.mean()),
        least_sinr=float((power(frames.own) / frames.interference_power).min()),
        residual_power=float(frames.residual_power.mean()),
        channel=channel,
        channel_error=channel_error,
    )


def _channel(frames: Demodulated, signal: ofdm.UserSignal) -> tuple[NdArray, float]:
    """The amplitude (M,) at which each element's pilot arrives, and the mean square error."""
    if not (elements := signal.pilots):
        return np.zeros(0), math.inf
    # The mirror images count as far as they explain the error: under bare carrier they are noise.
    error, mirrored = (
        x - ofdm.fit_pilots(x, elements)[1] for x in (frames.pilots, frames.mirrored)
    )
    share = np.vdot(mirrored, error) / (np.vdot(mirrored, mirrored).real + 1e-30)
    clean = frames.pilots - share * frames.mirrored
    each = ofdm.fit_pilots(clean, elements)[0]
    turns = np.exp(-1j * np.angle(each @ each[len(each) // 2].conj()))
    # The error is judged after averaging, as the converters' rounding is the same in every frame.
    mean = (clean * turns[:, None, None]).mean(axis=0)
    amplitudes, explained = ofdm.fit_pilots(mean, elements)
    per_symbol = power(mean - explained).sum() / (2 * SYMBOLS - elements)
    units = np.abs(signal.grids[signal.users :][..., signal.layout.pilots]).mean(axis=(1, 2))
    return amplitudes / units, float(per_symbol / (2 * SYMBOLS) * (units**-2).sum())
