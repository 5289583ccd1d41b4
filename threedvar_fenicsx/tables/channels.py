"""From a sensor's cell to its reading: dead channels, their codes, and units."""

import math
from collections.abc import Iterable, Sequence

from .grid import Caution, Grid, Notes, listed, quoted
from .numerals import NotANumber, has_mark, number_and_suffix, number_format
from .request import Request
from .units import Conversion, Stated, UnknownUnit, conversion, is_degrees, is_known, spelled

# Instruments write 9.9e37 for an open channel, and netCDF fills gaps with 9.97e36.
OVERFLOW = 1e36
# What loggers and archives often write for a dead channel, though each could be a reading.
USUAL_CODES = frozenset(
    {-127.0, -196.6, -888.88, -999.0, -999.9, -999.99}  # the second is the first in °F
    | {-32768.0, -3276.8, 3276.7, 32767.0, 6553.5, 65535.0}  # the ends of 16 bits
    | {
        sign * code
        for sign in (-1.0, 1.0)
        for code in (6999, 7999, 8888, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 1e20, 1e30)
    }
)

_DEAD = "Text or an overflow counts as a failed sensor: {}."
_SUSPECT = Caution(
    "A usual code for a dead channel was taken as a reading: {}. If it is one, declare it with "
    "--missing (missing= in Python)."
)
_CONVERTED = "Readings were converted: {}."
_MIXED = Caution(
    "The units differ ({}), and are not converted. For that, give the model's sensors a unit."
)
_FAHRENHEIT = Caution(
    "Readings in °F are not converted. If the model works in another unit, give its "
    "sensors that unit."
)
_NO_UNIT = Caution(
    "What is not known as a unit was ignored: {}. If the readings are not in the sensors' unit, "
    "give --file-unit."
)


class Channels:
    """Reads the cells of one table for its sensors, and notes what it assumes."""

    def __init__(
        self, request: Request, grid: Grid, samples: Iterable[Sequence[str]], notes: Notes
    ) -> None:
        self._request, self._grid, self._notes = request, grid, notes
        self._names = request.sensors.names
        self._codes = USUAL_CODES | request.codes
        self._dead_texts: dict[int, str] = {}  # by sensor, so that its rows stay plain
        self._noted: set[tuple[str, int]] = set()
        self._units: dict[str, str] = {}  # each with the first sensor that has it
        self._conversions: dict[tuple[object, ...], Conversion] = {}
        self._has_seen_mark = bool(request.decimal or grid.sheet)
        self.numbers = number_format(filter(self._shows, samples), request.decimal, grid, notes)

    def _shows(self, cells: Sequence[str]) -> bool:
        self._has_seen_mark = self._has_seen_mark or has_mark(cells)
        return True

    def prepare_for(self, cells: Sequence[str]) -> None:
        """Let a live table, which has had only whole numbers so far, settle its decimal mark."""
        if not self._has_seen_mark and has_mark(cells):
            self._has_seen_mark = True
            self.numbers = number_format([cells], None, self._grid, self._notes)

    def read_plain(
        self, sensors: Sequence[int], cells: Sequence[str], line: int
    ) -> list[float] | None:
        """A row at once, or None if a cell needs the care of :meth:`read`."""
        self.prepare_for(cells)
        if dead := self._dead_texts:
            cells = ["" if dead.get(s) == c else c for s, c in zip(sensors, cells, strict=True)]
        values = self.numbers.read_plain(cells)
        if values is None or (math.hypot(*values) < OVERFLOW and self._codes.isdisjoint(values)):
            return values
        for index, value in enumerate(values):
            if abs(value) >= OVERFLOW or value in self._codes:
                values[index] = self.screened(sensors[index], value, cells[index], line)
        return values

    def read(self, sensor: int, cell: str, line: int, usual: Conversion) -> float:
        """The reading in the sensor's unit, NaN if it failed, or a ValueError if it is in doubt.

        The ``usual`` conversion applies unless the cell has a unit of its own.
        """
        if cell.strip().casefold() in self._request.codes:
            return math.nan
        number, suffix = number_and_suffix(cell)
        own = self._conversion_of_suffix(sensor, suffix) if suffix else None
        try:
            value = self.screened(sensor, self.numbers.read(number if own else cell), cell, line)
        except NotANumber:
            self._dead_texts[sensor] = cell
            self._note(_DEAD, sensor, cell, line)
            return math.nan
        scale, offset = own or usual
        return scale * value + offset

    def _conversion_of_suffix(self, sensor: int, suffix: str) -> Conversion | None:
        """None if the suffix is rather a flag, such as the H of a high alarm."""
        unit, target = spelled(suffix), spelled(self._request.units[sensor])
        try:
            is_unit = conversion(unit, target) is not None if target else is_degrees(unit)
        except UnknownUnit:
            return None
        return self.conversion(sensor, (Stated(unit, True),)) if is_unit else None

    def screened(self, sensor: int, value: float, cell: str, line: int) -> float:
        """A number as a reading: NaN for an overflow or a declared code."""
        if value in self._request.codes:
            return math.nan
        if abs(value) >= OVERFLOW:
            self._note(_DEAD, sensor, cell, line)
            return math.nan
        if value in USUAL_CODES:
            self._note(_SUSPECT, sensor, cell, line)
        return value

    def _note(self, template: str, sensor: int, cell: str, line: int) -> None:
        if (template, sensor) not in self._noted:
            self._noted.add((template, sensor))
            first = f"{quoted(self._names[sensor])} ({quoted(cell)}, first in row {line})"
            self._notes.collect(template, {sensor: first})

    def conversion(self, sensor: int, stated: Sequence[Stated]) -> Conversion:
        """To the sensor's unit from the first of ``stated`` that is one."""
        if (key := (sensor, *stated)) not in self._conversions:
            self._conversions[key] = self._new_conversion(sensor, stated)
        return self._conversions[key]

    def _new_conversion(self, sensor: int, stated: Sequence[Stated]) -> Conversion:
        request = self._request
        if sensor >= request.sensor_count:
            return Conversion()
        if not request.units[sensor]:
            self._note_unconverted(sensor, stated)
            return Conversion()
        name, target = quoted(self._names[sensor]), spelled(request.units[sensor])
        if request.file_unit:
            stated = [Stated(spelled(request.file_unit), is_sure=True)]
        for source, is_sure, is_hint in sorted(stated, key=lambda each: each.is_hint):
            try:
                found = conversion(source, target)
            except UnknownUnit as unknown:
                if not is_sure and str(unknown) == source:
                    continue
                found = None
            if found is None and is_hint:
                continue
            if found is None:
                raise ValueError(
                    f"{name} is in {quoted(source)}, which cannot be converted to the sensor's "
                    f"{quoted(target)}. If that is not its unit, give --file-unit; or --ignore it."
                )
            if found != Conversion():
                self._notes.collect(
                    _CONVERTED, {(sensor, source): f"{name} from {source} to {target}"}
                )
            return Conversion(found.scale) if request.are_differences else found
        self._notes.collect(_NO_UNIT, {s.text: quoted(s.text) for s in stated if not s.is_hint})
        return Conversion()

    def _note_unconverted(self, sensor: int, stated: Sequence[Stated]) -> None:
        """Warn of mixed units, and of the one unit that hardly any model works in."""
        units = (s.text for s in stated if s.is_sure or (not s.is_hint and is_known(s.text)))
        unit = next(units, None)
        if unit is None or unit in self._units:
            return
        self._units[unit] = f"{quoted(self._names[sensor])} in {unit[:20]}"
        if len(self._units) > 1:
            self._notes.collect(_MIXED, self._units)
        elif unit == "°F":
            self._notes.add(_FAHRENHEIT)

    def note_absent(self, found: Iterable[int], lacking: str) -> None:
        """Report the sensors that are not ``found``. A signal must be."""
        request = self._request
        absent = sorted(set(range(len(self._names))) - set(found) - request.ignored)
        if signals := [self._names[i] for i in absent if i >= request.sensor_count]:
            raise ValueError(
                f"There is no {lacking} for the signal {listed(signals)}. Add one, say which it "
                "is with --column, or give a constant with --mu."
            )
        self._notes.collect(
            f"Sensors with no {lacking} count as failed: {{}}.",
            {sensor: quoted(self._names[sensor]) for sensor in absent},
        )
