"""What is known of sensors without a mesh, and the checks on their readings."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Array

type OneSet = Sequence[float] | Mapping[str, float]
type ManySets = Sequence[Sequence[float] | Array | Mapping[str, float]]
#: Either of these, or an array, whose shape says which.
type PerSensor = ArrayLike | OneSet | ManySets
#: One unit for all sensors, or one for each.
type Unit = str | Sequence[str | None] | None

_MOST_NAMES = 20


class SensorLayout:
    """The names and places of a set of sensors.

    Attributes:
        names: One name per sensor, in the order of the readings.
        positions: One row of coordinates per sensor; NaN for a sensor given as a form.
        shape: The grid that the sensors form, such as a camera's rows and columns, or else
            their number alone. Readings and noise levels may come in this shape.
        units: For each sensor, the unit that the model works in; empty if none was given.
    """

    def __init__(
        self,
        names: Sequence[str],
        positions: Array,
        shape: tuple[int, ...] | None = None,
        unit: Unit = None,
    ) -> None:
        self.names = list(names)
        self.positions = positions
        self.shape = shape or (len(self.names),)
        self.units = _checked_units(unit, len(self.names))

    @property
    def unit(self) -> str | None:
        """The unit that all sensors share, if there is one."""
        return (self.units[0] or None) if len(set(self.units)) == 1 else None

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        noun = "sensor" if len(self) == 1 else "sensors"
        unit = f" in {self.unit}" if self.unit else ""
        return f"<{' × '.join(map(str, self.shape))} {noun}{unit}: {first_few(self.names)}>"

    def portable(self) -> "SensorLayout":
        """The layout alone, without what a subclass knows of the mesh."""
        return SensorLayout(self.names, self.positions, self.shape, self.units)

    def in_order(self, values: PerSensor, what: str) -> Array:
        """A float copy of ``values``, with the sensors along its last axis."""
        array, axes = per_sensor(values, self.names, what), len(self.shape)
        if axes > 1 and array.shape[-axes:] == self.shape:
            return array.reshape(*array.shape[:-axes], len(self))
        return array

    def checked(self, readings: PerSensor) -> Array:
        """One set of readings, or one set per row."""
        values = self.in_order(readings, "readings")
        if values.ndim not in (1, 2) or values.shape[-1] != len(self.names) or not values.size:
            got = len(values) if values.ndim == 1 else f"an array of shape {values.shape}"
            raise ValueError(
                f"Expected {' × '.join(map(str, self.shape))} readings per set, one for each "
                f"sensor, but got {got}. Mark a failed sensor with NaN."
            )
        return values


def _checked_units(unit: Unit, count: int) -> list[str]:
    units = [unit] * count if unit is None or isinstance(unit, str) else unit
    is_list = isinstance(units, list | tuple | np.ndarray) and len(units) == count
    if not is_list or not all(each is None or isinstance(each, str) for each in units):
        raise ValueError(f"unit must be a text such as '°C', or {count} of them, one per sensor.")
    return [(each or "").strip() for each in units]


def first_few(names: Sequence[str]) -> str:
    """Names for a message, which stays short however many there are."""
    shown = ", ".join(names[:_MOST_NAMES])
    return shown if len(names) <= _MOST_NAMES else f"{shown}, … ({len(names)} in all)"


def per_sensor(values: Any, names: Sequence[str], what: str) -> Array:
    """A private float copy of ``values``, in the order of ``names`` if they carry such labels."""
    if type(values) is np.ndarray:
        return _as_floats(values, what)
    if isinstance(values, Mapping):
        return _as_floats(list(values.values()), what)[_order(list(values), names, what)]
    if isinstance(values, list) and values and isinstance(values[0], Mapping):
        return np.array([per_sensor(row, names, what) for row in values])
    if hasattr(values, "ufl_shape"):
        raise ValueError(f"The {what} must be numbers. For a Function, use sensors.read(function).")
    array = _as_floats(values, what)
    if np.ma.isMaskedArray(values):
        array[np.ma.getmaskarray(values)] = np.nan
    return _by_labels(array, values.axes, names, what) if hasattr(values, "axes") else array


def _by_labels(array: Array, axes: Any, names: Sequence[str], what: str) -> Array:
    """A pandas object's values, in the sensors' order along each axis that names any."""
    known = {name.casefold() for name in names}
    is_named = [any(str(label).casefold() in known for label in labels) for labels in axes]
    for axis in np.flatnonzero(is_named):
        array = array.take(_order(list(axes[axis]), names, what), axis)
    return array.T if is_named == [True, False] else array


def _as_floats(values: Any, what: str) -> Array:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The {what} must be numbers, one per sensor ({error}). From a file, take "
            "read_readings(path, sensors).to_array()."
        ) from None


def _order(labels: list[Any], names: Sequence[str], what: str) -> list[int]:
    """Where each sensor stands among the labels."""
    if wrong := sorted(set(labels) ^ set(names), key=str):
        cause = "lack the sensor" if wrong[0] in names else "name an unknown sensor"
        raise ValueError(f"The {what} {cause} {wrong[0]!r}. Give: {first_few(names)}.")
    if len(labels) > len(names):
        raise ValueError(f"The {what} name a sensor twice. Give one value for each.")
    places = {label: place for place, label in enumerate(labels)}
    return [places[name] for name in names]
