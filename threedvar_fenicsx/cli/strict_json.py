"""JSON that every parser reads: it has no literals for NaN or infinity."""

import json
import math
from collections.abc import Iterable, Iterator
from typing import Any


def to_json(value: Any, indent: int | None = None) -> str:
    """NaN becomes null. Infinity becomes "inf", since a bound of null could pass for zero."""
    try:
        return json.dumps(value, indent=indent, allow_nan=False)
    except ValueError:
        return json.dumps(_finite(value), indent=indent)


def json_list(values: Iterable[Any]) -> Iterator[str]:
    """The lines of a list, with a value on each, as the values arrive."""
    line, separator = "[", ""
    for value in values:
        yield line + separator
        line, separator = to_json(value), ","
    yield line
    yield "]"


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_finite(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value
