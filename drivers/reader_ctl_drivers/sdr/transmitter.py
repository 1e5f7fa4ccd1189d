"""From weights in √W to samples and a gain, and onto the air."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reader_ctl.control.devices import Beams, Context, DeviceError, InputError
from reader_ctl.gen2.waveform import NdArray
from reader_ctl.model.frame import PILOT_SHARE
from reader_ctl.model.units import power, to_db, watts
from reader_ctl_drivers.sdr.baseband import Baseband
from reader_ctl_drivers.sdr.ofdm import UserSignal
from reader_ctl_drivers.sdr.radio import Burst, Radio

_HEADROOM = 0.95
"""Of full scale. Interpolation overshoots a little."""
_MAX_BACKOFF_DB = 36
"""Further under full scale, the converters' steps would fill a beam's nulls."""
_PILOT_STEPS = 4
"""A pilot of fewer of the converter's steps is raised to this, as rounding would spoil it."""
_HARMLESS_PILOTS = 0.01
"""But only to this share of the users' power, beside which the tags don't notice it."""


@dataclass(frozen=True, eq=False)
class _Codeword:
    """`weights` (one codeword) and `pilot`, each element's pilot's amplitude, are of full scale."""

    weights: Beams
    pilot: float


class Transmitter:
    """Each element sends its sensing weight times an envelope, the users' frames, and its pilot.

    One gain serves every codebook of a scenario that it can, because a chip's phase moves with its
    attenuator, and a calibration or a sounding would then no longer hold.

    Attributes:
        gain_db: That of the last `load`.
        crests: (U,) the peak amplitude of each user's waveform, which has unit power.
    """

    def __init__(
        self,
        radio: Radio,
        baseband: Baseband,
        signal: UserSignal,
        context: Context,
        full_scale_dbm: float,
    ) -> None:
        self._radio = radio
        self._baseband = baseband
        self._full_scale_dbm = full_scale_dbm
        self._frames, self._pilots = np.split(signal.waveforms(baseband.rate_hz), [signal.users])
        self.crests = np.abs(self._frames).max(axis=1)
        # Rounding a periodic signal makes lines. A mask needs them spread, at a cost in noise.
        masked = context.limits is not None and context.limits.mask is not None
        self._dither = np.random.default_rng(context.seed) if masked else None
        self._carrier = np.ones(self._frames.shape[1], np.float32)
        self._codewords: list[_Codeword] = []
        self._playing: _Codeword | None = None
        # The highest peak comes when one element sends all of the power, shared among the beams.
        array = context.scenario.array
        element_dbm = min(array.power_dbm, array.element_power_dbm or math.inf)
        peak_w = watts(element_dbm) * (1 + float((self.crests**2).sum()))
        scenario_db = self._gain_for(math.sqrt(peak_w))
        self._held_db = self.gain_db = self._step(context.conditions.get("tx_gain_db", scenario_db))

    def _gain_for(self, peak: float) -> float:
        """The gain at which this amplitude in √W just fits."""
        return to_db((peak / _HEADROOM) ** 2) + 30 - self._full_scale_dbm

    def _step(self, gain_db: float) -> float:
        """The radio's nearest gain that is no less, if it has one."""
        capabilities = self._radio.capabilities
        (least_db, most_db), step_db = capabilities.tx_gain_db, capabilities.tx_gain_step_db
        steps = math.ceil(min(max(gain_db, least_db) - most_db, 0) / step_db - 1e-3)
        return round(most_db + steps * step_db, 6)

    @property
    def _full_scale_w(self) -> float:
        return watts(self._full_scale_dbm + self.gain_db)

    def load(self, beams: Beams) -> Beams:
        """Returns the weights as the converters will make them."""
        self._codewords = []
        each = [Beams(beams.sensing[[n]], beams.comm[[n]]) for n in range(len(beams))]
        peaks = np.array([self._peaks(self._with_pilots(weights)) for weights in each])
        needed_db = self._gain_for(float(peaks.max()))
        most_db = self._radio.capabilities.tx_gain_db[1]
        if (excess_db := needed_db - most_db) > 0:
            codeword, element = np.unravel_index(peaks.argmax(), peaks.shape)
            raise InputError(
                f"codeword {codeword} needs peaks of {self._full_scale_dbm + needed_db:.1f} dBm "
                f"from element {element}, and tx_full_scale_dbm allows "
                f"{self._full_scale_dbm + most_db:g}. Lower the power by "
                f"{math.ceil(excess_db * 10) / 10:g} dB, design with array.element_power_dbm, "
                "or add amplifiers"
            )
        fits = 0 <= self._held_db - needed_db <= _MAX_BACKOFF_DB or not peaks.any()
        self.gain_db = self._held_db if fits else self._step(needed_db)
        self._codewords = [self._with_pilots(one.scaled(1 / self._full_scale_w)) for one in each]
        return Beams.joined([self._made(codeword) for codeword in self._codewords])

    def steer(self, codeword: int, beams: Beams) -> Beams:
        """Replace one codeword. The gain stays, so beams whose peaks don't fit are turned down."""
        self._codeword(codeword)
        weights = Beams(beams.sensing, beams.comm).scaled(1 / self._full_scale_w)
        if (peak := float(self._peaks(self._with_pilots(weights)).max())) > _HEADROOM:
            weights = weights.scaled((_HEADROOM / peak) ** 2)
        self._codewords[codeword] = self._with_pilots(weights)
        return self._made(self._codewords[codeword])

    def _with_pilots(self, weights: Beams) -> _Codeword:
        if not (elements := len(self._pilots)):
            return _Codeword(weights, 0.0)
        usual = PILOT_SHARE * float(weights.total_power_w[0]) / elements
        resolved = (_PILOT_STEPS / self._radio.dac_top) ** 2
        harmless = _HARMLESS_PILOTS * float(power(weights.comm).sum()) / elements
        return _Codeword(weights, math.sqrt(max(usual, min(resolved, harmless))))

    def _beside_carrier(self, codeword: _Codeword) -> NdArray:
        """(M, period) the users' frames and the pilots."""
        samples = codeword.weights.comm[0].T.astype(np.complex64) @ self._frames
        return np.asarray(samples + codeword.pilot * self._pilots if codeword.pilot else samples)

    def _peaks(self, codeword: _Codeword) -> NdArray:
        """(M,) whatever the envelope."""
        beside = np.abs(self._beside_carrier(codeword)).max(axis=1)
        return np.asarray(np.abs(codeword.weights.sensing[0]) + beside)

    def _made(self, codeword: _Codeword) -> Beams:
        """In √W. The rounding of a weak beam is partly a gain, and partly noise."""
        weights = codeword.weights
        if not self._dither:
            asked = weights.sensing[0, :, None] + self._beside_carrier(codeword)
            errors = (self._radio.quantised(asked) - asked) @ self._unmixing
            # Rounding leaves traces where nothing was asked for; those are noise, not beams.
            weights = Beams(
                weights.sensing + errors[:, 0] * (weights.sensing != 0),
                weights.comm + errors[:, 1:].T * (weights.comm != 0),
            )
        return weights.scaled(self._full_scale_w)

    @cached_property
    def _unmixing(self) -> NdArray:
        """(period, 1 + U) from samples to the weights of the carrier and of each user's frame."""
        return np.asarray(np.linalg.pinv(np.vstack([self._carrier, self._frames])))

    @property
    def rounding_w_hz(self) -> float:
        """The density of the noise that dither and rounding add at each antenna, on both rails."""
        return self._full_scale_w / self._radio.dac_top**2 / 3 / self._baseband.rate_hz

    def senses(self, codeword: int) -> bool:
        return bool(self._radio.quantised(self.weights(codeword).sensing).any())

    def weights(self, codeword: int) -> Beams:
        """Those of one codeword, with 1 at full scale."""
        return self._codeword(codeword).weights

    def beams(self, codeword: int) -> Beams:
        """The same in √W."""
        return self.weights(codeword).scaled(self._full_scale_w)

    def pilot_w(self, codeword: int) -> float:
        """Of each element."""
        return self._codeword(codeword).pilot ** 2 * self._full_scale_w

    def play(self, codeword: int) -> None:
        """Loop a codeword with bare carrier. What was on the air stays there until it is ready."""
        wanted = self._codeword(codeword)
        if self._playing is not wanted:
            samples = self._baseband.to_board(self.loop(codeword, self._carrier))
            self._playing = None
            self._radio.transmit(samples, self.gain_db)
            self._playing = wanted

    def send(self, codeword: int, envelope: NdArray) -> tuple[NdArray, Burst]:
        """Queue one burst with this envelope, and listen to it. Returns its `loop` too."""
        samples = self.loop(codeword, envelope)
        self._playing = None
        return samples, self._radio.send(self._baseband.to_board(samples), self.gain_db, True)

    def send_frames(self, codeword: int, count: int) -> None:
        """One burst of bare carrier, and return once it has left."""
        samples = self._baseband.to_board(self.loop(codeword, np.tile(self._carrier, count)))
        self._playing = None
        self._radio.send(samples, self.gain_db).wait()

    def loop(self, codeword: int, envelope: NdArray) -> NdArray:
        """(M, samples) at the baseband's rate, with 1 at full scale. Nothing is sent.

        The users' frames start with the envelope, which should last a whole number of them.
        """
        chosen = self._codeword(codeword)
        beside = self._beside_carrier(chosen)
        samples = chosen.weights.sensing[0, :, None].astype(np.complex64) * envelope
        for first in range(0, len(envelope), beside.shape[1]):
            samples[:, first : first + beside.shape[1]] += beside[:, : len(envelope) - first]
        if self._dither:
            rails = samples.view(np.float32)
            rails += (self._dither.random(rails.shape, np.float32) - 0.5) / self._radio.dac_top
        # Where the board's rate is higher, it is those samples that the converters round.
        return self._radio.quantised(samples) if self._baseband.up == 1 else samples

    def stop(self) -> None:
        self._playing = None
        self._radio.stop()

    def mute(self) -> None:
        self._playing = None
        self._radio.mute()

    def _codeword(self, codeword: int) -> _Codeword:
        if not 0 <= codeword < len(self._codewords):
            raise DeviceError(f"codeword {codeword} has not been uploaded")
        return self._codewords[codeword]
