"""Checks on the values of options that several commands share."""

import re
from collections.abc import Iterable
from pathlib import Path

from ..core.files import require_writable


def named_values(option: str, texts: Iterable[str]) -> dict[str, float]:
    """``NAME=VALUE`` pairs, which may also be joined by commas."""
    values: dict[str, float] = {}
    for text in texts:
        for pair in re.split(r",(?=[^,=]+=)", text) if text.count("=") > 1 else [text]:
            name, _, value = (part.strip() for part in pair.rpartition("="))
            if not name or (number := number_in(value)) is None:
                raise ValueError(
                    f"{option} takes NAME=VALUE, with a decimal point in the value, not {pair!r}."
                )
            if name in values:
                raise ValueError(f"{option} gives {name} twice. Remove one.")
            values[name] = number
    return values


def number_in(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Refuse, before any work, a file that cannot be written or that would replace another."""
    sources = [path for path in inputs if path and path.is_file()]
    taken: set[Path] = set()
    for path in filter(None, outputs):
        require_writable(path)
        if path.exists() and any(map(path.samefile, sources)):
            raise ValueError(f"{path} is an input, and would be overwritten. Choose another name.")
        if path.resolve() in taken:
            raise ValueError(f"{path} is named for two results. Give each its own file.")
        taken.add(path.resolve())
