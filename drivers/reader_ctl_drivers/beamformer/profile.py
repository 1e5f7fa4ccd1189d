"""A board profile: the band, the states, and the SPI word that selects each state."""

import re
from pathlib import Path
from typing import Self

import numpy as np
from pydantic import field_validator, model_validator

from reader_ctl.files.documents import read_toml, validate
from reader_ctl.files.profiles import profile_path
from reader_ctl.model.front_end import Quantised, state_gains
from reader_ctl.model.scenario import AnalogStates
from reader_ctl.model.section import Section
from reader_ctl.model.units import Ints

WORD_BITS = 16


class Words(Section):
    """Each part's bits in the order they are shifted in: 0, 1, or Dn for bit n of the code."""

    phase: str
    attenuation: str

    @field_validator("phase", "attenuation")
    @classmethod
    def _is_a_word(cls, word: str) -> str:
        bits = word.upper().replace(",", " ").split()
        if not 0 < len(bits) <= WORD_BITS or not all(re.fullmatch("[01]|D[0-9]", b) for b in bits):
            raise ValueError(f"expected 1 to {WORD_BITS} bits, each 0, 1 or D0 to D9")
        return " ".join(bits)


class BoardProfile(Section):
    band_mhz: tuple[float, float]
    words: Words
    states: AnalogStates

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not 0 < self.band_mhz[0] <= self.band_mhz[1]:
            raise ValueError("band_mhz must be [lowest, highest]")
        for (part, word), gains in zip(self.words, state_gains(self.states), strict=True):
            for bit in range((len(gains) - 1).bit_length()):
                if f"D{bit}" not in word.split():
                    raise ValueError(f"words.{part} lacks D{bit}, which {len(gains)} states need")
        return self

    def covers(self, frequency_mhz: float) -> bool:
        return self.band_mhz[0] <= frequency_mhz <= self.band_mhz[1]

    def table(self, codes: Quantised) -> bytes:
        """Per codeword and element, the shifter's word and then the attenuator's."""
        phase = _words(self.words.phase, codes.phase_codes)
        attenuation = _words(self.words.attenuation, codes.attenuation_codes)
        return np.stack([phase, attenuation], axis=-1).astype(">u2").tobytes()


def _words(layout: str, codes: Ints) -> Ints:
    """A short word is padded in front, where the padding falls out of the part's register."""
    words = np.zeros_like(codes)
    for bit in layout.split():
        words = words << 1 | (codes >> int(bit[1]) & 1 if bit[0] == "D" else int(bit))
    return words


def load_profile(name: str, folder: Path) -> BoardProfile:
    path = profile_path("boards", name.strip(), folder)
    return validate(BoardProfile, read_toml(path), path)
