"""Which sensor a heading stands for: by its name, by a word in it, or as the user says."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

from .grid import Record
from .headings import COMPANION, TIME, name_and_unit, tidy, words_of
from .numerals import is_number

_LONGEST_HEADING = 1000
_NUMBER_STARTS = frozenset("0123456789+-.")
# A word ends at anything but a letter or a digit, though not within a number such as 10.5.
_WORD_START = re.compile(r"(?<![^\W_])(?<![0-9]\.)(?=\S)|(?<=\.)(?=[^\W\d_])")
_WORD_END = re.compile(r"(?![^\W_])(?!(?<=[0-9])\.[0-9])")
_LETTER = re.compile(r"[^\W\d_]")


class SensorNames:
    """Finds sensors in cells. Case matters only between names that differ by it.

    Attributes:
        names: The sensors' own names.
        given: For some sensors, a heading or a column's index that stands in for the name.
    """

    def __init__(self, names: Sequence[str], given: Mapping[int, str | int] | None = None) -> None:
        self.names, self.given = list(names), dict(given or {})
        own = {tidy(name): sensor for sensor, name in enumerate(self.names)}
        if not own or len(own) < len(self.names):
            raise ValueError("The sensors' names are missing or not distinct. Give one to each.")
        self._exact = {name: sensor for name, sensor in own.items() if sensor not in self.given}
        self._exact |= {tidy(to): sensor for sensor, to in self.given.items() if type(to) is str}
        self.numbered = {sensor: to for sensor, to in self.given.items() if isinstance(to, int)}
        counts = Counter(name.casefold() for name in self._exact)
        self._folded = {
            name.casefold(): sensor
            for name, sensor in self._exact.items()
            if counts[name.casefold()] == 1
        }
        self._lengths = sorted({len(name) for name in self._exact} - {0}, reverse=True)
        self._may_be_numbers = any(name[:1] in _NUMBER_STARTS for name in self._exact)

    def __len__(self) -> int:
        return len(self.names)

    def find(self, cell: str) -> int | None:
        """The sensor whose name is the whole cell, but for a unit."""
        if cell in self._exact:
            return self._exact[cell]
        if len(cell) > _LONGEST_HEADING or (
            cell[:1] in _NUMBER_STARTS and not self._may_be_numbers
        ):
            return None
        # numpy.savetxt writes its header as a comment.
        for text in (tidy(cell), name_and_unit(cell)[0], name_and_unit(cell.lstrip("#% "))[0]):
            if (sensor := self._named(text)) is not None:
                return sensor
        return None

    def _named(self, text: str) -> int | None:
        return self._exact.get(text, self._folded.get(text.casefold()))

    def find_word(self, cell: str) -> int | None:
        """The sensor whose name is a word of the cell, if there is exactly one."""
        if len(cell) > _LONGEST_HEADING or not _LETTER.search(cell) or is_number(cell):
            return None
        words = words_of(cell)
        if words and words[0] in TIME - {"t"}:
            return None
        name, bracket = name_and_unit(cell)
        # One letter in brackets is a unit, even if a sensor is called C.
        found = self._words_in(name) or (self._words_in(bracket) if len(bracket) > 1 else set())
        return found.pop() if len(found) == 1 else None

    def _words_in(self, text: str) -> set[int]:
        found, covered = set(), 0
        for start in (match.start() for match in _WORD_START.finditer(text)):
            for end in (start + length for length in self._lengths):
                # A name within a longer one does not count, nor does the C of °C.
                if covered < end <= len(text) and text[start - 1 : start] != "°":
                    sensor = self._named(text[start:end])
                    if sensor is not None and _WORD_END.match(text, end):
                        found.add(sensor)
                        covered = end
        return found

    def columns_in(self, header: Record) -> dict[int, list[int]]:
        """The columns with the best claim to each sensor.

        Its whole name beats a word in a longer heading, which beats one such as ``x10 Status``.
        """
        whole, partly, beside = (defaultdict[int, list[int]](list) for _ in range(3))
        taken = set(self.numbered.values())
        for column, cell in enumerate(header.cells):
            if column in taken:
                continue
            if (sensor := self.find(cell)) is not None:
                whole[sensor].append(column)
            elif (sensor := self.find_word(cell)) is not None:
                others = set(words_of(cell)) - set(words_of(self.names[sensor]))
                (beside if others & COMPANION else partly)[sensor].append(column)
        return {**beside, **partly, **whole}

    def count_in(self, record: Record) -> int:
        """How many sensors a row would give a column to; none if it is rather a row of numbers."""
        if not (claims := self.columns_in(record)):
            return 0
        claimed = {column for columns in claims.values() for column in columns}
        numbers = sum(is_number(cell) for i, cell in enumerate(record.cells) if i not in claimed)
        return len(claims) if len(claims) > numbers else 0


class NamesAsWords(SensorNames):
    """For a table that has no sensor's name as a whole cell."""

    def find(self, cell: str) -> int | None:
        whole = super().find(cell)
        return self.find_word(cell) if whole is None else whole
