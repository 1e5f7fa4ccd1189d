"""Times as logs and spreadsheets write them."""

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from decimal import Decimal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from reader_ctl.errors import InputError

DAY_S = 86_400

_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_LONGEST = 80
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_OFFSET = r"(?:utc|gmt)?(?P<sign>[-+])(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d))?"
_STAMP = re.compile(
    r"(?:(?P<date>.+?)(?:t|,? +|_))?"
    r"(?P<h>\d\d?):(?P<m>\d\d)(?::(?P<s>\d\d)(?:(?:[.,]|:(?=\d{3}))(?P<part>\d+))?)?"
    rf" *(?P<half>[ap])?(?(half)\.?m\.?) *(?:(?P<utc>z|utc|gmt)|{_OFFSET})?"
)
_NUMBER = re.compile(r"\d+([.,]\d+)?(e\+?\d\d?)?")
_EPOCH = datetime(1970, 1, 1)
_SPREADSHEET_DAYS_TO_1970 = 25569


@dataclass(frozen=True, slots=True)
class Stamp:
    """A time as written.

    Attributes:
        seconds: Since 1970 on the writer's wall clock, with the day first and with the month
            first. The two differ only for a date such as 01/02/2026.
        zoned: `seconds` is UTC.
        step_s: The worth of its last digit.
        dated: If not, `seconds` counts from the start of an unknown day.
    """

    seconds: tuple[float, float]
    zoned: bool
    step_s: float
    dated: bool = True

    def utc_s(self, month_first: bool, zone: tzinfo | None) -> float:
        """`zone` is taken where the stamp names none; None is this host's."""
        seconds = self.seconds[month_first]
        if self.zoned or zone is UTC:
            return seconds
        return (_EPOCH + timedelta(seconds=seconds)).replace(tzinfo=zone).timestamp()


def parse_stamp(written: str, unit: str | None = None) -> Stamp:
    """A time of day, with or without its date, or a count since 1970. Else raises ValueError.

    A count's size tells its unit, unless `unit` (s, ms, us or ns) does.
    """
    text = " ".join(written.lower().lstrip("'").split())
    if len(text) > _LONGEST:
        raise ValueError("it is too long")
    if _NUMBER.fullmatch(text):
        return _from_number(Decimal(text.replace(",", ".")), unit)
    match = _STAMP.fullmatch(text)
    # With no date, 25:39.2 or 10:26 is more likely what a spreadsheet left of a time.
    if not match or not (match["date"] or match["s"]):
        raise ValueError("expected an ISO 8601 date and time, or seconds since 1970")
    hour = int(match["h"])
    minute = int(match["m"])
    second = int(match["s"] or 0)
    if hour > (12 if match["half"] else 23) or minute > 59 or second > 60:
        raise ValueError("there is no such time of day")
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "p")
    part = match["part"] or ""
    clock_s = 3600 * hour + 60 * minute + second + float("0." + part) - _offset_s(match)
    day_first, month_first = _days(match["date"]) if match["date"] else (0, 0)
    return Stamp(
        (DAY_S * day_first + clock_s, DAY_S * month_first + clock_s),
        bool(match["utc"] or match["sign"]),
        10.0 ** -len(part) if match["s"] else 60.0,
        bool(match["date"]),
    )


def _offset_s(match: re.Match[str]) -> int:
    if not match["sign"]:
        return 0
    return int(match["sign"] + "1") * (3600 * int(match["hours"]) + 60 * int(match["minutes"] or 0))


def _from_number(number: Decimal, unit: str | None) -> Stamp:
    step = 10.0 ** int(number.as_tuple().exponent)
    if unit:  # Also from a clock that began at 0, which --offset-s then mends.
        if (seconds := float(number / _PER_SECOND[unit])) > 5e9:
            raise ValueError(f"in {unit} since 1970 it is after 2128")
        return Stamp((seconds, seconds), True, step / _PER_SECOND[unit])
    if 30_000 < number < 80_000:
        seconds = float((number - _SPREADSHEET_DAYS_TO_1970) * DAY_S)
        return Stamp((seconds, seconds), False, step * DAY_S)
    for per_second in _PER_SECOND.values():
        if 5e8 < (seconds := float(number / per_second)) < 5e9:
            return Stamp((seconds, seconds), True, step / per_second)
    raise ValueError("as seconds, ms, µs or ns since 1970 it is not between 1986 and 2128")


def _days(text: str) -> tuple[int, int]:
    """Days since 1970, with the day first and with the month first."""
    if re.fullmatch(r"\d{8}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    numbers = [int(n) for n in re.findall(r"\d{1,4}", text)]
    named = [_MONTHS.index(w[:3]) + 1 for w in re.findall(r"[a-z]+", text) if w[:3] in _MONTHS]
    if len(numbers) + len(named) != 3 or len(named) > 1:
        raise ValueError("the date needs a day, a month and a year")
    if numbers[0] > 31:
        orders = [(numbers[0], (named or numbers[1:])[0], numbers[-1])]
    elif named:
        orders = [(numbers[1], named[0], numbers[0])]
    else:
        orders = [(numbers[2], numbers[1], numbers[0]), (numbers[2], numbers[0], numbers[1])]
    days = [
        (date(year + 2000 * (year < 100), month, day) - _EPOCH.date()).days
        for year, month, day in orders
        if month <= 12 and (year < 100 or 1970 <= year <= 2128)
    ]
    if not days:
        raise ValueError("there is no such date")
    return days[0], days[-1]


def parse_zone(written: str) -> tzinfo:
    """UTC, an offset such as -03:00, or a name such as Europe/Berlin."""
    text = written.strip()
    if text.lower() in ("utc", "gmt", "z"):
        return UTC
    if match := re.fullmatch(_OFFSET, text.lower()):
        return timezone(timedelta(seconds=_offset_s(match)))
    try:
        return ZoneInfo(text)
    except (ZoneInfoNotFoundError, ValueError, OSError) as error:
        raise InputError(
            f"--timezone {written}: unknown; write UTC, an offset such as -03:00, or a name "
            "such as Europe/Berlin"
        ) from error
