"""Exogenous columns, and what holds between the values of a signal or an input."""

import numpy as np
import pytest
from logs.small_logs import saver

from gym_taskexp import InputError, read_logs

save = pytest.fixture(scope="module")(saver)
pytestmark = pytest.mark.filterwarnings("error")
ROWS = np.arange(25.0)


def test_a_signal_has_a_value_at_each_reading_under_its_own_name(save):
    path = save(Ta=[5, 6, 7], sun=[1, 2, ""])
    (run,) = read_logs(path, "x", "u", exogenous={"outside": "Ta", "sun": 3})
    assert {name: list(values) for name, values in run.exogenous.items()} == {
        "outside": [5, 6, 7],
        "sun": [1, 2, 2],
    }
    assert (run.inputs.tolist(), run.last_input.tolist()) == ([[0], [10]], [20])
    assert read_logs(save(u=[1, 2, ""]), "x", "u")[0].last_input is None


@pytest.mark.parametrize(
    ("interpolate", "expected"), [((), ROWS // 6 * 6), ("d", ROWS)], ids=["held", "interpolated"]
)
def test_a_slow_signal_is_filled_as_it_is_taken_to_vary(save, interpolate, expected):
    path = save(t=ROWS, d=np.where(ROWS % 6, np.nan, ROWS))
    with pytest.warns(match="over 20 row.*line 3"):
        (run,) = read_logs(path, "x", "u", time="t", exogenous="d", interpolate=interpolate)
    np.testing.assert_allclose(run.exogenous["d"], expected)


def test_a_long_hole_in_a_signal_is_not_invented_unless_that_is_asked_for(save):
    path = save(t=ROWS, d=np.where((ROWS > 9) & (ROWS < 18), np.nan, ROWS))
    options = {"time": "t", "exogenous": "d", "interpolate": "d"}
    with pytest.warns(match="dropped 7 row.*line 12, column 'd': a missing value"):
        assert [len(run) for run in read_logs(path, "x", "u", **options)] == [10, 6]
    with pytest.warns(match="interpolated an input over 8 row"):
        (run,) = read_logs(path, "x", "u", max_gap=9, **options)
    np.testing.assert_allclose(run.exogenous["d"], ROWS)


def test_lost_rows_follow_interpolate(save):
    kept = np.delete(ROWS, [7, 8])
    path = save(t=kept, u=kept, d=kept)
    with pytest.warns(match="filled 2 lost row"):
        (run,) = read_logs(
            path, "x", "u", time="t", exogenous="d", interpolate="d", keep_missing=True
        )
    np.testing.assert_allclose(run.exogenous["d"], ROWS)
    assert run.inputs[6:10, 0].tolist() == [6, 6, 6, 9]


def test_resampling_follows_interpolate(save):
    path = save(t=ROWS, u=ROWS, d=ROWS)
    grid = np.arange(0, 25, 4)
    (run,) = read_logs(path, "x", "u", time="t", exogenous="d", interpolate="u", sample_time=4)
    np.testing.assert_allclose([*run.inputs[:, 0], *run.last_input], grid)
    np.testing.assert_allclose(run.exogenous["d"][:-1], grid[:-1] + 1.5)


def test_an_input_that_acted_until_its_stamp_moves_up_within_its_episode(save):
    path = save(u=[0, 1, 2, 7, 8, 9], run=[1, 1, 1, 2, 2, 2])
    runs = read_logs(path, "x", "u", until="u", episode="run")
    assert [run.inputs[:, 0].tolist() for run in runs] == [[1, 2], [8, 9]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exogenous": "wind"}, r"log.csv: unknown column 'wind'.*--exogenous NAME=COLUMN"),
        ({"exogenous": [2]}, r"exogenous is \[2\]: give the columns' names, or \{name: column\}"),
        ({"exogenous": "u"}, "column 'u' is given twice"),
        ({"interpolate": "d"}, "in interpolate 'd': choose from u"),
        ({"interpolate": "u", "until": "u"}, "u is in both"),
        ({"max_gap": 0}, "max_gap is 0"),
        ({"time_unit": 60}, "time_unit converts the column of times"),
        ({"keep_times": True, "sample_time": 2}, "give only one"),
    ],
)
def test_wrong_options_get_one_line(save, options, message):
    with pytest.raises(InputError, match=message):
        read_logs(save(d=[1, 2, 3]), "x", "u", **options)


def test_a_folder_that_lacks_a_signal_says_so(tmp_path):
    for name in ("a.csv", "b.csv"):
        (tmp_path / name).write_text("x,u\n1,2\n3,4\n")
    with pytest.raises(InputError, match=r"unknown column 'd': choose from x, u\. Log this"):
        read_logs(tmp_path, "x", "u", exogenous="d")


def test_a_signal_is_one_column_of_an_array(tmp_path):
    np.savez(tmp_path / "log.npz", x=ROWS, d=np.column_stack([ROWS, -ROWS]))
    with pytest.raises(InputError, match="names several columns"):
        read_logs(tmp_path / "log.npz", "x", exogenous="d")
    (run,) = read_logs(tmp_path / "log.npz", "x", exogenous={"d": "d:1"})
    assert run.exogenous["d"].tolist() == (-ROWS).tolist()
