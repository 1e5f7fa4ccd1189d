"""From found frames to their bits, and to what a probe measures on them.

The known frames give timing, gain and the measurements, as in a signal analyser. The bits are
decided, and the sensing signal is estimated, without them.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.fft import fftfreq

from reader_ctl.gen2.waveform import NdArray
from reader_ctl.model.frame import SYMBOLS
from reader_ctl.model.units import power
from reader_ctl_drivers.sdr import ofdm
from reader_ctl_drivers.sdr.acquisition import FoundFrames
from reader_ctl_drivers.sdr.cancellation import fitted_sensing, steady_carrier
from reader_ctl_drivers.sdr.mirror_pairs import MirrorPairs
from reader_ctl_drivers.sdr.ofdm import BINS, GUARD, SYMBOL, UserSignal

_RADIANS_PER_SAMPLE = (-2 * np.pi * fftfreq(BINS)).astype(np.float32)
_FROM_MIDDLE = (np.arange(SYMBOLS) - (SYMBOLS - 1) / 2) * SYMBOL
_USUAL_OFFSET = 2 * np.pi * 2 / ofdm.RATE_HZ
"""In radians per sample: the search is good to about 2 Hz. A noisy fit must not make that worse."""
_DOUBTS = {"qpsk": (0, 2, 30, 2, 0), "16-qam": (0, 0, 0, 0, 0)}
"""For each round, a power added to the commands'. Most frames are intact after the first.

A run of equal bits in a command is a tone, which can pass for other symbols and then confirms
itself. Doubt leaves such symbols undecided for a while. 16-QAM loses more by that than it gains.
"""
_NOISE_ALLOWANCE = 1.5
"""A preamble shows the noise only roughly, and to take it too low does the greater harm."""
_LEAST_NOISE = 1e-4
_LEAST_COMMANDS = 0.1
"""Of a symbol's power: the transmit filter's own error, and what a fit may have hidden."""
_BARE = 0.9
"""A symbol whose carrier is this share of the frame's highest holds no command."""
_SCATTER_SPAN = 4
"""Standard deviations that the levels of a frame's symbols span by noise alone."""
_TAPER = (np.hanning(SYMBOL) / np.hanning(SYMBOL).sum()).astype(np.float32)
"""It keeps the subcarriers out of a separate reader's carrier, which is on no grid."""
_TINY = 1e-30


@dataclass(frozen=True, eq=False)
class Demodulated:
    """One user's F frames. Amplitudes and powers are in the samples' unit.

    Attributes:
        intact: (F,) the CRC is right.
        symbols: (F, data symbols) equalised, to a mean power of 1.
        own: (F,) the amplitude of the user's beam.
        error_power: (F,) of the symbols against those sent, on the scale of `own`.
        bare_carrier: (F,) the amplitude of the sensing beam between commands.
        sensing_power: (F,) of what was cancelled.
        interference_power: (F,) of all but the user's beam, the pilots and what was cancelled.
        residual_power: (F,) the same without the other users' beams.
        misfit_power: (F,) the part of that which lies on the data subcarriers.
        pilots: (F, SYMBOLS, 2) the pilots' subcarriers.
        mirrored: Likewise what the array's own commands put on those, told by their mirror images.
    """

    intact: NdArray
    symbols: NdArray
    own: NdArray
    error_power: NdArray
    bare_carrier: NdArray
    sensing_power: NdArray
    interference_power: NdArray
    residual_power: NdArray
    misfit_power: NdArray
    pilots: NdArray
    mirrored: NdArray


@dataclass(frozen=True, eq=False)
class _Equaliser:
    """What the path and the two crystals do to the frames.

    Attributes:
        gains: (F, U) the amplitudes of the users' beams.
        delays: (F, SYMBOLS) in samples.
        offset: What is left of the frequency offset, in radians per sample. The search can't give
            it well from only a few frames.
    """

    signal: UserSignal
    gains: NdArray
    delays: NdArray
    offset: float = 0.0

    @cached_property
    def turns(self) -> NdArray:
        """(F, SYMBOLS, BINS) what the delays and the offset do to a grid."""
        return self._turns(slice(None))

    def _turns(self, bins: slice | list[int]) -> NdArray:
        radians = self.delays[..., None].astype(np.float32) * _RADIANS_PER_SAMPLE[bins]
        radians += (self.offset * _FROM_MIDDLE[:, None]).astype(np.float32)
        return np.asarray(np.cos(radians) + 1j * np.sin(radians))

    def of_symbols(self, user: int) -> NdArray:
        """(F, SYMBOLS, data subcarriers) what a symbol of this user's is multiplied by."""
        signal = self.signal
        data = list(self.signal.layout.data)
        amplitude = np.abs(signal.grids[user, 0, data]).mean()  # The preamble's symbols are of 1.
        gains = self.gains[:, user, None, None] * amplitude * ofdm.rotations(signal.layout)
        return np.asarray(gains * self._turns(data) + _TINY, np.complex64)

    def take(self, frames: NdArray) -> Self:
        return replace(self, gains=self.gains[frames], delays=self.delays[frames])

    def fitted(self, grids: NdArray) -> Self:
        data = list(self.signal.layout.data)
        users = self.signal.users
        known = self.signal.grids[:users, :, data].reshape(users, -1)
        heard = (grids[..., data] * self._turns(data).conj()).reshape(len(grids), -1)
        gains = np.linalg.solve(known.conj() @ known.T, known.conj() @ heard.T).T
        left = heard - gains @ known
        # What remains of a delay turns each subcarrier in proportion to its frequency.
        slope = 1j * np.tile(_RADIANS_PER_SAMPLE[data], SYMBOLS) * (gains @ known)
        # Where no beam stands out from the noise, the delay stays as the pilots gave it.
        weight = power(slope).sum(axis=1) + power(left).mean(axis=1) + _TINY
        later = (left * slope.conj()).real.sum(axis=1) / weight
        # Likewise what remains of the offset turns each symbol in proportion to its time.
        slope = 1j * _FROM_MIDDLE.repeat(len(data)) * (gains @ known)
        doubt = power(left).mean() / _USUAL_OFFSET**2
        faster = np.vdot(slope, left).real / (power(slope).sum() + doubt + _TINY)
        delays = self.delays + later[:, None]
        return replace(self, gains=gains, delays=delays, offset=self.offset + float(faster))


def demodulate(found: FoundFrames, user: int, cancels: bool, clock_error: float) -> Demodulated:
    """`clock_error` is the share by which the probe's sample clock is faster than the array's."""
    signal = found.tuning.signal
    samples = found.samples
    data = list(signal.layout.data)
    pilot_bins = np.array(signal.layout.pilots)
    uncancelled = ofdm.to_grids(samples - steady_carrier(samples, found.carrier))
    delays = found.delays[:, None] + clock_error * _FROM_MIDDLE
    equaliser = _Equaliser(signal, np.zeros(0), delays).fitted(uncancelled)
    sensing = _sensing(found, user, equaliser, uncancelled) if cancels else samples[:, :1] * 0
    grids = ofdm.to_grids(samples - sensing) if cancels else uncancelled
    equaliser = equaliser.fitted(grids)

    back = equaliser.turns.conj()
    own = equaliser.gains[:, user]
    symbols = (grids[..., data] / equaliser.of_symbols(user))[:, 1:].reshape(len(grids), -1)
    beams: NdArray = np.tensordot(equaliser.gains, signal.grids[: signal.users], 1)
    others: NdArray = beams - own[:, None, None] * signal.grids[user]
    residual = (grids if cancels else ofdm.to_grids(samples)) * back - beams
    residual[..., pilot_bins] -= ofdm.fit_pilots(residual[..., pilot_bins], signal.pilots)[1]
    beside_beams = uncancelled * back - beams
    carrier = found.carrier[:, GUARD + BINS // 2 :: SYMBOL, None] * back[..., :1]
    return Demodulated(
        intact=_intact(symbols, signal, user),
        symbols=symbols,
        own=own,
        error_power=(np.abs(symbols - signal.symbols(user)) ** 2).mean(axis=1) * power(own),
        bare_carrier=_bare_carrier(
            samples - ofdm.to_samples(beams * equaliser.turns), found.carrier
        ),
        sensing_power=power(sensing).mean(axis=1),
        interference_power=power(residual + others).sum(axis=2).mean(axis=1),
        residual_power=power(residual).sum(axis=2).mean(axis=1),
        misfit_power=power((grids * back - beams)[..., data]).sum(axis=2).mean(axis=1),
        pilots=beside_beams[..., pilot_bins],
        mirrored=beside_beams[..., -pilot_bins].conj() * carrier**2,
    )


def _sensing(found: FoundFrames, user: int, equaliser: _Equaliser, grids: NdArray) -> NdArray:
    """It and the user's symbols are estimated in turn, each with the other taken away."""
    signal = found.tuning.signal
    sensing = np.empty_like(found.samples)
    data = list(signal.layout.data)
    points = ofdm.constellation(signal.modulations[user])
    preamble = ofdm.preamble(signal.layout, user)
    failing = np.arange(len(sensing))
    expected = np.zeros((len(sensing), SYMBOLS, len(data)), np.complex64)
    for round_, doubt in enumerate(_DOUBTS[signal.modulations[user]]):
        samples, carrier = found.samples[failing], found.carrier[failing]
        gains = equaliser.of_symbols(user)
        symbols = grids[..., data] / gains
        pairs = MirrorPairs.of(gains, carrier[:, GUARD + BINS // 2 :: SYMBOL])
        noise = pairs.powers(symbols - preamble)[0][:, :1].mean(axis=2, keepdims=True)
        noise = _NOISE_ALLOWANCE * (noise + np.median(noise)) / 2 + _LEAST_NOISE
        # At first nothing is expected, and the symbols' own power is in the difference.
        unexplained = pairs.powers(symbols - expected)[1].mean(axis=1, keepdims=True)
        commands = np.maximum(unexplained if round_ else unexplained - 1, _LEAST_COMMANDS)
        expected = pairs.expected(symbols, points, noise, commands + doubt)
        expected[:, 0] = preamble

        own = np.zeros_like(grids)
        own[..., data] = expected * gains
        sensing[failing] = fitted_sensing(samples - ofdm.to_samples(own), carrier)
        if (intact := _intact(expected[:, 1:].reshape(len(own), -1), signal, user)).all():
            break
        failing, expected = failing[~intact], expected[~intact]
        grids = ofdm.to_grids(found.samples[failing] - sensing[failing])
        equaliser = equaliser.take(~intact).fitted(grids)
    return sensing


def _intact(symbols: NdArray, signal: UserSignal, user: int) -> NdArray:
    frames = ofdm.to_bits(symbols, signal.modulations[user])
    return np.array([ofdm.is_intact(bits, user) for bits in frames])


def _bare_carrier(samples: NdArray, carrier: NdArray) -> NdArray:
    turned = (samples * carrier.conj()).reshape(-1, SYMBOLS, SYMBOL) @ _TAPER
    levels = np.abs(turned)
    scatter = turned.imag.std(axis=1, keepdims=True)
    highest = levels.max(axis=1, keepdims=True)
    bare = levels >= _BARE * highest - _SCATTER_SPAN * scatter
    phase = np.exp(1j * np.angle(carrier.sum(axis=1)))
    return np.asarray(phase * (levels * bare).sum(axis=1) / bare.sum(axis=1))
