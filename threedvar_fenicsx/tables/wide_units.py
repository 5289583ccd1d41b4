"""The units of a table with a column per sensor, wherever the table states them."""

from collections.abc import Sequence

import numpy as np

from ..core.arrays import Array
from .channels import Channels
from .grid import Record
from .sensor_names import SensorNames
from .units import (
    Conversion,
    Stated,
    is_degrees,
    is_titled_units,
    plausible,
    unit_of_line,
    units_in_heading,
    units_in_rows,
    units_in_second_heading,
)
from .wide_columns import WideColumns

_TIME_UNITS = ("ms", "s", "sec", "min", "h", "d")


def stated_units(
    columns: WideColumns, sensors: SensorNames, above: Sequence[Record], below: Sequence[Record]
) -> list[list[Stated]]:
    """For each column of readings, what its heading and the rows around that may say."""
    header, lines = columns.header, _units_of_lines(above, sensors)
    just_above = [
        row for row in above if row.line == header.line - 1 and len(row.cells) >= columns.needed
    ]
    rows = [row for row in above if is_titled_units(row) and len(row.cells) > 2]
    rows += [*below, *(row for row in just_above if _is_of_units(row, columns))]
    return [
        units_in_heading(header.cell(column), sensors.names[sensor])
        + units_in_rows(rows, column)
        + [unit for row in just_above for unit in units_in_second_heading(row, column)]
        + lines.get(sensor, lines.get(None, []))
        for sensor, column in zip(columns.sensors, columns.values, strict=True)
    ]


def _is_of_units(row: Record, columns: WideColumns) -> bool:
    """Whether a row above the header, where a title or channels' letters may be, gives units."""
    has_time_unit = any(row.cell(column) in _TIME_UNITS for column in columns.labels.time)
    return has_time_unit or all(is_degrees(row.cell(column)) for column in columns.values)


def _units_of_lines(
    above: Sequence[Record], sensors: SensorNames
) -> dict[int | None, list[Stated]]:
    """Lines like ``Unit: °C``, by the sensor named just above; by None if there is only one."""
    lines = [(i, unit) for i, row in enumerate(above) if (unit := unit_of_line(row))]
    by_sensor = {sensors.find(above[i - 1].cell(0)): unit for i, unit in lines}
    if len(lines) > 1:
        by_sensor.pop(None, None)
    return by_sensor


class WideUnits:
    """The conversions of a segment's columns of readings.

    Attributes:
        conversions: One for each column, as of the last row that was followed.
    """

    def __init__(
        self, columns: WideColumns, channels: Channels, stated: list[list[Stated]]
    ) -> None:
        self._columns, self._channels, self._stated = columns, channels, stated
        self._beside: list[str] | None = None
        self.conversions: list[Conversion] = []
        self._table: Array | None = None

    def follow(self, record: Record) -> None:
        """Take up the units that a row of readings gives in columns of their own."""
        columns = self._columns
        if self.conversions and not columns.units:
            return
        beside = [record.cell(column) for column in columns.units.values()]
        if beside == self._beside:
            return
        self._beside, own = beside, dict(zip(columns.units, beside, strict=True))
        self.conversions = [
            self._channels.conversion(
                sensor,
                plausible([Stated(own[sensor])]) + stated if sensor in own else stated,
            )
            for sensor, stated in zip(columns.sensors, self._stated, strict=True)
        ]
        is_needed = any(conversion != Conversion() for conversion in self.conversions)
        self._table = np.array(self.conversions).T if is_needed else None

    def converted(self, values: Array) -> Array:
        return values if self._table is None else self._table[0] * values + self._table[1]
