"""Signals at their own rates and moments. Each reads the time, so the right value is known."""

import numpy as np
import pytest
from logs.small_logs import saver

from gym_taskexp.logs import read_logs

save = pytest.fixture(scope="module")(saver)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BEATS = np.arange(40.0)


def events(save, **moments):
    times = np.unique(np.concatenate(list(moments.values())))
    return save(t=times, **{n: [t if t in at else "" for t in times] for n, at in moments.items()})


def test_rows_that_follow_each_other_closely_are_one_sample(save):
    with pytest.warns(match="moved the readings of 40 row.*line 3"):
        (run,) = read_logs(events(save, x=BEATS, u=BEATS + 0.01), "x", "u", time="t")
    assert (run.states[:, 0].tolist(), run.sample_time) == (BEATS.tolist(), 1)
    assert run.inputs[:, 0].tolist() == (BEATS[:-1] + 0.01).tolist()
    assert run.lines.tolist() == list(range(2, 82, 2))


def test_between_beats_a_state_is_interpolated_and_an_input_is_held(save):
    path = events(save, x=BEATS, v=BEATS - 0.5, u=BEATS - 0.25)
    (run,) = read_logs(path, ["x", "v"], "u", time="t")
    np.testing.assert_allclose(run.states, np.column_stack([BEATS, BEATS])[:-1])
    np.testing.assert_allclose(run.inputs[:, 0], BEATS[:-2])


@pytest.mark.parametrize("late", ["v", "u"])
def test_a_lost_reading_between_beats_is_not_invented(save, late):
    moments = {"x": BEATS, "v": BEATS, "u": BEATS, late: np.delete(BEATS, 20) - 0.25}
    first, second = read_logs(events(save, **moments), ["x", "v"], "u", time="t")
    assert (first.states[-1, 0], second.states[0, 0]) == (18, 21)


def test_the_rows_of_a_sensor_that_is_not_asked_for_split_nothing(save):
    (run,) = read_logs(events(save, x=BEATS, u=BEATS, v=BEATS[::5] + 0.3), "x", "u", time="t")
    assert (run.states[:, 0].tolist(), run.sample_time) == (BEATS.tolist(), 1)


@pytest.mark.parametrize("lag", [0, 0.3])
def test_slow_signals_split_nothing_if_missing_readings_are_kept(save, lag):
    path = events(save, x=BEATS, v=BEATS[::5] + lag, u=BEATS[::4])
    with pytest.warns(match="held an input over 30 row"):
        (run,) = read_logs(path, ["x", "v"], "u", time="t", keep_missing=True)
    np.testing.assert_array_equal(run.states.T, [BEATS, np.where(BEATS % 5, np.nan, BEATS + lag)])
    assert (run.inputs[:, 0].tolist(), run.sample_time) == ((BEATS[:-1] // 4 * 4).tolist(), 1)
