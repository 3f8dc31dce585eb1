import dataclasses
import math
import pickle

import numpy as np
import pytest
from physical import HEATER, heater_box, linear_heater, task_of
from scipy.integrate import solve_ivp

from gym_taskexp import GreyBox, InputError, Parameter, Prior, Trajectory
from gym_taskexp.models.rollout import replay


def test_a_step_of_a_linear_model_is_its_matrix_exponential_at_any_stiffness():
    dynamics, rng = task_of(heater_box()).dynamics, np.random.default_rng(0)
    for lag in (500.0, 16.0, 1.0, 0.01, 1e-7):
        x, u = rng.normal(30, 5, (2, 1)), rng.uniform(0, 100, (1, 1))
        transition, push = linear_heater([0.005, 0.0065, lag])
        moved = dynamics.step(x, u, np.array([0.005, 0.0065, lag])) - x
        np.testing.assert_allclose(moved, transition @ x + push @ u - x, rtol=3e-4)


def friction(x, u, p):
    return x[1], u[0] - p.dry * math.tanh(x[1] / 0.001)


def test_dry_friction_is_followed_through_reversals_and_sticking():
    box = GreyBox(rates=friction, sample_time=0.05, parameters={"dry": 2.0})
    dynamics, rng = task_of(box).dynamics, np.random.default_rng(1)
    for v, u in zip(rng.normal(0, 0.1, 20), rng.normal(0, 3, 20), strict=True):
        exact = solve_ivp(
            lambda _, x, u=u: (x[1], u - 2 * math.tanh(x[1] / 0.001)),
            (0, 0.05), (0, v), method="LSODA", rtol=1e-10, atol=1e-12,
        ).y[:, -1]  # fmt: skip
        after = dynamics.step(np.array([[0.0], [v]]), np.array([[u]]), np.array([2.0]))
        np.testing.assert_allclose(after[:, 0], exact, atol=2e-4)


@pytest.mark.parametrize("delay", [3, 2.25])
def test_a_dead_time_shifts_the_input_and_a_fraction_blends_two_steps(delay):
    inputs = np.random.default_rng(0).normal(size=(12, 1, 1))
    padded = np.concatenate([np.zeros((3, 1, 1)), inputs])
    acting = (delay - 2) * padded[:-3] + (3 - delay) * padded[1:-2]
    late, prompt = (task_of(heater_box(), delay=d).dynamics for d in (delay, 0))
    found = replay(late, HEATER, late.full_states(np.ones((2, 1))), inputs)[1]
    np.testing.assert_allclose(found, replay(prompt, HEATER, np.ones((2, 1)), acting)[1])


def test_a_task_survives_pickling_after_use():
    task, arguments = task_of(heater_box()), (np.ones((2, 1)), np.ones((1, 1)), HEATER)
    expected = task.dynamics.step(*arguments)
    assert (pickle.loads(pickle.dumps(task)).dynamics.step(*arguments) == expected).all()


def test_a_task_keeps_the_constants_that_stood_when_it_was_defined():
    box = GreyBox(step=lambda x, u, p: (p.a * x[0] + offset,), parameters={"a": 0.5})
    tasks = []
    for offset in (1.0, 2.0):  # noqa: B007
        tasks.append(task_of(box, states=1))
    zero = np.zeros((1, 1))
    assert [task.dynamics.step(zero, zero, np.ones(1)).item() for task in tasks] == [1.0, 2.0]


def test_an_output_that_reads_an_angle_wraps_with_it():
    assert task_of(heater_box(), angles={"x1": 360}).dynamics.periods.tolist() == [360]
    assert task_of(heater_box(), angles=["T"]).dynamics.state_periods.tolist() == [0, 2 * math.pi]


MANY = {f"p{i}": 1.0 for i in range(201)}


@pytest.mark.parametrize(
    ("box", "task", "message"),
    [
        ({"rates": lambda x, u, p: (x[0],)}, {}, "rates returned 1 numbers: return 2"),
        ({"rates": lambda x, u, p: (p.gian, 0)}, {}, "'gian': did you mean 'gain'"),
        ({"rates": lambda x, u, p: (u[1], 0)}, {}, "IndexError"),
        ({"rates": lambda x, u: x}, {}, "TypeError"),
        ({"measure": lambda x, u, p: x}, {}, "measure returned 2 numbers: return 1"),
        ({"measure": None}, {}, "give measure="),
        ({"step": friction}, {}, "both rates and step"),
        ({"sample_time": None}, {}, "sample_time is None"),
        ({"parameters": {"gain": Parameter(2, 0, 1)}}, {}, "guess of gain is 2, outside"),
        ({"parameters": {"gain": Parameter(0, 1, -1)}}, {}, "swap"),
        ({"parameters": {"lambda": 1.0}}, {}, "named 'lambda'"),
        ({"parameters": {"gain": (1, 0, 2)}}, {}, "give Parameter"),
        ({"parameters": MANY}, {}, "at most 200"),
        ({"sensor_var": -1}, {}, "sensor_var is -1"),
        ({}, {"states": 101}, "at most 100"),
        ({}, {"features": friction}, "both features and a model"),
        ({}, {"sensor_var": 0.1}, "give that to the GreyBox"),
        ({}, {"prior": Prior(guess=1.0)}, "Parameter"),
        ({}, {"delay": "lagg"}, "did you mean 'lag'"),
        ({}, {"delay": -1}, "delay is -1"),
        ({}, {"delay": [1, 2]}, "one for each"),
        ({}, {"angles": ["yaw"]}, "'yaw'"),
    ],
)
def test_mistakes_are_named_when_the_task_is_defined(box, task, message):
    with pytest.raises(InputError, match=message):
        task_of(dataclasses.replace(heater_box(), **box), **task)


def test_a_discrete_model_refuses_a_run_at_another_sample_time():
    task = task_of(heater_box(rates=None, step=heater_box().rates))
    with pytest.raises(InputError, match="--sample-time 2"):
        task.check_fits(Trajectory(np.zeros((3, 1)), np.zeros((2, 1)), 0.5))


def test_a_model_at_the_limit_of_parameters_is_compiled():
    guesses = {f"p{i}": float(i) for i in range(200)}
    box = GreyBox(step=lambda x, u, p: (p.p199 * x[0] + p[31],), parameters=guesses)
    dynamics, one = task_of(box, states=1).dynamics, np.ones((1, 1))
    assert dynamics.compiled.function.is_compiled
    assert dynamics.step(one, one, dynamics.belief.mean).item() == 230
