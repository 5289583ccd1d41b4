"""The time column of a table of readings, and its known signals."""

import datetime

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from threedvar_fenicsx import read_readings

START = datetime.datetime(2024, 2, 28, 23, 59, 30)
SECONDS = [0, 20, 45, 90_000, 200_000]  # past midnight, a leap day and the end of a month


@pytest.fixture
def table(tmp_path):
    def opened(text, **options):
        (tmp_path / "log.csv").write_text(text, encoding="utf-8")
        return read_readings(tmp_path / "log.csv", ["a", "b"], **options)

    return opened


def log(times, heading="time"):
    return f"{heading};a;b\n" + "".join(f"{time};1.5;2.5\n" for time in times)


@pytest.mark.parametrize(
    ("heading", "form"),
    [
        ("time", "%Y-%m-%d %H:%M:%S"),
        ("when", "%Y-%m-%dT%H:%M:%S.%fZ"),
        ("Date Time, GMT+01:00", "%m/%d/%y %I:%M:%S %p"),
        ("Zeit", "%d.%m.%Y %H:%M:%S,000"),
        ("Scan Time", "%d/%m/%Y %H:%M:%S:000"),
        ("Date;Time", "%Y/%m/%d;%H:%M:%S"),
        ("Clock;Day", "%H:%M:%S;%d-%b-%Y"),
        ("time", "%b %d, %Y %H:%M:%S UTC"),
        ("time", "%a %b %d %H:%M:%S %Y"),
        ("TIMESTAMP", "%Y%m%d%H%M%S"),
    ],
)
def test_dates_become_seconds_and_are_kept(table, heading, form):
    moments = [START + datetime.timedelta(seconds=s) for s in SECONDS]
    readings = table(log((f"{moment:{form}}" for moment in moments), heading))
    assert_array_equal(readings.times, SECONDS)
    assert readings.dates.tolist() == moments


@pytest.mark.parametrize(
    ("heading", "times", "seconds"),
    [
        (
            "time",
            ["23:59:58.5", "23:59:59", "00:00:01", "13:00", "0:00"],
            [0, 0.5, 2.5, 46801.5, 86401.5],
        ),
        ("elapsed", ["0:00:00", "25:00:00", "2 days, 0:00:01"], [0, 90_000, 172_801]),
        ("time", ["2024-10-27 02:59+02:00", "2024-10-27 02:01+01:00"], [0, 120]),
        ("time;ms", ["12:00:00;900", "12:00:01;50"], [0, 0.15]),
        ("date", ["2024-01-31", "2024-02-01"], [0, 86_400]),
        ("date", ["01/02/2024", "02/02/2024", "13/02/2024"], [0, 86_400, 12 * 86_400]),
    ],
)
def test_clock_times(table, heading, times, seconds):
    assert_allclose(table(log(times, heading)).times, seconds)


@pytest.mark.parametrize("heading", ["time", "t [min]", "t_min", "millis", "Laufzeit"])
def test_plain_numbers_stay_as_they_are(table, heading, recwarn):
    has_unit = heading not in ("time", "Laufzeit")
    readings = table(log([-1, 0.5, "2e1"], heading))
    assert_array_equal(readings.times, [-1, 0.5, 20])
    assert ["not converted" in str(each.message) for each in recwarn] == [True] * has_unit
    assert readings.dates is None


def test_day_and_month_are_not_guessed_in_silence(table):
    text = log(["01/02/2024", "01/03/2024"])
    with pytest.raises(ValueError, match=r"Row 3: .*--date-order"):
        _ = table(text).times
    assert table(text, date_order="dmy").times[1] == 29 * 86_400
    assert table(text, date_order="mdy").times[1] == 86_400
    overnight = table(log(["01/02/2024 23:59", "01/03/2024 00:01"]))
    assert overnight.times[1] == 120
    assert "order mdy" in overnight.notes[0]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([1, 2, 2], "Row 4: .* repeats that of row 3"),
        (["12:00", "11:59"], "Row 3: .* runs backwards"),
        ([1, "", 3], "Row 3: the time is missing"),
        ([1, "12:00"], "Row 3: '12:00' is not a time"),
        (["12:00", "7"], "Row 3: '7' is not a time"),
        (["2024-02-28", "2024-02-30"], "Row 3: .* does not exist"),
    ],
)
def test_a_bad_time_names_its_row(table, times, message):
    with pytest.raises(ValueError, match=message):
        _ = table(log(times)).times


def test_choosing_the_time_column(table):
    text = "run,a,b,age\n1,1,2,10\n2,3,4,30\n"
    with pytest.raises(ValueError, match=r"No column holds times among 'run'.*--time"):
        _ = table(text).times
    for column in ("Age", 4, "4"):
        assert_array_equal(table(text, time=column).times, [10, 30])
    with pytest.raises(ValueError, match="'run', 'age'"):
        table(text, time="a")


@pytest.mark.parametrize(
    "text",
    [
        "time,T,a,b,Heater_Avg [W]\n0,20,1,2,5\n60,21,3,4,0\n",
        "time,sensor,value\n0,a,1\n0,b,2\n0,T,20\n0,heater,5\n60,T,21\n60,heater,0\n60,a,3\n60,b,4\n",
    ],
)
@pytest.mark.filterwarnings("ignore:.*matched")
def test_known_signals(table, text):
    readings = table(text, signals=["air", "heater"], columns={"air": "T"})
    assert_array_equal(readings.to_array(), [[1, 2], [3, 4]])
    assert_array_equal(readings.times, [0, 60])
    assert {name: list(values) for name, values in readings.signals.items()} == {
        "air": [20, 21],
        "heater": [5, 0],
    }


def test_a_signal_needs_a_value_in_every_row(table):
    with pytest.raises(ValueError, match="no column for the signal 'air'"):
        table(log([0]), signals="air")
    with pytest.raises(ValueError, match="Row 3: the signal 'air' has no value"):
        _ = table("time,a,b,air\n0,1,2,3\n1,1,2,-9999\n", signals="air", missing=-9999).signals


def test_blank_rows_at_the_end_are_kept_for_a_forecast(table):
    readings = table("time,a,b\n0,1,2\n1,,\n2,NaN,NaN\n")
    assert np.isnan(readings.to_array()[1:]).all()
    assert readings.times.tolist() == [0, 1, 2]


def test_times_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["when", "a"])
    for seconds in (0, 30, 31):  # the second is midnight, which has no clock time
        book.active.append([START + datetime.timedelta(seconds=seconds), 1.5])
    book.save(tmp_path / "log.xlsx")
    assert_array_equal(read_readings(tmp_path / "log.xlsx", ["a"]).times, [0, 30, 31])
