"""Checks on logs with signals and uneven steps, from a lag that is stepped in closed form."""

import dataclasses

import numpy as np
import pytest
from scipy.signal import lfilter

from agents import fit_logs
from gym_taskexp import GreyBox, Parameter, Task, Trajectory

TRUTH = np.array([2.0, 5.0, 0.5])
PARAMETERS = {"gain": Parameter(1, 0.1, 10), "lag": Parameter(3, 0.5, 50), "direct": 0.2}


def rates(x, u, p, d):
    return ((p.gain * u[0] + d.outside - x[0]) / p.lag,)


def measure(x, u, p):
    return (x[0] + p.direct * u[0],)


def lag_task(**changes):
    box = GreyBox(rates=rates, measure=measure, sample_time=1.0, parameters=PARAMETERS)
    return Task(model=box, states=1, inputs=["heat"], exogenous={"outside": 0.0}, **changes)


TASK = lag_task()


def recorded(heat_timing="held", outside_timing="held", feedback=0.0, seed=0):
    """Fast rows, and slow ones between them."""
    rng = np.random.default_rng(seed)
    steps = np.tile([0.5] * 14 + [4.0] * 6, 10) * rng.uniform(0.9, 1.1, 200)
    heat = np.repeat(rng.uniform(-1, 1, 67), 3)
    outside = lfilter([1], [1, -0.8], rng.normal(size=201))
    noise = rng.normal(0, 0.01, 201)
    gain, lag, direct = TRUTH
    states = [0.0]
    for row, step in enumerate(steps):
        held = 1 - np.exp(-step / lag)
        shares = {"held": 0.0, "interpolated": 1 - held * lag / step, "until": held}
        change = held * (gain * heat[row] + outside[row] - states[-1])
        change += shares[heat_timing] * gain * (heat[row + 1] - heat[row])
        change += shares[outside_timing] * (outside[row + 1] - outside[row])
        states.append(states[-1] + change + feedback * rng.normal(0, 0.1) * step**0.5)
        heat[row + 1] -= feedback * (states[-1] + noise[row + 1])
    readings = states + direct * heat + noise
    times = np.append(0, np.cumsum(steps))
    return Trajectory(
        readings[:, None],
        heat[:-1, None],
        exogenous={"outside": outside},
        times=times,
        last_input=heat[-1:],
    )


def assert_sound(fit):
    assert fit.warnings == []
    assert (np.abs(fit.estimate - TRUTH) < 4 * fit.errors).all()
    assert "free run" not in " ".join(fit.remarks)


def test_a_sound_log_gets_no_warning_and_is_drawn_on_its_own_clock():
    run = recorded()
    fit = fit_logs(TASK, run)
    assert_sound(fit)
    assert fit.validation.free_run < 0.015
    axes = fit.figure().axes
    assert [each.get_ylabel() for each in axes[2:]] == ["heat (input)", "outside (signal)"]
    np.testing.assert_array_equal(axes[3].lines[0].get_xdata(), run.times[160:])
    np.testing.assert_array_equal(axes[3].lines[0].get_ydata(), run.exogenous["outside"][160:])


def test_feedback_is_not_taken_for_an_input_that_acts_early():
    assert_sound(fit_logs(TASK, recorded(feedback=0.7), validate=False))


def test_smooth_inputs_and_signals_are_named_and_the_advice_mends_the_fit():
    run = recorded(outside_timing="interpolated")
    (warning,) = fit_logs(TASK, run, validate=False).warnings
    assert warning.endswith("interpolated between rows: give Task(interpolate=['outside'])")
    assert_sound(fit_logs(lag_task(interpolate=["outside"]), run, validate=False))


def test_an_input_that_acts_until_its_stamp_is_named_and_the_advice_mends_the_fit(tmp_path):
    run = recorded(heat_timing="until")
    heat = np.append(run.inputs, run.last_input)
    table = np.column_stack([run.times, run.states, heat, run.exogenous["outside"]])
    path = tmp_path / "cycler.csv"
    np.savetxt(path, table, delimiter=",", header="time,y0,heat,outside", comments="")
    (warning,) = fit_logs(TASK, path, validate=False).warnings
    assert warning.endswith("read the log with until=['heat'] (--until heat)")
    assert_sound(fit_logs(TASK, path, validate=False, until=["heat"]))


def test_a_wild_signal_is_named_and_left_out_by_a_robust_fit():
    run = recorded()
    run.exogenous["outside"][90] = -999
    fit = fit_logs(TASK, run, validate=False, robust=True)
    assert fit.repairs == ["left out 1 outlier in outside (-999) at run 0, step 90"]
    assert_sound(fit)


def decay(x, u, p):
    return (p.pole * x[0] + u[0],)


@pytest.mark.parametrize(
    ("form", "step", "advice"),
    [("step", 1.02, "rates are 2.0% off: give the GreyBox"), ("rates", 60, "time_unit=60")],
)
def test_a_clock_that_is_not_the_models_is_named(form, step, advice):
    inputs = np.random.default_rng(0).normal(size=(40, 1))
    run = Trajectory(lfilter([0, 1], [1, -0.5], inputs, axis=0), inputs[:-1], step)
    box = GreyBox(**{form: decay}, sample_time=1.0, parameters={"pole": -0.3}, sensor_var=1e-4)
    task = Task(model=box, states=1, inputs=1, noise_var=0.0)
    assert advice in fit_logs(task, run, validate=False).warnings[0]
    on_time = fit_logs(task, dataclasses.replace(run, sample_time=1.0), validate=False)
    assert "sample time" not in " ".join(on_time.warnings)
