"""JSON that every parser reads: it has no literals for NaN or infinity."""

import json
import math
from collections.abc import Iterable, Iterator


def to_json(value: object, indent: int | None = None) -> str:
    """NaN becomes null. Infinity becomes "inf", since a bound of null could pass for zero."""
    try:
        return json.dumps(value, indent=indent, allow_nan=False)
    except ValueError:
        return json.dumps(_finite(value), indent=indent)


def json_list(values: Iterable[object], is_live: bool = False) -> Iterator[str]:
    """The lines of a list, with a value on each, as the values arrive.

    A live value cannot wait to learn whether another follows, so the commas start the lines.
    """
    line, separator = "[", ""
    for value in values:
        if not is_live:
            yield line + separator
            line = to_json(value)
        else:
            if not separator:
                yield line
            yield separator + to_json(value)
        separator = ","
    if not (is_live and separator):
        yield line
    yield "]"


def _finite(value: object) -> object:
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_finite(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value
