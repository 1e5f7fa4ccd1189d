"""An array whose radio is a real board: what that needs beyond the signal."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from reader_ctl.control.devices import Beams, Context
from reader_ctl.control.selftest.bench import Bench, BenchTested, Evidence, Verdict
from reader_ctl.runs.recordings import Recording, save_recording
from reader_ctl_drivers.sdr.array import SdrArray, SettingsT
from reader_ctl_drivers.sdr.selftest.measuring import measure
from reader_ctl_drivers.sdr.selftest.verdict import judge


class BoardArray(SdrArray[SettingsT], BenchTested):
    def prepare(self, context: Context) -> None:
        super().prepare(context)
        self.radio.obey(context)

    def self_test(self) -> None:
        super().self_test()
        self.radio.check_reception()

    def measure_bench(self, bench: Bench, evidence: Evidence) -> None:
        measure(self, bench, evidence)

    @staticmethod
    def judge_bench(evidence: Evidence) -> Verdict:
        return judge(evidence)

    def upload(self, beams: Beams, frequency_hz: float) -> Beams:
        """Being asked to upload is how a driver learns that it may transmit."""
        made = super().upload(beams, frequency_hz)
        self.radio.arm()
        return made

    def confirm(self) -> None:
        self.radio.confirm()

    @contextmanager
    def recording(self, stem: Path, frequency_hz: float, description: str) -> Iterator[None]:
        """For the `level` command: saves what the receivers hear meanwhile."""
        self.radio.begin_capture()
        try:
            yield
        finally:
            capture = self.radio.end_capture()
            recording = Recording(capture.samples, self.radio.rx_rate_hz)
            save_recording(stem, recording, frequency_hz, capture.start_s, description)
