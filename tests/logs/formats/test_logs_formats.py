"""Workbooks, Parquet, MATLAB files, compressed text and frames."""

import bz2
import gzip
import lzma
import subprocess
import sys
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from scipy.io import savemat

from gym_taskexp.checks import InputError
from gym_taskexp.logs import read_logs, read_with_usual_columns
from gym_taskexp.logs.formats import file_types

TIMES = [datetime(2024, 3, 25, 23, 59, 59, 500_000) + k * timedelta(seconds=0.5) for k in range(3)]
COLUMNS = {"time": TIMES, "x": [0.1, 1.234, -3e-9], "u": [True, False, True]}
ROWS = [list(COLUMNS), *zip(*COLUMNS.values(), strict=True)]
pytestmark = pytest.mark.filterwarnings("error")


def assert_reads(source, lines):
    (run,) = read_with_usual_columns(source, "x", "u")
    assert run.states[:, 0].tolist() == COLUMNS["x"]
    assert (run.inputs[:, 0].tolist(), run.sample_time) == ([1, 0], 0.5)
    assert run.lines.tolist() == lines


def save_book(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_is_read_from_the_sheet_that_has_the_columns(tmp_path):
    rows = [[], ["Rig 3\nsecond try"], *([None, *row] for row in ROWS), [None, "Sum", "=SUM(C:C)"]]
    path = save_book(tmp_path / "log.xlsx", notes=[["gain", 2]], empty=[], data=rows)
    with pytest.warns(match=r"totals \(.*log.xlsx:data, line 7"):
        assert_reads(path, [4, 5, 6])


def test_each_sheet_is_a_log_and_one_can_be_chosen(tmp_path):
    path = save_book(tmp_path / "log.xlsx", a=ROWS, b=ROWS)
    with pytest.warns(match="2 sheets.*FILE:SHEET"):
        assert [run.source for run in read_logs(path, "x", "u")] == [f"{path}:a", f"{path}:b"]
    assert_reads(f"{path}:b", [2, 3, 4])
    with pytest.raises(InputError, match="unknown sheet 'c'"):
        read_logs(f"{path}:c", "x", "u")


def test_numbers_typed_as_text_may_have_another_mark_than_stored_ones(tmp_path):
    path = save_book(tmp_path / "log.xlsx", a=[["x", "u"], [-1.234, 0], ["2,500", 0], [3e-9, 0]])
    (run,) = read_logs(path, "x", "u", decimal=",")
    assert run.states[:, 0].tolist() == [-1.234, 2.5, 3e-9]


def test_parquet_in_a_folder_is_read_unless_plain_logs_are_there(tmp_path):
    pl.DataFrame(COLUMNS | {"tags": [[1], [], [2, 3]]}).write_parquet(tmp_path / "log[1].parquet")
    assert_reads(tmp_path, [0, 1, 2])
    pl.DataFrame(COLUMNS).write_csv(tmp_path / "log.csv")
    with pytest.warns(match="left out 1 file"):
        assert_reads(tmp_path, [2, 3, 4])


@pytest.mark.parametrize("in_struct", [False, True])
def test_matlab_variables_and_fields_are_columns(tmp_path, in_struct):
    signals = COLUMNS | {"time": [0, 0.5, 1]}
    content = {"log": signals, "note": "a", "gain": 2} if in_struct else signals
    savemat(tmp_path / "log.mat", content, do_compression=in_struct)
    assert_reads(tmp_path / "log.mat", [0, 1, 2])


@pytest.mark.parametrize("codec", [gzip, bz2, lzma])
def test_compressed_text_is_read_up_to_the_limit(tmp_path, codec, monkeypatch):
    path, text = tmp_path / "log.csv.z", pl.DataFrame(COLUMNS).write_csv().encode()
    path.write_bytes(codec.compress(text + b"\n" * 9999))
    assert_reads(path, [2, 3, 4])
    monkeypatch.setattr(file_types, "MAX_BYTES", 5000)
    with pytest.raises(InputError, match="past the limit"):
        read_logs(path, "x", "u")
    path.write_bytes(codec.compress(text)[:-9])
    with pytest.raises(InputError, match="damaged"):
        read_logs(path, "x", "u")


@pytest.mark.parametrize(
    "frame",
    [
        pl.DataFrame(COLUMNS),
        pl.DataFrame(COLUMNS).cast(pl.String),
        pl.DataFrame(COLUMNS).with_columns(pl.col("u").cast(pl.Int128), other=pl.struct("x", "u")),
        pl.DataFrame(COLUMNS).rename({"time": "__index_level_0__"}),
        pl.DataFrame(COLUMNS).with_columns(pl.col("time").dt.time(), date=pl.col("time").dt.date()),
        pd.DataFrame(COLUMNS),
        pd.DataFrame(COLUMNS | {"u": [True, False, None]}).convert_dtypes(),
        pd.DataFrame(COLUMNS)
        .set_index("time")
        .rename_axis(None)
        .tz_localize("UTC")
        .rename_axis("t"),
        pd.DataFrame(COLUMNS).set_index("time").rename_axis(None),
    ],
)
def test_a_frame_is_a_log(frame):
    assert_reads(frame, [0, 1, 2])


def test_a_wrong_frame_is_refused_with_its_place():
    good, bad = pd.DataFrame(COLUMNS), pd.DataFrame(COLUMNS | {"x": [1, "err", 3]})
    with pytest.raises(InputError, match="frame 1, row 1, column 'x': 'err' is not a number"):
        read_logs([good, bad], "x", "u")
    with pytest.raises(InputError, match="given twice"):
        read_logs([good, good], "x", "u")


def test_a_small_file_that_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "corners.xlsx")
    pl.DataFrame({"x": np.zeros(200_000)}).write_parquet(tmp_path / "zeros.parquet")
    labels = pl.Series(["a" * 5000] * 500, dtype=pl.Categorical)
    pl.DataFrame({"x": labels}).write_parquet(tmp_path / "labels.parquet", statistics=False)
    savemat(tmp_path / "zeros.mat", {"log": {"x": np.zeros(200_000)}}, do_compression=True)
    monkeypatch.setattr(file_types, "MAX_BYTES", 1_000_000)
    for path in tmp_path.iterdir():
        assert path.stat().st_size < 20_000
        with pytest.raises(InputError, match="past the limit of 1 MB a file, unpacked"):
            read_logs(path, "x", "u")


@pytest.mark.parametrize(
    ("start", "message"),
    [(b"PAR1\x15", "Parquet"), (b"MATLAB 5.0 MAT-file", "MATLAB"), (b"MATLAB 7.3", "-v7")],
)
def test_a_binary_file_that_cannot_be_read_is_refused(tmp_path, start, message):
    (tmp_path / "log").write_bytes(start + bytes(range(256)))
    with pytest.raises(InputError, match=message):
        read_logs(tmp_path / "log", "x", "u")


def test_importing_the_reader_loads_no_table_library():
    libraries = "{'polars', 'pandas', 'pyarrow', 'python_calamine'}"
    code = f"import sys, agents.cli.main, gym_taskexp.logs; print({libraries} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_bzip2_is_read_at_any_level(tmp_path):
    path = tmp_path / "log.csv.bz2"
    path.write_bytes(bz2.compress(pl.DataFrame(COLUMNS).write_csv().encode(), compresslevel=1))
    assert_reads(path, [2, 3, 4])
