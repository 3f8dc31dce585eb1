"""A user's function means what it meant in Python when its task was defined."""

import dataclasses
import functools
import math
import pickle
import types

import numba
import numpy as np
import pytest
from conftest import cart_task

from agents import make_agent
from gym_taskexp import InputError, ParametricLaw, Task, TaskEnv, Trajectory
from gym_taskexp.compile import freeze

GOAL = 1.0
TABLE = np.array([0.1, 0.2, 0.3])
settings = types.ModuleType("settings_of_a_rig")


def gain(x, k):
    return -k[0] * x[0]


def scalar_task(**changes):
    plain = {
        "features": lambda x, u: (x[0], u[0]),
        "cost": lambda x, u: x[0] ** 2 + u[0] ** 2,
        "controller": ParametricLaw(gain, [0], [1]),
        "horizon": 5,
    }
    return Task(states=1, inputs=1, power=1e4, noise_var=0.0, **plain | changes)


def costs(task, inputs=(0.0,)):
    env = TaskEnv(task, np.ones(task.shape))
    env.reset(seed=0)
    return [-env.step([u])[1] for u in inputs]


def distance(x):
    return x - GOAL


@numba.njit
def jitted_distance(x):
    return x - GOAL


class Rig:
    weight = 1.0

    def __init__(self):
        self.goal = 1.0

    def cost(self, x, u):
        return self.weight * self.error(x) ** 2

    def error(self, x):
        return x[0] - self.goal * GOAL


def test_each_task_keeps_the_globals_helpers_and_modules_of_its_definition(monkeypatch):
    def cost(x, u):
        return distance(x[0]) + jitted_distance(x[0]) + settings.OFFSET + table[0]

    tasks, table = [], np.zeros(1)
    for value in (1.0, 5.0):
        monkeypatch.setitem(globals(), "GOAL", value)
        settings.OFFSET, table[0] = 10 * value, 100 * value
        tasks.append(scalar_task(cost=cost))
    assert all(task.batch_cost.is_compiled for task in tasks)
    tasks += [dataclasses.replace(tasks[0], power=1.0), pickle.loads(pickle.dumps(tasks[0]))]
    assert [costs(task)[0] for task in tasks] == [108, 540, 108, 108]
    assert tasks[0].cost([0.0], [0.0]) == 108


def test_objects_containers_and_partials_are_frozen_too(monkeypatch):
    rig, table = Rig(), {"goal": [1.0]}
    functions = [
        freeze(rig.cost),
        freeze(lambda x, u: rig.cost(x, u) * table["goal"][0]),
        freeze(functools.partial(lambda t, x, u: t["goal"][0] * GOAL, table)),
    ]
    rig.goal = table["goal"][0] = 3.0
    monkeypatch.setattr(Rig, "weight", 7.0)
    monkeypatch.setitem(globals(), "GOAL", 2.0)
    assert [function([0.0], [0.0]) for function in functions] == [1, 1, 1]


def test_a_law_and_a_start_are_frozen_for_each_task(monkeypatch):
    family, start = ParametricLaw(lambda x, k: k[0] * GOAL, [0], [1]), np.ones(1)
    first = scalar_task(controller=family, start=start)
    monkeypatch.setitem(globals(), "GOAL", 4.0)
    start[0] = 9.0
    second = scalar_task(controller=family)
    assert [t.controller.build(t, [1.0])([0.0], 0)[0] for t in (first, second)] == [1, 4]
    assert costs(first) == [1]


@pytest.mark.parametrize(
    "cost",
    [
        lambda x, u, h: 2**-h * (x[0] - 1) ** 2,
        lambda x, u, h: float(3**h % 7),  # overflows 64 bits at h = 40
        lambda x, u, h: 1.0 * ((x[0] > -1) + (u[0] > -1)),  # NumPy's booleans add as `or`
    ],
)
def test_python_is_used_where_compiled_code_differs(cost):
    with pytest.warns(RuntimeWarning, match=r"cost\(.* in Python and .* compiled"):
        task = scalar_task(cost=cost, horizon=50)
    assert costs(task, [0.0] * 50) == [cost(np.zeros(1), np.zeros(1), h) for h in range(50)]


def refuses(x, u):
    if x[0] > 5:
        raise ValueError("outside the calibrated range")
    return x[0], u[0]


@pytest.mark.parametrize(
    ("features", "error", "message"),
    [
        (refuses, ValueError, "calibrated"),
        (lambda x, u: (TABLE[int(x[0])], u[0]), IndexError, "index 80 "),
        (lambda x, u: (math.sqrt(9 - x[0]), u[0]), ValueError, "math domain"),
        (lambda x, u: np.ones(2 + (x[0] > 5)) * u[0], InputError, "returned 3 numbers"),
    ],
)
def test_an_exception_in_compiled_code_reaches_the_user(features, error, message):
    task = scalar_task(features=features)
    assert task.batch_features.is_compiled
    env = TaskEnv(task, [[0.0, 1.0]])
    env.reset(seed=0)
    env.step([80.0])
    with pytest.raises(error, match=message):
        env.step([0.0])
    assert np.isfinite(task.batch_features(np.ones((2, 3)))).all()  # and leaves nothing behind


def test_a_law_that_writes_to_its_arguments_changes_no_controller():
    def law(x, k):
        k[0] *= 2
        return k[0]

    task = scalar_task(controller=ParametricLaw(law, [0], [1]))
    assert task.controller.build(task, [0.5]).batch(np.zeros((3, 1)), 0).tolist() == [[1.0]] * 3


def test_a_diverged_rollout_loses_without_an_index_error():
    task = scalar_task(features=lambda x, u: (TABLE[int(x[0])], u[0]))
    assert np.isnan(task.batch_features(np.array([[np.nan, np.inf], [0, 0]]))[0]).all()


def test_a_fault_at_one_logged_row_names_its_file_and_line():
    states = np.array([[1.0], [2.0], [-0.01], [7.0], [1.0]])
    run = Trajectory(states, np.ones((4, 1)), source="log.csv", lines=np.arange(10, 15))
    root = scalar_task(features=lambda x, u: (np.sqrt(x[0]), u[0]), feature_names=["root", "u"])
    with pytest.raises(InputError, match=r"log.csv, line 12: features\(\[-0.01\].* nan for root"):
        make_agent("gaussian", root).observe([run])
    with pytest.raises(ValueError, match=r"log\.csv, line 13"):
        make_agent("gaussian", scalar_task(features=refuses)).observe([run])


def test_a_step_behind_another_optional_argument_is_not_dropped_in_silence():
    def cost(x, u, scale=1.0, h=0):
        return scale * (x @ x + u @ u) + h

    with pytest.warns(UserWarning, match="keeps h=0 at every step"):
        cart_task(cost=cost)
