"""What is known of sensors without a mesh, and the checks on their readings."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Array

type PerSensor = ArrayLike | Mapping[str, float]


class SensorLayout:
    """The names and places of a set of sensors.

    Attributes:
        names: One name per sensor, in the order of the readings.
        positions: One row of coordinates per sensor; NaN for a sensor given as a form.
    """

    def __init__(self, names: Sequence[str], positions: Array) -> None:
        self.names = list(names)
        self.positions = positions

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        shown = ", ".join(self.names[:20]) + ", …" * (len(self) > 20)
        return f"<{len(self)} sensor{'s' * (len(self) != 1)}: {shown}>"


def per_sensor(values: Any, names: Sequence[str], what: str) -> Array:
    """A private float copy of ``values``, which may also map sensor names to numbers."""
    if type(values) is not np.ndarray and isinstance(values, Mapping):
        if wrong := sorted(set(values) ^ set(names), key=str):
            cause = "lack the sensor" if wrong[0] in names else "name an unknown sensor"
            raise ValueError(f"The {what} {cause} {wrong[0]!r}. Give: {', '.join(names)}.")
        values = [values[name] for name in names]
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The {what} must be numbers, one per sensor ({error}).") from None


def checked_readings(readings: PerSensor, names: Sequence[str]) -> Array:
    """One set of readings, or one set per row."""
    values = per_sensor(readings, names, "readings")
    if values.ndim not in (1, 2) or values.shape[-1] != len(names) or not values.size:
        got = len(values) if values.ndim == 1 else f"an array of shape {values.shape}"
        raise ValueError(
            f"Expected {len(names)} readings per set, one for each sensor, but got {got}. "
            "Mark a failed sensor with NaN."
        )
    return values
