"""Stiff equations and jumps in the rates, against SciPy's Radau and closed forms."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from agents.estimation import prior_posterior
from gym_taskexp import GreyBox, Parameter, Task, Trajectory
from gym_taskexp.models.rollout import replay


def task_of(rates, states, sample_time, parameters, **settings):
    model = GreyBox(rates=rates, sample_time=sample_time, parameters=parameters)
    return Task(model=model, states=states, inputs=1, **settings)


def step(task, state, push, theta):
    return task.dynamics.step(np.array([state], float).T, np.array([[push]]), np.array(theta))[:, 0]


def radau(rates, span, state, push, theta):
    def slope(t, x):
        return rates(x, [push(t)], theta)

    return solve_ivp(slope, span, state, method="Radau", rtol=1e-6, atol=1e-10).y[:, -1]


def fan(x, u, p):
    """A winding of 2 µs drives a load that grows with the square of the speed."""
    current, speed = x
    return (u[0] - 10 * current - 0.02 * speed) / 2e-5, 1e3 * current - p[0] * speed * abs(speed)


def test_a_stiff_motor_follows_a_ramp_over_intervals_from_none_to_thousands_of_samples():
    times = np.array([0, 0.05, 0.05, 0.051, 0.4, 150.0])
    volts = np.array([5.0, -2, 4, 4, 1, -6])
    run = Trajectory(np.zeros((6, 2)), volts[:-1, None], times=times, last_input=volts[-1:])
    dynamics = task_of(fan, 2, 0.05, {"load": 0.01}, interpolate=["u0"]).dynamics.for_runs([run])
    inputs = run.inputs[:, :, None]
    schedule = dynamics.schedule_of(run)
    path = replay(dynamics, np.array([0.01]), np.zeros((2, 1)), inputs, None, schedule).states

    expected = [np.zeros(2)]
    for span, ends in zip(np.c_[times[:-1], times[1:]], np.c_[volts[:-1], volts[1:]], strict=True):
        ramp = lambda t, span=span, ends=ends: np.interp(t, span, ends)  # noqa: E731
        expected.append(radau(fan, span, expected[-1], ramp, [0.01]))
    np.testing.assert_allclose(path[:, :, 0], expected, rtol=1e-4)


def robertson(x, u, p):
    fast = 1e4 * x[1] * x[2]
    return fast - p[0] * x[0], p[0] * x[0] - fast - 3e7 * x[1] ** 2, 3e7 * x[1] ** 2


def test_robertson_s_kinetics_reach_the_published_state():
    after = step(task_of(robertson, 3, 40.0, {"rate": 0.04}), [1, 0, 0], 0.0, [0.04])
    np.testing.assert_allclose(after, [0.7158271, 9.185535e-6, 0.2841637], rtol=2e-5)


def slide(x, u, p):
    return x[1], u[0] - p[0] * x[1] - p[1] * np.sign(x[1]) - p[2] * x[0]


SLIDE = task_of(
    slide,
    2,
    0.5,
    {"drag": Parameter(0.5, 0.01, 9), "dry": Parameter(0.3, 0, 9), "spring": Parameter(0, std=0)},
    noise_var=0.0,
)


def slid(position, speed, push, drag, dry, time=0.5):
    """The closed form, from one stop of the slide to the next."""
    if speed == 0 and abs(push) <= dry:
        return np.array([position, 0.0])
    final = (push - dry * np.sign(speed or push)) / drag
    until_stop = math.log(1 - speed / final) / drag if speed * final < 0 else math.inf
    lapse = min(time, until_stop)
    decay = math.exp(-drag * lapse)
    position += final * lapse + (speed - final) * (1 - decay) / drag
    if until_stop < time:
        return slid(position, 0.0, push, drag, dry, time - until_stop)
    return np.array([position, final + (speed - final) * decay])


def test_a_slide_sticks_and_reverses_as_the_closed_form_does_and_so_do_its_differences():
    rng = np.random.default_rng(0)
    for speed, push in rng.normal(0, [0.4, 1.2], (60, 2)):
        nudged = np.array([[0.0, speed, push, 1.5, 1.0]]).T + 1e-6 * np.eye(5, 6, 1)
        theta = np.vstack([nudged[3:], np.zeros(6)])
        found = SLIDE.dynamics.step(nudged[:2], nudged[2:3], theta)
        exact = np.transpose([slid(*column) for column in nudged.T])
        np.testing.assert_allclose(found, exact, atol=1e-4)
        np.testing.assert_allclose(found.T - found[:, 0], exact.T - exact[:, 0], atol=5e-9)


def test_a_mode_that_rings_on_through_a_long_step_is_not_damped_away():
    # 250 radians in one step.
    after = step(SLIDE, [1, 0], 0.0, [0.2, 0.0, 500.0**2])
    assert np.hypot(after[0], after[1] / 500) == pytest.approx(math.exp(-0.05), rel=5e-3)


def test_a_slide_that_sticks_is_fitted_within_its_errors():
    rng = np.random.default_rng(0)
    pushes = np.repeat(rng.uniform(-2.5, 2.5, 15), 3)
    states = [np.zeros(2)]
    for push in pushes:
        states.append(slid(*states[-1], push, 1.5, 1.0))
    run = Trajectory(rng.normal(states, 0.002), pushes[:, None])
    posterior = prior_posterior(SLIDE).updated(run)
    assert (np.abs(posterior.mean - [1.5, 1.0, 0]) <= 3 * posterior.errors).all()
    assert posterior.errors.max() < 0.005


def clutch(x, u, p):
    """Two shafts, of inertias 1 and 2. The second has friction of its own."""
    torque = p[0] * np.sign(x[0] - x[1])
    return u[0] - torque, (torque - p[1] * np.sign(x[1])) / 2


@pytest.mark.parametrize(
    ("speeds", "push", "brake", "expected"),
    [
        ([1.3, 1.0], 0.3, 0.0, [1.2, 1.2]),  # it locks, and they go on as one
        ([1.0, 1.0], 3.0, 0.0, [3.0, 1.5]),  # it slips
        ([0.4, 0.0], 0.2, 2.0, [0.0, 0.0]),  # both stick
        ([0.0, 0.0], 1.5, 2.0, [0.5, 0.0]),  # one is held, and the other breaks away
    ],
)
def test_a_clutch_locks_at_equal_speeds(speeds, push, brake, expected):
    task = task_of(clutch, 2, 1.0, {"grip": 1.0, "brake": 1.0})
    np.testing.assert_allclose(step(task, speeds, push, [1.0, brake]), expected, atol=1e-4)


def test_a_state_that_has_no_solution_is_nan_and_spoils_no_other():
    task = task_of(lambda x, u, p: (p[0] * x[0] ** 2,), 1, 1.0, {"growth": 1.0})
    after = task.dynamics.step(np.array([[0.5, 2.0, np.nan]]), np.zeros((1, 3)), np.ones(1))
    np.testing.assert_allclose(after[0], [1.0, np.nan, np.nan], rtol=1e-4)
