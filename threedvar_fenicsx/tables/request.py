"""What the user asks of a table of readings, checked before the table is opened."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real

from ..core.sensor_layout import SensorLayout
from .grid import listed, quoted
from .headings import tidy
from .numerals import checked_decimal, is_number
from .sensor_names import SensorNames

type Column = str | int
type Columns = Mapping[str, Column] | Iterable[Column]
type Codes = float | str | Iterable[float | str]


class Request:
    """The options of ``read_readings``. Known signals are read as further sensors, after the rest.

    Attributes:
        sensors: The sensors and the signals, with the columns that were given for them.
        sensor_count: How many of them are sensors.
        shape: That of the sensors' grid.
        are_differences: Whether a change of unit leaves out its offset, as for a noise level.
        units: The unit that each is wanted in; empty for any.
        codes: The numbers, and the texts in lower case, that mean a failed sensor.
        ignored: The sensors that are not to be read.
        time: The heading or the index of the time's column, if it was given.
    """

    def __init__(
        self,
        sensors: Sequence[str] | SensorLayout,
        *,
        columns: Columns | None = None,
        missing: Codes | None = None,
        ignore: str | Iterable[str] = (),
        file_unit: str | None = None,
        time: Column | None = None,
        signals: str | Iterable[str] = (),
        decimal: str | None = None,
        are_differences: bool = False,
    ) -> None:
        names, units = (
            (sensors.names, sensors.units) if isinstance(sensors, SensorLayout) else (sensors, [])
        )
        self.shape = sensors.shape if isinstance(sensors, SensorLayout) else (len(names),)
        self.are_differences = are_differences
        own = SensorNames([*names, *map(str, _each(signals))])
        self.sensors = SensorNames(own.names, _given_columns(columns, own, len(names)))
        self.sensor_count = len(names)
        self.units = [*units, *[""] * (len(own) - len(units))]
        self.codes = {_code(code) for code in _each(() if missing is None else missing)}
        self.ignored = {_sensor(name, own, "--ignore") for name in _each(ignore)}
        if self.ignored >= set(range(len(names))):
            raise ValueError("--ignore leaves no sensor. Keep at least one.")
        if file_unit and not any(units):
            raise ValueError(
                "--file-unit needs a unit to convert to. Give the model's sensors a unit."
            )
        self.file_unit = file_unit
        self.time = None if time is None else _column(time, "--time")
        self.decimal = checked_decimal(decimal)


def _each(items: object) -> list[object]:
    """An option that takes one item or several."""
    return list(items) if isinstance(items, Iterable) and not isinstance(items, str) else [items]


def _sensor(name: object, sensors: SensorNames, option: str) -> int:
    if (sensor := sensors.find(str(name))) is None:
        raise ValueError(
            f"{option} names no sensor in {quoted(str(name))}. Give: {listed(sensors.names)}."
        )
    return sensor


def _column(column: object, option: str) -> Column:
    """A heading as it is, or a column's number as an index."""
    if isinstance(column, str) and column.strip() and column.strip() != "0":
        return tidy(column)
    if isinstance(column, Integral) and int(column) >= 1:
        return int(column) - 1
    raise ValueError(f"{option} takes a heading, or a column's number from 1, not {column!r}.")


def _given_columns(columns: Columns | None, sensors: SensorNames, count: int) -> dict[int, Column]:
    if columns is None:
        return {}
    pairs: list[tuple[object, object]]
    if isinstance(columns, Mapping):
        pairs = list(columns.items())
    elif len(in_order := _each(columns)) == count:
        pairs = list(zip(sensors.names, in_order, strict=False))
    else:
        raise ValueError(
            f"--column lists {len(in_order)} columns for {count} sensors. Give one for each, "
            "or say which sensor has which."
        )
    given = {_sensor(name, sensors, "--column"): _column(to, "--column") for name, to in pairs}
    if len(set(given.values())) < len(pairs):
        raise ValueError("--column gives a sensor or a column twice. Give each sensor its own.")
    return given


def _code(code: object) -> float | str:
    if isinstance(code, Real):
        return float(code)
    if not isinstance(code, str):
        raise ValueError(f"--missing takes numbers or texts, not {code!r}.")
    if is_number(code):
        try:
            return float(tidy(code).replace("−", "-").replace(",", "."))
        except ValueError:
            raise ValueError(f"--missing takes a plain number, not {quoted(code)}.") from None
    return code.strip().casefold()
