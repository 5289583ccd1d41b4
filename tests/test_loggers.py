"""Loggers' files as they are: layouts, dead channels, channel names and units."""

import io
import os
import sys
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
import pytest
from logger_exports import EXPORTS, NAMES
from numpy.testing import assert_allclose
from random_tables import damaged, random_table

from threedvar_fenicsx import read_positions, read_readings
from threedvar_fenicsx.core.sensor_layout import SensorLayout
from threedvar_fenicsx.tables.grid import Caution

NAN = np.nan
pytestmark = pytest.mark.filterwarnings("ignore:.*log.csv")


def sensors(names=NAMES, unit="°C"):
    return SensorLayout(names, np.zeros((len(names), 1)), unit=unit)


@pytest.fixture
def opened(tmp_path):
    def call(content, names=NAMES, unit="°C", **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_readings(path, sensors(names, unit), **options)

    return call


@pytest.mark.parametrize("make", EXPORTS)
def test_each_make_gives_its_readings_and_times(opened, make):
    export = EXPORTS[make]
    table = opened(export.content(), **dict(export.options))
    assert_allclose(table.to_array(), export.expected())
    if export.has_times:
        assert_allclose(np.diff(table.times), 10)


@pytest.mark.parametrize("make", ["Campbell TOA5", "Hioki", "Testo", "Arduino with units"])
def test_a_live_table_gives_each_row_before_the_next_is_written(make, monkeypatch):
    export = EXPORTS[make]
    *start, second, third = export.content().splitlines(keepends=True)
    out, into = os.pipe()
    with os.fdopen(out, "rb", 0) as source, os.fdopen(into, "wb", 0) as sink:
        monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=source))
        sink.write(b"".join(start))
        rows = iter(read_readings("-", sensors()))
        for expected, line in zip(export.expected(), (second, third, b""), strict=True):
            assert_allclose(next(rows).values, expected)
            sink.write(line)


@pytest.fixture
def trickled(monkeypatch):
    """Reads standard input, on which the lines arrive one at a time."""

    def call(content, **options):
        lines = iter(content.splitlines(keepends=True))

        class Port(io.RawIOBase):
            def read(self, _):
                return next(lines, b"")

        monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=Port()))
        return read_readings("-", sensors(), **options)

    return call


@pytest.mark.parametrize("make", EXPORTS)
def test_each_make_gives_the_same_a_line_at_a_time(trickled, make):
    export = EXPORTS[make]
    table = trickled(export.content(), **dict(export.options))
    rows = list(table)
    assert_allclose([row.values for row in rows], export.expected())
    assert all(row.label for row in rows) or not export.has_times


def test_a_live_header_below_a_list_of_channels_is_no_second_round(trickled):
    channels = "".join(f"CH{i};{name};TC;K\n" for i, name in enumerate(NAMES))
    table = trickled(f"{channels}time;1 <top>;2 <mid>;3 <base>\n0;1,5;2,5;3,5\n".encode())
    assert_allclose([row.values for row in table], [[1.5, 2.5, 3.5]])


def test_a_live_table_waits_to_tell_row_names_from_readings(trickled):
    table = trickled(b"top\tmid\tbase\n1\t1.5\t2.5\t\n2\t3.5\t4.5\t\n")
    assert_allclose([row.values for row in table], [[1.5, 2.5, NAN], [3.5, 4.5, NAN]])


def test_a_live_row_that_comes_after_its_set_is_refused(trickled):
    rows = "".join(f"{time},{name},1.5\n" for name in NAMES for time in range(4))
    table = trickled(f"time,sensor,value\n{rows}".encode())
    assert ["Sort by time" in (row.error or "") for row in table].count(True) == 6


@pytest.mark.parametrize("row", [0, 1, 3])
@pytest.mark.parametrize("units", ["", "s,°C,°C,°C\n"])
def test_a_full_row_with_a_word_for_its_time_is_read(opened, trickled, units, row):
    lines = [f"{'cold' if i == row else i},{i}.5,,3\n" for i in range(4)]
    text = f"time,top,mid,base\n{units}{''.join(lines)}"
    for table in (opened(text), trickled(text.encode())):
        assert [row.values[0] for row in table] == [0.5, 1.5, 2.5, 3.5]
        assert "word for their time" in table.notes[-1] and "'cold'" in table.notes[-1]


def test_among_readings_only_a_whole_title_marks_a_setting(opened):
    table = opened("time,top,mid,base\n0,1,2,3\nfull range,4,5,6\nRange,9,9,9\n2,7,8,9\n")
    assert table.to_array()[:, 0].tolist() == [1, 4, 7]


def test_random_layouts_read_back(opened):
    for seed in range(150):
        written = random_table(seed)
        table = opened(written.content, written.names)
        assert_allclose(table.to_array(), written.readings, atol=1e-10, err_msg=f"seed {seed}")
        assert [row.label for row in table] == written.labels, seed
        assert_allclose(np.diff(table.times), 10, err_msg=f"seed {seed}")


def test_damaged_files_give_readings_or_a_value_error(opened, tmp_path):
    rng, refused = np.random.default_rng(0), 0
    for export in 4 * list(EXPORTS.values()):
        try:
            table = opened(damaged(export.content(), rng), **dict(export.options))
            assert all(row.error or not np.isinf(row.values).any() for row in table)
            assert (np.diff(table.times) > 0).all()
        except ValueError as error:
            assert "log.csv: " in str(error) and "\n" not in str(error)
            refused += 1
        with suppress(ValueError):
            assert np.isfinite(read_positions(tmp_path / "log.csv")[1]).all()
    assert 0 < refused < 4 * len(EXPORTS)


@pytest.mark.parametrize(
    "cell", ["BURNOUT", "+++++++", "INF", "-9.9E+37", "1e999", "2.5 H", "2.5e"]
)
def test_a_dead_channel_fails_its_sensor_with_one_note(opened, cell):
    table = opened(f"time,top,mid,base\n0,1,{cell},3\n1,4,{cell},6\n")
    assert_allclose(table.to_array(), [[1, NAN, 3], [4, NAN, 6]])
    (note,) = table.notes
    assert f"'mid' ('{cell}', first in row 2)" in note


@pytest.mark.parametrize("cell", ["(4.75)", "4.75-"])
def test_an_accountants_negative_is_no_dead_channel(opened, cell):
    with pytest.raises(ValueError, match="may be a negative number"):
        opened(f"top,mid,base\n1.5,2.5,{cell}\n").to_array()


@pytest.mark.parametrize("code", [-9999, 7999, -127])
def test_a_usual_code_is_a_warning_until_it_is_declared(opened, code):
    text = f"top,mid,base [°F]\n1,2,{code:.2f}\n"
    table = opened(text, unit=None)
    assert table.to_array()[0, 2] == code
    assert isinstance(table.notes[-1], Caution) and "--missing" in table.notes[-1]
    assert_allclose(opened(text, missing=code, ignore="top").to_array(), [[NAN, 2, NAN]])


def test_a_name_is_matched_as_a_whole_word(opened):
    table = opened("x100_Avg,x10.5,LBL: x10,ax1\n1,2,3,4\n", ["x1", "x10", "x100"])
    assert_allclose(table.to_array(), [[NAN, 3, 1]])
    assert "'x10' from 'LBL: x10'" in table.notes[0]


def test_two_columns_with_a_name_are_ambiguous(opened):
    text = "top_Avg,top_Max,mid,base\n1,2,3,4\n"
    with pytest.raises(ValueError, match=r"ambiguous.*--column"):
        opened(text)
    assert_allclose(opened(text, columns={"top": "top_Max"}).to_array(), [[2, 3, 4]])


def test_unknown_columns_make_one_note_and_a_refusal_shows_them(opened):
    others = ",".join(f"CH{i}" for i in range(30))
    table = opened(f"top,mid,base,{others}\n" + "1.5," * 32 + "1.5\n")
    assert len(list(table)) == len(table.notes) == 1 and "22 more" in table.notes[0]
    with pytest.raises(ValueError, match=r"'CH0', 'CH1'.*--column 'top=CH0'"):
        opened(f"{others}\n" + "1.5," * 29 + "1.5\n")


def test_each_sensor_gets_its_own_unit(opened):
    table = opened("top (PSIA),mid [µε],base [in]\n1,250,2\n", unit=["kPa", "m/m", "mm"])
    assert_allclose(table.to_array(), [[6.894757293, 250e-6, 50.8]])


def test_a_word_after_the_name_converts_only_if_it_suits_the_sensor(opened):
    table = opened("top_psi,mid (bar) Run 1,base_V\n1,2,3\n", unit="kPa")
    assert_allclose(table.to_array(), [[6.894757293, 200, 3]])


@pytest.mark.parametrize(
    ("header", "warning"),
    [
        ("top (V),mid (mV),base", "'top' in V, 'mid' in mV"),
        ("top [°F],mid [°F],base [°F]", "°F are not converted"),
        ("top (left),mid (right),base [°C]", None),
    ],
)
def test_sensors_without_a_unit_get_a_warning_where_one_is_needed(opened, header, warning):
    table = opened(f"{header}\n1,2,3\n", unit=None)
    assert_allclose(table.to_array(), [[1, 2, 3]])
    assert warning in table.notes[0] if warning else not table.notes


def test_a_first_label_among_numbers_is_not_a_setting(opened):
    table = opened("Specimen,top,mid,base\nblank,1,2,3\n1,4,5,6\n2,7,8,9\n")
    assert table.to_array()[:, 0].tolist() == [1, 4, 7]


@pytest.mark.parametrize(("heading", "word"), [("time", "Start"), ("run", "lid off")])
def test_a_word_among_times_may_be_a_label(opened, heading, word):
    table = opened(f"{heading},top,mid,base\n{word},1,2,3\n12:00,4,5,6\n12:30,7,8,9\n")
    assert [row.label for row in table] == [word, "12:00", "12:30"]


def test_a_round_that_lost_a_row_takes_none_from_the_next(opened):
    rows = [f"{10 * i}.{j},{name},{i}\n" for i in range(4) for j, name in enumerate(NAMES)]
    del rows[6]
    table = opened("time,sensor,value\n" + "".join(rows))
    assert_allclose(table.to_array(), [[0, 0, 0], [1, 1, 1], [NAN, 2, 2], [3, 3, 3]])


def test_a_refusal_of_a_row_per_reading_shows_the_names(opened):
    with pytest.raises(ValueError, match=r"column 2 has 'CH1', 'CH2'.*--column 'top=CH1'"):
        opened("time,channel,value\n0,CH1,1.5\n0,CH2,2.5\n")


@pytest.mark.parametrize("heading", ["mid [V]", "mid (mV)", "mid [flurb]", "mid (0.1 °C)"])
def test_a_unit_that_cannot_be_converted_is_refused(opened, heading):
    text = f"top,{heading},base\n1,2,3\n"
    with pytest.raises(ValueError, match=r"'mid' is in .* cannot be converted.*--file-unit"):
        opened(text).to_array()
    assert_allclose(opened(text, file_unit="°C").to_array(), [[1, 2, 3]])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("time,top,mid,base\nType,K,K,K\n0,1,2,3\n", [1, 2, 3]),
        ("time,top,mid,base\nLimit,500°F,500°F,500°F\n0,1,2,3\n", [1, 2, 3]),
        (",CH1 (°F),CH2 (°F),CH3 (°C)\ntime,top,mid,base\n0,32,212,3\n", [0, 100, 3]),
        ("top [°F],mid [°F],base [°F]\n32 °F,212,3 °C\n", [0, 100, 3]),
    ],
)
def test_only_a_unit_converts_and_only_once(opened, text, expected):
    assert_allclose(opened(text).to_array(), [expected], atol=1e-12)


def test_readings_at_well_separated_times_stay_separate_sets(opened):
    rows = "".join(f"{time},{NAMES[time % 3]},1.5\n" for time in range(6))
    assert opened("time,sensor,value\n" + rows).times.tolist() == list(range(6))


@pytest.mark.parametrize("last", ["2.25", "2.25E+0"])
def test_a_cut_exponent_gets_a_note(opened, last):
    table = opened(f"top,mid,base\n1,2,2.25E+01\n1,2,{last}")
    assert len(list(table)) == 2 and "cut" in table.notes[0]


@pytest.mark.parametrize(("last", "count"), [("2", 1), ("27.5", 2)])
def test_a_last_line_that_seems_cut_gets_a_note(opened, last, count):
    table = opened(f"top,mid,base\n1.25,2.25,27.25\n1.25,2.25,{last}")
    assert len(table.to_array()) == count and "cut" in table.notes[0]
