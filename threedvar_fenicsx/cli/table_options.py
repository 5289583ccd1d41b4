"""Opening the readings as the options say."""

import re
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from ..core.sensor_layout import SensorLayout
from ..tables.column_map import read_column_map
from ..tables.grid import Caution, quoted
from ..tables.reader import TableReader
from ..tables.request import Columns, Request
from . import console

_NUMBERS = re.compile(r"[0-9]{1,6}(-[0-9]{1,6})?(,[0-9]{1,6}(-[0-9]{1,6})?)*")


def open_readings(
    arguments: Namespace, sensors: SensorLayout, signals: Sequence[str] = ()
) -> TableReader:
    ignored = [
        name
        for text in arguments.ignore
        for name in ([text] if text in sensors.names else text.split(","))
    ]
    columns = _columns(arguments.column, [*sensors.names, *signals], arguments.encoding)
    if named := dict(text.split("=", 1) for text in arguments.signal if "=" in text):
        if isinstance(columns, list) and len(columns) != len(sensors):
            raise ValueError(f"--column lists {len(columns)} columns for {len(sensors)} sensors.")
        pairs = zip(sensors.names, columns, strict=True) if isinstance(columns, list) else columns
        columns = dict(pairs or {}) | {name.strip(): column for name, column in named.items()}  # type: ignore[arg-type]
    request = Request(
        sensors,
        columns=columns,
        signals=signals,
        missing=[code for text in arguments.missing for code in text.split(",")],
        ignore=ignored,
        file_unit=arguments.file_unit,
        time=arguments.time,
        decimal=arguments.decimal,
    )
    return TableReader(
        arguments.readings,
        request,
        date_order=arguments.date_order,
        follow=arguments.follow,
        encoding=arguments.encoding,
        sheet=arguments.sheet,
    )


def _columns(texts: Sequence[str], names: Sequence[str], encoding: str | None) -> Columns | None:
    if len(texts) == 1 and _NUMBERS.fullmatch(texts[0]):
        spans = [[int(end) for end in span.split("-")] for span in texts[0].split(",")]
        return [number for span in spans for number in range(span[0], span[-1] + 1)]
    pairs: list[Sequence[str]] = []
    for text in texts:
        if "=" in text:
            parts = re.split(r",(?=[^,=]+=)", text)
            are_pairs = all(part.split("=")[0].strip() in names for part in parts)
            pairs += [part.split("=", 1) for part in (parts if are_pairs else [text])]
        elif Path(text).exists():
            pairs += read_column_map(text, names, encoding).items()
        else:
            raise ValueError(
                f"--column {quoted(text)} is not SENSOR=COLUMN, not a range such as 2-16, and "
                "not a file that exists."
            )
    if len(columns := {name.strip(): column for name, column in pairs}) < len(pairs):
        raise ValueError("--column gives a sensor twice. Remove one.")
    return columns or None


class NoteTeller:
    """Says each of a table's notes once, and again if it has grown."""

    def __init__(self, source: object, notes: list[str]) -> None:
        self._source, self._notes = source, notes
        self._said: list[str] = []

    def say_new(self) -> None:
        if self._notes != self._said:
            for note in self._notes:
                if note not in self._said:
                    kind = "warning" if isinstance(note, Caution) else "note"
                    console.say(kind, f"{self._source}: {note}")
            self._said = self._notes.copy()
