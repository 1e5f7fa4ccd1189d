"""The users' signal as a probe would hear it, made without the emulated air."""

import numpy as np

from reader_ctl.gen2.link import Link
from reader_ctl.gen2.pie import modulate
from reader_ctl.gen2.polling import Poller
from reader_ctl_drivers.sdr.ofdm import FRAME, RATE_HZ

QUICK = Link.quickest(12.5e-6, 250e3, 4)
CARRIER_HZ = 915e6
_OVERSAMPLING = 8


def polls(rng, count, link=QUICK):
    """The envelope of back-to-back polls for random EPCs, at RATE_HZ."""
    poller, timed, at_s = Poller(link, np.inf), [], 1e-4
    while at_s < count / RATE_HZ:
        for command in poller.poll(rng.bytes(12).hex()):
            timed.append((at_s, command))
            at_s += poller.slot_s(command)
    fine = np.fft.rfft(modulate(link, timed, _OVERSAMPLING * RATE_HZ, _OVERSAMPLING * count))
    return np.fft.irfft(fine[: count // 2 + 1], count) / _OVERSAMPLING


def heard(rng, signal, gains, frames=15, sensing=0, noise_power=0, ppm=20, apart_hz=0):
    """`gains` multiply the signal's waveforms. The probe's crystal is fast by `ppm`."""
    count = (frames + 1) * FRAME
    lines = np.fft.fftfreq(FRAME, 1 / FRAME)
    spectrum = np.zeros(_OVERSAMPLING * 8 * FRAME, complex)
    spectrum[lines.astype(int)] = np.asarray(gains) @ signal.spectra[: len(gains)]
    fine = np.fft.ifft(spectrum, norm="forward")
    instants = np.arange(count) / (1 + ppm * 1e-6) + rng.uniform(20, FRAME - 20)
    samples = np.interp(instants, np.arange(len(fine)) * FRAME / len(fine), fine, period=FRAME)
    times_s = np.arange(count) / RATE_HZ
    samples += sensing * np.exp(2j * np.pi * apart_hz * times_s)
    samples *= np.exp(2j * np.pi * (rng.random() - ppm * 1e-6 * CARRIER_HZ * times_s))
    samples += rng.standard_normal((count, 2)) @ [1, 1j] * np.sqrt(noise_power / 2)
    return samples.astype(np.complex64)
