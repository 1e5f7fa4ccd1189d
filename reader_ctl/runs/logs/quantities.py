"""A column's values in our units. The heading proposes a unit, and the values' range checks it."""

import re
from collections.abc import Mapping

import numpy as np

from reader_ctl.files.cells import Column, Unfit, is_blank
from reader_ctl.model.units import Floats

MAX_PORT = 65_535

TURNS = {
    "deg": 360,
    "rad": 2 * np.pi,
    "mrad": 2000 * np.pi,
    "turns": 1,
    "4096ths": 4096,
    "65536ths": 65536,
    "4096ths/100": 40.96,
}
NARROW_DEG = 41
NARROW_PHASE = f"stays under {NARROW_DEG}"
_LONG_LOG_READS = 20
"""With fewer reads, phases in degrees may well all lie in one ninth of a turn."""
_DBM_OF_ONE = {"uW": -30, "mW": 0, "W": 30}
_DBM = {"dBm": 1, "ddBm": 0.1, "cdBm": 0.01}
_HZ = {"MHz": 1e6, "kHz": 1e3, "Hz": 1, "GHz": 1e9}
_PORT = re.compile(r"((?:[^\W\d]+[ #_.:-]*){0,2})'?(\d{1,5})(?:[.,]0+)?")
_OTHER_SCALE = re.compile(
    r"\b(10+|0 \d+|pi|π|tenths?|hundredths?|(milli|centi|deci|[mcd]) ?deg\w*)\b"
)


def _without_zeros(values: Floats) -> Floats:
    """Readers write 0 for what they were not asked to report."""
    if not np.nan_to_num(values).any():
        raise Unfit("it is 0 throughout")
    return np.where(values == 0, np.nan, values)


def _median(values: Floats) -> float:
    """One of the values, so that a message can quote it."""
    return float(np.nanquantile(values, 0.5, method="lower"))


def _scaled(
    column: Column,
    values: Floats,
    scales: Mapping[str, float],
    usual: tuple[float, float],
    what: str,
) -> Floats:
    """By the first unit, the heading's if it can, that puts the median in the usual range."""
    median = _median(values)
    for unit in filter(None, [column.unit, *(() if column.unit_is_stated else scales)]):
        if usual[0] <= median * (scale := scales[unit]) <= usual[1]:
            if column.unit not in (None, unit):
                column.doubts.append(
                    f"{column.heading} is read in {unit}: {median:g} is not {column.unit}"
                )
            column.unit = unit
            with np.errstate(over="ignore"):
                # Dividing keeps −5510 cdBm at exactly −55.1.
                return np.asarray(values * scale if scale >= 1 else values / round(1 / scale))
    raise Unfit(f"{median:g} is not {what}")


def _refuse_outside(column: Column, values: Floats, low: float, high: float, what: str) -> None:
    if (outside := (values < low) | (values > high)).any():
        place = int(outside.argmax())
        raise column.refuse(
            place, f"{column.heading} is {column.cells[place][:40]}, which is not {what}"
        )


def rssi_dbm(column: Column) -> Floats:
    values = _without_zeros(column.numbers())
    what = "a received level in dBm"
    if column.unit in _DBM_OF_ONE:
        if _median(values) < 0:
            raise Unfit(f"{_median(values):g} is not a power in {column.unit}")
        _refuse_outside(column, values, 0, np.inf, "a power")
        values = 10 * np.log10(values) + _DBM_OF_ONE[column.unit]
    else:
        # From −1000 on it is hundredths: no reader hears a tag at −100 dBm.
        scales = _DBM if _median(values) > -1000 else dict(reversed(_DBM.items()))
        values = _scaled(column, values, scales, (-150, 20 if column.unit_is_stated else -1), what)
    _refuse_outside(column, values, -150, 20, what)
    return values


def channel_index(column: Column) -> Floats:
    """A place in the reader's hop table, which need not rise with the frequency."""
    values = column.numbers(decimal_comma=True)
    known = values[~np.isnan(values)]
    if not _are_indices(column, known) or not known.any():
        raise Unfit("it holds no channels' numbers")
    return values


def _are_indices(column: Column, known: Floats) -> bool:
    return bool(known.max() < 400 and not (known % 1).any() and column.unit != "GHz")


def frequency_hz(column: Column) -> Floats:
    # Whether its comma marks decimals or thousands, 915,250 is the same channel.
    values = _without_zeros(column.numbers(decimal_comma=True))
    known = values[~np.isnan(values)]
    if _are_indices(column, known):
        raise Unfit(f"{known[0]:g} is a channel's number, which is kept, but is no frequency")
    what = "a UHF channel in MHz, kHz or Hz"
    values = _scaled(column, values, _HZ, (4e8, 1e10), what)
    _refuse_outside(column, values, 1e8, 1e10, what)
    return values


def phase_deg(column: Column) -> Floats:
    values = column.numbers()
    known = values[~np.isnan(values)]
    peak = np.abs(known).max()
    if not peak and not column.stated and (len(known) > 1 or column.unit is None):
        raise Unfit("it is 0 throughout")
    # Unlike an RSSI's, a phase's range doesn't show such a scale.
    if not column.unit_is_stated and _OTHER_SCALE.search(
        " ".join(column.role.words(column.heading))
    ):
        raise Unfit(f"its unit is none of {', '.join(TURNS)}")
    column.unit = unit = column.unit or _phase_unit(column, known)
    if peak > 1.003 * TURNS[unit]:  # 2π is often rounded up.
        if not column.unit_is_stated or peak > 1e9:
            raise Unfit(f"{peak:g} is more than a turn in {unit}")
        column.doubts.append(
            f"{column.heading} goes up to {peak:g}, which is over a turn in {unit}"
        )
    elif unit == "deg" and peak < 6.3 and len(set(known)) > 5 and not column.unit_is_stated:
        column.doubts.append(f"{column.heading} is read in degrees, but stays within ±2π")
    elif (
        unit == "deg"
        and peak < NARROW_DEG
        and len(known) >= _LONG_LOG_READS
        and not column.meaning.unit
    ):
        column.doubts.append(
            f"{column.heading} is read in degrees, but {NARROW_PHASE}. If these are 4096ths of a "
            f"turn over 100, add --column 'phase={column.heading}:4096ths/100'"
        )
    return values if unit == "deg" else np.asarray(values / TURNS[unit] * 360)


def _phase_unit(column: Column, known: Floats) -> str:
    peak = np.abs(known).max()
    words = column.meaning.words
    counts = not (known % 1).any() and known.min() >= 0
    if counts and (peak > 360 or "impinj" in words):
        return "4096ths"
    beside = " ".join(column.table.headings).lower()
    if re.search("cdbm|idhex", beside):  # The events of an R700 and of a Zebra reader.
        return "deg"
    if not (counts and (peak <= 6.3 or words & {"angle", "raw"})):
        return "rad" if peak <= 6.3 else "deg"
    # Whole numbers, and too few to show their range. "Phase angle" is Impinj's name.
    if peak <= 6.3:
        units = "rad", "deg"
    else:
        units = ("4096ths", "deg") if re.search("channel.?index", beside) else ("deg", "4096ths")
    column.doubts.append(
        f"{column.heading} is read as {units[0]}, but could be {units[1]}; "
        f"--column 'phase={column.heading}:UNIT' settles it"
    )
    return units[0]


def ports(column: Column) -> Floats:
    names: dict[int, str] = {}

    def port(written: str) -> float:
        if is_blank(written):
            return np.nan
        if not (match := _PORT.fullmatch(written)) or int(match[2]) > MAX_PORT:
            raise ValueError(
                f"{column.heading} is {written[:40]!r}, which is not one port's number"
            )
        number = int(match[2])
        name = match[1][:3].lower()
        if name and names.setdefault(number, name) != name:  # Dock 1 and Gate 1.
            raise Unfit(f"{column.heading} has several names with the number {number}")
        return number

    values = np.array(column.parsed(port), float)
    if np.nanmin(values) > 1023 and "port" in column.meaning.words and not column.stated:
        raise Unfit(f"{np.nanmin(values):g} is a network port")
    return values


def power_dbm(column: Column) -> Floats:
    """What the reader sent."""
    return _scaled(column, column.numbers(), {"dBm": 1, "cdBm": 0.01}, (0, 40), "a reader's power")
