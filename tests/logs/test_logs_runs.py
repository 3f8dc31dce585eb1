"""Episodes, missing values, gaps and sample times."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from logs.small_logs import saver

from gym_taskexp.checks import InputError
from gym_taskexp.logs import read_logs, read_with_usual_columns

save = pytest.fixture(scope="module")(saver)


def states_of(trajectories):
    return [trajectory.states[:, 0].tolist() for trajectory in trajectories]


def test_episodes_are_separate_runs_whose_last_inputs_may_be_missing(save):
    path = save(run=["b", "b", "b", 1, 1.0], u=[1, 2, "", 3, ""])
    runs = read_logs(path, "x", "u", episode="run")
    assert states_of(runs) == [[0, 1, 2], [3, 4]]
    assert [run.source for run in runs] == [f"{path}, episode b", f"{path}, episode 1"]
    assert runs[0].sample_time is None


def test_interleaved_episodes_need_times(save):
    path = save(run=[0, 1, 0, 1], t=[0, 0, 1, 1])
    with pytest.raises(InputError, match="line 4, column 'run': episode '0' comes back"):
        read_logs(path, "x", "u", episode="run")
    assert states_of(read_logs(path, "x", "u", episode="run", time="t")) == [[0, 2], [1, 3]]


def test_a_row_without_an_episode_is_refused(save):
    with pytest.raises(InputError, match="line 3, column 'run': '' names no episode"):
        read_logs(save(run=[1, "", 1]), "x", "u", episode="run")


@pytest.mark.parametrize("missing", ["", "NaN", "NA", "#N/A", "null"])
def test_a_missing_state_splits_the_run_with_one_warning(save, missing):
    path = save(x=[0, 1, missing, 3, 4, missing])
    with pytest.warns(match=r"dropped 2 row.* split 1 run.*line 4, column 'x'") as caught:
        pieces = read_logs(path, "x", "u")
    assert len(caught) == 1
    assert states_of(pieces) == [[0, 1], [3, 4]]
    assert pieces[0].source == pieces[1].source == str(path)


def test_a_missing_input_costs_only_its_own_step(save):
    with pytest.warns(match="dropped 0 row.*line 3, column 'u'"):
        assert states_of(read_logs(save(u=[1, "", 1, 1]), "x", "u")) == [[0, 1], [2, 3]]


def test_a_gap_in_time_splits_the_run_but_jitter_does_not(save):
    with pytest.warns(match="line 5, column 't': a step of 2"):
        pieces = read_logs(save(t=[0, 1.1, 2, 4, 4.9, 6]), "x", "u", time="t")
    assert states_of(pieces) == [[0, 1, 2], [3, 4, 5]]
    assert [piece.sample_time for piece in pieces] == [1, 1]


@pytest.mark.parametrize(
    "times",
    [
        ["2024-01-31T23:59:59.5", "2024-02-01T00:00:00", "2024-02-01 00:00:00.500"],
        ["2024-03-31T01:59:59.5+01:00", "2024-03-31T03:00:00+02:00", "2024-03-31T01:00:00.5Z"],
        ["9:59:59.5", "10:00:00", "10:00:00.5"],
    ],
)
def test_date_times_are_seconds(save, times):
    (run,) = read_logs(save(t=times), "x", "u", time="t")
    assert (len(run), run.sample_time) == (2, 0.5)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([0, 1, 0, 1], "line 4, column 't': time goes back from 1 to 0.*--episode"),
        ([0, 1, "", 0], "line 5, column 't': time goes back"),
        ([0, 1, 1, 2], "line 4, column 't': time stays at 1"),
        (["31/02/2024 10:00", "31/02/2024 10:01"], "line 2, column 't': .* is not a time"),
        (["01/02/2024", "01/03/2024", "01/04/2024"], "day or its month first"),
        (["10:00", "10:01"], "h:mm or mm:ss"),
        ([-1.7e308, 1.7e308], "line 2, column 't': .* too large"),
        (["2024-01-01T00:00:00", "2024-01-01T00:00:01Z"], "use one form"),
        (["2024-01-01T00:00:00", 1], "use one form"),
    ],
)
def test_wrong_times_are_refused(save, times, message):
    with pytest.raises(InputError, match=message):
        read_logs(save(t=times), "x", "u", time="t")


def test_different_sample_times_are_refused_or_resampled(save):
    paths = [save("fast.csv", t=[0, 1, 2, 3, 4, 5]), save("slow.csv", t=[0, 2, 4])]
    with pytest.raises(InputError, match=r"1 in .*fast.csv; 2 in .*slow.csv.*--sample-time"):
        read_logs(paths, "x", "u", time="t")
    with pytest.raises(InputError, match=r"slow.csv is sampled every 2, so resampling to 1 would"):
        read_logs(paths, "x", "u", time="t", sample_time=1)
    fast, slow = read_logs(paths, "x", "u", time="t", sample_time=2)
    assert states_of([fast, slow]) == [[0, 2, 4], [0, 1, 2]]
    assert fast.inputs.tolist() == [[5], [25]]
    assert fast.sample_time == slow.sample_time == 2


@pytest.mark.parametrize("later_step", [1.3, 2])
def test_a_rate_that_changes_within_a_run_is_kept_refused_or_resampled(save, later_step):
    times = np.cumsum([0] + [1] * 50 + [later_step] * 50)
    path = save(t=times, x=times)
    with pytest.raises(InputError, match=f"varies from 1 to {later_step}"):
        read_logs(path, "x", "u", time="t", keep_times=False)
    np.testing.assert_allclose(read_logs(path, "x", "u", time="t")[0].times, times)
    (run,) = read_logs(path, "x", "u", time="t", sample_time=2)
    np.testing.assert_allclose(np.diff(run.states[:, 0]), 2)


def test_resampling_between_samples_interpolates_states_and_weighs_inputs(save):
    (run,) = read_logs(save(t=[7, 8, 9, 10]), "x", "u", time="t", sample_time=1.5)
    assert states_of([run]) == [[0, 1.5, 3]]
    np.testing.assert_allclose(run.inputs[:, 0], [5 / 1.5, 25 / 1.5])


def test_resampling_keeps_a_constant_input_exact(save):
    path = save(t=np.arange(50) * 0.1, u=[0.7] * 50)
    assert set(read_logs(path, "x", "u", time="t", sample_time=0.3)[0].inputs.flat) == {0.7}


def test_resampling_does_not_bridge_a_gap(save):
    path = save(t=[0, 1, 2, 4, 5, 6, 9, 10])
    with pytest.warns(match="dropped 2 row.* split 1 run"):
        pieces = read_logs(path, "x", "u", time="t", sample_time=2)
    assert states_of(pieces) == [[0, 2], [3, 5]]


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    faults=st.dictionaries(st.integers(2, 29), st.sampled_from(["x", "u", "t", "gap"]), max_size=5),
    second_run=st.integers(2, 15),
)
def test_the_transitions_are_exactly_those_that_nothing_breaks(save, faults, second_run):
    rows = range(30)
    # Gaps are kept to the longer run, where they cannot outnumber the regular steps.
    gaps = {row for row, fault in faults.items() if fault == "gap" and row > second_run}
    times = np.cumsum([3 if row in gaps else 1 for row in rows])
    columns = {
        name: ["nan" if faults.get(row) == name else values[row] for row in rows]
        for name, values in {"x": rows, "u": rows, "t": times}.items()
    }
    path = save(**columns, run=[row >= second_run for row in rows])
    with warnings.catch_warnings(action="ignore"):
        pieces = read_logs(path, "x", "u", time="t", episode="run")
    found = [
        step
        for piece in pieces
        for step in np.hstack([piece.states[:-1], piece.inputs, piece.states[1:]]).tolist()
    ]
    assert found == [
        [row, row, row + 1]
        for row in rows[:-1]
        if faults.get(row) in (None, "gap")
        and faults.get(row + 1) not in ("x", "t")
        and row + 1 not in {*gaps, second_run}
    ]


def test_each_row_knows_its_line(save):
    with pytest.warns(match="dropped 1 row"):
        pieces = read_logs(save(x=[0, 1, "", 3, 4, 5]), "x", "u")
    assert [piece.lines.tolist() for piece in pieces] == [[2, 3], [5, 6, 7]]
    (run,) = read_logs(save(t=range(8)), "x", "u", time="t", sample_time=2.3)
    assert run.lines.tolist() == [2, 4, 7, 9]


def test_the_usual_columns_are_used_unasked(save):
    runs = read_with_usual_columns(save(**{"Time (s)": [0, 2, 0, 2], "Run": "aabb"}), "x", "u")
    assert states_of(runs) == [[0, 1], [2, 3]]
    assert runs[0].sample_time == 2
    assert read_with_usual_columns(save(T=[5, 3, 4]), "T", "u")[0].sample_time is None


@pytest.mark.filterwarnings("error")
def test_missing_readings_can_be_kept(save):
    path = save(t=range(5), y=[5, "", 7, "", 9])
    (run,) = read_logs(path, ["x", "y"], "u", time="t", keep_missing=True)
    np.testing.assert_array_equal(run.states.T, [range(5), [5, np.nan, 7, np.nan, 9]])
    path = save(t=range(9), y=[0, "", "", "", 4, "", "", "", 8])
    (run,) = read_logs(path, ["x", "y"], "u", time="t", sample_time=2, keep_missing=True)
    np.testing.assert_array_equal(run.states.T, [[0, 2, 4, 6, 8], [0, np.nan, 4, np.nan, 8]])


def test_a_short_gap_is_filled_but_a_long_one_or_a_missing_input_splits(save):
    path = save(t=[0, 1, 4, 5, 20, 21, 22, 23], u=[1, 2, 3, 4, 5, "", 7, 8])
    with pytest.warns(match="split 1 run.*line 6.*filled 2 lost row") as caught:
        first, *rest = read_logs(path, "x", "u", time="t", keep_missing=True)
    assert len(caught) == 1
    np.testing.assert_array_equal(first.states[:, 0], [0, 1, np.nan, np.nan, 2, 3])
    assert first.inputs[:, 0].tolist() == [1, 2, 2, 2, 3]
    assert states_of(rest) == [[4, 5], [6, 7]]


@pytest.mark.filterwarnings("error")
def test_a_list_of_notes_takes_the_place_of_the_warning(save):
    path, notes = save(t=[0, 1, 1, 2, 3, 4, 5], x=[0, 1, 1, 2, "", 4, 5], u=[1] * 7), []
    for _ in range(2):
        read_with_usual_columns(path, "x", "u", time="", notes=notes)
    assert notes == [
        "dropped 1 row(s) and split 1 run(s) of the logs, first at "
        f"{path}, line 6, column 'x': a missing value",
        f"merged 1 repeated row(s) into the first of the same time ({path}, line 4)",
    ]
