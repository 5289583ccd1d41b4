"""Invented readings in the layouts of common loggers, written from memory of their exports.

Each has three rows ten seconds apart. ``{a}``, ``{b}`` and ``{c}`` are the readings of the sensors
top, mid and base, ``{s}`` is the second, ``{i}`` counts from 0 and ``{n}`` from 1.
"""

from typing import NamedTuple

import numpy as np

NAMES = ["top", "mid", "base"]
READINGS = np.array([[21.5, 30.25, -4.75], [21.75, 30.5, -4.5], [22.25, 31.0, -3.25]])


class Export(NamedTuple):
    head: str
    row: str
    dead: str | None = None  # what stands for mid in the second row
    foot: str = ""
    encoding: str = "utf-8"
    decimal: str = "."
    in_fahrenheit: bool = False
    has_times: bool = True
    options: tuple = ()

    def content(self):
        lines = [self.head] if self.head else []
        for i, values in enumerate(1.8 * READINGS + 32 if self.in_fahrenheit else READINGS):
            a, b, c = (_Cell(value, self.decimal) for value in values)
            b = _Cell(self.dead, "") if self.dead is not None and i == 1 else b
            lines.append(self.row.format(a=a, b=b, c=c, i=i, n=i + 1, s=10 * (i + 1)))
        return ("\r\n".join("\n".join([*lines, self.foot]).split("\n"))).encode(self.encoding)

    def expected(self):
        readings = READINGS.copy()
        if self.dead is not None:
            readings[1, 1] = np.nan
        return readings


class _Cell(NamedTuple):
    value: float | str
    decimal: str

    def __format__(self, spec):
        if isinstance(self.value, str):
            return self.value
        return format(self.value, spec or ".2f").replace(".", self.decimal)


EXPORTS = {
    "Campbell TOA5": Export(
        '"TOA5","Rig","CR1000X","4711","CR1000X.Std.05","CPU:rig.CR1X","3021","Fast"\n'
        '"TIMESTAMP","RECORD","BattV_Min","PTemp_C","top_Avg","mid_Avg","base_Avg"\n'
        '"TS","RN","Volts","Deg C","Deg F","Deg F","Deg F"\n"","","Min","Smp","Avg","Avg","Avg"',
        '"2025-06-17 09:30:{s}",{i},12.61,24.3,{a},{b},{c}',
        '"NAN"',
        in_fahrenheit=True,
    ),
    "Campbell TOACI1": Export(
        '"TOACI1","Rig","Fast"\n"TMSTAMP","RECNBR","top","mid","base"',
        '"2025-06-17 09:30:{s}",{i},{a},{b},{c}',
        '"-INF"',
    ),
    "Keysight BenchVue": Export(
        "Address,USB0::0x2A8D::0x5101::MY580::0::INSTR\nModel,DAQ970A\nSerial Number:,MY580\n"
        "Start Time,2025-06-17 09:30:00.120\n\nTotal Channels,3\n"
        "Channel Configuration\nChannels,Name,Function,Range,Unit\n"
        "101,top,Temp (Type K),Auto,C\n102,mid,Temp (Type K),Auto,C\n"
        "103,base,Temp (Type K),Auto,C\n"
        "\nScan Sweep Time (Sec),Scan Number,101 (top) (°C),102 (mid) (°C),103 (base) (°C)",
        "2025-06-17 09:30:{s}.120,{n},{a:.8E},{b:.8E},{c:.8E}",
        "-9.90000000E+37",
    ),
    "Keysight with a time for each channel": Export(
        "Sweep #,Time 101 (top),Chan 101 (top),Time 102 (mid),Chan 102 (mid),Time 103 (base),"
        "Chan 103 (base)",
        "{n},06/17/2025 09:30:{s}:015,{a},06/17/2025 09:30:{s}:065,{b},"
        "06/17/2025 09:30:{s}:115,{c}",
        "+9.9E+37",
    ),
    "Keysight, with the time's heading last": Export(
        "Scan,101 <top> Time,101 <top> (C),102 <mid> Time,102 <mid> (C),103 <base> Time,"
        "103 <base> (C)",
        "{n},{s}.000,{a},{s}.050,{b},{s}.100,{c}",
        encoding="utf-16",
    ),
    "Keithley buffer": Export(
        "Style,Standard\nAppend Mode,1\nFill Mode,1\nCapacity,100000\nCount,9\n"
        "Base Time Seconds,1750152600\nBase Time Fractional,.25\nBase Time,06/17/2025 09:30:00.25\n"
        "Reading,Unit,Range Digits,Disp Digits,Math,Status,Channel,CH Label,Relative Time",
        "{a},Celsius,1,3,F,0,101,top,{s}.00\n{b},Celsius,1,3,F,0,102,mid,{s}.04\n"
        "{c},Celsius,1,3,F,0,103,base,{s}.08",
        "9.9e+37",
    ),
    "Keithley with units on its numbers": Export(
        "Time,top,mid,base", "+{s}.000SECS,{a:+.6E}C,{b:+.6E}C,{c:+.6E}C", "+9.9E37C"
    ),
    "Graphtec": Export(
        'Vendor,"GRAPHTEC Corporation"\nModel,"GL240"\nSampling interval,10s\nAMP settings\n'
        "CH,Signal name,Amp,Input,Range,Filter,Span,,Unit\n"
        'CH1,"top",M,TEMP,TC_K,Off,200,-20,degF\nCH2,"mid",M,TEMP,TC_K,Off,200,-20,degF\n'
        'CH3,"base",M,TEMP,TC_K,Off,200,-20,degF\nData\n'
        "Number,Date&Time,ms,CH1,CH2,CH3,Alarm1,AlarmOut\nNO.,Time,ms,degF,degF,degF,A1234,A1234",
        "{n},2025/06/17 09:30:{s},0,{a:=+8.2f},{b:=+8.2f},{c:=+8.2f},LLLL,LLLL",
        "-------",
        in_fahrenheit=True,
    ),
    "Yokogawa": Export(
        '"Device Type","GP10"\n"Serial No.","S5X1"\n"Sampling Interval",10.000,"sec"\n'
        '"Start Time","2025/06/17","09:30:10",0.000\n'
        ',,"Ch.","0001","0002","0003"\n,,"Tag","top","mid","base"\n,,"Tag No.","","",""\n'
        ',,"Unit","°F","°F","°F"\n"Date","Time","sec"',
        '"2025/06/17","09:30:{s}",0.000,{a},{b},{c}',
        "+OVER",
        encoding="cp1252",
        in_fahrenheit=True,
    ),
    "Yokogawa text": Export(
        "YREC\nMeasure Data\tVersion 1.01\nModel\tGX20\nCh\t0001\t0002\t0003\n"
        "Tag\ttop\tmid\tbase\nUnit\t^F\t^F\t^F\nSampling Data",
        "2025/06/17 09:30:{s}.000\t{a:9.2f}\t{b:9.2f}\t{c:9.2f}",
        in_fahrenheit=True,
    ),
    "HOBOconnect": Export(
        "#,Date-Time (CEST),Ch: 1 - top (°F),Ch: 2 - mid (°F),Ch: 3 - base (°F),Host Connected,"
        "End of File",
        "{n},06/17/2025 09:30:{s} CEST,{a},{b},{c},,",
        foot="4,06/17/2025 09:31:02 CEST,,,,Logged,\n5,06/17/2025 09:31:09 CEST,,,,,Logged\n",
        encoding="utf-8-sig",
        in_fahrenheit=True,
    ),
    "LabVIEW with a time for each channel": Export(
        "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\nDecimal_Separator\t,\n"
        "X_Columns\tMulti\n***End_of_Header***\t\n\t\nChannels\t3\t\t\t\t\t\n"
        "Samples\t3\t\t3\t\t3\t\t\nY_Unit_Label\tDeg F\t\tDeg F\t\tDeg F\t\t\n"
        "X_Dimension\tTime\t\tTime\t\tTime\t\t\nDelta_X\t10,0\t\t10,0\t\t10,0\t\t\n"
        "***End_of_Header***\t\t\t\t\t\t\nX_Value\ttop\tX_Value\tmid\tX_Value\tbase\tComment",
        "{s},000000\t{a:f}\t{s},000000\t{b:f}\t{s},000000\t{c:f}",
        "NaN",
        decimal=",",
        in_fahrenheit=True,
    ),
    "LabVIEW with no time": Export(
        "LabVIEW Measurement,\nX_Columns,No\n***End_of_Header***,\n,\nChannels,3,,,\n"
        "Samples,3,3,3,\n***End_of_Header***,,,,\nX_Value,top,mid,base,Comment",
        ",{a:f},{b:f},{c:f}",
        has_times=False,
    ),
    "PicoLog": Export(
        '"","top Ave. (F)","mid Ave. (F)","base Ave. (F)"',
        '"00:00:{s}","{a}","{b}","{c}"',
        "",
        in_fahrenheit=True,
    ),
    "PicoScope": Export("Time,top,mid,base\n(s),(°C),(°C),(°C)\n", "{s}.000,{a},{b},{c}", "∞"),
    "Fluke Hydra": Export(
        "Model,2638A\nSerial,1234\nChannel,,101,102,103\nLabel,,top,mid,base\n"
        "Record #,Time,Ch 101 (°F),Ch 102 (°F),Ch 103 (°F)",
        "{n},06/17/2025 09:30:{s}.000,{a},{b},{c}",
        "OL",
        in_fahrenheit=True,
    ),
    "Fluke with units in the cells": Export(
        "Reading,Start Time,top,mid,base,Description",
        "{n},6/17/2025 9:30:{s} AM,{a} °F,{b} °F,{c} °F,Interval",
        "OPEN",
        in_fahrenheit=True,
    ),
    "Hioki": Export(
        '"File name","AUTO0001.CSV","V 1.20"\n"Title comment",""\n'
        '"Trigger Time","\'25-06-17 09:30:00"\n"Ch","U1-1","U1-2","U1-3","ALM"\n'
        '"Mode","Tc","Tc","Tc",""\n"Range","100°C","100°C","100°C",""\n'
        '"Comment","top","mid","base",""\n"Scaling","OFF","OFF","OFF",""\n'
        '"Ratio","1.00000E+00","1.00000E+00","1.00000E+00",""\n'
        '"Offset","0.00000E+00","0.00000E+00","0.00000E+00",""\n'
        '"Time","U1-1[°F]","U1-2[°F]","U1-3[°F]","ALM","Event",',
        "{s:.9E},{a: .5E},{b: .5E},{c: .5E},0,0,",
        "BURNOUT",
        in_fahrenheit=True,
    ),
    "Testo": Export(
        "Gerätename: 176 T4;;17.06.2025 10:00:00;;Seite 1/1\n"
        "Startzeit: 17.06.2025 09:30:10;;Minimum;Maximum;Mittelwert;Grenzwerte\n"
        "Endzeit: 17.06.2025 09:30:30;top [°C];21,50;22,25;21,83;0,0/50,0\n"
        "Kanäle: 3 (3);mid [°C];30,25;31,00;30,58;0,0/50,0\n"
        "Messpunkte: 3;base [°C];-4,75;-3,25;-4,17;0,0/50,0\n\n"
        "id;Datum/Uhrzeit;top[°C];mid[°C];base[°C];",
        "{n};17.06.2025 09:30:{s};{a};{b};{c};",
        "-----",
        encoding="cp1252",
        decimal=",",
    ),
    "Ahlborn": Export(
        '"ALMEMO";"BEREICH:";"NiCr";"NiCr";"NiCr"\n"2890-9";"KOMMENTAR:";"top";"mid";"base"\n'
        ';"GW-MAX:";80,0;80,0;80,0\n;"GW-MIN:"\n"DATUM:";"ZEIT:";"M00: °F";"M01: °F";"M02: °F"',
        '"17.06.25";"09:30:{s}";{a:+.2f};{b:+.2f};{c:+.2f}',
        "- - -",
        encoding="cp1252",
        decimal=",",
        in_fahrenheit=True,
    ),
    "Lascar": Export(
        "Oven 2,Time,top(°C),High Alarm,mid(°C),base(°C),Serial Number",
        "{n},17/06/2025 09:30:{s},{a},80,{b},{c}",
        encoding="cp1252",
    ),
    "Extech with a column for each unit": Export(
        "Place\tDate\tTime\ttop\tUnit\tmid\tUnit\tbase\tUnit",
        "{n}\t2025/06/17\t09:30:{s}\t{a:08.2f}\tDEGREE F\t{b:08.2f}\tDEGREE F\t{c:08.2f}\tDEGREE F",
        in_fahrenheit=True,
    ),
    "dataTaker": Export(
        '"Timestamp","TZ","top (degF)","mid (degF)","base (degF)","1CV"',
        "2025/06/17 09:30:{s}.000,n,{a},{b},{c},1",
        "OverRange",
        in_fahrenheit=True,
    ),
    "Measurement Computing": Export(
        "Device: USB-TC\nChannel Count: 3\nScan Rate: 0.1\nStart Time: 6/17/2025 9:30:00 AM\n\n"
        "Sample,Date/Time,top (°F),mid (°F),base (°F),Events",
        "{n},6/17/2025 9:30:{s}.000 AM,{a},{b},{c},",
        "Open TC",
        in_fahrenheit=True,
    ),
    "Dewesoft": Export(
        "Data info\nFile name: rig.dxd\nSample rate: 0.1\n\nEvents\nEvent Type\tEvent\tTime\n"
        "1\tstoring started\t0\n\nData1\nTime (s)\tAI 1/top (°C)\tAI 2/mid (°C)\tAI 3/base (°C)",
        "{s}\t{a}\t{b}\t{c}",
    ),
    "Grant Squirrel": Export(
        "Logger Details:\nLogger Type,SQ2020\n\nChannel Info\n,,top (°C),mid (°C),base (°C)\n"
        ",Sample Interval,00:00:10,00:00:10,00:00:10\n,Readings,3,3,3\n,Average,21.8,30.6,-4.2\n\n"
        "Date/Time,Type,top (°C),mid (°C),base (°C)",
        "17/06/2025 09:30:{s},Interval,{a},{b},{c}",
        "Open",
    ),
    "MadgeTech": Export(
        "Device Name:,,QuadTemp\nSerial Number:,,R123\n\n,,Channel 1,Channel 2,Channel 3\n"
        "Date,Time,top (°C),mid (°C),base (°C)",
        "6/17/2025,9:30:{s} AM,{a},{b},{c}",
        foot="\nMinimum,,21.50,30.25,-4.75\nMaximum,,22.25,31.00,-3.25\nStd Dev,,0.4,0.4,0.8\n",
    ),
    "Arduino with units": Export(
        "Found 3 devices.\nParasite power is: OFF",
        "09:30:{s}.120 -> top: {a}°F  mid: {b}°F  base: {c}°F",
        "nan",
        in_fahrenheit=True,
    ),
    "Arduino with spaced units": Export(
        "", "t = {s} s, top = {a} *F, mid = {b} *F, base = {c} *F", in_fahrenheit=True
    ),
    "Arduino with a line for each sensor": Export(
        "Starting", "top: {a}\nmid: {b}\nbase: {c}\n-----", has_times=False
    ),
    "PuTTY": Export(
        "=~=~=~=~=~=~= PuTTY log 2025.06.17 09:30:00 =~=~=~=~=~=~=\n\0.25,-4.75\nready\n"
        "time_s,top,mid,base",
        "{s},{a},{b},{c}",
        "ovf",
    ),
    "JSON lines": Export(
        "",
        '{{"time": "2025-06-17 09:30:{s}", "top": {a}, "mid": {b}, "base": {c}}}',
        "null",
    ),
    "InfluxDB": Export(
        "#group,false,false,false,false,true,true\n"
        "#datatype,string,long,dateTime:RFC3339,double,string,string\n#default,_result,,,,,\n"
        ",result,table,_time,_value,_field,_measurement",
        ",,0,2025-06-17T09:30:{s}Z,{a},top,rig\n,,1,2025-06-17T09:30:{s}Z,{b},mid,rig\n"
        ",,2,2025-06-17T09:30:{s}Z,{c},base,rig",
    ),
    "WinCC": Export(
        '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"',
        '"top";"17.06.2025 09:30:{s}";{a};1;458253959{s},1\n'
        '"mid";"17.06.2025 09:30:{s}";{b};1;458253959{s},1\n'
        '"base";"17.06.2025 09:30:{s}";{c};1;458253959{s},1',
        foot='"$RT_OFF$";"17.06.2025 09:31:00";0;2;45825396000,0\n',
        decimal=",",
    ),
    "COMSOL": Export(
        "% Model:   rig.mph\n% Table:   Probe Table 1\n"
        "% Time (s)     top (degF)     mid (degF)     base (degF)",
        "{s}      {a}       {b}       {c}",
        in_fahrenheit=True,
    ),
    "Fortran": Export(
        "   time    top    mid    base",
        "  {s}.0  {a}D+00  {b}D+00  {c}D+00",
        "********",
    ),
    "Markdown": Export(
        "| time | top | mid | base |\n|---|---|---|---|", "| {s} | {a} | {b} | {c} |"
    ),
    "units after the names": Export(
        "time s,top degF,mid (Fahrenheit),base_F", "{s},{a},{b},{c}", in_fahrenheit=True
    ),
    "status beside each reading": Export(
        "Time,top,top Status,mid,mid Status,base,base Status", "{s},{a},OK,{b},OK,{c},OK"
    ),
    "alarm beside each named channel": Export(
        "Time,CH1 top,CH1 top Alarm,CH2 mid,CH2 mid Alarm,CH3 base,CH3 base Alarm",
        "{s},{a},Off,{b},Off,{c},Off",
    ),
    "settings between the names and the readings": Export(
        "Interval=\t10 s\nChannelTitle=\ttop\tmid\tbase\nRange=\t10.000 V\t10.000 V\t10.000 V\n"
        "UnitName=\t°F\t°F\t°F\nTopValue=\t100\t100\t100",
        "{s}\t{a}\t{b}\t{c}",
        in_fahrenheit=True,
    ),
    "an oscilloscope's labels": Export(
        "Label,top,mid,base\nVertical Units,degF,degF,degF\nRecord Length,3,3,3\nTIME,CH1,CH2,CH3",
        "{s},{a},{b},{c}",
        in_fahrenheit=True,
    ),
    "settings with titles of any kind": Export(
        "Name\ttop\tmid\tbase\nSymbol\t\t\t\nPort\t851\t852\t853\nScaleFactor\t1\t1\t1",
        "{s}\t{a}\t{b}\t{c}",
        has_times=False,
    ),
    "positions below the names": Export("time,top,mid,base\nz [cm],5,10,20", "{s},{a},{b},{c}"),
    "more summaries than readings": Export(
        "time,top,mid,base",
        "{s},{a},{b},{c}",
        foot="Min,21.5,30,-5\nMax,22,31,-3\nAverage,22,31,-4\nStd Dev,0.4,0.4,0.8\nN,3,3,3\n",
    ),
    "rows that end before the alarms": Export(
        "Timestamp,top,mid,base,Alarm no,Alarm state", "2025/06/17 09:30:{s},{a},{b},{c}"
    ),
    "units above the names": Export(
        "s,F,F,F\nTime,top,mid,base", "{s},{a},{b},{c}", in_fahrenheit=True
    ),
    "a column for each part of the time": Export(
        "#YY  MM DD hh mm ss top mid base\n#yr  mo dy hr mn s degF degF degF",
        "2025 06 17 09 30 {s} {a} {b} {c}",
        "MM",
        in_fahrenheit=True,
    ),
    "one heading for a date and a time": Export(
        "time top mid base", "6/17/2025 9:30:{s} AM {a:=+8.2f} {b:=+8.2f} {c:=+8.2f}"
    ),
    "a time with no heading": Export(",top,mid,base", "{s}.0,{a},{b},{c}"),
    "Japanese dates": Export("日時,top,mid,base", "2025年6月17日 09:30:{s},{a},{b},{c}"),
    "names within topics": Export(
        "entity,state,changed",
        "rig/top,{a},09:30:{s}\nrig/mid,{b},09:30:{s}\nLid opened\nrig/base,{c},09:30:{s}",
        "unavailable",
    ),
    "printed tuples": Export("time,top,mid,base", "({s}, {a}, {b}, {c})"),
    "printed bytes": Export(r"b'time,top,mid,base\r\n'", r"b'{s},{a},{b},{c}\r\n'"),
    "Python's logging": Export("", "09:30:{s},120 INFO top={a} mid={b} base={c}\x1b[0m"),
    "numbered by hand": Export(
        "", "2025-06-17,09:30:{s},{c},{a},{b}", "ERR", options=(("columns", (4, 5, 3)),)
    ),
}
