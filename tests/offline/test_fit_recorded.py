"""From files as loggers write them to estimates, against a room that is solved in closed form."""

import json
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl
import pytest

from agents import design_experiment, fit_logs
from agents.cli.main import main
from agents.offline.reading import read_task_logs
from gym_taskexp import LQR, GreyBox, InputError, Parameter, Task

TRUTH = LOSS, GAIN = 0.1, 0.5
ROOM = Task(
    model=GreyBox(
        rates=lambda x, u, p, d: (p.gain * u[0] - p.loss * (x[0] - d.outside),),
        sample_time=1.0,
        start_std=1.0,
        parameters={"loss": Parameter(0.3, 0.01, 5), "gain": Parameter(0.2, 0.01, 5)},
    ),
    states=["room"],
    inputs=["heat"],
    exogenous={"outside": 5.0, "target": 20.0},
    interpolate=["outside"],
    cost=lambda x, u, d: (x[0] - d.target) ** 2 + 0.01 * u[0] ** 2,
    start=[15.0],
    horizon=20,
    bounds=(0, 5),
    noise_var=0.0,
)
CONTROLLED = replace(ROOM, controller=LQR())


def room_log(times):
    """The heat is held between rows, and the weather is linear between them."""
    rng = np.random.default_rng(0)
    heat = np.repeat(rng.uniform(0, 5, len(times)), 8)[: len(times)]
    outside = 5 + 8 * np.sin(times / 4)
    room = [15.0]
    for k, step in enumerate(np.diff(times)):
        lag = (outside[k + 1] - outside[k]) / (step or 1) / LOSS
        offset = GAIN * heat[k] / LOSS - lag
        transient = (room[-1] - outside[k] - offset) * np.exp(-LOSS * step)
        room.append(outside[k + 1] + offset + transient)
    columns = {"time": times, "room": rng.normal(room, 0.02), "heat": heat, "outside": outside}
    return pl.DataFrame(columns)


def assert_true(fit):
    assert fit.estimate == pytest.approx(TRUTH, rel=3e-3)
    assert (abs(fit.estimate - TRUTH) < 4 * fit.errors).all()


CLOCKS = {
    "random steps": np.cumsum(np.random.default_rng(1).uniform(0.2, 3, 200)),
    "slow rests": np.cumsum(np.tile([0.1] * 56 + [6.0] * 8, 3)),
    "2% off": 1.02 * np.arange(200),
    "another step": 0.25 * np.arange(200),
    "two rows at a jump": np.cumsum(np.tile([0.0] + [1.0] * 7, 25)),
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_a_log_is_fitted_on_its_own_clock_and_needs_no_set_point(clock):
    times = CLOCKS[clock]
    fit = fit_logs(ROOM, room_log(times), validate=False)
    assert_true(fit)
    assert [len(run) + 1 for run in fit.runs] == [len(times)]
    assert fit.warnings == []


def test_hours_with_unknown_inputs_bias_nothing():
    log = room_log(CLOCKS["random steps"])
    fit = fit_logs(ROOM, pl.concat([log[:80], log[110:]]), validate=False)
    assert_true(fit)
    (line,) = fit.warnings
    assert "dropped 0 row(s) and split 1 run(s)" in line


def test_the_command_reads_other_columns_and_saves_the_models_own_period(tmp_path, capsys):
    log = room_log(CLOCKS["slow rests"]).rename({"outside": "T out", "heat": "Q"})
    log = log.with_columns(pl.col("time") * 60, pl.col("Q").shift(1, fill_value=0))
    log.write_csv(tmp_path / "log.csv")
    arguments = ["fit", f"{__file__}:CONTROLLED", str(tmp_path / "log.csv")]
    arguments += ["--out", str(tmp_path / "fit")]
    arguments += ["--inputs", "Q", "--until", "heat", "--time-unit", "60"]
    assert main(arguments) == 2
    assert "log.csv: unknown column 'outside'" in capsys.readouterr().err
    assert main([*arguments, "--exogenous", "outside=T out"]) == 0
    assert "191 transitions in 1 run, with steps from 0.1 to 6\n" in capsys.readouterr().out
    estimate = pl.read_csv(tmp_path / "fit" / "estimate.csv")["estimate"].to_list()
    assert estimate == pytest.approx(TRUTH, rel=3e-3)
    assert json.loads((tmp_path / "fit" / "controller.json").read_text())["sample_time"] == 1


def test_the_next_run_counts_all_that_an_uneven_log_showed():
    log = room_log(CLOCKS["slow rests"])
    design = design_experiment(CONTROLLED, log)
    fit = fit_logs(CONTROLLED, log)
    assert fit.validation.free_run < 0.03
    assert design.excess_now == pytest.approx(fit.predicted_excess, rel=0.1)
    assert design.excess_after < design.excess_now


@pytest.mark.parametrize(("minutes", "zone", "notes"), [(60, None, 1), (60, UTC, 1), (15, None, 2)])
def test_dates_with_no_name_show_a_gap_and_keep_the_models_unit(tmp_path, minutes, zone, notes):
    first = datetime(2024, 1, 1, tzinfo=zone)
    dates = [str(first + timedelta(minutes=minutes * k)) for k in range(200)]
    log = room_log(np.arange(200.0)).with_columns(time=pl.Series(dates))
    text = pl.concat([log[:80], log[110:]]).write_csv()
    (tmp_path / "log.csv").write_text(text.removeprefix("time"))
    read = read_task_logs(ROOM, tmp_path / "log.csv", (), {})
    assert [(len(run), run.sample_time) for run in read.runs] == [(79, 1), (89, 1)]
    assert len(read.notes) == notes


def test_a_clock_that_was_not_named_is_pointed_out():
    log = room_log(np.arange(9.0)).rename({"time": "Test_Time(s)"})
    (line,) = read_task_logs(ROOM, log, (), {}).notes
    assert "'Test_Time(s)' may hold their times" in line


@pytest.mark.parametrize(
    ("exogenous", "message"),
    [({"outsde": "a"}, "did you mean 'outside'"), (["a", "b", "c"], r"give \{name: column\}")],
)
def test_columns_for_signals_that_the_task_lacks_are_refused(exogenous, message):
    with pytest.raises(InputError, match=message):
        fit_logs(ROOM, room_log(np.arange(9.0)), exogenous=exogenous)
