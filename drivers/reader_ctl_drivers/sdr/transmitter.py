"""From weights in √W to samples and a gain, and onto the air within the limit on its time."""

import math

import numpy as np

from reader_ctl.control.devices import Beams, Clock, Context, DeviceError, InputError
from reader_ctl.gen2.waveform import Array
from reader_ctl.model.units import to_db, watts
from reader_ctl_drivers.sdr.baseband import Baseband
from reader_ctl_drivers.sdr.radio import Burst, Radio

_HEADROOM = 0.95
"""Of full scale. Interpolation overshoots a little."""
_MAX_BACKOFF_DB = 36
"""Further under full scale, the converters' steps would fill a beam's nulls."""
_CARRIER_PERIODS = 8
_REST_S = 0.1
_ON_TIME_SHARE = 0.6


class Transmitter:
    """Each element sends its sensing weight times an envelope, plus the users' waveforms.

    One gain serves every codebook of a scenario that it can, because a chip's phase moves with its
    attenuator, and a calibration or a sounding would then no longer hold.

    Attributes:
        gain_db: That of the last `load`.
    """

    def __init__(
        self,
        radio: Radio,
        baseband: Baseband,
        waveforms: Array,
        context: Context,
        clock: Clock,
        full_scale_dbm: float,
    ) -> None:
        self._radio, self._baseband, self._waveforms = radio, baseband, waveforms
        self._clock, self._max_on_s = clock, context.max_on_s or math.inf
        self._full_scale_dbm = full_scale_dbm
        # Rounding a periodic signal makes lines. A mask needs them spread, at a cost in noise.
        masked = context.limits is not None and context.limits.mask is not None
        self._dither = np.random.default_rng(context.seed) if masked else None
        self._carrier = np.ones(_CARRIER_PERIODS * waveforms.shape[1], np.float32)
        self._weights: Beams | None = None
        self._playing: tuple[int, Array, Array] | None = None
        self._on_since_s = self._off_since_s = -math.inf
        # The highest peak comes when one element sends all of the power, shared among the beams.
        array = context.scenario.array
        element_dbm = min(array.power_dbm, array.element_power_dbm or math.inf)
        crest = 1 + float((np.abs(waveforms).max(axis=1) ** 2).sum())
        scenario_db = self._gain_for(math.sqrt(watts(element_dbm) * crest))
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

    def load(self, beams: Beams) -> Beams:
        """Returns the weights as the converters will make them."""
        self._weights, most_db = None, self._radio.capabilities.tx_gain_db[1]
        peaks = np.abs(beams.sensing) + [np.abs(self._users(c)).max(axis=1) for c in beams.comm]
        needed_db = self._gain_for(float(peaks.max()))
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
        scale_w = watts(self._full_scale_dbm + self.gain_db)
        self._weights = weights = Beams(beams.sensing, beams.comm).scaled(1 / scale_w)
        return Beams.joined([self._made(weights.take([n])) for n in range(len(beams))]).scaled(
            scale_w
        )

    def _made(self, weights: Beams) -> Beams:
        if self._dither:
            return weights
        made = self._radio.quantised(weights.sensing[..., None] + self._users(weights.comm))
        comm = (made @ self._waveforms.conj().T).swapaxes(1, 2) / made.shape[2]
        # Rounding leaves traces where nothing was asked for; those are noise, not beams.
        return Beams(made.mean(axis=2) * (weights.sensing != 0), comm * (weights.comm != 0))

    @property
    def rounding_w_hz(self) -> float:
        """The density of the noise that dither and rounding add at each antenna, on both rails."""
        step_w = watts(self._full_scale_dbm + self.gain_db) / self._radio.dac_top**2
        return step_w / 3 / self._baseband.rate_hz

    def _users(self, comm: Array) -> Array:
        """(..., M, period) from weights (..., U, M)."""
        return np.asarray(comm.swapaxes(-1, -2) @ self._waveforms)

    def senses(self, codeword: int) -> bool:
        return bool(self._radio.quantised(self.weights(codeword).sensing).any())

    def play(self, codeword: int, envelope: Array | None = None) -> Array:
        """Loop a codeword with this envelope, or with bare carrier. Returns its `loop`."""
        envelope = self._carrier if envelope is None else envelope
        self.weights(codeword)
        self._rest_if_due()
        if self._playing and self._playing[0] == codeword and self._playing[1] is envelope:
            return self._playing[2]
        samples = self.loop(codeword, envelope)
        self._playing, self._off_since_s = None, math.inf
        self._radio.transmit(self._baseband.to_board(samples), self.gain_db)
        self._playing = codeword, envelope, samples
        return samples

    def send(self, codeword: int, envelope: Array) -> tuple[Array, Burst]:
        """Queue one burst with this envelope, and listen to it. Returns its `loop` too."""
        samples = self.loop(codeword, envelope)
        self._rest_if_due()
        self._playing, self._off_since_s = None, math.inf
        return samples, self._radio.send(self._baseband.to_board(samples), self.gain_db, True)

    def _rest_if_due(self) -> None:
        # The rest of the allowance is for what one buffer may take, on a slow link too.
        if (now_s := self._clock.now_s()) - self._off_since_s >= _REST_S:
            self._on_since_s = now_s
        elif now_s - self._on_since_s > _ON_TIME_SHARE * self._max_on_s:
            self.mute()
            self._clock.sleep(_REST_S)
            self._on_since_s = self._clock.now_s()

    def loop(self, codeword: int, envelope: Array) -> Array:
        """(M, samples) at the baseband's rate, with 1 at full scale. Nothing is sent."""
        weights = self.weights(codeword)
        users = self._users(weights.comm[0]).astype(np.complex64)
        samples = weights.sensing[0, :, None].astype(np.complex64) * envelope
        periods = samples.reshape(len(samples), -1, users.shape[1])
        periods += users[:, None]
        if self._dither:
            rails = samples.view(np.float32)
            rails += (self._dither.random(rails.shape, np.float32) - 0.5) / self._radio.dac_top
        # Where the board's rate is higher, it is those samples that the converters round.
        return self._radio.quantised(samples) if self._baseband.up == 1 else samples

    def mute(self) -> None:
        self._playing = None
        self._radio.mute()
        self._off_since_s = min(self._off_since_s, self._clock.now_s())

    def weights(self, codeword: int) -> Beams:
        """Those of one codeword, with 1 at full scale."""
        if self._weights is None or not 0 <= codeword < len(self._weights):
            raise DeviceError(f"codeword {codeword} has not been uploaded")
        return self._weights.take([codeword])
