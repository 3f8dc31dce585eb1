"""Dates, poor clocks, repeated rows and slow sensors."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from logs.small_logs import saver

from gym_taskexp.checks import InputError
from gym_taskexp.logs import read_logs, read_with_usual_columns

SEEDED = settings(derandomize=True, max_examples=60, deadline=None, database=None)
quiet = pytest.mark.filterwarnings("ignore::UserWarning")
unwarned = pytest.mark.filterwarnings("error")
save = pytest.fixture(scope="module")(saver)


def stamps(start, form, step=1, count=8):
    first = datetime.fromisoformat(start)
    return [f'"{first + timedelta(seconds=step * k):{form}}"' for k in range(count)]


def assert_whole(runs, count, step):
    (run,) = runs
    assert run.states[:, 0].tolist() == list(range(count))
    assert run.sample_time == pytest.approx(step, rel=1e-5)


FORMS = [
    *("%d.%m.%Y %H:%M:%S", "%d.%m.%y, %H:%M:%S,000", "%d. %m. %Y %H.%M.%S", "%d/%m/%Y %H:%M:%S"),
    *("%m/%d/%Y %I:%M:%S %p", "%m/%d/%y %I:%M:%S%p", "%Y/%m/%d %H:%M:%S.%f", "%y-%m-%d %X"),
    *("%d-%b-%Y %X", "%d-%b-%y %X", "%A, %B %d, %Y at %I:%M:%S %p", "%a %b %d %X CET %Y"),
    *("%b %d %X", "%Y%m%dT%H%M%S", "%Y-%m-%d_%H-%M-%S", "%d/%b/%Y:%X +0100", "%X %d.%m.%Y"),
    *("%Y年%m月%d日 %X", "%Y-%m-%d %X UTC", "%d%b%Y %X:000", "%X", "%I:%M:%S %p", "%M:%S.0"),
]


@unwarned
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "start", ["2024-02-01 23:59:57", "2024-10-31 23:59:57", "2024-05-06 11:59:57"]
)
def test_every_spelling_of_a_date_runs_on_past_midnight_and_noon(save, form, start):
    assert_whole(read_logs(save(t=stamps(start, form)), "x", "u", time="t"), 8, 1)


@quiet
@pytest.mark.parametrize(
    ("times", "step"),
    [
        (["31. Mär 2024 23:59", "1. Apr 2024 0:00", "1. April 2024 0:01"], 60),
        (["30 juin 2024 11:59 p.m.", "1 juillet 2024", "1 juillet 2024 12:01 a.m."], 60),
        (["12/01/2024", "13/01/2024", "14/01/2024"], 86_400),
        (["12:59:58", "12:59:59", "1:00:00"], 1),
        (["23:59:59", "24:00:00", "24:00:01"], 1),
        (["0 days 23:59:59", "1 days 00:00:00", '"1 day, 0:00:01"'], 1),
        (["Dec 31 23:59:59", "Jan 1 00:00:00", "Jan 1 00:00:01"], 1),
        (["Feb 28 23:59:59", "Mar 1 00:00:00", "Mar 1 00:00:01"], 1),
        (["Feb 29 23:59:59", "Mar 1 00:00:00", "Mar 1 00:00:01"], 1),
        ([20240131235900, 20240201000000, 20240201000100], 60),
    ],
)
def test_other_times(save, times, step):
    assert_whole(read_logs(save(t=times), "x", "u", time="t"), 3, step)


def test_the_date_may_have_a_column_of_its_own(save):
    days, clock = ["25.03.2024"] * 3 + ["26.03.2024"] * 3, ["9:00:00", "9:00:01", "9:00:02"] * 2
    for names, time in [(["Date", "Time"], None), (["d", "c"], ["d", "c"])]:
        path = save(**dict(zip(names, (days, clock), strict=True)))
        with pytest.warns(match="a step of 86398"):
            assert list(map(len, read_with_usual_columns(path, "x", "u", time=time))) == [2, 2]


@quiet
@pytest.mark.parametrize(
    ("days", "clock"),
    [
        (["25.3.2024", "26.3.2024", "26.3.2024"], ["23.59.59", "0.00.00", "0.00.01"]),
        ([45376, 45377, 45377], [86_399 / 86_400, 0, 1 / 86_400]),
    ],
)
def test_other_pairs_of_a_date_and_a_time(save, days, clock):
    assert_whole(read_with_usual_columns(save(Date=days, Time=clock), "x", "u"), 3, 1)


def test_a_column_that_may_be_the_time_is_used_only_if_it_is_sound(save):
    times = stamps("2024-01-01", "%c", 2)
    assert_whole(read_with_usual_columns(save(**{"Date/Time": times}), "x", "u"), 8, 2)
    with pytest.warns(match="no sound clock"):
        (run,) = read_with_usual_columns(save(Date=["2024-01-01"] * 8), "x", "u")
    assert (len(run), run.sample_time) == (7, None)


@pytest.mark.parametrize("form", ["%d.%m.%Y %X", "%X"])
@pytest.mark.parametrize("step", [1, 600])
def test_a_clock_that_is_set_back_runs_on(save, form, step):
    before = datetime(2024, 10, 27, 3) - timedelta(seconds=4 * step)
    times = stamps(str(before), form, step, 4) + stamps("2024-10-27 02:00", form, step, 4)
    with pytest.warns(match="1 clock change.*line 6"):
        assert_whole(read_logs(save(t=times), "x", "u", time="t"), 8, step)


def test_an_hour_back_at_another_time_is_refused(save):
    times = stamps("2024-10-27 14:20:00", "%F %X", 1, 4) + stamps("2024-10-27 13:20:04", "%F %X")
    with pytest.raises(InputError, match=r"line 6.*goes back"):
        read_logs(save(t=times), "x", "u", time="t")


@pytest.mark.parametrize(("step", "digits"), [(1, 12), (1, 5), (0.1, 12), (60, 5), (7, 9)])
def test_serial_dates_are_read_in_seconds(save, step, digits):
    times = np.round(45376.998 + step * np.arange(300) / 86_400, digits)
    with pytest.warns(match="serial dates, in seconds"):
        (run,) = read_logs(save(t=times), "x", "u", time="t")
    assert (len(run), run.sample_time) == (299, pytest.approx(step, rel=1e-4))


@pytest.mark.parametrize("step", [0.001, 0.025, 0.5, 1])
@unwarned
def test_seconds_since_midnight_are_no_serial_dates(save, step):
    assert_whole(read_logs(save(t=45376 + step * np.arange(50)), "x", "u", time="t"), 50, step)


@quiet
@SEEDED
@given(
    rate=st.sampled_from([36, 45, 60, 64, 75, 80, 90, 120, 150, 200, 250, 300, 500, 1000]),
    start=st.floats(0, 1000) | st.just(1.7e9),
    rounding=st.sampled_from([np.round, np.floor]),
)
def test_a_clock_of_hundredths_gives_the_true_rate(save, rate, start, rounding):
    times = rounding(100 * (start + 1e-4 + np.arange(600) / rate)) / 100
    (run,) = read_logs(save(t=times), "x", "u", time="t")
    assert run.states[:, 0].tolist() == list(range(600))
    assert run.sample_time == pytest.approx(1 / rate, rel=1e-3 if rate < 40 else 1e-5)


@pytest.mark.parametrize(
    ("times", "lost"),
    [
        (np.round(np.arange(300) / 60, 2), [100]),
        (np.arange(300) // 5, [102]),
        (np.arange(300) // 5, range(102, 133)),
        (np.arange(300), np.random.default_rng(0).choice(300, 40, replace=False)),
    ],
)
def test_a_poor_clock_still_shows_lost_rows(save, times, lost):
    rows = np.delete(np.arange(300), lost)
    with pytest.warns(match="split 1 run"):
        runs = read_logs(save(t=times[rows], x=rows), "x", "u", time="t")
    assert all((np.diff(run.states[:, 0]) == 1).all() for run in runs)
    assert runs[0].sample_time == pytest.approx(times[60] / 60, rel=1e-5)


def test_a_coarse_clock_keeps_the_rows_of_a_rig_at_rest(save):
    x = [0] * 30 + list(range(30))
    with pytest.warns(match=r"took the rows as 0\.25 apart"):
        (run,) = read_logs(save(t=np.arange(60) // 4, x=x, u=x), "x", "u", time="t")
    assert run.states[:, 0].tolist() == x


@pytest.mark.parametrize("per_tick", [1, 5])
def test_a_row_written_twice_counts_once(save, per_tick):
    rows = np.insert(np.arange(60), 12, 12)
    with pytest.warns(match=r"merged 1 repeated row.*line 15") as caught:
        runs = read_logs(save(t=rows // per_tick, x=rows, u=rows), "x", "u", time="t")
    assert_whole(runs, 60, 1 / per_tick)
    assert len(caught) == 1


def test_a_buffer_written_twice_counts_once(save):
    rows = [*range(10), *range(6, 20)]
    with pytest.warns(match="merged 4 repeated row.*line 12"):
        assert_whole(read_logs(save(t=rows, x=rows, u=rows), "x", "u", time="t"), 20, 1)


def test_sensors_may_have_a_row_each(save):
    path = save(t=[0, 0, 1, 1, 2, 2], x=[0, "", 1, "", 2, ""], u=["", 5, "", 6, "", 7])
    with pytest.warns(match="merged 3"):
        (run,) = read_logs(path, "x", "u", time="t")
    assert (run.states.tolist(), run.inputs.tolist()) == ([[0], [1], [2]], [[5], [6]])


@quiet
@pytest.mark.parametrize(("every", "first"), [(2, 0), (3, 1), (10, 4)])
def test_the_advice_on_a_slow_sensor_works(save, every, first):
    rows = range(60)
    path = save(t=rows, x=[k * k if k % every == first else "" for k in rows], u=rows)
    with pytest.raises(InputError, match=rf"'x' has a value only every {every}: .* to {every} or"):
        read_logs(path, "x", "u", time="t")
    (run,) = read_logs(path, "x", "u", time="t", sample_time=every)
    read_at = np.arange(first, 60, every)
    np.testing.assert_allclose(run.states[:, 0], read_at**2)
    np.testing.assert_allclose(run.inputs[:, 0], read_at[:-1] + (every - 1) / 2)


@quiet
def test_a_slow_input_is_held_and_a_lost_reading_still_splits(save):
    rows = range(90)
    x = [k if k % 2 == 0 and k != 40 else "" for k in rows]
    path = save(t=rows, x=x, u=[k if k % 6 == 0 else "" for k in rows])
    first, second = read_logs(path, "x", "u", time="t", sample_time=2)
    assert (first.states[-1, 0], second.states[0, 0]) == (38, 42)
    np.testing.assert_allclose(first.inputs, first.states[:-1] // 6 * 6)


@quiet
@settings(SEEDED, max_examples=150)
@given(
    st.lists(st.sampled_from([0, 0, 1, 1, 2, 3, 50, -1, None]), min_size=2, max_size=30),
    st.sampled_from([None, 1, 2.5]),
    st.booleans(),
)
def test_any_clock_is_read_or_refused(save, steps, sample_time, keep_missing):
    times = np.cumsum([step or 0 for step in steps])
    path = save(t=["" if step is None else time for step, time in zip(steps, times, strict=True)])
    try:
        runs = read_logs(
            path, "x", "u", time="t", sample_time=sample_time, keep_missing=keep_missing
        )
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert all(run.sample_time > 0 and (np.diff(run.lines) >= 0).all() for run in runs)


@quiet
@settings(SEEDED, max_examples=30)
@given(st.sampled_from(FORMS), st.integers(1, 20), st.text("019:./-+ TZpm٣", max_size=5))
def test_a_damaged_date_is_read_or_refused(save, form, at, junk):
    times = stamps("2024-02-01 23:59:57", form)
    for row in (0, 4):
        cell = times[row][1:-1]
        path = save(t=[*times[:row], f'"{cell[:at]}{junk}{cell[at + 1 :]}"', *times[row + 1 :]])
        try:
            assert sum(map(len, read_logs(path, "x", "u", time="t"))) <= 7
        except InputError as error:
            assert "log.csv" in str(error)
