import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import pyident
from pyident import InputError
from pyident.data.readers import limits


def commas(text, separator=";"):
    return text.replace(",", separator).replace(".", ",")


def below_header(text, line):
    return text.replace("\n", f"\n{line}\n", 1)


def each_line(text, change):
    return "".join(f"{change(line)}\n" for line in text.splitlines())


SPELLINGS = {
    "semicolons": lambda text: text.replace(",", ";"),
    "tabs": lambda text: text.replace(",", "\t"),
    "bars": lambda text: text.replace(",", " | "),
    "spaces": lambda text: each_line(text, lambda s: "".join(f"{c:>9}" for c in s.split(","))),
    "decimal commas": commas,
    "decimal commas and tabs": lambda text: commas(text, "\t"),
    "decimal commas and spaces": lambda text: commas(text, " "),
    "quoted decimal commas": lambda text: each_line(
        commas(text), lambda s: '"' + s.replace(";", '","') + '"'
    ),
    "whole lines quoted": lambda text: each_line(text, lambda line: f'"{line}"'),
    "CR LF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "CR CR LF": lambda text: text.replace("\n", "\r\r\n"),
    "no last line end": str.rstrip,
    "UTF-8 mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without mark": lambda text: text.encode("utf-16-be"),
    "Windows-1252": lambda text: text.replace("PV", "PV (°C)").encode("cp1252"),
    "title": lambda text: "Trend export, area 5\nFrom: 2025-03-18 09:30\n\n" + text,
    "settings above": lambda text: "Logger,GL240\nInterval,2\nChannels,2\n,,\n" + text,
    "comments": lambda text: below_header("# rig 4, 2 s\n" + text, "# started"),
    "commented header": lambda text: "# " + text,
    "separator hint": lambda text: "sep=;\n" + commas(text),
    "row of units": lambda text: below_header(text, "s,%,degC"),
    "row of units in brackets": lambda text: below_header(text, "[s],[%],[K]"),
    "row of descriptions": lambda text: below_header(
        text, "Elapsed time,Steam valve,Outlet temperature"
    ),
    "header again": lambda text: text.replace("\n100.0,", "\ntime,OP,PV\n100.0,"),
    "empty rows": lambda text: text.replace("\n100.0,", "\n\n,,\n100.0,") + ",,\n\n",
    "empty columns": lambda text: each_line(text, lambda s: "," + s.replace(",", ",,", 1)),
    "trailing separators": lambda text: text.replace("\n", ",\n"),
    "trailing separators in data": lambda text: text.replace("\n", ",\n").replace(",\n", "\n", 1),
    "letter case and spaces": lambda text: text.replace("time,OP,PV", '" TIME"," op ", Pv'),
    "footer": lambda text: text + "Average,43.1,68.2\nEnd of report\n",
    "row numbers": lambda text: (
        "," + "".join(f"{line}\n{n}," for n, line in enumerate(text.splitlines()))[:-4]
    ),
    "row names without a title": lambda text: "".join(
        f'{line}\n"{n + 1}",' for n, line in enumerate(text.splitlines())
    )[:-6],
    "remarks": lambda text: each_line(text, lambda s: s + ',"in manual, by hand"'),
    "units in cells": lambda text: text.replace("\n", " °C\n").replace("PV °C", "PV"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_text_in_any_spelling(sample, spelling):
    sample.assert_same(sample.read(SPELLINGS[spelling]("\n".join(sample.lines()) + "\n")))


def test_a_clean_file_has_no_notes(sample):
    data = sample.read(sample.lines("Time (s),OP [%],PV (°C)"))
    assert (data.notes, data.inputs, data.units) == ((), ("OP",), {"OP": "%", "PV": "°C"})


def test_choosing_columns_and_rows(sample):
    sample.assert_same(sample.read(sample.lines(None), 1, "2"), "time-guessed")
    sample.assert_same(sample.read(sample.lines("OP,PV", form="{1},{2}"), dt=2))
    data = sample.read(sample.lines(), {"valve": "op"}, [-1], rows="10:30")
    assert (data.inputs, data.outputs, data.start) == (("valve",), ("PV",), 20)
    np.testing.assert_array_equal(data.y, sample.y[10:30])
    assert sample.read(sample.lines(), None, None).outputs == ("OP", "PV")


def test_bad_samples_are_masked_and_told(sample):
    y, u = sample.y.astype(object), sample.u.astype(object)
    y[[5, 50, 51, 90, 120, 150, 200]] = -9999, "Bad", "I/O Timeout", "", "NaN", 3.4e38, -1
    u[70] = "Bad"
    data = sample.read(sample.lines(u=u, y=y), missing=-1)
    assert np.flatnonzero(np.isnan(data.y)).tolist() == [5, 50, 51, 90, 120, 150, 200]
    np.testing.assert_array_equal(data.u, sample.u)
    note = sample.note(data, "missing-samples", "PV")
    assert all(word in note for word in ("7 of 300", "-9999", "data row 5"))


def test_a_quality_column_masks_its_signal(sample):
    lines = [f"{line},Good" for line in sample.lines()]
    lines[0], lines[8] = "time,OP,PV,PV Quality", "14,42,12.0,Bad"
    data = sample.read(lines)
    assert np.flatnonzero(np.isnan(data.y)).tolist() == [7]
    assert len(data.notes) == 1


def test_a_last_line_that_is_cut_off_is_left_out(sample):
    data = sample.read("\n".join(sample.lines())[:-8])
    assert len(data) == 299
    assert data.notes[0].code == "rows-left-out"


def test_workbooks_frames_and_matlab_files(sample):
    frame = pd.DataFrame({"time": sample.t, "OP": sample.u, "PV": sample.y})
    dated = frame.set_index(pd.date_range("2025-03-30", periods=300, freq="2s")).drop(
        columns="time"
    )
    for source in (
        frame,
        frame.to_dict("list"),
        frame.to_records(index=False),
        frame.set_index("time"),
        frame.convert_dtypes(),
        frame.astype(str),
        frame.assign(time=pd.to_timedelta(frame.time, unit="s")),
        dated,
        dated.tz_localize("Europe/Berlin"),
        io.StringIO(frame.to_csv()),
    ):
        sample.assert_same(pyident.read(source, "OP", "PV"))
    savemat(sample.folder / "log.mat", {"run": dict(frame.items()), "gain": 3.0})
    sample.assert_same(pyident.read(sample.folder / "log.mat", "OP", "PV"))
    savemat(sample.folder / "log.mat", {"OP": sample.u, "PV": sample.y[1:]})
    with pytest.raises(InputError, match="OP has 300 samples but PV has 299"):
        pyident.read(sample.folder / "log.mat", "OP", "PV", dt=2)
    with pd.ExcelWriter(book := sample.folder / "log.xlsx") as writer:
        pd.DataFrame({"About": ["A step test"]}).to_excel(writer, sheet_name="Notes")
        dated.to_excel(writer, sheet_name="Data", startrow=2, startcol=1)
    sample.assert_same(pyident.read(book, "OP", "PV"))
    with pytest.raises(InputError, match="Did you mean 'Data'"):
        pyident.read(book, sheet="Dta")


def test_a_modelica_result_with_an_event_and_an_alias(sample):
    rows = np.insert(
        np.column_stack([sample.t, sample.u, -sample.y]), 20, [40, 42, -sample.y[20]], 0
    )

    def text(names):
        return np.array([list(name.ljust(12)) for name in names])

    content = {
        "Aclass": np.array(["Atrajectory", "1.1", "", "binTrans"]),
        "name": np.array(["".join(row) for row in text(["time", "OP", "PV"]).T]),
        "dataInfo": np.array([[0, 1, 0, -1], [2, 2, 0, -1], [2, -3, 0, -1]]).T,
        "data_1": np.array([[0.0, 598.0]]),
        "data_2": rows.T,
    }
    savemat(path := sample.folder / "Plant_res.mat", content, format="4")
    data = pyident.read(path, "OP", "PV")
    sample.assert_same(data)
    assert not data.notes


def test_what_pyident_writes_it_reads_back(tmp_path):
    rng = np.random.default_rng(1)
    data = pyident.Dataset(
        {"=1+1": rng.normal(size=80), "f (x)": rng.normal(size=80)},
        {"time": np.append(np.nan, rng.normal(size=79))},
        dt=1 / 51200,
        units={"time": "K"},
        breaks=[30],
    )
    path = data.to_csv(tmp_path / "a.csv")
    assert ",'=1+1," in path.read_text()
    for again in (pyident.read(path), pyident.read(data.to_pandas())):
        assert (again.inputs, again.outputs) == (data.inputs, data.outputs)
        assert (again.dt, again.units, again.breaks) == (data.dt, data.units, (30,))
        np.testing.assert_array_equal(again.u, data.u)
        np.testing.assert_array_equal(again.y, data.y)


def test_the_first_version_of_the_columns_file(sample):
    content = """{"kind": "pyident.columns", "version": 1, "time": "time", "inputs": ["OP"],
    "outputs": ["PV"], "units": {"PV": "K"}}"""
    sample.write(content, "log.csv.columns")
    data = sample.read(sample.lines(), None, None)
    sample.assert_same(data)
    assert data.units == {"PV": "K"}
    sample.write(content.replace(": 1,", ": 99,"), "log.csv.columns")
    with pytest.raises(InputError, match="newer"):
        sample.read(sample.lines())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("\n \n", "is empty"),
        ("time,OP,PV\n", "no data rows"),
        (bytes(range(256)) * 9, "binary"),
        (b"PK\x03\x04" + b"x" * 99, "cut off or damaged"),
        (b"MATLAB 5.0 MAT-file" + b"x" * 200, "cut off or damaged"),
        ("OP,PV\n1,2\n2,3\n1,1\n", "sample time is unknown.*--dt"),
        ("time,OP,PV\n0,1,low\n1,2,high\n2,3,low\n", "holds text such as 'low'"),
        ("time,OP,PVV\n0,1,1\n1,2,2\n", "Did you mean 'PVV'"),
        ("time,OP,PV,PV\n0,1,1,1\n1,2,2,2\n", "several columns.*position 3"),
        ("time,OP,PV\n0,1,5,2,5\n1,2,5,2,7\n", "more fields"),
        ('time,OP,PV\n0,1,"1,234"\n1,2,"1,250"\n', "--decimal"),
        ("time,OP,PV\n0,1,-9999\n1,2,-9999\n", "no good sample"),
        ('{\n "time": [1, 2]}', "JSON"),
        ("OP" + ",1" * 99 + "\nPV" + ",2" * 99, "down the rows"),
        ("time,OP,PV\n5,1,1\n5,2,2\n5,1,3\n", "never moves on"),
    ],
)
def test_bad_files_get_a_clear_message(sample, content, message):
    with pytest.raises(InputError, match=message):
        sample.read(content)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rows": "400:"}, "0:300"),
        ({"rows": "ten"}, "A:B"),
        ({"dt": 0}, "positive"),
        ({"dt": 1e-6}, "limit is"),
        ({"inputs": 0}, "is the time"),
        ({"inputs": 7}, "columns 0 to 2"),
        ({"inputs": "PV"}, "both"),
        ({"before": {"PV": 1}}, "no input 'PV'"),
        ({"before": "low"}, "finite numbers"),
        ({"time_unit": "weeks"}, "unit of time"),
        ({"encoding": "klingon"}, "encoding"),
    ],
)
def test_bad_options_get_a_clear_message(sample, options, message):
    with pytest.raises(InputError, match=message):
        sample.read(sample.lines(), **options)


@pytest.mark.parametrize(("limit", "value"), [("FILE_BYTES", 999), ("ROWS", 99), ("COLUMNS", 2)])
def test_limits(sample, monkeypatch, limit, value):
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(InputError, match=f"the limit is {value}"):
        sample.read(sample.lines())


def test_a_workbook_is_refused_by_its_unpacked_size(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", " " * 200_000)
    monkeypatch.setattr(limits, "WORKBOOK_BYTES", 100_000)
    with pytest.raises(InputError, match="once unpacked"):
        pyident.read(tmp_path / "a.xlsx")


@pytest.mark.parametrize("negative", ["{:.2f}-", "({:.2f})"])
def test_a_minus_that_is_not_in_front(sample, negative):
    y = (sample.y - 68).round(2)
    cells = [negative.format(-value) if value < 0 else f"{value:.2f}" for value in y]
    np.testing.assert_array_equal(sample.read(sample.lines(y=cells)).y, y)


def test_a_wincc_archive(sample):
    lines = ['"VarName";"TimeString";"VarValue";"Validity";"Time_ms"']
    for t, u, y in zip(sample.t, sample.u, sample.y, strict=True):
        stamp = f"18.03.2025 09:{t // 60:02.0f}:{t % 60:02.0f}"
        millionths_of_days = 1e6 * (45734 + (9 * 3600 + t) / 86400)
        for tag, value in (("OP", u), ("PV", y)):
            numbers = f"{value};1;{millionths_of_days:.4f}".replace(".", ",")
            lines.append(f'"{tag}";"{stamp}";{numbers}')
    sample.assert_same(sample.read(lines))
