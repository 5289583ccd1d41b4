"""Plain-text summaries, which read the same in a terminal and in a notebook."""

import sys
import unicodedata
from collections.abc import Mapping

from .arrays import Array

_MOST_NUMBERS = 12  # of an array, on one line
_SIGNS = {
    **{"λ": "lambda", "²": "^2", "≥": ">=", "≤": "<=", "≈": "~", "±": "+-", "×": "x"},
    **{"–": "-", "−": "-", "‖": "|", "→": "->", "∞": "inf", "√": "sqrt", "°": "deg"},
}


def numbers(values: Mapping[str, float] | Array, digits: int = 6) -> str:
    """Named values, or the first few of an array, on one line."""
    if isinstance(values, Mapping):
        return ", ".join(f"{name} = {_number(value, digits)}" for name, value in values.items())
    shown = ", ".join(_number(value, digits) for value in values[:_MOST_NUMBERS])
    return f"{shown}, … ({len(values)} values)" if len(values) > _MOST_NUMBERS else shown


def _number(value: float | Array, digits: int) -> str:
    return f"{value:.{digits}g}" if isinstance(value, int | float) else f"[{numbers(value, 3)}]"


def describe(title: str, lines: Mapping[str, str]) -> str:
    """A title above aligned lines, fit to be printed. Empty ones are left out."""
    kept = {for_console(label): text for label, text in lines.items() if text}
    width = max(map(len, kept), default=0)
    rows = [f"  {label:<{width}}  {text}" for label, text in kept.items()]
    return for_console("\n".join([title, *rows]))


def for_console(text: str) -> str:
    """The text, with what standard output cannot encode spelled out."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return "".join(sign if sign.encode(encoding, "ignore") else spelled(sign) for sign in text)


def spelled(sign: str) -> str:
    """One character in ASCII: a Greek letter by its name, and as a last resort by its number."""
    plain = _SIGNS.get(sign) or unicodedata.normalize("NFKC", sign)
    match unicodedata.name(plain[0], "").split():
        case ["GREEK", case, "LETTER", name]:
            return name.lower() if case == "SMALL" else name.title()
    return plain.encode("ascii", "backslashreplace").decode()
