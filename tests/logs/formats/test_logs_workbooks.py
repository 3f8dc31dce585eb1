"""Real .xls, .xlsb and .ods files. `workbooks/README.md` shows what they hold."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from gym_taskexp.logs import read_logs

WORKBOOKS = Path(__file__).parent / "workbooks"
pytestmark = [
    pytest.mark.filterwarnings("error"),
    pytest.mark.parametrize("name", ["log.xls", "log.xlsb", "log.ods"]),
]


@pytest.mark.parametrize("time", ["time", "clock", "elapsed"])
def test_numbers_switches_errors_and_each_kind_of_time_are_read(name, time):
    (run,) = read_logs(WORKBOOKS / name, ["x", "T °C"], "u", time=time, keep_missing=True)
    np.testing.assert_array_equal(run.states.T, [[0.1, 1.234, -3e-9, 1250.5], [0, np.nan, 2, 3]])
    assert run.inputs.tolist() == [[1], [0], [1]]
    assert run.sample_time == 1
    assert run.lines.tolist() == [4, 5, 6, 7]
    assert run.source == f"{WORKBOOKS / name}:data"


def test_a_workbook_is_found_in_a_folder(tmp_path, name):
    shutil.copy(WORKBOOKS / name, tmp_path)
    (run,) = read_logs(tmp_path, "x", "u")
    assert run.states[:, 0].tolist() == [0.1, 1.234, -3e-9, 1250.5]


def test_a_sheet_is_chosen_by_name_and_its_columns_count_from_a(name):
    (run,) = read_logs(f"{WORKBOOKS / name}:data", 4, 5)
    assert run.states[:, 0].tolist() == [0.1, 1.234, -3e-9, 1250.5]
    assert run.inputs.tolist() == [[1], [0], [1]]
