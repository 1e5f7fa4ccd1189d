"""A front end and reader that counts as real hardware, and keeps a diary of its calls in a file."""

import time
from pathlib import Path

from reader_ctl.control.devices import Device, DeviceError, FrontEnd, Read, Section, TagReader


class Settings(Section):
    fail_at: tuple[int, ...] = ()
    crash_at: int | None = None
    stays_away: bool = False
    hops: bool = False
    deaf_to_mute: bool = False
    open_s: float = 0
    overrun_s: float = 0


class Bench(Device, FrontEnd, TagReader):
    settings_type = Settings
    failed = ()
    connected = False

    def note(self, word):
        with (self.folder / "calls").open("a") as calls:
            print(word, file=calls)

    def open(self):
        self.hops = self.settings.hops
        self.note("open")
        if self.failed and self.settings.stays_away:
            raise DeviceError("bench: no answer")
        time.sleep(self.settings.open_s)
        self.connected = True

    def upload(self, beams, frequency_hz):
        self.note("upload")
        return beams

    def select(self, codeword):
        self.note("select")

    def read(self, dwell):
        if dwell.number in self.settings.fail_at and dwell.number not in self.failed:
            self.failed += (dwell.number,)
            raise DeviceError("bench: cable pulled")
        if dwell.number == self.settings.crash_at:
            raise ZeroDivisionError
        self.clock.sleep(dwell.duration_s + self.settings.overrun_s)
        return [Read("E280" + "0" * 20, time.time(), dwell.number, -50)]

    def mute(self):
        if self.settings.deaf_to_mute and self.connected and "select" in calls(self.folder):
            raise DeviceError("bench: link lost")
        self.note("mute")

    def close(self):
        self.connected = False
        self.note("close")


def calls(folder):
    path = Path(folder) / "calls"
    return path.read_text().split() if path.exists() else []


def radiating(folder):
    return [call for call in calls(folder) if call in ("select", "mute")][-1:] == ["select"]
