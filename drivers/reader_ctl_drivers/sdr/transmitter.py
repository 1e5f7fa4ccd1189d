"""From weights in √W to samples and a gain, and onto the air within the region's time limit."""

import math

import numpy as np

from reader_ctl.control.devices import Beams, Clock, DeviceError, InputError
from reader_ctl.gen2.waveform import Array
from reader_ctl.model.units import to_db, watts
from reader_ctl_drivers.sdr.baseband import Baseband
from reader_ctl_drivers.sdr.radio import Radio

_HEADROOM = 0.95
"""Of full scale. Interpolation overshoots a little."""
_CARRIER_PERIODS = 8
_REST_S = 0.1
_ON_TIME_SHARE = 0.6


class Transmitter:
    """Each element sends its sensing weight times an envelope, plus the users' sequences.

    One gain serves a whole codebook, because a chip's phase moves with its attenuator.
    """

    def __init__(
        self,
        radio: Radio,
        baseband: Baseband,
        sequences: Array,
        clock: Clock,
        max_on_s: float | None,
    ) -> None:
        self._radio, self._baseband, self._sequences = radio, baseband, sequences
        self._clock, self._max_on_s = clock, max_on_s or math.inf
        self._carrier = np.ones(_CARRIER_PERIODS * sequences.shape[1], np.float32)
        self._weights: Beams | None = None
        self._gain_db = 0.0
        self._playing: tuple[int, Array] | None = None
        self._on_since_s = self._off_since_s = -math.inf

    def load(self, beams: Beams, full_scale_dbm: float) -> Beams:
        """Returns the weights as the converters will make them."""
        profile, self._weights = self._radio.capabilities, None
        peaks = np.abs(beams.sensing) + np.abs(self._users(beams.comm)).max(axis=2)
        needed_dbm = to_db(float(peaks.max() / _HEADROOM) ** 2) + 30
        (least_db, most_db), step_db = profile.tx_gain_db, profile.tx_gain_step_db
        if (excess_db := needed_dbm - full_scale_dbm - most_db) > 0:
            codeword, element = np.unravel_index(peaks.argmax(), peaks.shape)
            raise InputError(
                f"codeword {codeword} needs peaks of {needed_dbm:.1f} dBm from element {element}, "
                f"and tx_full_scale_dbm allows {full_scale_dbm + most_db:g}. Lower the power by "
                f"{math.ceil(excess_db * 10) / 10:g} dB, design with array.element_power_dbm, "
                "or add amplifiers"
            )
        self._gain_db = round(max(most_db + math.ceil(excess_db / step_db) * step_db, least_db), 6)
        scale_w = watts(full_scale_dbm + self._gain_db)
        self._weights = weights = Beams(beams.sensing, beams.comm).scaled(1 / scale_w)
        made = self._radio.quantised(weights.sensing[..., None] + self._users(weights.comm))
        comm = (made @ self._sequences.conj().T).swapaxes(1, 2) / made.shape[2]
        # Rounding leaves traces where nothing was asked for; those are noise, not beams.
        sensing = made.mean(axis=2) * (beams.sensing != 0)
        return Beams(sensing, comm * (beams.comm != 0)).scaled(scale_w)

    def _users(self, comm: Array) -> Array:
        """(..., M, period) from weights (..., U, M)."""
        return np.asarray(comm.swapaxes(-1, -2) @ self._sequences)

    def senses(self, codeword: int) -> bool:
        return bool(self._radio.quantised(self._codeword(codeword).sensing).any())

    def play(self, codeword: int, envelope: Array | None = None) -> None:
        """Loop a codeword with this envelope, or with bare carrier."""
        envelope = self._carrier if envelope is None else envelope
        weights = self._codeword(codeword)
        # The rest of the allowance is for what one buffer may take, on a slow link too.
        if (now_s := self._clock.now_s()) - self._off_since_s >= _REST_S:
            self._on_since_s = now_s
        elif now_s - self._on_since_s > _ON_TIME_SHARE * self._max_on_s:
            self.mute()
            self._clock.sleep(_REST_S)
            self._on_since_s = self._clock.now_s()
        if self._playing and self._playing[0] == codeword and self._playing[1] is envelope:
            return
        users = self._users(weights.comm[0]).astype(np.complex64)
        samples = weights.sensing[0, :, None].astype(np.complex64) * envelope
        periods = samples.reshape(len(samples), -1, users.shape[1])
        periods += users[:, None]
        self._playing, self._off_since_s = None, math.inf
        self._radio.transmit(self._baseband.to_board(samples), self._gain_db)
        self._playing = codeword, envelope

    def mute(self) -> None:
        self._playing = None
        self._radio.mute()
        self._off_since_s = min(self._off_since_s, self._clock.now_s())

    def _codeword(self, codeword: int) -> Beams:
        if self._weights is None or not 0 <= codeword < len(self._weights):
            raise DeviceError(f"codeword {codeword} has not been uploaded")
        return self._weights.take([codeword])
