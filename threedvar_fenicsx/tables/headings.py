"""What a heading means: a sensor, a time or a value, whatever its case and its unit."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


TIME = _words(
    "time t date datetime dateandtime timestamp elapsed elapsedtime times seconds "
    "zeit uhrzeit datum zeitstempel temps heure fecha hora tiempo tijd"
)
LABEL = TIME | _words("label set run case experiment test")
COUNTER = _words("index id no nr row record scan sample step name")
SENSOR = _words("sensor sensors sensorname sensorid name channel probe")
VALUE = _words("value values reading readings measurement wert messwert valeur valor")
REMARK = _words("comment comments note notes remark remarks")
AXES = {"x": 0, "y": 1, "z": 2, "position": 0, "pos": 0}

_WITH_UNIT = re.compile(
    r"(.+?) ?(?:/? ?\[([^\[\]]*)\]|\(([^()]*)\)|(?: in |[ /] ?)(°\w|deg ?\w)|(?: / | in )(\S+))"
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
_FORMULA_STARTS = tuple("=+-@#＝＋－＠")
_SIGNED_NUMBER = re.compile(r"[+-][0-9]+(?:\.[0-9]+)?(?:[eE][+-]?[0-9]+)?")


def spreadsheet_text(text: str) -> str:
    """Text for a CSV cell, behind an apostrophe if a spreadsheet would take it for a formula."""
    risky = text.startswith(("\t", "\r", "\n")) or text.lstrip().startswith(_FORMULA_STARTS)
    return "'" + text if risky and not _SIGNED_NUMBER.fullmatch(text) else text


def original_text(cell: str) -> str:
    """A cell's text on one line, without the apostrophe of :func:`spreadsheet_text`."""
    text = " ".join(cell.replace("\0", " ").split())
    return text[1:].lstrip() if text[:1] == "'" and spreadsheet_text(text[1:]) != text[1:] else text


def _tidy(cell: str) -> str:
    return original_text(unicodedata.normalize("NFKC", cell).translate(_INVISIBLE))


def name_and_unit(cell: str) -> tuple[str, str]:
    text = _tidy(cell)
    if len(text) <= 200 and (match := _WITH_UNIT.fullmatch(text)):
        return match[1], next((unit for unit in match.groups()[1:] if unit), "")
    return text, ""


def keyword(cell: str) -> str:
    """A heading as the sets above spell it."""
    return re.sub(r"[\W_]+", "", name_and_unit(cell)[0].casefold())


class SensorNames:
    """Finds the sensor that a cell names. Case matters only between names that differ by it."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = list(names)
        self._exact = {_tidy(name): index for index, name in enumerate(self.names)}
        if not self.names or len(self._exact) < len(self.names):
            raise ValueError("The sensors' names are missing or not distinct. Give one to each.")
        counts = Counter(name.casefold() for name in self._exact)
        self._folded = {
            name.casefold(): index
            for name, index in self._exact.items()
            if counts[name.casefold()] == 1
        }
        self._cached = lru_cache(maxsize=4096)(self._find)

    def __len__(self) -> int:
        return len(self.names)

    def find(self, cell: str) -> int | None:
        return self._cached(cell) if len(cell) <= 1000 else None

    def _find(self, cell: str) -> int | None:
        # numpy.savetxt writes its header as a comment.
        for text in (_tidy(cell), name_and_unit(cell)[0], name_and_unit(cell.lstrip("# "))[0]):
            if (index := self._exact.get(text, self._folded.get(text.casefold()))) is not None:
                return index
        return None
