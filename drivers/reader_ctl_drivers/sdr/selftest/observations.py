"""The test's bursts, as measurements of the paths. Nothing is called a fault here."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.fft import fft

from reader_ctl.control.selftest.bench import Evidence
from reader_ctl.gen2.waveform import NdArray
from reader_ctl.model.units import from_db, power, to_db
from reader_ctl_drivers.sdr.selftest.stimulus import DELAY_RANGE_S, SLOT_S, Paths

HEARD_SNR = from_db(20)
"""The search over frequency and delay finds about 12 dB in noise alone."""
_USABLE_SNR = from_db(30)
"""A phase is then good to 1.3°, and a delay to 0.1 µs."""
_USABLE_RANGE = from_db(-20)
"""Under the strongest path. Weaker ones go through the room, and change when people move."""
_SLIP_S = 0.4e-6
"""Less than one dropped sample."""
_CLIPPED_DBFS = -0.1
_WEAKEST_MODE = 0.03
"""Of the paths' matrix. Inverting a weaker one would turn noise into LO leakage."""
_MOST_CANCELLED = 2
"""In power. An estimate that needs the transmitters' lines to cancel by more is cut down."""
_LINE_SNR = 30


@dataclass(frozen=True, eq=False)
class Observed:
    """One burst: what was noted as it was sent, and what its capture shows."""

    noted: dict[str, Any]
    paths: Paths

    @property
    def step(self) -> str:
        return str(self.noted["step"])

    @property
    def is_clipped(self) -> bool:
        return bool(self.noted["peak_dbfs"] > _CLIPPED_DBFS)


class Observations:
    """Matrices are (receivers, transmitters)."""

    def __init__(self, evidence: Evidence) -> None:
        self.values = evidence.values
        self.samples = evidence.samples
        self.bursts = [
            Observed(noted, self._paths(noted))
            for noted in self.values["bursts"]
            if noted["name"] in self.samples
        ]
        # The first is weaker than the rest, and serves only if the test ended after it.
        self.alike = [b for b in self.bursts[1:] if b.noted["slot_s"] == SLOT_S] or self.bursts[:1]
        self.snr = np.median([burst.paths.snr for burst in self.alike], axis=0)
        self.powers = np.median([power(burst.paths.gains) for burst in self.alike], axis=0)
        self.usable = (self.snr > _USABLE_SNR) & (self.powers > _USABLE_RANGE * self.powers.max())

    def _paths(self, noted: dict[str, Any]) -> Paths:
        capture = self.samples[noted["name"]]
        muted = self.samples["muted_on_lo" if noted["step"] == "on_lo" else "muted"]
        return Paths.of(capture, muted, self.values["rate_hz"], noted["slot_s"], noted["amplitude"])

    def relative_delays_s(self, burst: Observed) -> NdArray:
        """(2, R, T) against the strongest path."""
        strongest_s = burst.paths.delays_s[0].flat[self.powers.argmax()]
        return _wrapped(burst.paths.delays_s - strongest_s, DELAY_RANGE_S)

    @cached_property
    def delays_s(self) -> NdArray:
        """Against the strongest path."""
        return np.asarray(np.median([self.relative_delays_s(b) for b in self.alike], axis=(0, 1)))

    def is_broken(self, burst: Observed) -> bool:
        """Whether samples were dropped from its capture, which moves some slots and not others."""
        slips_s = _wrapped(self.relative_delays_s(burst) - self.delays_s, DELAY_RANGE_S)
        errors_s = DELAY_RANGE_S / (2 * np.pi * np.sqrt(self.snr))  # Over four deviations.
        return bool((np.abs(slips_s) > _SLIP_S + errors_s)[:, self.usable].any())

    @cached_property
    def whole(self) -> list[Observed]:
        return [burst for burst in self.alike if not self.is_broken(burst)] or self.alike

    @cached_property
    def offsets_hz(self) -> NdArray:
        return np.asarray(np.median([burst.paths.offsets_hz for burst in self.whole], axis=0))

    @property
    def offset_error_hz(self) -> float:
        """The standard error of the usable `offsets_hz`."""
        each = np.array([burst.paths.offsets_hz for burst in self.whole])[:, self.usable]
        return float(1.25 * each.std(axis=0).max() / np.sqrt(len(each)))

    def turns_deg(self, burst: Observed, since: Observed) -> NdArray:
        """How far each usable path has turned, against the phase that most of them share."""
        turns = (burst.paths.gains * since.paths.gains.conj())[self.usable]
        turns /= np.abs(turns)
        shared = turns[np.abs(turns[:, None] - turns).sum(axis=1).round(1).argmin()]
        found = np.zeros(self.usable.shape)
        found[self.usable] = np.angle(turns / shared, deg=True)
        return found

    @property
    def isolation_db(self) -> NdArray:
        """Between the antennas' ports, as right as the rig file's full scales are."""
        settings = self.values["settings"]
        sent_dbm = settings["tx_full_scale_dbm"] + self.alike[0].noted["tx_gain_db"]
        received_dbm = settings["rx_full_scale_dbm"] - settings["rx_gain_db"]
        return np.asarray(sent_dbm - received_dbm - to_db(self.powers + 1e-30))

    @property
    def full_power_peak_dbfs(self) -> float:
        """At the worst receiver, with the scenario's power in a beam whose leakage adds up."""
        noted = self.alike[0].noted
        amplitude = noted["amplitude"] * np.sqrt(self.powers).sum(axis=1).max()
        return float(to_db(amplitude**2 + 1e-30) + noted["back_off_db"])

    def lo_leakage_dbfs(self, coherent: bool) -> NdArray | None:
        """For each transmitter. If they aren't `coherent`, each is given the mean of all."""
        on_lo = [b for b in self.whole if b.step == "on_lo" or not self.values["lo_offset_hz"]]
        on_lo = on_lo or [burst for burst in self.bursts if burst.step == "on_lo"]
        if not on_lo:
            return None
        paths = on_lo[-1].paths
        count = paths.silence.shape[1]
        noise = self.samples["muted"].var(axis=1).sum() / count
        # A synthesizer's step can leave the LO some kHz from the carrier.
        spectra = fft(paths.silence, 8 * count) / count
        if coherent and not self.is_broken(on_lo[-1]):
            lines = spectra[:, power(spectra).sum(axis=0).argmax()]
            heard = power(lines).sum()
            leaked = power(np.linalg.pinv(paths.gains, _WEAKEST_MODE) @ lines)
            leaked = np.minimum(leaked, _MOST_CANCELLED * heard / self.powers.sum(axis=0))
        else:
            heard = power(spectra).max(axis=1).sum()
            leaked = np.full(len(self.powers), heard / self.powers.sum())
        if heard < _LINE_SNR * noise:
            # No more than the noise can hide, which on a weak loopback is a lot.
            return np.full(len(leaked), -np.inf)
        return np.asarray(to_db(leaked + 1e-12))


def _wrapped(values: NdArray, period: float) -> NdArray:
    return np.asarray((values + period / 2) % period - period / 2)
