"""A damaged file of any format is refused in one line that names it."""

import bz2
import gzip
import lzma
import shutil
import struct
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import polars as pl
import pytest
from scipy.io import savemat

from gym_taskexp.checks import InputError
from gym_taskexp.logs import read_logs

WORKBOOKS = Path(__file__).parent / "workbooks"
COLUMNS = {"x": np.arange(1000) + 0.25, "u": np.arange(1000) + 0.5}
CODECS = {".gz": gzip, ".bz2": bz2, ".xz": lzma}
SUFFIXES = [".xlsx", ".xlsb", ".xls", ".ods", ".parquet", ".mat", ".npy", ".npz", *CODECS]
pytestmark = pytest.mark.filterwarnings("error")


def save(folder, suffix):
    path = folder / f"log{suffix}"
    frame = pl.DataFrame(COLUMNS)
    if suffix in CODECS:
        path.write_bytes(CODECS[suffix].compress(frame.write_csv().encode()))
    elif suffix == ".xlsx":
        book = openpyxl.Workbook()
        for row in [frame.columns, *frame.rows()]:
            book.active.append(row)
        book.save(path)
    elif suffix == ".parquet":
        frame.write_parquet(path)
    elif suffix == ".mat":
        savemat(path, COLUMNS)
    elif suffix == ".npy":
        np.save(path, frame.to_numpy(structured=True))
    elif suffix == ".npz":
        np.savez(path, **COLUMNS)
    else:
        shutil.copy(WORKBOOKS / path.name, path)
    return path


def assert_refused(path, message="damaged"):
    with pytest.raises(InputError) as caught:
        read_logs(path, "x", "u")
    assert str(caught.value).startswith(str(path))
    assert message in str(caught.value).removeprefix(str(path))
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_file_that_was_cut_off_is_refused(tmp_path, suffix):
    path = save(tmp_path, suffix)
    content = path.read_bytes()
    path.write_bytes(content[: len(content) // 3])
    assert_refused(path)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_file_whose_start_was_overwritten_is_refused(tmp_path, suffix):
    path = save(tmp_path, suffix)
    path.write_bytes(b"\1\2\3\4" + path.read_bytes()[4:])
    assert_refused(path, "not a NumPy file" if suffix in (".npy", ".npz") else "damaged")


def test_damaged_text_in_an_array_is_refused(tmp_path):
    path = tmp_path / "log.npy"
    np.save(path, np.array([("7", 1), ("8", 2)], [("x", "<U1"), ("u", float)]))
    path.write_bytes(path.read_bytes().replace(b"7\0\0\0", b"7\0\0\x70"))
    assert_refused(path)


@pytest.mark.parametrize(
    ("suffix", "written", "damaged"),
    [
        (".xlsx", b"<v>1.25<", b"<v>9.25<"),
        (".xlsb", struct.pack("<d", 1.234), struct.pack("<d", 9.234)),
        (".ods", b'value="1.234"', b'value="9.234"'),
        (".npz", b"(1000,)", b"(100, )"),
    ],
)
def test_a_changed_number_fails_the_checksum(tmp_path, suffix, written, damaged):
    path = save(tmp_path, suffix)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:  # not compressed, so that a number can be found
        for name, content in parts.items():
            archive.writestr(name, content)
    assert len(read_logs(path, "x", "u")) == 1
    path.write_bytes(path.read_bytes().replace(written, damaged))
    assert_refused(path)
