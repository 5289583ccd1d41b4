"""The units that a table states, and their conversion by Pint."""

import math
import re
from collections.abc import Iterable
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

from .grid import Record
from .headings import SETTING, STATISTIC, UNIT, name_and_unit, tidy, words_of
from .numerals import is_text

if TYPE_CHECKING:
    import pint

# To a logger C is not the coulomb, and its degree sign has often been through a wrong code page.
_DEGREES = re.compile(r"(?:\W{0,2}|Â°|[oº]|(?:deg(?:rees?)?|grad)[._ ]?) ?([CFK])", re.IGNORECASE)
_DEGREES_WITHIN = re.compile(r"(?:°|(?<![a-z])deg[_ ]?)[CFK]\b|(?<=_)[CFK]$", re.IGNORECASE)
_BRACKETED = re.compile(r"[\[(]([^][()]+)[])]")
_LAST_WORD = re.compile(r"[ _,/](?!in$)([^\W\d_]+(?:/[^\W_]+)?)$")  # "in" is rather an inlet
_LIMIT = re.compile(r"[-+±0-9.,~/ ]+°.")  # whose unit need not be that of the readings
_SCALED = re.compile(r"(?:0[.,]0*1|1/10+) ?°.|°. ?[x×*/] ?10+")  # must not pass for whole degrees
_SPELLINGS = {
    **{"c": "°C", "celsius": "°C", "f": "°F", "fahrenheit": "°F", "k": "K", "kelvin": "K"},
    **dict.fromkeys(("με", "ue", "ustrain", "μstrain", "microstrain"), "μm/m"),
    **{"strain": "m/m", "volts": "V", "vdc": "V", "mvdc": "mV"},
    **{unit.casefold(): unit for unit in ("psi", "bar", "kPa", "hPa")},
    "psia": "psi",
}
# Names with small powers, multiplied or divided. Pint would also work out 9**9**9.
_FACTOR = r"\(?(?:(?:[^\W\d]|[°%‰]|2(?=O))++(?:(?:\^|\*\*)?-?[1-9])?|1)\)?"
_EXPRESSION = re.compile(rf"{_FACTOR}(?: ?[*/·. ] ?{_FACTOR}){{0,5}}")
_BARE_POWER = re.compile(r"(?<=[^\W\d])(-?[1-9])(?!O)")
_CHANNEL = re.compile(r"[A-Z][A-Za-z]* ?[0-9]+")
_UNIT_LINE = re.compile(r"units? ?[:=, ] ?(.+)", re.IGNORECASE)
_FAR = 1024.0  # from zero, so that the offset's round-off does not spoil the scale


class Conversion(NamedTuple):
    """``scale * reading + offset``."""

    scale: float = 1.0
    offset: float = 0.0


class Stated(NamedTuple):
    """What may be a column's unit.

    Attributes:
        is_sure: Whether the place that it stands in holds nothing else.
        is_hint: Whether it counts only if it suits the sensor, as the last word of ``p1_psi``.
    """

    text: str
    is_sure: bool = False
    is_hint: bool = False


class UnknownUnit(ValueError):
    pass


def spelled(unit: str) -> str:
    """One spelling for the many of a common unit, so that most tables never need Pint."""
    unit = tidy(unit).strip("[] ")
    if unit.startswith("(") and unit.endswith(")"):
        unit = unit[1:-1]
    degrees = _DEGREES.fullmatch(unit)
    return _SPELLINGS.get((degrees[1] if degrees else unit).casefold(), unit)


def units_in_heading(heading: str, name: str) -> list[Stated]:
    """The unit in the heading of the sensor ``name``."""
    heading = tidy(heading)
    if heading.casefold() == tidy(name).casefold():
        return []
    unit = name_and_unit(heading)[1]
    is_scaled = bool(_SCALED.fullmatch(unit)) and not (name and unit.endswith(name))
    stated = [Stated(unit, heading.endswith("]") or is_scaled)]
    if unit.casefold() == tidy(name).casefold() and unit != spelled(unit).lstrip("°"):
        stated = []
    rest = re.sub(re.escape(tidy(name)), " ", heading, count=1) if len(name) > 1 else heading
    stated += map(Stated, _DEGREES_WITHIN.findall(rest))
    hints = _BRACKETED.findall(rest) + _LAST_WORD.findall(rest)
    return plausible(stated + [Stated(hint, is_hint=True) for hint in hints if hint != name])


def units_in_rows(rows: Iterable[Record], column: int) -> list[Stated]:
    """What the rows around a header may say of a column's unit, the sure ones first."""
    stated = []
    for row in rows:
        # In a row of settings, K is a type of thermocouple.
        if is_titled_units(row) or not SETTING.intersection(words_of(_title(row))):
            stated += plausible([Stated(row.cell(column), is_titled_units(row))])
            stated += units_in_second_heading(row, column)
    return sorted(stated, key=lambda each: not each.is_sure)


def units_in_second_heading(row: Record, column: int) -> list[Stated]:
    """The unit in a cell such as ``Ch 1 (°F)``, in a row next to the sensors' names."""
    cell = row.cell(column)
    found = [] if _LIMIT.fullmatch(cell) else units_in_heading(cell, "")
    return [each._replace(is_sure=False) for each in found]


def is_titled_units(row: Record) -> bool:
    return bool(UNIT.intersection(words_of(_title(row))))


def _title(row: Record) -> str:
    return next(filter(str.strip, row.cells), "")


def is_degrees(unit: str) -> bool:
    return spelled(unit) in ("°C", "°F")


def unit_of_line(row: Record) -> list[Stated]:
    """The unit in a line of its own, such as ``Unit: °C``."""
    line = _UNIT_LINE.fullmatch(" ".join(filter(None, row.cells[:3])).strip("# "))
    return plausible([Stated(line[1])]) if line else []


def plausible(stated: Iterable[Stated]) -> list[Stated]:
    return [
        each._replace(text=text)
        for each in stated
        if is_text(text := spelled(each.text))
        and text.casefold() not in STATISTIC
        and (each.is_sure or (_EXPRESSION.fullmatch(text) and not _CHANNEL.fullmatch(text)))
    ]


@cache
def _registry() -> "pint.UnitRegistry":
    import pint  # which takes longer than reading most tables

    return pint.UnitRegistry()


def _parsed(unit: str) -> "pint.Unit":
    if not _EXPRESSION.fullmatch(unit):
        raise UnknownUnit(unit)
    registry = _registry()
    try:
        return registry.Unit(_BARE_POWER.sub(r"**\1", unit).replace(".", "*"))
    except Exception:  # Pint's parser raises half a dozen kinds
        raise UnknownUnit(unit) from None


@cache
def is_known(unit: str) -> bool:
    try:
        return unit in _SPELLINGS.values() or _parsed(unit) is not None
    except UnknownUnit:
        return False


@cache
def conversion(source: str, target: str) -> Conversion | None:
    """From one spelled unit to another; None if no scale and offset do that."""
    if source == target:
        return Conversion()
    units = _parsed(source), _parsed(target)
    try:
        zero, one, far = (_registry().convert(x, *units) for x in (0.0, 1.0, _FAR))
    except (TypeError, ValueError, ArithmeticError):
        return None
    scale = (far - zero) / _FAR
    return Conversion(scale, zero) if scale and math.isclose(one, scale + zero) else None
