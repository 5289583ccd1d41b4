"""What a heading means: a time, a label or a value, whatever its case and its unit."""

import re
import unicodedata


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


TIME = _words(
    "time t date datetime dateandtime timestamp elapsed elapsedtime times seconds "
    "millis micros xvalue zeit uhrzeit datum zeitstempel temps heure fecha hora tiempo tijd"
)
LABEL = TIME | _words("label set run case experiment test")
# What people write in place of a time.
MOMENT = _words("start initial baseline before noon midnight after steady final end")
COUNTER = _words("index id no nr row record scan sample step name")
SENSOR = _words("sensor sensors sensorname sensorid name channel probe")
VALUE = _words("value values reading readings measurement wert messwert valeur valor")
REMARK = _words("comment comments note notes remark remarks")
UNIT = _words("unit units einheit")
STATISTIC = _words("mean average avg min max minimum maximum std smp")
# Of the columns that accompany a sensor's readings, and of the rows that give its settings.
COMPANION = (TIME - {"t"}) | UNIT | _words("status state alarm flag flags quality qc valid")
SETTING = _words("type range input mode sensor thermocouple span")
AXES = {"x": 0, "y": 1, "z": 2, "position": 0, "pos": 0}
# In the title of a row whose numbers are no readings.
_NO_READINGS = (SETTING | REMARK | UNIT) | _words(
    "alarm channel channels coefficient count deviation depth dev event factor gain height id "
    "interval length limit marker median multiplier number offset position rate ratio resolution "
    "samples scale scaling sensitivity serial slope stddev stdev threshold variance"
)

_WITH_UNIT = re.compile(
    r"(.+?) ?(?:/? ?\[([^\[\]]*)\]|\(([^()]*)\)|(?: in |[ /] ?)(°\w|deg ?\w)|(?: / | in )(\S+))"
)
_LONGEST_WITH_UNIT = 200  # keeps the pattern's backtracking short
_LEADING = 100  # the cells of a row in which a label's heading is sought
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
_FORMULA_STARTS = tuple("=+-@#＝＋－＠")
_SIGNED_NUMBER = re.compile(r"[+-][0-9]+(?:\.[0-9]+)?(?:[eE][+-]?[0-9]+)?")


def spreadsheet_text(text: str) -> str:
    """Text for a CSV cell, behind an apostrophe if a spreadsheet would take it for a formula."""
    if text[:1].isalnum():
        return text
    risky = text.startswith(("\t", "\r", "\n")) or text.lstrip().startswith(_FORMULA_STARTS)
    return "'" + text if risky and not _SIGNED_NUMBER.fullmatch(text) else text


def original_text(cell: str) -> str:
    """A cell's text on one line, without the apostrophe of :func:`spreadsheet_text`."""
    text = " ".join(cell.replace("\0", " ").split())
    return text[1:].lstrip() if text[:1] == "'" and spreadsheet_text(text[1:]) != text[1:] else text


def tidy(cell: str) -> str:
    return original_text(unicodedata.normalize("NFKC", cell).translate(_INVISIBLE))


def name_and_unit(cell: str) -> tuple[str, str]:
    text = tidy(cell)
    if len(text) <= _LONGEST_WITH_UNIT and (match := _WITH_UNIT.fullmatch(text)):
        return match[1], next((unit for unit in match.groups()[1:] if unit), "")
    return text, ""


def keyword(cell: str) -> str:
    """A heading as the sets above spell it."""
    return re.sub(r"[\W_]+", "", name_and_unit(cell)[0].casefold())


def words_of(cell: str) -> list[str]:
    """The runs of letters in a heading, in lower case. A capital starts one, as in ``UnixTime``."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", tidy(cell))
    return re.findall(r"[^\W\d_]+", spaced.casefold())


def is_setting(title: str, by_any_word: bool = True) -> bool:
    """Whether a row's title, such as ``Gain``, ``Top=`` or ``z [m]``, is not one of readings."""
    return (
        title.endswith((":", "=", "]"))
        or keyword(title) in STATISTIC | _NO_READINGS | AXES.keys()
        or (by_any_word and not _NO_READINGS.isdisjoint(words_of(title)))
    )


def mentions_time(cell: str) -> bool:
    """Whether a heading such as ``Scan time`` or ``t_min`` may be a time's. ``T_air`` is not."""
    return bool((TIME - {"t"}).intersection(words_of(cell))) or cell.strip()[:2] in ("t_", "t/")


def has_label_heading(cells: list[str]) -> bool:
    """Whether a row starts as headers do, with the heading of a time or a label."""
    return any(keyword(cell) in LABEL or mentions_time(cell) for cell in cells[:_LEADING])
