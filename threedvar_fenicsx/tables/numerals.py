"""Numbers as people write them, and the decimal mark that a table uses."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import chain, islice

from .grid import Grid, Notes, StoredNumber, quoted

# How much of a table is searched for its decimal mark.
ROWS_THAT_DECIDE = 500
CELLS_THAT_DECIDE = 50_000

MISSING = frozenset(
    ("", "-", "--", "---", "nan", "-nan", "+nan", "na", "n/a", "n.a.", "null", "none", "<na>"),
) | {"#n/a", "=na()", "#nv", "#n/d", "#n/b", "#н/д"}  # Excel translates its marker

_TYPOGRAPHY = str.maketrans("−–—\u00a0\u202f\u2009’", "---   '")
_TYPOGRAPHY |= {ord(sign) + 0xFEE0: ord(sign) for sign in "0123456789+-.,"}  # full width
_MARK_NAMES = {".": "point", ",": "comma"}
_EXPONENT = r"(?:(?:[eE][+-]?|[dD][+-])[0-9]+)?"  # Fortran writes a D
_FOR_FLOAT = str.maketrans(",dD", ".ee")
_PLAIN = {
    mark: re.compile(rf"[+-]?(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+){_EXPONENT}")
    for mark in ".,"
}
_GROUPED = {
    mark: re.compile(
        rf"[+-]?[1-9][0-9]{{0,2}}([{other} '])[0-9]{{3}}(?:\1[0-9]{{3}})*(?:[{mark}][0-9]+)?"
    )
    for mark, other in (".,", ",.")
}
_EITHER_WAY = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_WITH_SUFFIX = re.compile(
    rf"([+-]?[0-9]++(?:[.,][0-9]++)?+{_EXPONENT}+) ?((?![eE][-+]?$)[^-+0-9.,:/\s][^:]{{0,11}})"
)
# An instrument's code for an overflow keeps its own decimal mark, whatever the table's is.
_OVERFLOW_CODE = re.compile(r"[+-]?[1-9][.,][0-9]*[eE]\+?0?3[6-8]")
_ACCOUNTING = re.compile(r"\([0-9][0-9.,]*\)|[0-9][0-9.,]*-")
_PLAIN_ROW = {mark: re.compile(rf"[-+0-9{mark}eE \tNna|]*") for mark in ".,"}


class NotANumber(ValueError):
    """A cell holds text or an overflow, as opposed to a number whose meaning is in doubt."""


def _tidy(text: str) -> str:
    text = (text if text.isascii() else text.translate(_TYPOGRAPHY)).strip()
    # Fixed-width fields pad between the sign and the digits.
    return text[0] + text[1:].lstrip() if text.startswith(("+ ", "- ")) else text


def _fits(text: str, mark: str) -> bool:
    return bool(_PLAIN[mark].fullmatch(text) or _GROUPED[mark].fullmatch(text))


def is_number(text: str) -> bool:
    """Whether the text is a number with either decimal mark."""
    text = _tidy(text)
    return _fits(text, ".") or _fits(text, ",")


def number_and_suffix(text: str) -> tuple[str, str]:
    """A cell such as ``21.5 °C`` in its two parts; any other cell with no suffix."""
    match = _WITH_SUFFIX.fullmatch(_tidy(text))
    return (match[1], match[2]) if match and not is_number(text) else (text, "")


def is_reading(text: str) -> bool:
    """Whether the text is a number, perhaps with a unit. Settings such as ``10s`` are not."""
    number, suffix = number_and_suffix(text)
    return is_number(number) and (not suffix or has_mark([number]) or "°" in suffix)


def is_missing(text: str) -> bool:
    return _tidy(text).casefold() in MISSING


def is_text(text: str) -> bool:
    return not is_missing(text) and not is_number(text)


def is_comment(cells: list[str]) -> bool:
    """Whether a row starts with a ``#`` that is not a spreadsheet's, as in ``#N/A`` or ``####``."""
    first = cells[0].strip() if cells else ""
    if not first.startswith("#") or is_missing(first):
        return False
    return len(cells) == 1 or not re.fullmatch(r"#[A-Z/0]+[!?]|#{3,}", first)


def checked_decimal(decimal: str | None) -> str | None:
    marks = {None: None, ".": ".", ",": ",", "point": ".", "dot": ".", "comma": ","}
    if decimal not in marks:
        raise ValueError(f"{decimal!r} is not a decimal mark. Give --decimal '.' or ','.")
    return marks[decimal]


class NumberFormat:
    """Reads cells with one decimal mark.

    Attributes:
        mark: The decimal mark.
        doubted: The marks for which the table does not settle what ``1.234`` or ``1,234`` means.
    """

    def __init__(self, mark: str, doubted: str = "") -> None:
        self.mark = mark
        self.doubted = doubted

    def read(self, cell: str) -> float:
        """The cell's number, NaN if it is marked as missing, or else a ValueError."""
        if type(cell) is StoredNumber:
            return float(cell)
        text = _tidy(cell)
        if text.casefold() in MISSING:
            return math.nan
        if (either := _EITHER_WAY.fullmatch(text)) and either[1] in self.doubted:
            raise ValueError(
                f"in {quoted(cell)} the {_MARK_NAMES[either[1]]} may mark decimals or thousands. "
                "Give --decimal '.' or ','."
            )
        if not _PLAIN[self.mark].fullmatch(text):
            if not (grouped := _GROUPED[self.mark].fullmatch(text)):
                raise self._refusal(text)
            text = text.replace(grouped[1], "")
        if math.isinf(value := float(text.translate(_FOR_FLOAT))):
            raise NotANumber(f"{quoted(cell)} is too large. Correct it.")
        return value

    def _refusal(self, text: str) -> ValueError:
        shown = quoted(text)
        if is_number(text) and not _OVERFLOW_CODE.fullmatch(text):
            return ValueError(
                f"{shown} does not fit the table's decimal {_MARK_NAMES[self.mark]}. "
                "Correct it, or give --decimal."
            )
        if _ACCOUNTING.fullmatch(text):
            return ValueError(f"{shown} may be a negative number. If so, put a minus before it.")
        if text.startswith("=") and text.strip("="):
            return ValueError(
                f"the formula {shown} has no result. Save the file from a spreadsheet."
            )
        return NotANumber(
            f"{shown} is not a number. Replace it with a plain one, such as -1{self.mark}5."
        )

    def read_plain(self, cells: Sequence[str]) -> list[float] | None:
        """A whole row at once, overflows included; None if a cell needs the care of `read`."""
        row = "|".join(cells)
        if self.mark in self.doubted or not _PLAIN_ROW[self.mark].fullmatch(row):
            return None
        if "+ " in row:
            cells = list(map(_tidy, cells))
        if self.mark == ",":
            cells = [cell.replace(",", ".") for cell in cells]
        try:
            return [float(cell or "nan") for cell in cells]
        except ValueError:
            return None


def has_mark(cells: Sequence[str]) -> bool:
    joined = "".join(cells)
    return "." in joined or "," in joined


def number_format(
    rows: Iterable[Sequence[str]], decimal: str | None, grid: Grid, notes: Notes
) -> NumberFormat:
    """The format that the user gives, or else the one that most cells of ``rows`` prove."""
    if decimal:
        return NumberFormat(decimal)
    if grid.sheet:
        # Numbers typed as text are rare in a workbook, and not worth a second pass through it.
        rows = islice(rows, ROWS_THAT_DECIDE)
    proofs: Counter[str] = Counter()
    grouping, undecided, whole_numbers = set(), {}, False
    marked = (row for row in rows if has_mark(row))
    cells = chain.from_iterable(islice(marked, ROWS_THAT_DECIDE))
    for cell in islice(cells, CELLS_THAT_DECIDE):
        if type(cell) is StoredNumber or _OVERFLOW_CODE.fullmatch(cell.strip()):
            continue
        text = _tidy(number_and_suffix(cell)[0])
        marks = [mark for mark in ".," if _fits(text, mark)]
        if len(marks) == 1:
            proofs[marks[0]] += 1
            if _GROUPED[marks[0]].fullmatch(text):
                grouping.add(marks[0])
        elif either := _EITHER_WAY.fullmatch(text):
            undecided[either[1]] = text
        elif marks:
            whole_numbers = True
    if proofs:
        mark = proofs.most_common(1)[0][0]
        return NumberFormat(mark, "" if mark in grouping else ".,".replace(mark, ""))
    if grid.separator == ",":
        return NumberFormat(".", ",")
    usual = "," if grid.separator == ";" else "."
    # 987 beside 1,234 is just what whole numbers with a thousands separator look like.
    if set(undecided) != {usual} or whole_numbers:
        return NumberFormat(usual, ".,")
    notes.add(
        f"The {_MARK_NAMES[usual]} in numbers like {quoted(undecided[usual])} was read as a "
        "decimal mark. If it separates thousands, give --decimal."
    )
    return NumberFormat(usual, ".,".replace(usual, ""))
