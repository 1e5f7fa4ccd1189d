# toy_array.py
import numpy as np

from reader_ctl.control.devices import Device, FrontEnd, Read, Section, TagReader


class Settings(Section):
    wake_dbm: float = -18


class ToyArray(Device[Settings], FrontEnd, TagReader):
    settings_type = Settings
    simulated = True

    def open(self):
        self.mute()

    def prepare(self, context):
        self.tags = [tag for tag in context.tags if tag.position_m]

    def upload(self, beams, frequency_hz):
        self.beams = beams
        return beams

    def select(self, codeword):
        self.weights = self.beams.sensing[codeword]

    def read(self, dwell):
        self.clock.sleep(dwell.duration_s)
        wavelength = 3e8 / dwell.frequency_hz
        y = (np.arange(len(self.weights)) - (len(self.weights) - 1) / 2) * wavelength / 2
        reads = []
        for tag in self.tags:
            paths = np.hypot(tag.position_m[0], tag.position_m[1] - y) / wavelength
            field = np.exp(-2j * np.pi * paths) / (4 * np.pi * paths) @ self.weights
            incident_dbm = 20 * np.log10(abs(field)) + 30
            if incident_dbm > self.settings.wake_dbm:
                reads.append(Read(tag.epc, self.clock.now_s(), dwell.number, incident_dbm - 40))
        return reads

    def mute(self):
        self.weights = None

    def close(self):
        self.mute()
