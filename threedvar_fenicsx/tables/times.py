"""Dates, clock times and plain numbers as a time axis."""

import math
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from datetime import date
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.arrays import Array
from .grid import Notes, quoted
from .numerals import NumberFormat, is_missing, number_and_suffix

type Dates = NDArray[np.datetime64]

DATE_ORDERS = ("dmy", "mdy", "ymd")
SECONDS = {"ns": 1e-9, "µs": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
SECONDS["a"] = 365.25 * SECONDS["d"]
# By their spellings, in folded case. A bare "a" is more often a channel than a year.
TIME_UNITS = {
    spelling: unit
    for unit, spellings in {
        "ns": "ns nanoseconds",
        "µs": "μs us usec micros microseconds",
        "ms": "ms msec msecs millis millisecond milliseconds",
        "s": "s sec secs second seconds sek sekunden",
        "min": "min mins minute minutes minuten",
        "h": "h hr hrs hour hours stunden",
        "d": "d day days tage",
        "a": "yr year years",
    }.items()
    for spelling in spellings.split()
}

_DAY = 86_400
_YEAR = 365 * _DAY
_EPOCH = date(1970, 1, 1)
_CENTURY_TURN = 69  # two-digit years from here on are in the 1900s, as in POSIX
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_STAMP = re.compile(
    rf"""(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\ )?
    (?P<date>\d{{1,4}}(?P<mark>[-/.])\d\d?(?P=mark)\d{{1,4}}
        |\d{{1,4}}\.?[-/\ ]?{_MONTH}[-/,\ ]*\d{{1,4}}
        |{_MONTH}[-/\ ]\d\d?[-/,\ ]+\d{{2,4}})?
    (?:(?(date)[-T,_\ ]+)(?:(?P<days>\d{{1,5}})\ days?,?\ )?
        (?P<hour>\d{{1,5}}):(?P<minute>[0-5]?\d)(?::(?P<second>[0-5]?\d|60))?
        (?:[.,:](?P<fraction>\d{{1,12}}))?(?:\ ?(?P<half>[ap])\.?m\.?)?
        (?:\ ?[a-z]{{1,4}})?(?:\ ?(?P<zone>[-+]\d\d?):?(?P<zone_minute>\d\d)?)?
    )?""",
    re.IGNORECASE | re.VERBOSE | re.ASCII,
)
_COMPACT = re.compile(r"((?:19|20)\d\d)([01]\d)([0-3]\d)[T_ -]?([0-2]\d)([0-5]\d)([0-5]\d)?Z?")
_IDEOGRAPHIC = re.compile(r"(\d+)[年년] ?(\d+)[月월] ?(\d+)[日일] ?")
_YEAR_LAST = re.compile(r"(.* \d\d?) (\d\d:\d\d:\d\d.*) (\d{4})")  # as C's ctime writes it
_LONGEST_STAMP = 60


class Stamp(NamedTuple):
    """A date, a clock time, or both.

    Attributes:
        date: As it is written; empty if there is none.
        seconds: Since midnight; None if there is no clock time.
        zone: How many seconds the clock is ahead of UTC.
    """

    date: str
    seconds: float | None
    zone: int


def stamp_of(text: str) -> Stamp | None:
    if not 0 < len(text := " ".join(text.split())) <= _LONGEST_STAMP:
        return None
    if not text.isascii():
        text = _IDEOGRAPHIC.sub(r"\1-\2-\3 ", text).strip()
    if compact := _COMPACT.fullmatch(text):
        text = "{}-{}-{} {}:{}:{}".format(*compact.groups("00"))
    if not (match := _STAMP.fullmatch(text)):
        year_last = _YEAR_LAST.fullmatch(text)
        if not (match := year_last and _STAMP.fullmatch(year_last.expand(r"\1 \3 \2"))):
            return None
    if match["hour"] is None:
        return Stamp(match["date"], None, 0) if match["date"] else None
    hour, minute, second = (int(match[part] or 0) for part in ("hour", "minute", "second"))
    if match["fraction"] and not match["second"]:  # a stopwatch's 12:34.5
        hour, minute, second = 0, hour, minute
    if match["half"]:
        hour = hour % 12 + (12 if match["half"] in "pP" else 0)
    seconds = int(match["days"] or 0) * _DAY + 3600 * hour + 60 * minute + second
    zone = match["zone"] or "+0"
    ahead = 3600 * int(zone) + 60 * int(zone[0] + (match["zone_minute"] or "0"))
    return Stamp(match["date"] or "", seconds + float(f"0.{match['fraction'] or 0}"), ahead)


def _days(text: str, orders: Collection[str]) -> dict[str, int]:
    """The days since 1970, for each order of day, month and year in which the date exists."""
    parts = re.findall(r"\d+|[a-z]+", text.casefold())
    days = {}
    for order in orders:
        if order == "mdy" and "dmy" in orders and text.count(".") == 2:
            continue  # those who write dots put the day first
        forced = "ymd" if len(parts[0]) == 4 and parts[0].isdigit() else order
        day, month, year = (parts[forced.index(letter)] for letter in "dmy")
        with suppress(ValueError):
            full_year = int(year)
            if len(year) == 2:
                full_year += 1900 if full_year >= _CENTURY_TURN else 2000
            number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
            if len(year) in (2, 4):
                days[order] = (date(full_year, number, int(day)) - _EPOCH).days
    return days


class Clock:
    """Reads a table's times, row after row.

    Dates and clock times become seconds since the first row, and plain numbers stay as they are.
    """

    def __init__(self, numbers: NumberFormat, date_order: str | None, notes: Notes) -> None:
        self._numbers, self._notes = numbers, notes
        self._orders = [date_order] if date_order else list(DATE_ORDERS)
        self._first: Stamp | None = None
        self._last: tuple[int, float] | None = None  # a row and its time
        self._date, self._days_passed = "", 0

    @property
    def has_dates(self) -> bool:
        return bool(self._first and self._first.date)

    def look_ahead(self, texts: Iterable[str]) -> None:
        """Rule out the orders of day and month in which some date to come does not exist."""
        for written in {stamp.date for stamp in map(stamp_of, texts) if stamp and stamp.date}:
            self._orders = list(_days(written, self._orders)) or self._orders

    def read(self, text: str, line: int, may_repeat: bool = False) -> float:
        """The time of the next row, or a ValueError that names the row."""
        try:
            time = self._time(text)
            if self._last and (time < self._last[1] or (time == self._last[1] and not may_repeat)):
                how = "repeats" if time == self._last[1] else "runs backwards from"
                raise ValueError(
                    f"the time {quoted(text)} {how} that of row {self._last[0]}. Times must "
                    "increase: correct it, or choose another column with --time."
                )
        except ValueError as error:
            raise ValueError(f"Row {line}: {error}") from None
        self._last = line, time
        return time

    def dates(self, times: Array) -> Dates | None:
        """The moments of ``times`` on the first row's clock; None if they are plain numbers."""
        if self._first is None:
            return None
        day = 0
        if self._first.date:
            days = _days(self._first.date, self._orders)
            day = days[self._orders[0]]
            if len(set(days.values())) > 1:
                self._note_order(self._first.date)
        seconds = times + (self._first.seconds or 0.0)
        return np.datetime64(day, "D") + np.round(1e6 * seconds).astype("timedelta64[us]")

    def _time(self, text: str) -> float:
        if is_missing(text):
            raise ValueError("the time is missing. Give it, or remove the row.")
        stamp = stamp_of(text)
        if stamp is None and self._first is None:
            with suppress(ValueError):
                number, suffix = number_and_suffix(text)
                number = number if suffix.casefold() in ("s", "sec", "secs") else text
                if math.isfinite(time := self._numbers.read(number)):
                    return time
        if stamp and not self._last:
            self._first, self._date = stamp, stamp.date
        first = self._first
        if not (stamp and first) or (stamp.date and not first.date):
            raise ValueError(
                f"{quoted(text)} is not a time like those of the other rows. Write all as "
                "numbers, as 12:30:00, or as 2024-12-31 12:30:00."
            )
        time = (stamp.seconds or 0.0) - (first.seconds or 0.0) - (stamp.zone - first.zone)
        last = self._last[1] if self._last else 0.0
        step = time + _DAY * self._days_passed - last
        if stamp.date and (stamp.date != self._date or not self._last):
            self._days_passed = self._days_since_first(stamp.date, first.date, time - last)
            self._date = stamp.date
        elif not stamp.date and -_DAY < step < -_DAY / 2:  # past midnight
            self._days_passed += 1
        return time + _DAY * self._days_passed

    def _days_since_first(self, written: str, first: str, clock_step: float) -> int:
        start = _days(first, self._orders)
        passed = {order: day - start[order] for order, day in _days(written, start).items()}
        if not passed:
            raise ValueError(f"the date {quoted(written)} does not exist. Check --date-order.")
        steps = {order: _DAY * days + clock_step for order, days in passed.items()}
        shortest, *longer = sorted({s for s in steps.values() if s >= 0} or {max(steps.values())})
        # A logger passes midnight far more often than it pauses for a month.
        if longer and shortest >= _DAY and longer[0] < _YEAR:
            raise ValueError(
                f"in {quoted(written)} the day may come first, or the month. Give --date-order "
                "dmy or mdy (date_order= in Python)."
            )
        self._orders = [order for order, step in steps.items() if step == shortest]
        if longer:
            self._note_order(written)
        return passed[self._orders[0]]

    def _note_order(self, written: str) -> None:
        self._notes.add(
            f"Dates like {quoted(written)} were read in the order {self._orders[0]}. If that is "
            "wrong, give --date-order.",
            "date order",
        )
