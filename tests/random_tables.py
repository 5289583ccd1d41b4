"""Tables of readings in random ordinary layouts, and random damage to files."""

import csv
import datetime
import io
from typing import NamedTuple

import numpy as np

NAME_POOLS = [
    ["x10", "x14", "x100", "x1", "x18", "x22"],
    ["inlet", "outlet", "wall left", "wall right", "core", "Fühler"],
    ["T1", "T2", "T10", "T11", "T12", "TC-3"],
    ["s1", "s2", "s3", "s4", "s5", "s6"],
]
HEADINGS = ["{}", "{}", "{}_Avg", "LBL: {}", "101 <{}>", "Dev1/{}"]
UNITS = {"°C": (1, 0), "degC": (1, 0), "°F": (1.8, 32), "Deg F": (1.8, 32), "K": (1, 273.15)}
BLANKS = ["", "NaN", "#N/A", "NA"]
DEAD = ["BURNOUT", "+++++++", "INF", "-inf", "+9.9E+37", "-9.9E+37", "Open TC", "#DIV/0!"]
CLOCKS = {
    "time": None,
    "Elapsed [s]": None,
    "TIMESTAMP": "%Y-%m-%d %H:%M:%S",
    "Date Time": "%m/%d/%Y %I:%M:%S %p",
    "Zeit": "%H:%M:%S",
    "logged at": "%d.%m.%Y %H:%M:%S",
}
PREAMBLE = [["Rig 2"], ["Model", "DL-8"], ["Interval", "10", "s"], ["# started by timer"], []]


class Written(NamedTuple):
    content: bytes
    names: list
    readings: np.ndarray  # in °C
    labels: list


def random_table(seed, is_plain=False):
    """A plain table has exact names, no units, no events, and blanks for its failed sensors."""
    rng = np.random.default_rng(seed)

    def pick(items):
        return items[rng.integers(len(items))]

    def chance(p=0.3):
        return rng.random() < p

    names = [str(name) for name in rng.permutation(pick(NAME_POOLS))[: rng.integers(2, 7)]]
    separator = pick(",;\t|")
    mark = "." if separator == "," else pick(".,")
    form = pick([".2f", "+.4E", "8.2f", ".4f"] + ([] if is_plain else ["=+8.2f"]))
    place = "none" if is_plain else pick(["none", "heading", "row"])
    units = [pick(list(UNITS)) if place != "none" else "°C" for _ in names]
    clock = pick(list(CLOCKS)[:1] if is_plain else list(CLOCKS))
    start = datetime.datetime(2025, 6, 17, 11, 59, 40)
    readings = rng.uniform(-30, 120, (rng.integers(1, 9), len(names)))
    labels, cells = [], []
    for i, row in enumerate(readings):
        moment = start + datetime.timedelta(seconds=10 * i)
        labels.append(f"{moment:{CLOCKS[clock]}}" if CLOCKS[clock] else str(10 * i))
        cells.append([])
        for j, (scale, offset) in enumerate(map(UNITS.get, units)):
            text = format(scale * row[j] + offset, form)
            row[j] = (float(text.replace(" ", "")) - offset) / scale
            text = text.replace(".", mark)
            if j and chance(0.1):
                row[j], text = np.nan, pick(BLANKS + ([] if is_plain else DEAD))
            cells[-1].append(text)

    order = rng.permutation(len(names))
    if chance(0.2):
        rows = [[clock, "sensor", "value", "unit"]] + [
            [label, names[j], row[j], units[j]]
            for label, row in zip(labels, cells, strict=True)
            for j in order
        ]
        rows = [row[: 3 if place == "none" else 4] for row in rows]
    else:
        style = "{}" if is_plain else pick(HEADINGS)
        style += pick([" [{}]", " ({})"]) if place == "heading" else ""
        head = [["Scan", clock, *(style.format(names[j], units[j]) for j in order), "Battery"]]
        head += [["", "", *(units[j] for j in order), "V"]] if place == "row" else []
        kept = slice(int(chance(0.6)), None if chance() else -1)
        rows = [row[kept] for row in head]
        for i, (label, row) in enumerate(zip(labels, cells, strict=True)):
            if i and chance(0.1):
                rows += [row[kept] for row in head[: 1 if is_plain else 2]]
            if i and not is_plain and chance(0.1):
                rows.append(pick([["Lid opened"], ["Event", "restart"], ["# checked"], []]))
            rows.append([str(i + 1), label, *(row[j] for j in order), f"12{mark}6"][kept])
    above = [line for line in PREAMBLE if chance()]
    if not is_plain and chance():
        above += [[f"CH{j + 1}", name, "TC", "K"] for j, name in enumerate(names)]
    trailing = [""] if chance(0.15) else []
    stream = io.StringIO()
    quoting, end = pick([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]), pick(["\n", "\r\n"])
    writer = csv.writer(stream, delimiter=separator, quoting=quoting, lineterminator=end)
    writer.writerows(above + [row + trailing for row in rows])
    encoding = pick(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
    return Written(stream.getvalue().encode(encoding), names, readings, labels)


SPLINTERS = [
    *(bytes([byte]) for byte in b'\0\t\n\r ",;:=#|[(-.\xb0\xff'),
    *b"1e999 9999-99-99 25:61 time sensor value Unit top [m**9] \xc2\xb2 \xd9\xa3 sep=".split(),
]


def damaged(content, rng):
    """The bytes with a few cuts, insertions, or lines that are moved, doubled or lost."""
    for _ in range(rng.integers(1, 5)):
        at, kind = rng.integers(len(content) + 1), rng.integers(6)
        lines = content.splitlines(keepends=True) or [b""]
        line = rng.integers(len(lines))
        if kind == 0:
            content = content[:at] + content[at + rng.integers(1, 30) :]
        elif kind == 1:
            content = content[: max(at, len(content) // 2)]
        elif kind == 2:
            lines.insert(rng.integers(len(lines)), lines[line])
            content = b"".join(lines)
        elif kind == 3:
            content = b"".join(lines[:line] + lines[line + 1 :])
        else:
            splinter = SPLINTERS[rng.integers(len(SPLINTERS))]
            content = content[:at] + splinter + content[at + (kind == 4) :]
    return content
