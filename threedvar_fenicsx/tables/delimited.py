"""Rows of cells from a CSV or TSV file, one line at a time."""

import codecs
import csv
import io
import re
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from functools import partial
from typing import BinaryIO, NamedTuple

from .grid import HEAD_ROWS, Grid, Notes, Record, Records

MAX_LINE_CHARACTERS = 10_000_000  # 100,000 sensors with long headings
MAX_LINES_PER_ROW = 200  # beyond that, an open quotation mark is a stray one

# A comma comes late because it may be a decimal mark; a space stands for any run of white space.
SEPARATORS = "\t;,| "
PAIRS = "name:value"  # stands for the separator of lines that name each of their values

_LEAST_LINES_OF_PAIRS = 30  # among the first rows of a long file, if they are its table
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)
_CONTROL_BYTE = re.compile(rb"[\x01-\x08\x0e-\x19]")
_COLOUR_CODE = re.compile(r"\x1b\[[0-9;]*m")  # for a terminal
_UNDECODED = re.compile("[\udc80-\udcff]")
_WORD = re.compile(r'"([^"]*)"|(\S+(?: [\[(][^\])]{0,30}[\])]|(?<=:\d\d) [AP]M\b)?)')
_PADDING_AFTER_SIGN = re.compile(r"(?<=\s[-+]) +(?=\d)")
# How a script prints a list, a tuple, or the bytes that it got from a port.
_WRAPPED = re.compile(r"[\[(]([^][() ]* [^][()]*)[])]|b'([^'\\]*)(?:\\[rn])*'")
_MOMENT = r"\[?((?:[-/.0-9]{8,10}[ T])?\d\d:\d\d:\d\d(?:[.:]\d+|,\d{3}(?= ))?)"
# What a serial terminal puts before each line: "12:00:00.123 -> " or "[2024-02-01 12:00:00] ".
_ARRIVAL = re.compile(_MOMENT + r"(?:\]| ->) ?")
_TIME_OF_PAIRS = re.compile(_MOMENT + r"Z?(?:\]| ->)?")
_PAIR = re.compile(
    r"""([^\W\d][^,;|\t:="]{0,60}?)"?\ ?[:=]\ *"?
    ((?<=")[^"]*(?=")
    |[^,;|\s"}]*(?:,\d[^,;|\s"}]*)?  # with its decimal comma, and then its unit
        (?:\ [°*]?[CFK]\b(?!\ ?[:=])|(?<=\d)\ [^,;|\s:="}]{1,8}(?=\ *(?:[,;|\t]|$)))?
    )""",
    re.VERBOSE,
)


class _Line(NamedTuple):
    number: int
    text: str
    has_end: bool


type Lines = Generator[_Line]


def text_grids(opener: Callable[[], BinaryIO], encoding: str | None, notes: Notes) -> list[Grid]:
    """The file split at each separator that it may have, the likeliest first."""
    with opener() as stream:
        encoding = _encoding(stream.read(4096), encoding)
    lines = partial(_lines, opener, encoding, notes)
    with closing(lines()) as start:
        first = next(start, None)
    if declared := first and _DECLARED_SEPARATOR.fullmatch(first.text):
        return [Grid(partial(_records, lines, declared[1], skip_first=True), declared[1])]
    grids = [Grid(partial(_records, lines, separator), separator) for separator in SEPARATORS]
    return [*grids, *(Grid(partial(form, lines), PAIRS) for form in (_pair_sets, _pair_rows))]


def _encoding(start: bytes, given: str | None) -> str | None:
    """The encoding that the file marks or the user gives; None if it has to be guessed."""
    if given is not None:
        try:
            "x".encode(given)
        except (LookupError, ValueError):
            raise ValueError(
                f"{given!r} is not a text encoding. Give --encoding a name like utf-8 or cp1250."
            ) from None
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    if given is not None and codecs.lookup(given).name != "utf-16":
        return given
    # Digits and separators have a zero byte each in UTF-16, always on the same side.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if given or (max(even, odd) > len(start) / 4 and min(even, odd) < max(even, odd) / 4):
        return "utf-16-le" if odd >= even else "utf-16-be"
    # A few control characters are a logger's hiccup, and spoil only their own rows.
    if len(_CONTROL_BYTE.findall(start)) > max(len(start) / 50, 1):
        raise ValueError("This is not a text file or an xlsx workbook. Save it as CSV or xlsx.")
    return None


def _lines(opener: Callable[[], BinaryIO], encoding: str | None, notes: Notes) -> Lines:
    errors = "replace" if encoding else "surrogateescape"
    with io.TextIOWrapper(opener(), encoding or "utf-8", errors) as text:
        for number, raw in enumerate(iter(partial(text.readline, MAX_LINE_CHARACTERS + 1), ""), 1):
            line = raw.rstrip("\n")
            if len(line) > MAX_LINE_CHARACTERS:
                raise ValueError(
                    f"Row {number} is longer than the limit of {MAX_LINE_CHARACTERS:,} "
                    "characters. Save the table with one row per line."
                )
            if not line.isascii():
                line = _decoded(line, number, notes)
            if "\x1b" in line:
                line = _COLOUR_CODE.sub("", line)
            # Loggers end a file with Ctrl-Z, or pad it with zero bytes.
            yield _Line(number, line.rstrip("\x1a") if line.strip("\0") else "", raw[-1] == "\n")


def _decoded(line: str, number: int, notes: Notes) -> str:
    if _UNDECODED.search(line):
        line = line.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
        notes.add(
            f"Row {number} is not UTF-8, so such rows were read as Windows-1252. "
            "If names or labels look wrong, give --encoding.",
            "encoding",
        )
    elif "\ufffd" in line:
        notes.add(f"Row {number} has characters that are not valid. Check --encoding.", "encoding")
    # Files joined end to end have a byte-order mark at each joint.
    return line.lstrip("\ufeff")


def _arrival_and_rest(line: str, pattern: re.Pattern[str]) -> tuple[list[str], str]:
    arrival = pattern.match(line) if ":" in line else None
    rest = line[arrival.end() :] if arrival else line
    if rest[-1:] in ")]'" and (wrapped := _WRAPPED.fullmatch(rest)):
        rest = wrapped[1] or wrapped[2]
    return [arrival[1]] if arrival else [], rest


def _split_at_spaces(line: str) -> list[str]:
    if " + " in line:  # so a lone minus is a sign too, and no missing value
        line = _PADDING_AFTER_SIGN.sub("", line)
    cells = [inside or word for inside, word in _WORD.findall(line.lstrip("#% "))]
    if cells and line.lstrip().startswith("#"):
        cells[0] = "#" + cells[0]
    return cells


def _records(open_lines: Callable[[], Lines], separator: str, skip_first: bool = False) -> Records:
    ahead: deque[_Line] = deque()
    with closing(open_lines()) as lines:
        if skip_first:
            next(lines, None)
        while entry := (ahead.popleft() if ahead else next(lines, None)):
            arrival, line = _arrival_and_rest(entry.text, _ARRIVAL)
            if arrival and separator != " ":
                line = line.removeprefix(separator)
            cells: list[str] | None
            if separator == " ":
                cells = _split_at_spaces(line)
            elif '"' not in line:
                cells = line.split(separator)
            else:
                cells = _split_quoted(line, separator)
                if cells is None and line.lstrip().startswith("#"):
                    cells = line.split(separator)
                cells = cells or _split_continued(line, separator, lines, ahead)
            if cells is None:
                fault = "a quotation mark is not closed. Close or remove it."
                yield Record(entry.number, [], fault)
            elif any(map(str.strip, cells)):
                yield Record(entry.number, arrival + cells, None, entry.has_end)


def _pair_sets(open_lines: Callable[[], Lines]) -> Records:
    """Lines such as ``a:1.5,b:2`` as a table, with a header wherever their names change."""
    header: list[str] = []
    for line, arrival, pairs in _lines_of_pairs(open_lines):
        names = ["time" for _ in arrival] + [name for name, _ in pairs]
        if names != header:
            yield Record(line.number - 1, header := names)
        yield Record(line.number, arrival + [value for _, value in pairs], None, line.has_end)


def _pair_rows(open_lines: Callable[[], Lines]) -> Records:
    """The same with a row per pair, for sets that take several lines."""
    for line, arrival, pairs in _lines_of_pairs(open_lines):
        for pair in pairs:
            yield Record(line.number, [*arrival, *pair], None, line.has_end)


def _lines_of_pairs(
    open_lines: Callable[[], Lines],
) -> Iterator[tuple[_Line, list[str], list[tuple[str, str]]]]:
    count = 0
    with closing(open_lines()) as lines:
        for line in lines:
            arrival, rest = _arrival_and_rest(line.text, _TIME_OF_PAIRS)
            has_pairs = (":" in rest or "=" in rest) and not rest.startswith("#")
            if has_pairs and (pairs := _PAIR.findall(rest)):
                yield line, arrival, pairs
                count += 1
            elif line.number >= HEAD_ROWS and count < _LEAST_LINES_OF_PAIRS:
                return  # those were settings above an ordinary table


def _split_quoted(text: str, separator: str, strict: bool = False) -> list[str] | None:
    """The cells of a row, or None if it ends inside quotation marks."""
    reader = csv.reader([text + "\n"], delimiter=separator, skipinitialspace=True, strict=strict)
    try:
        cells = next(reader)
    except csv.Error:
        return None
    return None if cells[-1].endswith("\n") and not text.endswith('\n"') else cells


def _split_continued(
    text: str, separator: str, lines: Iterator[_Line], ahead: deque[_Line]
) -> list[str] | None:
    """A row with line breaks in its cells. If it is not one, the lines stay in ``ahead``."""
    for used in range(MAX_LINES_PER_ROW):
        if used == len(ahead):
            if (entry := next(lines, None)) is None:
                break
            ahead.append(entry)
        text += "\n" + ahead[used].text
        if len(text) > MAX_LINE_CHARACTERS:
            break
        if text.count('"') % 2 == 0:
            cells = _split_quoted(text, separator, strict=True)
            # Between two stray marks lie whole rows, which must not vanish into one cell.
            if cells is None or any(
                "\n" in cell and cell.count(separator) >= max(len(cells) - 1, 1) for cell in cells
            ):
                break
            for _ in range(used + 1):
                ahead.popleft()
            return cells
    return None
