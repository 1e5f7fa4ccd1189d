"""A rig whose devices hang on this host. Permission and limits are enforced here."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from reader_ctl.control.devices import (
    Context,
    Device,
    Dwell,
    FrameProbe,
    ReaderTraits,
    Singulation,
    UserProbe,
)
from reader_ctl.control.regulation.airtime import MUTING_S, Airtime
from reader_ctl.control.regulation.channels import misplaced
from reader_ctl.control.regulation.power import check_beams, lawful_share
from reader_ctl.control.rig import port_sweep
from reader_ctl.control.rig.admission import check_rig_setup, check_sounding, check_upload
from reader_ctl.control.rig.cutoff import Cutoff, cut_off_after
from reader_ctl.control.rig.file import Parts
from reader_ctl.control.rig.interface import MAX_DWELL_S, RigInfo, require_permission
from reader_ctl.control.rig.listening import Listening, capturing_probes
from reader_ctl.errors import DeviceError, InputError, ReaderCtlError
from reader_ctl.model.beams import Beams
from reader_ctl.model.front_end import peak_eirp_w
from reader_ctl.model.scenario import AntennaArray
from reader_ctl.model.units import Floats, from_db, power, to_db
from reader_ctl.runs.records import DwellLog, Origin, Read

_ROUNDING_DB = 0.05
"""What a converter's rounding may add to a beam that was asked for at the limit."""
_LATE_DWELLS = 64
_LONGEST_SOUNDING_S = 1.0
_MOST_REPEATS = 8
_REPEAT_S = 0.05
"""Of a dwell that is repeated for a probe's sake: 25 frames."""


def _gives_pilots(probe: UserProbe) -> bool:
    return isinstance(probe, FrameProbe) and probe.gives_pilots


class LocalRig:
    def __init__(self, parts: Parts, transmit: bool) -> None:
        self.parts = parts
        self._transmit = transmit
        self._clock = parts.devices["front_end"].clock
        self._prepared: tuple[Context, RigInfo] | None = None
        self._airtime: Airtime | None = None
        self._ports: deque[tuple[int, int | None]] = deque(maxlen=_LATE_DWELLS)
        self._traits = ReaderTraits()
        self._arrays: list[AntennaArray] = []
        self._frequency_hz = 0.0
        self._power_dbm: list[float] = []
        self._run_ahead: list[DwellLog] = []

    @property
    def origin(self) -> Origin:
        return self.parts.origin

    def open(self) -> None:
        # One that fails to open must not keep the others from being muted.
        self._on_every_device(lambda device: device.open())
        self.parts.reader.check_antennas(self.parts.front_end.antennas)

    def snapshot(self) -> dict[str, Any]:
        return {
            name: {
                "driver": type(device).__name__,
                "settings": device.settings.model_dump(mode="json", exclude_none=True),
                **device.snapshot(),
            }
            for name, device in self.parts.devices.items()
        }

    def prepare(self, context: Context) -> RigInfo:
        parts = self.parts
        limits = parts.limits
        if parts.front_end.antennas and not parts.reader.traits().switches_antennas:
            raise InputError(
                'front_end.driver = "ports" needs a reader that can switch its antenna ports, '
                "such as llrp or mercury"
            )
        context = replace(
            context,
            max_on_s=limits.rest.max_on_s if limits and limits.rest else None,
            limits=limits,
            antennas=parts.front_end.antennas,
            power_is_eirp=parts.reader.traits().power_is_eirp,
        )
        self._power_dbm = []
        self._prepared = None
        # An SDR that only serves the users would refuse a session that is the reader's business.
        beside = replace(context, singulation=Singulation())
        for name, device in parts.devices.items():
            device.prepare(beside if parts.separate_reader and name != "reader" else context)
        self._traits = reader = parts.reader.traits()
        self._check_singulation(context.singulation)
        if context.record_folder and not reader.records:
            raise InputError("this rig's reader gives no samples to record; leave out --record")
        stated_hz = [1e6 * f for f in limits.reader_channels_mhz] if limits and reader.hops else []
        info = RigInfo(
            origin=self.origin,
            now_s=self._clock.now_s(),
            limits=limits,
            shortest_dwell_s=reader.shortest_dwell_s,
            hops=reader.hops,
            remembers=reader.remembers,
            devices=self.snapshot(),
            channels_hz=tuple(reader.channels_hz or stated_hz),
            tunable_hz=() if reader.hops else reader.tunable_hz,
            bandwidth_hz=(parts.comm or parts.front_end).bandwidth_hz,
            antennas=context.antennas,
            has_probe=bool(parts.probes),
            separate_comm=parts.comm is not None,
            comm_crest=(parts.comm or parts.front_end).comm_crest,
            steers=parts.front_end.steers and not (parts.comm or parts.separate_reader),
            gives_pilots=bool(parts.probes) and all(map(_gives_pilots, parts.probes)),
            singulates=reader.singulates,
            ports_at_once=reader.ports_at_once,
            phase_rises_with_range=reader.phase_rises_with_range,
        )
        check_rig_setup(info, context)
        if limits and info.time_is_limited:
            real = self.origin != "simulated"
            if self._airtime is None or not real:  # Real air time outlives a controller.
                self._airtime = Airtime(limits, reader.hops, info.width_hz, real)
            self._airtime.width_hz = info.width_hz
        self._prepared = context, info
        return info

    def _check_singulation(self, singulation: Singulation) -> None:
        if singulation != Singulation() and not self._traits.singulates:
            raise InputError(
                "this rig's reader can't be told a session, a target or an EPC prefix, and so "
                "can't take an inventory either. Leave those out, or use another reader"
            )

    def upload(self, beams: Beams, frequency_hz: float) -> Beams:
        require_permission(self.origin, self._transmit)
        if self._prepared is None:
            raise InputError("the rig must be prepared before an upload")
        parts, (context, info) = self.parts, self._prepared
        scenario = context.scenario.at_frequency(frequency_hz / 1e6)
        check_upload(info, scenario, beams)
        self.mute()
        self._power_dbm = []
        self._run_ahead = []
        made = parts.front_end.upload(beams, frequency_hz)
        if parts.comm:
            alone = parts.comm.upload(Beams(0 * beams.sensing, beams.comm), frequency_hz)
            made = replace(made, comm=alone.comm)
        arrays = info.arrays_on_air(scenario) if parts.limits else [scenario.array]
        if made.drive_w is not None:
            made = self._driven(arrays, beams, made, made.drive_w)
        if parts.limits:
            check_beams(parts.limits, arrays, made, _ROUNDING_DB, info.comm_crest)
        port_w = power(made.sensing).sum(axis=1) if made.drive_w is None else made.drive_w
        self._frequency_hz = frequency_hz
        self._arrays = arrays
        self._power_dbm = (to_db(port_w) + 30).tolist()
        return made

    def steer(self, codeword: int, beams: Beams) -> Beams:
        _, info = self._uploaded(codeword)
        if not info.steers:
            raise InputError("this rig can't change a codeword without a new upload")
        if len(beams) != 1:
            raise InputError(f"one codeword is steered at a time, and not {len(beams)}")
        # Unless the new beams pass, the front end may hold them but no dwell can select them.
        power_dbm = self._power_dbm
        self._power_dbm = []
        made = self.parts.front_end.steer(codeword, beams)
        if self.parts.limits:
            check_beams(self.parts.limits, self._arrays, made, _ROUNDING_DB, info.comm_crest)
        power_dbm[codeword] = float(to_db(power(made.sensing).sum()) + 30)
        self._power_dbm = power_dbm
        return made

    def _uploaded(self, codeword: int) -> tuple[Context, RigInfo]:
        if self._prepared is None or not 0 <= codeword < len(self._power_dbm):
            raise InputError(f"codeword {codeword} has not been uploaded")
        return self._prepared

    def _driven(
        self, arrays: list[AntennaArray], asked: Beams, made: Beams, drive_w: Floats
    ) -> Beams:
        """`made` at a power that the reader has, and with no more sensing power than asked."""
        wanted, shaped = (Beams(b.sensing, 0 * b.comm) for b in (asked, made))
        excess = np.maximum(
            shaped.total_power_w / wanted.total_power_w.clip(1e-30),
            peak_eirp_w(arrays[0], shaped) / peak_eirp_w(arrays[0], wanted).clip(1e-30),
        )
        if limits := self.parts.limits:  # The board's rounding can also widen a beam.
            excess = np.maximum(excess, 1 / lawful_share(limits, arrays, made))
        # The allowance keeps rounding from costing a whole step of the reader's table.
        wanted_dbm = to_db(drive_w / np.maximum(excess, 1)) + 30 + 1e-9
        given_dbm = np.array([self.parts.reader.nearest_power_dbm(p) for p in wanted_dbm], float)
        if not (given_dbm <= wanted_dbm + 1e-3).all():
            raise InputError("the reader's driver offers more power than a codeword takes")
        given_w = from_db(given_dbm - 30)
        return Beams(
            made.sensing * np.sqrt(given_w / drive_w.clip(1e-300))[:, None], made.comm, given_w
        )

    def conditions(self) -> dict[str, float]:
        front_ends = filter(None, (self.parts.comm, self.parts.front_end))
        return {key: float(value) for f in front_ends for key, value in f.conditions().items()}

    def dwell(
        self,
        number: int,
        codeword: int,
        duration_s: float,
        sounding: bool = False,
        singulation: Singulation | None = None,
        *,
        following: int = 0,
        wait_s: float = 0.0,
    ) -> DwellLog:
        context, info = self._uploaded(codeword)
        ahead = self._run_ahead
        self._run_ahead = []
        if ahead and (ahead[0].number, ahead[0].codeword) == (number, codeword):
            log, *self._run_ahead = ahead
            return log
        if wait_s:
            self.mute()
            self._clock.sleep(wait_s)
        singulation = singulation or context.singulation
        self._check_singulation(singulation)
        if not 0 < duration_s <= MAX_DWELL_S:
            raise InputError(f"a dwell must last more than 0 and at most {MAX_DWELL_S:g} s")
        parts = self.parts
        if sounding:
            check_sounding(info)
        if not sounding or parts.separate_reader:
            shortest_s = parts.reader.traits().shortest_dwell_s
            duration_s = max(duration_s, shortest_s)
            if singulation.quiet_s:
                singulation = replace(singulation, quiet_s=max(singulation.quiet_s, shortest_s))
        dwell = Dwell(
            number=number,
            codeword=codeword,
            duration_s=duration_s,
            frequency_hz=self._frequency_hz,
            power_dbm=self._power_dbm[codeword],
            antenna=info.antennas[codeword] if info.antennas else None,
            sounding=sounding,
            singulation=singulation,
            pilot_w=(parts.comm or parts.front_end).pilot_w(codeword),
            idle_users=(parts.comm or parts.front_end).idle_users(codeword),
        )
        if info.antennas and not (parts.probes or parts.comm):
            most = min(1 + following, self._traits.ports_at_once)
            dwell = port_sweep.joined(dwell, most, info.antennas, self._power_dbm)
        log = self._heard_at_right_gain(dwell, info)
        if dwell.parts:
            log, *self._run_ahead = port_sweep.split(log, dwell.parts, parts.reader.spans_s)
        # A separate reader's carrier may have gone off before a slow probe had finished.
        repeats = sounding and parts.probes and parts.separate_reader
        while repeats and not (log.receptions or log.user_sinr_db or log.pilots):
            if (duration_s := 2 * duration_s) > _LONGEST_SOUNDING_S:
                break
            log = self._heard_at_right_gain(replace(dwell, duration_s=duration_s), info)
        return log

    def _heard_at_right_gain(self, dwell: Dwell, info: RigInfo) -> DwellLog:
        """A dwell is prolonged while a probe looks for its gain, unless a hop leaves no time."""
        log = self._checked(dwell, info)
        probes = capturing_probes(self.parts)
        if not probes or (info.limits and info.limits.hopping and not info.hops):
            return log
        shortest_s = max(self.parts.reader.traits().shortest_dwell_s, _REPEAT_S)
        again = replace(
            dwell,
            duration_s=dwell.duration_s if dwell.sounding else min(dwell.duration_s, shortest_s),
            singulation=replace(dwell.singulation, reset=False),
        )
        for _ in range(_MOST_REPEATS):
            if not any(probe.wants_repeat for probe in probes):
                break
            repeat = self._checked(again, info)
            log = replace(repeat, start_s=log.start_s, reads=log.reads + repeat.reads)
        return log

    def _checked(self, dwell: Dwell, info: RigInfo) -> DwellLog:
        if self._airtime:
            listening = self._timed(dwell, self._airtime, info)
        else:
            listening = self._on_air(dwell)
        log = listening.log()
        try:
            self._check_reads(dwell, log.reads)
        except ReaderCtlError:
            self.mute()
            raise
        return log

    def _timed(self, dwell: Dwell, airtime: Airtime, info: RigInfo) -> Listening:
        """Between dwells the rig is mute, so all of its time on the air is in the account."""
        parts, clock = self.parts, self._clock
        frequency_hz = 1e6 * info.tuned_mhz(dwell.frequency_hz / 1e6)
        if rest_s := airtime.rest_before_s(clock.now_s(), dwell.duration_s, frequency_hz):
            clock.sleep(rest_s)
        start_s = clock.now_s()
        real = self.origin != "simulated"
        left_s = airtime.left_s(start_s, frequency_hz, self._traits.rests and not parts.comm)
        allowed_s = left_s - MUTING_S * real
        if math.isfinite(left_s):
            dwell = replace(dwell, latest_end_s=start_s + allowed_s)
        for front_end in filter(None, (parts.front_end, parts.comm)):
            front_end.off_by(start_s + allowed_s)
        listening = None
        try:
            with suppress(Cutoff), cut_off_after(allowed_s if real else math.inf):
                listening = self._on_air(dwell)
        finally:
            try:
                # Muting would cancel a probe's capture, which is still to be demodulated.
                spared: Sequence[object] = capturing_probes(parts) if listening else []
                self._on_every_device(lambda device: None if device in spared else device.mute())
            finally:
                end_s = clock.now_s()
                airtime.spent(start_s, end_s, frequency_hz, dwell.duration_s)
        if listening is None or (real and end_s - start_s > left_s):
            assert parts.limits
            raise DeviceError(
                f"a dwell of {dwell.duration_s:.3g} s overran, and was muted after "
                f"{end_s - start_s:.3f} s, with {left_s:.3f} s of air time left under "
                f"{parts.limits.region}. Use shorter dwells, fewer codewords or fewer tags"
            )
        return listening

    def _on_air(self, dwell: Dwell) -> Listening:
        listening = Listening(self.parts, self._clock, dwell)
        listening.run()
        return listening

    def _check_reads(self, dwell: Dwell, reads: Sequence[Read]) -> None:
        """A reader's own reports show whether it is where it was told to be."""
        if limits := self.parts.limits:
            for frequency_hz in {read.frequency_hz for read in reads}:
                if frequency_hz and (fault := misplaced(limits, frequency_hz / 1e6, 0)):
                    raise InputError(
                        f"the reader was stopped, as it reports a read on a forbidden channel: "
                        f"{fault}. Set the reader to this band, or correct the rig file's limits"
                    )
        if dwell.antenna is None:
            return
        self._ports.extend((part.number, part.antenna) for part in dwell.parts or [dwell])
        ports: dict[int | None, int | None] = dict(self._ports)
        for read in reads:
            if read.antenna is not None and read.antenna != ports.get(read.dwell, read.antenna):
                raise DeviceError(
                    f"the reader was told to use antenna {ports[read.dwell]}, and reports "
                    f"{read.epc} on antenna {read.antenna}. Check front_end.antennas, and that no "
                    "other program has started it"
                )

    def mute(self) -> None:
        self._on_every_device(lambda device: device.mute())

    def close(self) -> None:
        self._power_dbm = []
        self._on_every_device(lambda device: device.close())

    def _on_every_device(self, act: Callable[[Device[Any]], None]) -> None:
        failures: list[tuple[str, Exception]] = []
        for name, device in self.parts.devices.items():
            try:
                act(device)
            except Exception as error:
                failures.append((name, error))
        if failures:
            first = failures[0][1]
            kind = InputError if isinstance(first, InputError) else DeviceError
            raise kind("; ".join(f"{name}: {error}" for name, error in failures)) from first
