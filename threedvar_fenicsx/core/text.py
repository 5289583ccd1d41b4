"""Plain-text summaries, which read the same in a terminal and in a notebook."""

from collections.abc import Mapping

from .arrays import Array


def numbers(values: Mapping[str, float] | Array, digits: int = 6) -> str:
    """Named values, or the first few of an array, on one line."""
    if isinstance(values, Mapping):
        return ", ".join(f"{name} = {_number(value, digits)}" for name, value in values.items())
    shown = ", ".join(_number(value, digits) for value in values[:12])
    return shown + f", … ({len(values)} values)" * (len(values) > 12)


def _number(value: float | Array, digits: int) -> str:
    return f"{value:.{digits}g}" if isinstance(value, int | float) else f"[{numbers(value, 3)}]"


def describe(title: str, lines: Mapping[str, str]) -> str:
    """A title above aligned lines. Empty ones are left out."""
    kept = {label: text for label, text in lines.items() if text}
    width = max(map(len, kept), default=0)
    return "\n".join([title, *(f"  {label:<{width}}  {text}" for label, text in kept.items())])
