"""NumPy files, folders, and the logs of real rigs."""

from pathlib import Path

import numpy as np
import pytest

from gym_taskexp.checks import InputError
from gym_taskexp.logs import read_logs
from gym_taskexp.logs.formats import file_types

DATA = Path(__file__).parents[3] / "shared" / "data"
TABLE = np.array([[0.0, 1, 2, 3], [0.5, 4, 5, 6], [1.0, 7, 8, 9]])

real_data = pytest.mark.skipif(not DATA.is_dir(), reason="the measured logs are absent")
pytestmark = pytest.mark.filterwarnings("error")


def assert_is_table(trajectories):
    (trajectory,) = trajectories
    assert trajectory.states.tolist() == [[1, 2], [4, 5], [7, 8]]
    assert trajectory.inputs.tolist() == [[3], [6]]
    assert trajectory.sample_time == 0.5


def test_a_plain_array_is_read_by_number(tmp_path):
    np.save(tmp_path / "log.npy", TABLE)
    assert_is_table(read_logs(tmp_path / "log.npy", [1, 2], 3, time=0))


def test_a_structured_array_is_read_by_field(tmp_path):
    log = np.zeros(3, [("t", "M8[ms]"), ("x", "f4", 2), ("u", "i2"), ("run", "U4")])
    log["t"], log["x"], log["u"], log["run"] = [0, 500, 1000], TABLE[:, 1:3], TABLE[:, 3], "a"
    np.save(tmp_path / "log.npy", log)
    assert_is_table(read_logs(tmp_path / "log.npy", "X", "u", time="t", episode="run"))


@pytest.mark.parametrize("states", ["x", ["x:0", "x:1"]])
def test_an_archive_is_read_by_array(tmp_path, states):
    path = tmp_path / "log.npz"
    np.savez(path, t=TABLE[:, 0], x=TABLE[:, 1:3], u=TABLE[:-1, 3:], gain=2, settings={"a": 1})
    assert_is_table(read_logs(path, states, "u", time="t"))


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (np.array([1, 2, None]), "pickled"),
        (np.array([1j, 2, 3]), "complex128"),
        (np.array([1, np.inf, 3]), "row 1, column 'x': inf is not finite"),
        (np.zeros((3, 2, 2)), r"shape \(3, 2, 2\)"),
        (np.zeros((2, 500)), "one row a sample"),
        (np.zeros(5), "column 'u' has 3 rows, but .*column 'x' has 5"),
    ],
)
def test_wrong_arrays_are_refused(tmp_path, x, message):
    np.savez(tmp_path / "log.npz", x=x, u=np.zeros(3))
    with pytest.raises(InputError, match=message):
        read_logs(tmp_path / "log.npz", "x", "u")


@pytest.mark.parametrize(("kept", "message"), [(slice(-9), "damaged"), (slice(1, 99), "not a Num")])
def test_a_damaged_array_file_is_refused(tmp_path, kept, message):
    path = tmp_path / "log.npy"
    np.save(path, TABLE)
    path.write_bytes(path.read_bytes()[kept])
    with pytest.raises(InputError, match=message):
        read_logs(path, 0, 1)


def test_the_size_limit_counts_an_archive_unpacked(tmp_path, monkeypatch):
    np.savez_compressed(tmp_path / "log.npz", x=np.zeros(10_000), u=np.zeros(10_000))
    monkeypatch.setattr(file_types, "MAX_BYTES", 10_000)
    with pytest.raises(InputError, match="past the limit"):
        read_logs(tmp_path / "log.npz", "x", "u")


@pytest.fixture
def run_folder(tmp_path):
    folder = tmp_path / "run"
    folder.mkdir()
    (folder / "input.csv").write_text("u\n3\n6\n")
    (folder / "state.csv").write_text("x,v\n1,2\n4,5\n7,8\n")
    (folder / "time.txt").write_text("0\n0.5\n1\n")
    (folder / "README.txt").write_text("A run.")
    return folder


@pytest.mark.parametrize(
    ("states", "inputs", "time"),
    [(["state.csv:0", "state.csv:v"], "input.csv:0", "time.txt:0"), (["x", "v"], "u", 3)],
)
def test_a_folder_is_one_run_of_files_side_by_side(run_folder, states, inputs, time):
    assert_is_table(read_logs(run_folder, states, inputs, time=time))
    assert_is_table(read_logs(run_folder.parent, states, inputs, time=time))


def test_wrong_columns_of_a_folder_are_refused(run_folder):
    with pytest.raises(InputError, match=r"did you mean 'input\.csv'"):
        read_logs(run_folder, "x", "inputs.csv:0")
    with pytest.raises(InputError, match="has 3 rows, but"):
        read_logs(run_folder, "u", "x")
    (run_folder / "wanted.csv").write_text("x\n1\n2\n3\n")
    with pytest.raises(InputError, match=r"name the file too, as in 'state\.csv:x'"):
        read_logs(run_folder, "x", "u")


def test_an_empty_row_cannot_shift_one_file_against_another(run_folder):
    (run_folder / "state.csv").write_text("x\n1\n\n7\n")
    with pytest.raises(InputError, match=r"state\.csv, line 2, column 'x': an empty row follows"):
        read_logs(run_folder, "x", "u")


@pytest.mark.parametrize(("states", "inputs"), [("x", "u"), (0, 1)])
def test_a_folder_of_whole_logs_is_one_run_a_file(tmp_path, states, inputs):
    for number in (10, 2):
        (tmp_path / f"run_{number}.csv").write_text("x,u\n1,2\n3,4\n")
    runs = read_logs(tmp_path, states, inputs)
    assert [Path(run.source).name for run in runs] == ["run_2.csv", "run_10.csv"]
    (tmp_path / "run_3.csv").write_text("x\n1\n3\n")
    with pytest.raises(InputError, match=r"run_3\.csv"):
        read_logs(tmp_path, states, inputs)


def test_wrong_paths_are_refused(run_folder):
    (run_folder / "empty").mkdir()
    for paths, message in [
        ([], "paths is"),
        (run_folder / "absent.csv", r"cannot read .*absent\.csv"),
        (run_folder / "empty", "holds no logs"),
        ([run_folder, run_folder / ".." / "run"], "given twice"),
    ]:
        with pytest.raises(InputError, match=message):
            read_logs(paths, "x", "u")


@real_data
@pytest.mark.parametrize("time", [None, "Time"])
def test_the_heater_board_gives_four_runs_of_900(time):
    runs = read_logs(DATA / "tclab", ["T1", "T2"], ["Q1", "Q2"], time=time)
    assert [len(run) for run in runs] == [900] * 4
    assert runs[0].sample_time == (time and pytest.approx(1, rel=1e-4))


@real_data
def test_the_race_car_gives_41_runs_of_120():
    states = [f"trajectory.csv:{column}" for column in range(4)]
    runs = read_logs(DATA / "f1tenth", states, ["input.csv:0", "input.csv:1"], time="time.csv:0")
    assert [Path(run.source).name for run in runs] == [f"measurement_{n}" for n in range(1, 42)]
    assert {(len(run), run.sample_time) for run in runs} == {(120, 0.025)}


@real_data
@pytest.mark.parametrize(("step", "lengths"), [(0.02, [999, 999, 194]), (0.04, [499, 499, 97])])
def test_the_pendulum_has_mixed_sample_times(step, lengths):
    columns = {"states": ["position", "velocity"], "inputs": "torque", "time": "time"}
    with pytest.raises(InputError, match=r"0\.00333 in .*0\.005 in .*0\.02 in "):
        read_logs(DATA / "pendulum", **columns)
    assert list(map(len, read_logs(DATA / "pendulum", **columns, sample_time=step))) == lengths
