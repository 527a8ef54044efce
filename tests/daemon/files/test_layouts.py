"""One small table, saved in many ways, reads the same each time."""

import pandas as pd
import pytest

from ies_model.errors import InputError

CLEAN = "time,load,pv\n2024-01-15T06:00:00Z,1270.5,0\n2024-01-15T07:00:00Z,980,12.25\n"
GERMAN = "Zeit;Load;PV\n15.01.2024 07:00;1.270,5;0\n15.01.2024 08:00;980;12,25\n"
EXPECTED = pd.DataFrame(
    {"load": [1270.5, 980], "pv": [0, 12.25]},
    index=pd.DatetimeIndex(["2024-01-15T06:00Z", "2024-01-15T07:00Z"], name="time").as_unit("us"),
)
A, B = "2024-01-15T06:00:00Z", "2024-01-15T07:00:00Z"

FORMS = {
    "clean": CLEAN,
    "german": GERMAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "code page": ("Zähler Süd\n" + GERMAN).encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", "   "),
    "sep line": "sep=;\n" + GERMAN,
    "trailing separators": GERMAN.replace("\n", ";;\n"),
    "empty rows": GERMAN.replace("\n", "\n;;\n\n"),
    "offset table": "".join(f";{line}\n" for line in GERMAN.splitlines()),
    "quoted lines": "".join(f'"{line}"\n' for line in CLEAN.splitlines()),
    "titles": "Report\nMeter;12345\nFrom;15.01.2024 07:00\nTo;15.01.2024 09:00\n\n" + GERMAN,
    "title with date and number": "15.01.2024;4711\n" + GERMAN,
    "comments": "# made by hand, 2024\n" + CLEAN + "# end\n",
    "header in a comment": "# " + CLEAN,
    "total and footer": GERMAN + "Summe;2.250,5;12,25\n\n2 Zeilen exportiert\n",
    "total on top": GERMAN.replace("PV\n", "PV\nTotal;2.250,5;12,25\n"),
    "unlabelled total": GERMAN + ";2.250,5;12,25\n",
    "newest first": f"time,load,pv\n{B},980,12.25\n{A},1270.5,0\n",
    "overlapping exports": CLEAN + CLEAN,
    "joined with other order": f"time,load,pv\n{A},1270.5,0\ntime,pv,load\n{B},12.25,980\n",
    "unnamed index": CLEAN.removeprefix("time"),
    "time last": f"load,pv,time\n1270.5,0,{A}\n980,12.25,{B}\n",
    "remarks": f'time,load,note,pv\n{A},1270.5,"two,\nlines",0\n{B},980,ok,12.25\n',
    "units in headers": f"Time,LOAD [MW],pv_w\n{A},1.2705,0\n{B},0.98,12250\n",
    "unit row": f"time,load,pv\n,MW,W\n{A},1.2705,0\n{B},0.98,12250\n",
    "names above units": f",load,pv\ntime,MW,W\n{A},1.2705,0\n{B},0.98,12250\n",
    "units in cells": f"Time,load,pv\n{A},1.2705 MW,0 W\n{B},980 kW,12.25 kW\n",
    "thousands": f'time,load,pv\n{A},"1,270.50",0\n{B},980,12.25\n',
    "swiss": f"time;load;pv\n{A};1'270.5;0\n{B};980;12.25\n",
    "french": f"time;load;pv\n{A};1\u202f270,5;0\n{B};980;12,25\n",
    "long": f"time,name,value\n{A},load,1270.5\n{A},pv,0\n{B},load,980\n{B},pv,12.25\n",
    "long with units": (
        f"time,series,value,unit\n{A},load,1.2705,MW\n{B},load,0.98,MW\n{A},pv,0,W\n{B},pv,12250,W\n"
    ),
    "home assistant": (
        f"entity_id,state,last_changed\nsensor.load,1270.5,{A}\nsensor.load,980,{B}\n"
        f"sensor.pv,0,{A}\nsensor.pv,12.25,{B}\n"
    ),
    "influxdb 1": (
        "name,tags,time,load,pv\nmeters,,1705298400000000000,1270.5,0\n"
        "meters,,1705302000000000000,980,12.25\n"
    ),
    "influxdb annotated": (
        "#group,false,false,true,true,false,false,true,true\n"
        "#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,dateTime:RFC3339,double,string,string\n"
        "#default,_result,,,,,,,\n"
        ",result,table,_start,_stop,_time,_value,_field,_measurement\n"
        f",,0,{A},{B},{A},1270.5,load,site\n,,0,{A},{B},{B},980,load,site\n\n"
        "#datatype,string,long,dateTime:RFC3339,double,string,string,string\n"
        ",result,table,_time,_value,_field,_measurement,series\n"
        f",,1,{A},0,value,actual,pv\n,,1,{B},12.25,value,actual,pv\n"
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_an_ordinary_file_reads_as_the_clean_one(read, form):
    pd.testing.assert_frame_equal(read(FORMS[form]).frame, EXPECTED)


def test_a_row_a_day(read):
    header = ",".join(f"{hour % 24:02}:00" for hour in range(1, 25))
    day = ",".join(str(hour) for hour in range(24))
    frame = read(f"Date,{header},Total\n2024-01-15,{day},276\n", columns={"load": "value"}).frame
    assert frame["load"].tolist() == list(range(24))
    assert frame.index[0] == pd.Timestamp("2024-01-14T23:00Z")


def test_other_columns_get_names_of_their_own(read):
    result = read(f"time,Außen Temp (°C),Grid (MW),Grid (MW),status\n{A},3,1,2,ok\n")
    assert result.frame.iloc[0].to_dict() == {"aussen_temp": 3, "grid": 1000, "grid_2": 2000}
    assert "Ignored 'status'." in result.notes


def test_chosen_columns_come_with_the_wanted_ones_only(read):
    text = f"time,Main meter [W] 15 min,pv,other\n{A},500,2,3\n"
    for header in ("Main meter [W] 15 min", "main meter", "#2"):
        assert read(text, columns={"grid": header}).frame.iloc[0].to_dict() == {"grid": 0.5, "pv": 2}


def test_a_file_with_no_header_loses_no_row(read):
    assert read(f"{A},1\n{B},2\n", columns={"load": "#2"}).frame["load"].tolist() == [1, 2]


def test_text_in_a_column_that_nobody_asked_for_is_only_noted(read):
    result = read(f"time,load,other\n{A},1,5\n{B},2,broken\n")
    assert list(result.frame) == ["load"]
    assert any("line 3: 'broken'" in note for note in result.notes)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("time,load\n", "no rows of data"),
        ("a,load\nx,1\ny,2\n", "no column of times"),
        (CLEAN.replace("980", "high"), "column 'load': line 3: 'high' is not a number"),
        (CLEAN.replace("980", "inf"), "line 3: 'inf' is not a number"),
        (CLEAN.replace("980", "1e999"), "line 3: '1e999' is too large"),
        (CLEAN.replace("1270.5", "1270,5"), "line 2 has more cells"),
        (CLEAN.replace(A, "yesterday"), "line 2: 'yesterday' is not a time"),
        (CLEAN.replace(B, "#REF!"), "line 3: '#REF!' is not a time"),
        (CLEAN.replace(B, A), "lines 2 and 3 give different values"),
        (CLEAN.replace("1270.5", '"1270.5'), "line 2: a quotation mark"),
        (CLEAN.replace("pv", "Load"), "more than one column could be load.*--column"),
        (b"\xd0\xcf\x11\xe0", "damaged workbook, or has a password"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary"),
        (b"PK\x03\x04cut short", "damaged workbook"),
        ("<html><body>Sign in</body></html>", "is HTML"),
        pytest.param("\n" * 2_000_001, "beyond the limit", id="rows"),
        pytest.param("1," * 3000, "beyond the limit", id="columns"),
    ],
)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(read, content, message):
    with pytest.raises(InputError, match=rf"data\.csv: .*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"load": "Last"}}, "no such column; there are 'load', 'pv'"),
        ({"units": {"lod": "W"}}, "names 'lod'"),
        ({"units": {"load": "hp"}}, "give one of W, kW"),
        ({"time_columns": ("when",)}, "no such column"),
        ({"timezone": "Berlin"}, "unknown zone"),
        ({"encoding": "klingon"}, "is unknown"),
        ({"decimal": "comma"}, "line 2: '1270.5' does not fit"),
    ],
)
def test_an_option_that_does_not_fit_is_refused(read, options, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN, **options)
