"""Logs that keep their own stamps: slow rests, jumps, rounding and gaps."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from logs.small_logs import saver

from gym_taskexp import InputError, read_logs

save = pytest.fixture(scope="module")(saver)
pytestmark = pytest.mark.filterwarnings("error")

# Three pulses of 10 s, logged every 0.1 s for 30 s and then every 10 s.
CYCLER = np.concatenate([np.r_[np.arange(300) / 10, 30:300:10] + 300 * k for k in range(3)])
PULSES = 3.0 * (CYCLER % 300 < 10)


def read(path, **options):
    return read_logs(path, "x", "u", time="t", **options)


def read_own(path, **options):
    return read(path, keep_times=True, keep_missing=True, **options)


@pytest.mark.parametrize("keep_times", [None, True])
def test_slow_rests_between_fast_pulses_are_one_run(save, keep_times):
    (run,) = read(save(t=CYCLER, u=PULSES), keep_times=keep_times)
    assert (run.times.tolist(), run.sample_time) == (CYCLER.tolist(), None)
    assert [*run.inputs[:, 0], *run.last_input] == PULSES.tolist()


def test_an_even_grid_says_how_much_of_such_a_log_it_loses(save):
    with pytest.warns(match="90% of the run's time is lost.*--sample-time"):
        read(save(t=CYCLER, u=PULSES), keep_times=False)


@pytest.mark.parametrize("step", [0.1, 2.0, 10.0])
def test_resampling_covers_the_rests_and_keeps_the_charge(save, step):
    path = save(t=CYCLER, x=CYCLER, u=PULSES)
    (run,) = read(path, sample_time=step, keep_missing=True)
    grid = step * np.arange(round(890 / step) + 1)
    has_row_nearby = abs(grid[:, None] - CYCLER).min(axis=1) <= step / 2
    np.testing.assert_allclose(run.states[:, 0], np.where(has_row_nearby, grid, np.nan))
    assert run.inputs.sum() * step == pytest.approx(90)


def test_readings_that_resampling_makes_up_are_reported(save):
    with pytest.warns(match=r"made up \d+ reading.*raise sample_time"):
        assert len(read(save(t=CYCLER, u=PULSES), sample_time=2)[0]) == 445


def test_a_run_that_is_too_near_the_new_step_to_resample_keeps_its_own(save):
    (run,) = read(save(t=1.008 * np.arange(600)), sample_time=1)
    assert (len(run), run.sample_time) == (599, pytest.approx(1.008))


def test_resampling_hides_lost_rows_in_a_longer_step(save):
    (run,) = read(save(t=np.delete(np.arange(101), [13, 14, 55])), sample_time=10)
    assert len(run) == 10


@pytest.mark.parametrize("hold", [1, 2, 10])
@pytest.mark.parametrize("keep_times", [None, True])
def test_both_sides_of_each_jump_are_kept_and_make_no_coarse_clock(save, hold, keep_times):
    levels = np.random.default_rng(0).normal(size=12)
    times = np.concatenate([hold * k + np.arange(hold + 1) for k in range(12)])
    path = save(t=times, u=np.repeat(levels, hold + 1))
    (run,) = read(path, keep_times=keep_times)
    assert run.times.tolist() == times.tolist()
    with pytest.warns(match="left out 11 row.*before a jump"):
        (run,) = read(path, keep_times=False)
    assert (run.sample_time, run.inputs[:, 0].tolist()) == (1, np.repeat(levels, hold).tolist())


@pytest.mark.parametrize(
    ("rate", "digits"), [(60, 2), (60, 3), (3, 1), (7, 2), (5, 0), (610.35, 4), (1 / 1.02, 2)]
)
def test_an_even_clock_that_is_rounded_stays_even(save, rate, digits):
    with warnings.catch_warnings(action="ignore"):
        (run,) = read_own(save(t=np.round(np.arange(600) / rate + 1e-6, digits)))
    assert (len(run), run.times) == (599, None)
    assert run.sample_time == pytest.approx(1 / rate, rel=1e-3)


@pytest.mark.parametrize("steps", [(5, 10), (0.5, 1.5), (2, 2.5), (0.1, 0.1, 2), (1, 0.9, 1.2)])
def test_steps_that_alternate_are_no_rounding(save, steps):
    times = np.cumsum(np.tile(steps, 30))
    np.testing.assert_allclose(read_own(save(t=times))[0].times, times)


def test_runs_at_different_rates_each_keep_their_own(save):
    paths = [save("fast.csv", t=[0, 1, 2, 3]), save("slow.csv", t=[0, 2.04, 4.08])]
    assert [run.sample_time for run in read_own(paths)] == [1, 2.04]


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(st.integers(0, 10**6), st.sampled_from([0.1, 0.5, 0.7]), st.sampled_from([1e-3, 1, 600]))
def test_random_steps_keep_every_row_at_its_time(save, seed, spread, unit):
    times = unit * np.cumsum(np.random.default_rng(seed).uniform(1 - spread, 1 + spread, 50))
    (run,) = read_own(save(t=times))
    assert run.times.tolist() == times.tolist()
    assert run.states[:, 0].tolist() == list(range(50))


def test_a_break_splits_the_run_and_loses_no_row_unless_it_is_bridged_on_request(save):
    path = save(t=np.r_[CYCLER, CYCLER + 7200], u=np.r_[PULSES, PULSES])
    with pytest.warns(match="dropped 0 row.*line 983.*a step of 6310.*unknown.*--max-gap"):
        assert [len(run) for run in read_own(path)] == [980, 980]
    assert [len(run) for run in read_own(path, max_gap=np.inf)] == [1961]
    with pytest.warns(match="a step of 10, which is over max_gap"):
        assert [len(run) for run in read_own(path, max_gap=5)] == [300] * 6


def test_rests_of_one_step_are_no_breaks_if_they_are_a_habit(save):
    times = np.concatenate([np.arange(20) + 3600 * k for k in range(3)])
    assert len(read_own(save(t=times, u=1.0 * (times % 3600 < 10)))) == 1
    with pytest.warns(match="split 1 run"):
        assert len(read_own(save(t=times, u=1.0 * (times % 3600 > 10)))) == 3


def test_long_steps_that_recur_are_bridged_only_if_the_input_is_slower_still(save):
    times = np.cumsum(np.tile([1] * 19 + [20], 12))
    with pytest.warns(match="carried the inputs across 12 long step.*--max-gap"):
        assert len(read_own(save(t=times, u=2 + np.sin(times / 80)))) == 1
    with pytest.warns(match="split 1 run"):
        assert len(read_own(save(t=times, u=2 + np.sin(times / 8)))) == 12


def test_late_samples_are_kept_if_no_input_changes_any_more(save):
    times = [0, 0.25, 0.5, 1, 2, 4, 8, 24, 96]
    path = save(t=times, u=[5, 5, 0, 0, 0, 0, 0, 0, 0])
    assert read_own(path)[0].times.tolist() == times
    assert read_logs(path, "x", time="t", keep_times=True)[0].times.tolist() == times


def test_sensors_with_rows_of_their_own_are_not_moved(save):
    times = np.sort(np.r_[0:20, np.arange(20) + 0.3])
    is_reading = times % 1 == 0
    path = save(
        t=times, x=np.where(is_reading, times, np.nan), u=np.where(is_reading, np.nan, times)
    )
    with pytest.warns(match="held an input over 19 row"):
        (run,) = read_own(path)
    np.testing.assert_allclose(run.times, times[1:])
    np.testing.assert_allclose(run.states[1::2, 0], run.times[1::2])
    np.testing.assert_allclose(run.inputs[:, 0], np.repeat(np.arange(19) + 0.3, 2))


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([0, 1, 11, 10.5, 12], "line 5, column 't': time goes back from 11 to 10.5.*sort the rows"),
        ([0, 1, 1, 1, 1, 9], "line 6, column 't': time stays at 1"),
    ],
)
def test_a_broken_clock_is_refused_with_its_place(save, times, message):
    with pytest.raises(InputError, match=message):
        read_own(save(t=times))


def test_the_unit_of_time_applies_to_the_stamps_and_to_the_options(save):
    path = save(t=[f"2024-01-01 {hour:02}:30:00" for hour in range(9)])
    assert read_own(path, time_unit=3600)[0].sample_time == 1
    assert len(read(path, time_unit=3600, sample_time=2)[0]) == 4
