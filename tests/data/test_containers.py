"""Logs in archives and binary formats, and the layouts and words of particular tools."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900
from scipy.io import savemat

import pyident
from pyident import InputError
from pyident.data.readers import limits


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred(content):
    buffer, member = io.BytesIO(), tarfile.TarInfo("logs/a.csv")
    member.size = len(content)
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


def as_a_mac_zips_it(content):
    return zipped({"a/": "", "a/log.csv": content, "__MACOSX/a/._log.csv": "x", "README.txt": "x"})


PACKERS = [gzip.compress, bz2.compress, lzma.compress, tarred, as_a_mac_zips_it]


@pytest.mark.parametrize("pack", PACKERS)
def test_an_archive_of_one_log(sample, pack, monkeypatch):
    content = pack(sample.write(sample.lines()).read_bytes())
    sample.assert_same(sample.read(content))
    with pytest.raises(InputError, match="cut off or damaged"):
        sample.read(content[:-40])
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 999)
    with pytest.raises(InputError, match="limit of 999 bytes"):
        sample.read(content)


def test_an_archive_of_several_logs_lists_them(sample):
    text = "\n".join(sample.lines())
    path = sample.write(zipped({"monday.csv": "time,OP,PV\n", "a/tuesday.csv": text}), "logs.zip")
    with pytest.raises(InputError, match=r"monday\.csv, a/tuesday\.csv"):
        pyident.read(path)
    sample.assert_same(pyident.read(path / "a" / "tuesday.csv", "OP", "PV"))
    with pytest.raises(InputError, match=r"Did you mean 'monday\.csv'"):
        pyident.read(path / "mondy.csv")
    with pytest.raises(InputError, match="inside an archive"):
        sample.read(zipped({"a.gz": gzip.compress(text.encode())}))


@pytest.mark.parametrize("words", ["Closed Open", "STOPPED Running", "no yes", "Aus Ein"])
def test_two_state_words(sample, words):
    state = (sample.t // 50 % 2).astype(int)
    cells = np.array(words.split(), dtype=object)[state]
    cells[3] = "Bad"
    np.testing.assert_array_equal(sample.read(sample.lines(u=cells)).u, state)


@pytest.mark.parametrize(("flags", "ticks"), [(1, 1e3), (33, 1e6)])
def test_a_codesys_trace(sample, flags, ticks):
    lines = ["[key]; [value]", "Version; 0x03050000", "Name; Trace", f"Flags; {flags}"]
    for index, (name, values) in enumerate({"PLC.OP": sample.u, "PLC.PV": sample.y}.items()):
        lines += [f"{index}.Variable; {name}", f"{index}.Class; 14", f"{index}.Data; "]
        lines += [f"; {t * ticks:.0f}; {value}" for t, value in zip(sample.t, values, strict=True)]
    sample.assert_same(sample.read(lines))


@pytest.mark.parametrize("above", ["time,{}", "{}", "\nTag: {}\nTime (s),Value", "{}\ntime,value"])
def test_a_block_for_each_variable(sample, above):
    lines = sample.lines(above.format("OP"), form="{},{}")
    sample.assert_same(sample.read(lines + sample.lines(above.format("PV"), form="{0},{2}")))


def test_runs_of_one_variable_are_no_trace(sample):
    lines = [
        line
        for n in (1, 2)
        for line in sample.lines(f"Run {n}\ntime,PV", None, n * sample.y, form="{},{}")
    ]
    data = sample.read(lines, None)
    assert (data.outputs, data.breaks, len(data)) == (("PV",), (300,), 600)


def test_a_second_table_with_other_names_is_told(sample):
    data = sample.read(sample.lines() + sample.lines("time,PV,OP", sample.t + 600))
    assert "time, PV, OP" in sample.note(data, "second-table")


def scope(time, **signals):
    fields = np.zeros((1, len(signals)), dtype=[(key, "O") for key in ("values", "label")])
    fields[0] = [(values[:, None], label.strip("_")) for label, values in signals.items()]
    return {"time": time[:, None], "signals": fields}


def test_simulinks_structure_with_time(sample):
    path, steps = sample.folder / "a.mat", [0, 20, 150]
    savemat(path, {"ScopeData": scope(sample.t, OP=sample.u, PV=sample.y)})
    sample.assert_same(pyident.read(path, "OP", "PV"))
    sample.assert_same(pyident.read(path, 1, 2))
    savemat(
        path, {"u": scope(sample.t[steps], _=sample.u[steps]), "y": scope(sample.t, _=sample.y)}
    )
    sample.assert_same(pyident.read(path, "u", "y"))


def test_a_matlab_7_3_file(sample):
    def put(group, name, values, kind="double"):
        node = group.create_dataset(name, data=np.atleast_2d(values))
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node.ref

    with h5py.File(path := sample.folder / "a.mat", "w", userblock_size=512) as file:
        put(file, "m", [sample.u, sample.y])
        put(file, "table", np.arange(6), "table")
        file["table"].attrs["MATLAB_object_decode"] = 3
        file["elsewhere"] = h5py.ExternalLink("b.mat", "/m")
        put(file.create_group("s"), "time", sample.t)
        signals, store = file.create_group("s/signals"), file.create_group("#refs#")
        signals.attrs["MATLAB_class"] = np.bytes_("struct")
        refs = {
            "values": [put(store, "a", sample.u), put(store, "b", sample.y)],
            "label": [put(store, n, np.uint16([*n.encode()]), "char") for n in ("OP", "PV")],
        }
        for name, own in refs.items():
            signals.create_dataset(name, data=[own], dtype=h5py.ref_dtype)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert pyident.read(path).outputs == ("m[0]", "m[1]", "OP", "PV")
    sample.assert_same(pyident.read(path, "m[0]", "PV"))


def test_a_parquet_file(sample):
    index = pd.date_range("2025-03-18", periods=300, freq="2s", tz="Europe/Berlin")
    pd.DataFrame({"OP": sample.u, "PV": sample.y}, index).to_parquet(path := sample.folder / "a")
    sample.assert_same(pyident.read(path, "OP", "PV"))
    with pytest.raises(InputError, match="cut off or damaged"):
        sample.read(path.read_bytes()[:-20])


@pytest.mark.parametrize("epoch", [CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904])
def test_excels_times_past_midnight(sample, epoch):
    book = openpyxl.Workbook()
    book.epoch = epoch
    book.active.append(["Time", "OP", "PV"])
    for t, u, y in zip(sample.t, sample.u, sample.y, strict=True):
        book.active.append([1 + (t - 300) / 86400, u, y])
        book.active.cell(book.active.max_row, 1).number_format = "hh:mm:ss"
    book.save(path := sample.folder / "a.xlsx")
    sample.assert_same(pyident.read(path, "OP", "PV"))
    sample.assert_same(sample.read(zipped({"a.xlsx": path.read_bytes()})))


def test_positions_count_the_tags_of_a_long_table(sample):
    lines = sample.lines("time,Tag,Value", form="{},OP,{}") + sample.lines("", form="{0},PV,{2}")
    sample.assert_same(sample.read(lines, 1, "2"))


@pytest.mark.parametrize("header", ["Oven test\ntime,PV", "Oven test"])
def test_a_remark_among_the_rows_starts_no_variable(sample, header):
    lines = sample.lines(header, form="{0},{2}")
    data = sample.read([*lines[:100], "Logging resumed", *lines[100:]], None, 1)
    np.testing.assert_array_equal(data.y, sample.y)


def test_a_two_state_column_beside_a_long_table(sample):
    lines = sample.lines("time,Tag,Result,Edited", form="{},OP,{},No")
    sample.assert_same(sample.read(lines + sample.lines("", form="{0},PV,{2},Yes")))
