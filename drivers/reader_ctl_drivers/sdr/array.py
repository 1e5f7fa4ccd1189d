"""A digital array as front end and tag reader. Tested against emulators, never a board."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

import numpy as np
from pydantic import Field, model_validator

from reader_ctl.control.devices import (
    Beams,
    Context,
    DeviceError,
    Dwell,
    FrontEnd,
    InputError,
    Read,
    ReaderTraits,
    Section,
    TagReader,
)
from reader_ctl.control.regulation.ripple import Ripple
from reader_ctl.gen2.link import Link
from reader_ctl.gen2.polling import ScriptTooLong
from reader_ctl.model.frame import FRAME_S
from reader_ctl.model.units import power, to_db
from reader_ctl.warn_once import WarnOnce
from reader_ctl_drivers.sdr.baseband import Baseband, wanted_rate_hz
from reader_ctl_drivers.sdr.burst import Interrogator
from reader_ctl_drivers.sdr.device import RadioDevice
from reader_ctl_drivers.sdr.ofdm import RATE_HZ
from reader_ctl_drivers.sdr.reader import Reader
from reader_ctl_drivers.sdr.transmitter import Transmitter
from reader_ctl_drivers.sdr.waveform import (
    Waveform,
    bandwidth_of,
    check_rounding,
    choose_waveform,
    emission_of,
    overlap_hz,
)

_LONGER_TARIS_US = (16, 20, 25)
_SLOW_RISE_TARIS = 0.3
_FEWEST_FRAMES = 5
"""In a sounding: a probe averages so many for one estimate."""
_TURN_DOWN = 0.8
"""About 1 dB at a time."""

log = logging.getLogger(__name__)


class ArraySettings(Section):
    """The two full scales are powers at an antenna, with the board's gain at 0 dB."""

    tx_full_scale_dbm: float = Field(ge=-100, le=100)
    rx_full_scale_dbm: float = Field(0, ge=-100, le=100)
    rx_gain_db: int = 20
    tari_us: float = Field(12.5, gt=0)
    blf_khz: float = Field(250, gt=0)
    miller: int = 4
    apply_sensitivity: bool = True

    @model_validator(mode="after")
    def _is_gen2(self) -> Self:
        self.links()
        return self

    def links(self) -> list[Link]:
        """The stated link; then ones of ever narrower spectrum, with its Tari if that is stated."""
        links = [Link.quickest(self.tari_us * 1e-6, self.blf_khz * 1e3, self.miller)]
        for tari_us in () if "tari_us" in self.model_fields_set else _LONGER_TARIS_US:
            with suppress(ValueError):
                links.append(Link.quickest(tari_us * 1e-6, self.blf_khz * 1e3, self.miller))
        return [links[0], *(replace(link, rise_taris=_SLOW_RISE_TARIS) for link in links)]


SettingsT = TypeVar("SettingsT", bound=ArraySettings)


@dataclass
class _Session:
    """All that follows from `prepare`.

    Attributes:
        ripple: None without users, and once it has been warned of.
        frequency_hz: That of the upload, or None before one has passed.
        ripple_checked: The codewords whose ripple has been checked since the upload.
    """

    context: Context
    waveform: Waveform
    transmitter: Transmitter
    reader: Reader
    ripple: Ripple | None
    frequency_hz: float | None = None
    ripple_checked: set[int] = field(default_factory=set)
    tell_once: WarnOnce = field(default_factory=lambda: WarnOnce(log.info))


class SdrArray(RadioDevice[SettingsT], FrontEnd, TagReader):
    steers = True

    _session: _Session | None = None
    _roll_call_s = 0.0
    _air_before_select_s = 0.0

    def open(self) -> None:
        self._session = None
        super().open()

    def prepare(self, context: Context) -> None:
        settings = self.settings
        radio = self.radio
        scenario = context.scenario
        rate_hz = wanted_rate_hz(settings.links()[0])
        self._check_fit(scenario.array.elements)
        self.mute()
        radio.configure(scenario.array.elements, rate_hz, settings.rx_gain_db)
        baseband = Baseband.of(rate_hz, radio.tx_rate_hz, radio.rx_rate_hz)
        waveform = self._lawful_waveform(context, baseband.rate_hz)
        signal = waveform.signal
        transmitter = Transmitter(radio, baseband, signal, context, settings.tx_full_scale_dbm)
        max_samples = radio.max_burst_samples // baseband.up
        reader = Reader(
            radio,
            baseband,
            transmitter,
            Interrogator(waveform.link, baseband.rate_hz, max_samples=max_samples),
            context,
            self.clock,
            settings.rx_full_scale_dbm - settings.rx_gain_db,
            settings.apply_sensitivity,
        )
        frames, pilots = np.split(signal.waveforms(RATE_HZ), [signal.users])
        ripple = Ripple(scenario, context.tags, frames, pilots) if signal.users else None
        self._session = _Session(context, waveform, transmitter, reader, ripple)
        self.bandwidth_hz = bandwidth_of(waveform)
        self.comm_crest = float(transmitter.crests.max(initial=1))
        self.sensitivity_dbm = None
        try:
            self._roll_call_s = reader.roll_call_s()
        except ScriptTooLong as error:
            raise self._too_long(error) from error

    def _lawful_waveform(self, context: Context, rate_hz: int) -> Waveform:
        links = self.settings.links()
        scenario = context.scenario
        waveform = choose_waveform(links, scenario, rate_hz, context.limits)
        if context.limits:
            # A signal that is too wide is so at any power.
            nothing = np.zeros((1, 1 + len(scenario.users), scenario.array.elements), complex)
            silence = Beams(nothing[:, 0], nothing[:, 1:])
            emission_of(waveform, context.limits).check(scenario.array, silence)
            if waveform.link.tari_s != links[0].tari_s:
                tari_us = waveform.link.tari_s * 1e6
                log.info("tari_us is %g, for the spectrum of %s", tari_us, context.limits.region)
        if scenario.users and overlap_hz(waveform.signal.layout, waveform.link):
            log.warning(
                "with blf_khz = %g the users' subcarriers reach into the band of the tags' "
                "replies, which costs sensitivity; 250 keeps them apart",
                self.settings.blf_khz,
            )
        return waveform

    def traits(self) -> ReaderTraits:
        return ReaderTraits(
            self._roll_call_s, records=True, rests=self.radio.bounds_bursts, singulates=True
        )

    def self_test(self) -> None:
        self._check_fit(1)
        rate_hz = wanted_rate_hz(self.settings.links()[0])
        self.radio.configure(self.radio.capabilities.channels, rate_hz, self.settings.rx_gain_db)

    def _check_fit(self, elements: int) -> None:
        radio = self.radio
        if elements > radio.capabilities.channels:
            raise InputError(
                f"the scenario has {elements} elements, and {radio.name} has "
                f"{radio.capabilities.channels} channels"
            )
        least_db, most_db = radio.capabilities.rx_gain_db
        if not least_db <= self.settings.rx_gain_db <= most_db:
            raise InputError(f"rx_gain_db: this board has {least_db:g} to {most_db:g} dB")

    def _too_long(self, error: ScriptTooLong) -> InputError:
        advice = self.radio.buffer_advice
        return InputError(f"{error}; choose a quicker link, or larger buffers. {advice}".strip())

    def upload(self, beams: Beams, frequency_hz: float) -> Beams:
        session = self._prepared()
        session.transmitter.mute()
        session.frequency_hz = None
        session.ripple_checked.clear()
        made = session.transmitter.load(beams)
        if breach := self._breach(made, frequency_hz):
            raise InputError(breach)
        if limits := session.context.limits:
            check_rounding(limits, session.context.scenario, session.transmitter.rounding_w_hz)
        if self.radio.tune(frequency_hz):
            session.tell_once(
                f"{self.radio.name} was tuned to {frequency_hz / 1e6:g} MHz; a calibration from "
                "before that no longer holds",
                "tuned",
            )
        session.frequency_hz = frequency_hz
        return made

    def steer(self, codeword: int, beams: Beams) -> Beams:
        """Beams that would break the mask are turned down, as a refusal would end a tracked run."""
        session = self._uploaded(codeword)
        assert session.frequency_hz is not None
        while self._breach(beams, session.frequency_hz):
            beams = beams.scaled(_TURN_DOWN)
        return session.transmitter.steer(codeword, beams)

    def _breach(self, beams: Beams, frequency_hz: float) -> str:
        session = self._prepared()
        if not (limits := session.context.limits):
            return ""
        array = session.context.scenario.array
        array = array.model_copy(update={"frequency_mhz": frequency_hz / 1e6})
        return emission_of(session.waveform, limits).breach(array, beams)

    def pilot_w(self, codeword: int) -> float:
        return self._uploaded(codeword).transmitter.pilot_w(codeword)

    def idle_users(self, codeword: int) -> tuple[int, ...]:
        beams = self._uploaded(codeword).transmitter.weights(codeword).comm[0]
        return tuple(user for user, beam in enumerate(beams) if not beam.any())

    def conditions(self) -> Mapping[str, float]:
        session = self._prepared()
        return {
            "lo_mhz": (session.frequency_hz or 0) / 1e6,
            "sample_rate_mhz": self.radio.tx_rate_hz / 1e6,
            "tx_gain_db": session.transmitter.gain_db,
            "rx_gain_db": self.settings.rx_gain_db,
        }

    def snapshot(self) -> Mapping[str, Any]:
        if self._session is None:
            return super().snapshot()
        waveform = self._session.waveform
        return {
            **super().snapshot(),
            "tari_us": round(waveform.link.tari_s * 1e6, 6),
            "rise_taris": waveform.link.rise_taris,
            "subcarriers": waveform.signal.layout.name,
            "modulations": list(waveform.signal.modulations),
            "bandwidth_hz": self.bandwidth_hz,
        }

    def select(self, codeword: int) -> None:
        self._air_before_select_s = self.radio.on_air_s
        self._uploaded(codeword).transmitter.play(codeword)

    def stop_frames(self) -> int | None:
        self._prepared().transmitter.stop()
        if not self.radio.bounds_bursts:  # Nobody counts the turns of a looping buffer.
            return None
        return round((self.radio.on_air_s - self._air_before_select_s) / FRAME_S)

    def send_frames(self, codeword: int, duration_s: float) -> bool:
        transmitter = self._uploaded(codeword).transmitter
        frames = max(round(duration_s / FRAME_S), _FEWEST_FRAMES)
        fits = frames * FRAME_S * self.radio.tx_rate_hz <= self.radio.max_burst_samples
        if fits and self.radio.bounds_bursts:
            transmitter.send_frames(codeword, frames)
            return True
        return False

    def read(self, dwell: Dwell) -> Sequence[Read]:
        session = self._prepared()
        try:
            reads = session.reader.read(dwell)
        except ScriptTooLong as error:
            raise self._too_long(error) from error
        self.sensitivity_dbm = session.reader.sensitivity_dbm
        self._check_ripple(dwell.codeword)
        return reads

    def _check_ripple(self, codeword: int) -> None:
        """Not at the upload, whose beams may be a sounding's and read no tag."""
        session = self._prepared()
        if session.ripple is None or codeword in session.ripple_checked:
            return
        session.ripple_checked.add(codeword)
        beams = session.transmitter.beams(codeword)
        if excess := session.ripple.excess(beams, self.pilot_w(codeword), codeword):
            log.warning("%s", excess)
            session.ripple = None

    @property
    def polls(self) -> int:
        """Since `prepare`, without control polls and those of a search."""
        return self._prepared().reader.missed.polls

    def received_dbfs(self, frequency_hz: float) -> list[float]:
        """Each element's mean received power while muted, for the `level` command."""
        self._prepared().transmitter.mute()
        self.radio.tune(frequency_hz)
        return [float(to_db(w + 1e-20)) for w in power(self.radio.capture(2**15)).mean(axis=1)]

    def mute(self) -> None:
        if self._session:
            self._session.transmitter.mute()
        else:
            self.radio.mute()

    def _uploaded(self, codeword: int) -> _Session:
        if (session := self._prepared()).frequency_hz is None:
            raise DeviceError(f"codeword {codeword} has not been uploaded")
        return session

    def _prepared(self) -> _Session:
        if self._session is None:
            raise DeviceError(f"{self.radio.name}: not prepared")
        return self._session
