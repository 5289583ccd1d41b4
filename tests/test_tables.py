"""Tables of readings and positions, in the forms that people save them in."""

import csv
import datetime
import os
import threading
import tracemalloc
import zipfile
from importlib.resources import files

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

from threedvar_fenicsx.tables import delimited, long_table, table_files, workbook
from threedvar_fenicsx.tables.readings import read_positions, read_readings, spreadsheet_text

NAN = np.nan
NAMES = ["a", "b", "c"]
CLEAN = "time,a,b,c\n0,1.5,-2.25,3\n1,4.5,5,0.006\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
BODY = CLEAN.split("\n", 1)[1]
SETS = [[1.5, -2.25, 3], [4.5, 5, 0.006]]
LONG = "time,sensor,value\n0,a,1.5\n0,b,-2.25\n0,c,3\n1,C,0.006\n1,a,4.5\n1,b,5\n"


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def saved_book(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "table.xlsx")
        return tmp_path / "table.xlsx"

    return save


def read(path, names=NAMES, **options):
    """The good rows' values, the bad rows' errors, and the notes as one text."""
    table = read_readings(path, names, **options)
    rows = list(table)
    values = [row.values for row in rows if row.error is None]
    return np.array(values), [row.error for row in rows if row.error], "\n".join(table.notes)


FORMS = {
    "clean": CLEAN,
    "no time": "a,b,c\n1.5,-2.25,3\n4.5,5,6e-3",
    "order and case": "C, Time ,B,a\n3,0,-2.25,1.5\n0.006,1,5,4.5\n",
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": SEMICOLONS.replace(";", "\t"),
    "semicolons": SEMICOLONS,
    "semicolons and points": CLEAN.replace(",", ";"),
    "bars": CLEAN.replace(",", "|"),
    "savetxt": "# " + CLEAN.replace(",", "  "),
    "sep line": "sep=;\n" + SEMICOLONS,
    "quoted decimal commas": 'a,b,c\n"1,5","-2,25",3\n"4,5",5,"0,006"\n',
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": ("time,a [°C],b [°C],c [°C]\n" + BODY).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n") + "\x1a",
    "cr": CLEAN.replace("\n", "\r"),
    "title": 'Rod 5"; run 3, by a\n\nOperator,Ann\n' + CLEAN,
    "channel list": "a,type K\nb,type K\nc,type K\n" + CLEAN,
    "calibration": "channel,a,b,c\noffset,0.1,0.2,0.3\n" + CLEAN,
    "units row": "time,a,b,c\ns,°C,°C,1/s\n" + BODY,
    "dashes for units": "time,a,b,c\n,-,-,-\n" + BODY,
    "total row": CLEAN + "Total,6,2.75,3.006\n",
    "zero padding": "time,a\0\0,b,c\n" + BODY + "\0" * 9,
    "full-width digits": CLEAN.replace("1.5", "１．５"),
    "units in header": "time (s),a [°C],b(°C),c / °C\n" + BODY,
    "line breaks in header": 'time,"a\n[K]","b\n[K]",c\n' + BODY,
    "empty rows": "\n,,,\n" + CLEAN.replace("\n", "\n\n , ,,\n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "comments": "# a,b,c\n" + CLEAN.replace("\n", '\n# see,"notes\n'),
    "typographic minus": CLEAN.replace("-", "−"),
    "repeated header": "time,a,b,c\n0,1.5,-2.25,3\ntime,a,b,c\n1,4.5,5,0.006\n",
    "joined exports": "time,a,b,c\n0,1.5,-2.25,3\n\ufefftime,c,b,a\n1,0.006,5,4.5\n",
    "long": LONG,
    "long with units": LONG.replace("value\n", "T [K]\ns,,K\n"),
    "long with no header": LONG.split("\n", 1)[1],
    "long by sensor": "time,sensor,value\n0,a,1.5\n1,a,4.5\n0,b,-2.25\n1,b,5\n0,c,3\n1,c,.006\n",
    "long with merged times": "time,sensor,value\n0,a,1.5\n,b,-2.25\n,c,3\n1,a,4.5\n,b,5\n,c,.006",
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_result(saved, form):
    values, errors, _ = read(saved(FORMS[form]))
    assert not errors
    assert_array_equal(values, SETS)


@pytest.mark.parametrize(
    "text",
    [
        "sensor,value\nC,3\na,1.5\nb,-2.25\n",
        "sensor,value\n,-\na,1.5\nb,-2.25\nc,3\nTotal,2.25\n",
        "Title\na,1.5\nb,-2.25\nc,3\n",
        "Versuch 3\nMessstelle;Temperatur\na;1,5\nb;-2,25\nc;3\n",
        "value,unit,sensor\n1.5,K,a\n-2.25,K,b\n3,K,c\n",
        ",sensor,value\n0,a,1.5\n1,b,-2.25\n2,c,3\n",
    ],
)
def test_sensor_value_rows_are_one_set(saved, text):
    values, errors, _ = read(saved(text))
    assert not errors
    assert_array_equal(values, SETS[:1])


def test_the_shipped_measurements():
    names = [f"x{position}" for position in range(10, 70, 4)]
    table = read_readings(files("threedvar_fenicsx.examples") / "aluminium_rod.csv", names)
    assert_array_equal(table.to_array()[:, [0, -1]], [[96.14, 25.86]])
    assert not table.notes


@pytest.mark.parametrize("text", ["2,1\n2.0,1.0\n", "sensor,value\n2,2\n1,1\n"])
def test_numbered_sensors(saved, text):
    assert_array_equal(read(saved(text), ["1", "2"])[0], [[1, 2]])


@pytest.mark.parametrize("text", ["a\n1,5\n", "time,a\n0,1.5\n", "sensor,value\na,1.5\n"])
def test_a_single_sensor(saved, text):
    assert_array_equal(read(saved(text), ["a"])[0], [[1.5]])


def test_names_that_differ_only_in_case(saved):
    assert_array_equal(read(saved("T,t\n1,2\n"), ["t", "T"])[0], [[2, 1]])


def test_lines_and_labels(saved):
    rows = read_readings(saved("Date,Time,a,b,c\n\n01/02/2024,12:00,1,2,3\n"), NAMES)
    assert [(row.line, row.label) for row in rows] == [(3, "01/02/2024 12:00")]
    assert [row.label for row in read_readings(saved(LONG), NAMES)] == ["0", "1"]
    assert [row.label for row in read_readings(saved("Lauf,a\nwarm,1\n"), NAMES)] == ["warm"]


@pytest.mark.parametrize("marker", ["", " ", "NaN", "nan", "#N/A", "#NV", "NA", "-"])
def test_failed_sensors(saved, marker):
    assert_array_equal(read(saved(f"a,b,c\n{marker},2,{marker}\n"))[0], [[NAN, 2, NAN]])
    assert_array_equal(read(saved(f"sensor,value\na,{marker}\nb,2\n"))[0], [[NAN, 2, NAN]])


@pytest.mark.parametrize("text", ["aa,b,c\n1,2,3\n", "sensor,value\naa,1\nb,2\nc,3\n"])
def test_unknown_and_absent_sensors_are_reported(saved, text):
    with pytest.warns(UserWarning) as caught:
        assert_array_equal(read_readings(saved(text), NAMES).to_array(), [[NAN, 2, 3]])
    unknown, absent = (str(warning.message) for warning in caught)
    assert "'aa'" in unknown and "unknown" in unknown
    assert "failed: 'a'" in absent


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("a,,b,c\n1,9,2,3\n", "Column 2 has no heading"),
        ("a [°C],b [°F],c\n1,2,3\n", "units differ"),
        (CLEAN + "#2,1,2,3\n", "like row 4"),
        (CLEAN + "Mean,1,2,3\n", "Row 4 ('Mean') looks like a summary"),
        ("a;b;c\n1,234;2,345;3,456\n", "read as a decimal mark"),
        (LONG + "2,a,1\n", "first in row 8, have no row for 'b', 'c'"),
        (FORMS["code page"], "Windows-1252"),
    ],
)
def test_assumptions_are_noted(saved, text, note):
    assert note in read(saved(text))[2]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("9,1,=B2,3", "Row 3, column 3 ('b'): the formula"),
        ('9,1,"2,5",3', "decimal point"),
        ('9,1,"2,500",3', "decimals or thousands"),
        ("9,1,2", "Row 3, column 4 ('c'): the row ends"),
        ("9,1,5,2,3", "Row 3, column 5: the row has 5 cells"),
        ('9,"1,2,3', "Row 3: a quotation mark"),
    ],
)
def test_a_bad_row_does_not_lose_the_others(saved, row, message):
    path = saved(CLEAN.replace("\n1,", f"\n{row}\n1,"))
    values, (error,), _ = read(path)
    assert_array_equal(values, SETS)
    assert message in error
    with pytest.raises(ValueError, match="Row 3"):
        read_readings(path, NAMES).to_array()


def test_rows_between_stray_quotation_marks_survive(saved):
    values, errors, _ = read(saved('time,a,b,c\n"x,7,8,9\n' + BODY + 'y",7,8,9\n'))
    assert_array_equal(values, [*SETS, [7, 8, 9]])
    assert len(errors) == 1


@pytest.mark.parametrize(("rows", "where"), [("b,=A1", "Row 3, column 2"), ("b,1\nb,2", "Row 4")])
def test_a_bad_long_row_fails_only_its_sensor(saved, rows, where):
    values, (error,), _ = read(saved(f"sensor,value\na,1\n{rows}\nc,3\n"))
    assert_array_equal(values, [[1, NAN, 3]])
    assert error.startswith(where)


def test_thousands_separators(saved):
    assert_array_equal(read(saved("a;b;c\n1.234,5;2.000;3 000\n"))[0], [[1234.5, 2000, 3000]])
    path = saved("a;b;c\n1.234;2;3\n")
    assert "Row 2, column 1" in read(path)[1][0]
    assert read(path, decimal=".")[0][0, 0] == 1.234
    assert read(path, decimal=",")[0][0, 0] == 1234


def test_a_given_code_page(saved):
    path = saved("Тепло,b\n1,2\n".encode("cp1251"))
    assert_array_equal(read(path, ["Тепло", "b"], encoding="cp1251")[0], [[1, 2]])
    assert "--encoding" in read(path, ["Тепло", "b"])[2]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("a,b,c\n", {}, "no readings"),
        ("p,q\n1,2\n", {}, "No sensor is named"),
        ("a,b,A\n1,2,3\n", {}, "Row 1, column 3 .* column 1"),
        ("sensor,run1,run2\na,1,2\nb,3,4\n", {}, "Row 1, column 3"),
        ("sensor,x\na,1\nb,3\n", {}, "not clear"),
        (b"\x89PNG\0\0\0\r\x01\x02", {}, "not a text file"),
        (b"\xd0\xcf\x11\xe0", {}, "xls"),
        (b"PK\x03\x04 cut short", {}, "damaged"),
        (CLEAN, {"decimal": ";"}, "--decimal"),
        (CLEAN, {"encoding": "klingon"}, "--encoding"),
        (CLEAN, {"sheet": "one"}, "--sheet"),
    ],
)
def test_refusals_are_one_line(saved, content, options, message):
    with pytest.raises(ValueError, match=message) as caught:
        read(saved(content), **options)
    assert "\n" not in str(caught.value)


def test_paths_that_are_not_files(tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(ValueError, match=tmp_path.name):
            read(path)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=(CLEAN,), daemon=True).start()
    assert_array_equal(read(pipe)[0], SETS)


def test_a_workbook(saved_book):
    noon = datetime.datetime(2024, 2, 1, 12)
    rows = [
        ["Title"],
        [],
        ["Time", "C", "b", "a"],
        [None, "K", "K", "K"],
        [noon, 3, "-2,25", 1.234],
    ]
    path = saved_book(About=[["Notes"]], Data=[*rows, [], [1, "#N/A", 5], [2, "=1+1", 1, 1]])
    values, (error,), notes = read(path)
    assert_array_equal(values, [[1.234, -2.25, 3], [NAN, 5, NAN]])
    assert "Row 8, column 2 ('C'): the formula" in error
    assert "only 'Data'" in notes
    assert next(iter(read_readings(path, NAMES))).label == "2024-02-01 12:00:00"


def test_choosing_a_sheet(saved_book):
    path = saved_book(Cold=[NAMES, SETS[0]], Hot=[["sensor", "value"], ["a", 7]])
    for sheet in (None, "Warm"):
        with pytest.raises(ValueError, match="'Cold', 'Hot'"):
            read(path, sheet=sheet)
    assert_array_equal(read(path, sheet="hot")[0], [[7, NAN, NAN]])
    assert_array_equal(read(path, sheet=1)[0], SETS[:1])


@pytest.mark.parametrize(
    ("module", "limit", "text"),
    [
        (table_files, "MAX_FILE_BYTES", CLEAN),
        (delimited, "MAX_LINE_CHARACTERS", CLEAN),
        (long_table, "MAX_SCATTERED_SETS", FORMS["long by sensor"]),
    ],
)
def test_limits(saved, monkeypatch, module, limit, text):
    monkeypatch.setattr(module, limit, 1)
    with pytest.raises(ValueError, match=r"limit|Sort by time"):
        read_readings(saved(text), NAMES)


def test_the_limit_on_unpacked_size(saved_book, monkeypatch):
    monkeypatch.setattr(workbook, "MAX_UNPACKED_BYTES", 1_000_000)
    path = saved_book(Data=[NAMES, SETS[0]])
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(2_000_000))
    with pytest.raises(ValueError, match="unpacks to 2 MB"):
        read(path)


def test_memory_does_not_grow_with_the_rows(saved):
    def peak(count):
        path = saved("time,a,b,c\n" + "".join(f"{i},1.5,2,{i}.5\n" for i in range(count)))
        tracemalloc.start()
        try:
            assert sum(1 for _ in read_readings(path, NAMES)) == count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(1000) + 200_000 > peak(10_000)


def test_spreadsheet_text_is_safe_and_reads_back(tmp_path):
    names = ["#1", "-x", "=a", "+b", "@c", " =d", "plain"]
    header = [spreadsheet_text(name) for name in names]
    assert header == [*("'" + name for name in names[:-1]), "plain"]
    assert spreadsheet_text("-1.5") == "-1.5"
    with (tmp_path / "out.csv").open("w", newline="") as stream:
        csv.writer(stream).writerows([[*header, "label"], [*range(7), spreadsheet_text("=1+1")]])
    (row,) = read_readings(tmp_path / "out.csv", names)
    assert (row.label, list(row.values)) == ("=1+1", list(range(7)))


@pytest.mark.filterwarnings("ignore:.*(not converted|total|Windows-1252)")
@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("name,x,y\np,0.5,1\nq,2,0.25\n", ["p", "q"]),
        ("Plan\n\nY [m];Sensor;X [m]\n1;p;0,5\n0,25;q;2\n".encode("utf-16"), ["p", "q"]),
        ("Fühler\tx\ty\n\tm\tm\np\t0.5\t1\nq\t2\t0.25\n".encode("cp1252"), ["p", "q"]),
        ("name,x,y\n,-,-\np,0.5,1\nq,2,0.25\nTotal,2.5,1.25\n", ["p", "q"]),
        ("p,0.5,1\nq,2,0.25\n", ["p", "q"]),
        ("x,y\n0.5,1\n2,0.25\n", None),
        ("0.5,1\n2,0.25\n", None),
        ("0,5;1\n2;0,25\n", None),
        ("# x y\n0.5 1\n2 0.25\n", None),
    ],
)
def test_forms_of_positions(saved, content, names):
    found, points = read_positions(saved(content))
    assert found == names
    assert_array_equal(points, [[0.5, 1], [2, 0.25]])


def test_positions_in_a_workbook(saved_book):
    path = saved_book(Plan=[["id", "x", "y", "z", "cable"], [7, 0.5, 1, 2, "red"]])
    with pytest.warns(UserWarning, match="'cable'"):
        names, points = read_positions(path)
    assert (names, points.tolist()) == (["7"], [[0.5, 1, 2]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,x,y\np,1,\n", "Row 2, column 3 .* missing"),
        ("name,x\np,left\nq,1\n", "Row 2, column 2"),
        ("name,x\np,1\nP,2\n", "Row 3, column 1 .* row 2"),
        ("name,x\np,1,5\n", "Row 2, column 3"),
        ("x,z\n1,2\n", "no column 'y'"),
        ("x,y\n", "no positions"),
        ("0,5\n0,7\n", "one coordinate or two"),
        ("1,0.5\n2,0.7\n", "a number or x"),
        ("sensor,value\np,1\nq,2\n", "heads no column 'x'"),
    ],
)
def test_bad_positions(saved, text, message):
    with pytest.raises(ValueError, match=message):
        read_positions(saved(text))
